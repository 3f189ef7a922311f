//! `farbus completions`

use std::io::{self, Write as _};

use clap::CommandFactory as _;
use clap_complete::Shell;

/// Print the completion script for a shell
#[derive(clap::Args)]
pub struct Args {
    /// The shell that will read the script
    shell: Shell,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        // The generator panics if its output fails, as a closed pipe does.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "farbus", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
