//! `farbus selftest`: finds out what two adapters that are wired together can do.
//!
//! [`procedure`] decides what to try, and [`wire`] runs each trial and watches for other traffic. Both
//! reach the adapters only through a [`bench::Bench`], so the tests run them on a model in virtual time.

mod adapters;
mod bench;
mod findings;
mod identity;
mod probe;
mod procedure;
mod report;
#[cfg(test)]
mod tests;
mod wire;

use std::io::{self, Write as _};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish};

use self::adapters::Adapters;
use self::bench::{End, Pair};
use self::findings::Findings;
use super::{block_on, interruption};
use crate::io::task::blocking;

/// Test two serial adapters that are wired to each other, and to nothing else
///
/// In up to a minute it tries direction, echo, speeds, parity, breaks and turnaround. It then prints
/// the keys that each adapter needs, in a report that has no serial numbers and can go into a bug
/// report. It stops as soon as it hears a device or a master. The exit status is 1 unless bytes
/// cross both ways at 9600 baud.
#[derive(clap::Args)]
pub struct Args {
    /// The two serial devices, like /dev/ttyUSB0 /dev/ttyUSB1
    #[arg(value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    /// Another way to name them; give it twice
    #[arg(short, long, value_name = "PATH")]
    device: Vec<PathBuf>,
    /// How long the wire must be silent before anything is sent
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = listening_time)]
    listen: Duration,
}

fn listening_time(text: &str) -> anyhow::Result<Duration> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or_else(|| anyhow!("expected a time from 1s to 1h, like 30s"))
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let devices = Pair([self.device, self.devices].concat().try_into().map_err(|_| {
            anyhow!("name two adapters that are wired together, like `farbus selftest /dev/ttyUSB0 /dev/ttyUSB1`")
        })?);
        let findings = block_on(test(devices.clone(), self.listen))?;

        let mut out = io::stdout().lock();
        writeln!(out, "{}", identity::of_system())?;
        for end in End::BOTH {
            writeln!(out, "{end}: {}", identity::of_adapter(&devices[end]))?;
        }
        write!(out, "\n{findings}")?;
        ensure!(findings.works_both_ways(), "bytes do not cross the wire both ways");
        Ok(())
    }
}

/// At Ctrl-C the test is told to end, so that it puts the adapters' RS-485 mode back first.
async fn test(devices: Pair<PathBuf>, listen: Duration) -> anyhow::Result<Findings> {
    let (interrupted, must_end) = (interruption()?, Arc::new(AtomicBool::new(false)));
    let mut adapters = Adapters::open(devices, Arc::clone(&must_end))?;
    tokio::spawn(async move {
        interrupted.await;
        must_end.store(true, Ordering::Relaxed);
    });
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(200));
    Ok(blocking(move || procedure::run(&mut adapters, listen, |stage| spinner.set_message(stage))).await?)
}
