//! `farbus log`

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::Context as _;

use super::ConfigFile;
use super::config_file::state_dir_for_peer;
use crate::config::Config;
use crate::io::control;
use crate::io::history::log_file;
use crate::telemetry::logging::backlog::{Topic, time_of};
use crate::text::printable;

/// Show the node's recent log lines, also those from before a restart
///
/// The node keeps them in `state_dir`, so it need not be running. The times are in UTC, by the
/// node's own clock. The lines on writes are counted apart, so that they hide no fault.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
    /// Show the last COUNT lines on writes, and the last COUNT others
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = 500)]
    lines: usize,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        // The log is most wanted when the node does not start, and so perhaps when its config does not load.
        let state_dir = match state_dir_for_peer() {
            Some(state_dir) => state_dir,
            None => {
                self.config.state_dir().or_else(|error| Config::salvage_state_dir(&self.config.path).ok_or(error))?
            }
        };
        let lines = merged(self.last_lines(&state_dir, Topic::Events)?, self.last_lines(&state_dir, Topic::Writes)?);
        anyhow::ensure!(self.lines == 0 || !lines.is_empty(), "no node has left a log in {}", state_dir.display());
        let mut out = BufWriter::new(io::stdout());
        lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        Ok(out.flush()?)
    }

    fn last_lines(&self, state_dir: &Path, topic: Topic) -> anyhow::Result<Vec<String>> {
        let what = if topic == Topic::Writes { "lines on writes" } else { "lines" };
        let unsaved = match control::unsaved_lines(state_dir, topic) {
            Ok(lines) => lines,
            Err(control::Error::NotRunning(_)) if topic == Topic::Writes => Vec::new(),
            Err(control::Error::NotRunning(_)) => {
                writeln!(io::stderr(), "no node answers, so these are only the lines that were saved")?;
                Vec::new()
            }
            Err(error @ control::Error::Forbidden(_)) => return Err(error.into()),
            Err(error) => {
                writeln!(io::stderr(), "warning: the latest {what} may be missing: {error}")?;
                Vec::new()
            }
        };
        let log_file::Lines { mut intact, damaged } = log_file::read(state_dir, topic, unsaved)
            .with_context(|| format!("cannot read the log in {}", state_dir.display()))?;
        if damaged > 0 {
            writeln!(io::stderr(), "warning: damaged {what} that were skipped: {damaged}")?;
        }
        let older = intact.len().saturating_sub(self.lines);
        if older > 0 {
            writeln!(io::stderr(), "{older} older {what} are left out; --lines {} shows them", intact.len())?;
        }
        Ok(intact.split_off(older))
    }
}

/// Merges two lists by their times. Each keeps its own order, even where the clock was set back.
fn merged(events: Vec<String>, writes: Vec<String>) -> Vec<String> {
    let (mut lines, mut writes) = (Vec::new(), writes.into_iter().peekable());
    for event in events {
        lines.extend(std::iter::from_fn(|| writes.next_if(|write| time_of(write) < time_of(&event))));
        lines.push(event);
    }
    lines.extend(writes);
    lines
}
