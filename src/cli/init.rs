//! `farbus init`

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};

use crate::config::{PROFILES, Profile};
use crate::text::printable;

/// Write a starting config from a built-in profile
#[derive(clap::Args)]
pub struct Args {
    /// Without one, the profiles are listed
    profile: Option<String>,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "farbus.toml", alias = "config", short_alias = 'c')]
    output: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let Some(name) = &self.profile else {
            return Ok(list(io::stdout())?);
        };
        let Some(&profile) = PROFILES.iter().find(|profile| profile.name == name.trim_end_matches(".toml")) else {
            list(io::stderr())?;
            bail!("there is no profile \"{name}\"; name one of those above");
        };
        if self.output == Path::new("-") {
            return Ok(io::stdout().write_all(profile.text.as_bytes())?);
        }
        let shown = self.output.display();
        match self.write(profile) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{shown} exists; replace it with --force, or name another file with --output (- prints it)")
            }
            result => result.with_context(|| format!("cannot write {shown}"))?,
        }
        next_steps(profile, &self.output).iter().try_for_each(|line| writeln!(io::stderr(), "{}", printable(line)))?;
        Ok(())
    }

    fn write(&self, profile: Profile) -> io::Result<()> {
        if self.force {
            fs::write(&self.output, profile.text)
        } else {
            File::create_new(&self.output)?.write_all(profile.text.as_bytes())
        }
    }
}

fn list(mut out: impl Write) -> io::Result<()> {
    PROFILES.iter().try_for_each(|profile| writeln!(out, "{:<20}{}", profile.name, profile.summary()))
}

fn next_steps(profile: Profile, path: &Path) -> Vec<String> {
    let shown = path.display();
    let key_files: BTreeSet<_> =
        profile.text.lines().filter_map(|line| line.strip_prefix("key_file = \"")?.split('"').next()).collect();
    let keys = key_files.iter().map(|file| path.with_file_name(file)).filter(|file| !file.exists()).map(|file| {
        format!("Copy the other end's key to {0}, or make one: (umask 027; farbus keygen > {0})", file.display())
    });
    let steps = [format!("Edit {shown}: devices, addresses and stations")]
        .into_iter()
        .chain(keys)
        .chain([format!("farbus check --config {shown}"), format!("farbus run --config {shown}")]);
    let numbered = steps.zip(1..).map(|(step, number)| format!("  {number}. {step}"));
    [format!("Wrote {shown}. Next:")].into_iter().chain(numbered).collect()
}
