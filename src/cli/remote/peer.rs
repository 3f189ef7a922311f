//! A peer that this node manages, as a command reaches it through the running node.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::{Name, PeerConfig};
use crate::engine::net::management::interface::Progress;
use crate::io::control;
use crate::io::management::client::{self, Client, KeptConfig, Trial, USUAL_TRIAL};
use crate::text::printable;
use crate::wire::NodeId;
use crate::wire::management::{JobId, Output};

/// A command waits for another that changes the same peer for as long as that may usually take.
const RESERVE_WITHIN: Duration = USUAL_TRIAL.saturating_mul(2);
const RESERVE_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct ManagedPeer {
    pub id: NodeId,
    client: Client,
    /// Shows each step while it is under way, below the bars of any other peers.
    bar: ProgressBar,
}

impl ManagedPeer {
    pub fn new(peer: &PeerConfig, state_dir: &Path, bars: &MultiProgress) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{spinner} {prefix} {msg} ({elapsed})")?;
        let bar = bars.add(ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear));
        let shown = bar.clone();
        let show_progress = Arc::new(move |progress| {
            shown.set_message(match progress {
                Progress::Sent { bytes, of } if bytes == of => "waiting".into(),
                Progress::Sent { bytes, of } => format!("sent {bytes} of {of} bytes"),
                Progress::Fetched { bytes, of } => format!("received {bytes} of {of} bytes"),
            });
        });
        Ok(Self {
            id: peer.id,
            client: Client { state_dir: state_dir.into(), peer: peer.name.clone(), show_progress },
            bar,
        })
    }

    pub fn name(&self) -> &Name {
        &self.client.peer
    }

    /// Hands each batch of output to `show`, and returns the exit status.
    pub fn run(
        &self,
        job: JobId,
        arguments: Vec<String>,
        mut show: impl FnMut(&Output) -> io::Result<()>,
    ) -> anyhow::Result<u8> {
        let exit = self.step("connecting", |client| {
            client.run(job, arguments, |output| {
                if let Some(progress) = &output.progress {
                    self.bar.set_prefix(printable(&format!("{}: {progress};", self.name())));
                }
                self.bar.suspend(|| show(output))
            })
        });
        Ok(exit.map_err(|error| self.failed(error))??)
    }

    pub fn stop(&self, job: JobId) {
        self.bar.finish_and_clear();
        self.client.stop(job);
    }

    /// Returns the peer's config. Nothing else at this node changes that until the first result is dropped.
    pub fn reserve(&self) -> anyhow::Result<(control::Loan, KeptConfig)> {
        let began = Instant::now();
        let reservation = self.step("waiting for another change", |client| {
            loop {
                if let Some(reservation) = control::reserve(&client.state_dir, client.peer.clone())? {
                    return Ok(reservation);
                }
                ensure!(began.elapsed() < RESERVE_WITHIN, "another command is still changing peer \"{}\"", client.peer);
                thread::sleep(RESERVE_EVERY);
            }
        })?;
        Ok((reservation, self.step("connecting", Client::config).map_err(|error| self.failed(error))?))
    }

    /// Puts `text`, which was made from `base`, on trial.
    pub fn push(&self, text: &str, base: &KeptConfig, within: Duration) -> Result<Trial, client::Error> {
        let trial = self.step("connecting", |client| client.push(text, base, within))?;
        trial.warnings.iter().for_each(|warning| self.warn(warning));
        Ok(trial)
    }

    pub fn confirm(&self, trial: &Trial) -> Result<(), client::Error> {
        self.step("confirming", |client| client.confirm(trial))
    }

    pub fn warn(&self, warning: impl Display) {
        let line = printable(&format!("warning: at {}: {warning}", self.name()));
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{line}"));
    }

    pub fn failed(&self, error: client::Error) -> anyhow::Error {
        let name = self.name();
        match error {
            client::Error::Control(error) => error.into(),
            client::Error::Unconfirmed => {
                anyhow!(
                    "peer \"{name}\" {error}; `farbus config show --at {name}` will tell, and this is safe to repeat"
                )
            }
            _ => anyhow!("peer \"{name}\" {error}"),
        }
    }

    fn step<T>(&self, what: &'static str, work: impl FnOnce(&Client) -> T) -> T {
        self.bar.set_prefix(format!("{}:", self.name()));
        self.bar.set_message(what);
        self.bar.reset();
        self.bar.enable_steady_tick(Duration::from_millis(200));
        let result = work(&self.client);
        self.bar.finish_and_clear();
        result
    }
}
