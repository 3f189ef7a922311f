//! `farbus init`

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};

use super::sites::centre;
use crate::config::{Keys, PROFILES, Profile, Stored};
use crate::text::printable;

/// Write a starting config for a centre, or from a built-in profile
#[derive(clap::Args)]
pub struct Args {
    /// `centre` or a profile; without one, they are listed
    profile: Option<String>,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "farbus.toml", alias = "config", short_alias = 'c')]
    output: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    centre: Option<centre::Options>,
}

impl Args {
    pub fn run(mut self) -> anyhow::Result<()> {
        let (text, steps) = match (self.profile.as_deref(), self.centre.take()) {
            (Some(centre::NAME), options) => centre::draft(options.unwrap_or_default(), &self.output)?,
            (_, Some(_)) => bail!("those options are for `farbus init centre`; a profile is written as it is"),
            (None, None) => return Ok(list(io::stdout())?),
            (Some(name), None) => {
                let Some(&profile) = PROFILES.iter().find(|profile| profile.name == name.trim_end_matches(".toml"))
                else {
                    list(io::stderr())?;
                    bail!("there is no profile \"{name}\"; name one of those above");
                };
                (profile.text.into(), next_steps(profile, &self.output))
            }
        };
        if self.output == Path::new("-") {
            return Ok(io::stdout().write_all(text.as_bytes())?);
        }
        let shown = self.output.display();
        let load = || Stored::load(&self.output, Keys::Skip).ok().map(|stored| stored.config);
        let old = load();
        match self.write(&text) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{shown} exists; replace it with --force, or name another file with --output (- prints it)")
            }
            result => result.with_context(|| format!("cannot write {shown}"))?,
        }
        Stored::start_anew(&self.output).context("cannot set the pushed config aside")?;
        old.zip(load()).iter().try_for_each(|(old, new)| super::edit::warn_of_stranded(old, new))?;
        let numbered = steps.iter().zip(1..).map(|(step, number)| format!("  {number}. {step}"));
        let mut lines = [format!("Wrote {shown}. Next:")].into_iter().chain(numbered);
        Ok(lines.try_for_each(|line| writeln!(io::stderr(), "{}", printable(&line)))?)
    }

    fn write(&self, text: &str) -> io::Result<()> {
        if self.force {
            fs::write(&self.output, text)
        } else {
            File::create_new(&self.output)?.write_all(text.as_bytes())
        }
    }
}

fn list(mut out: impl Write) -> io::Result<()> {
    let profiles = PROFILES.iter().map(|profile| (profile.name, profile.summary()));
    let mut all = [(centre::NAME, centre::SUMMARY)].into_iter().chain(profiles);
    all.try_for_each(|(name, summary)| writeln!(out, "{name:<20}{summary}"))
}

fn next_steps(profile: Profile, path: &Path) -> Vec<String> {
    let shown = path.display();
    let key_files: BTreeSet<_> =
        profile.text.lines().filter_map(|line| line.strip_prefix("key_file = \"")?.split('"').next()).collect();
    let keys = key_files.iter().map(|file| path.with_file_name(file)).filter(|file| !file.exists()).map(|file| {
        format!("Copy the other end's key to {0}, or make one: (umask 027; farbus keygen > {0})", file.display())
    });
    [format!("Edit {shown}: devices, addresses and stations")]
        .into_iter()
        .chain(keys)
        .chain([format!("farbus check --config {shown}"), format!("farbus run --config {shown}")])
        .collect()
}
