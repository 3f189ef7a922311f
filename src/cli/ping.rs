//! `farbus ping`

use std::io::{self, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::ensure;
use tokio::time;

use super::bus::{span, unwanted};
use super::{ConfigFile, block_on, interruption, peer_called};
use crate::config::{Config, Keys, LinkConfig, LinkKind, Name, RadioMode};
use crate::engine::interface::{Order, Verdict};
use crate::engine::snapshot::Dbm;
use crate::io::control;
use crate::io::task::blocking;

/// The node asks its radio for the signal once the pong is there.
const SIGNAL_READ_WITHIN: Duration = Duration::from_millis(30);

/// Measure loss and round trip to a peer, through the running node
///
/// Pings take the path that requests take, but are not retransmitted, so the loss is that of both
/// directions together. While a lossy link sends each packet twice, that hides most of it, and
/// `farbus status` has the loss of single packets. The exit status is 1 if none comes back.
#[derive(clap::Args)]
pub struct Args {
    /// The peer's name or id
    peer: Name,
    /// How many pings to send
    #[arg(short = 'n', long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// The least time from one ping to the next
    #[arg(short, long, default_value = "1s", value_parser = span)]
    interval: Duration,
    #[command(flatten)]
    config: ConfigFile,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.config.load(Keys::Skip)?;
        let peer = &peer_called(&config, &self.peer)?.name;
        let mut results = Vec::new();
        block_on(async {
            let interrupted = interruption()?;
            tokio::select! {
                done = self.ping(&config, peer, &mut results) => done,
                () = interrupted => Ok(()),
            }
        })?;
        writeln!(io::stdout(), "{}", summary(&results))?;
        ensure!(
            results.iter().any(Option::is_some),
            "peer \"{peer}\" did not answer; check that it runs, and its address, key and firewall"
        );
        Ok(())
    }

    async fn ping(&self, config: &Config, peer: &Name, results: &mut Vec<Option<Duration>>) -> anyhow::Result<()> {
        let is_api = |link: &LinkConfig| matches!(&link.kind, LinkKind::Xbee(radio) if radio.mode == RadioMode::Api);
        let mode = if config.links.iter().any(is_api) { RadioMode::Api } else { RadioMode::Transparent };
        let mut pace = time::interval(self.interval);
        pace.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
        for number in 1..=self.count {
            pace.tick().await;
            let (state_dir, name) = (config.state_dir.clone(), peer.clone());
            let (result, signal) = blocking(move || ping_once(&state_dir, name, mode)).await?;
            results.push(result);
            let signal = signal.map(|signal| format!(", signal {signal}")).unwrap_or_default();
            writeln!(io::stdout(), "ping {number} to {peer}: {}{signal}", result.map_or("no answer".into(), millis))?;
        }
        Ok(())
    }
}

/// The round trip and, from a radio in API mode, the signal.
fn ping_once(state_dir: &Path, peer: Name, mode: RadioMode) -> anyhow::Result<(Option<Duration>, Option<Dbm>)> {
    match control::order(state_dir, Order::Ping(peer.clone()))? {
        Verdict::Pong(round_trip) if round_trip.is_none() || mode != RadioMode::Api => Ok((round_trip, None)),
        Verdict::Pong(round_trip) => {
            thread::sleep(SIGNAL_READ_WITHIN);
            let status = control::status(state_dir)?.peers.into_iter().find(|status| status.name == peer);
            Ok((round_trip, status.and_then(|status| status.signal_dbm)))
        }
        other => Err(unwanted(other)),
    }
}

fn millis(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

fn summary(results: &[Option<Duration>]) -> String {
    let mut times: Vec<_> = results.iter().flatten().copied().collect();
    times.sort();
    let (sent, answered) = (results.len(), times.len());
    // Rounded up, so that 0% means that none was lost.
    let loss = format!("{sent} sent, {answered} answered, {}% loss", (100 * (sent - answered)).div_ceil(sent.max(1)));
    if times.is_empty() {
        return loss;
    }
    let [least, median, most] = [0, answered / 2, answered - 1].map(|rank| millis(times[rank]));
    format!("{loss}; round trip min {least}, median {median}, max {most}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_counts_loss_and_times_only_the_answers() {
        let results = [Some(90), None, Some(40), Some(41)].map(|result| result.map(Duration::from_millis));
        assert_eq!(
            summary(&results),
            "4 sent, 3 answered, 25% loss; round trip min 40.0 ms, median 41.0 ms, max 90.0 ms"
        );
        assert_eq!(summary(&[None]), "1 sent, 0 answered, 100% loss");
        assert_eq!(summary(&[]), "0 sent, 0 answered, 0% loss");
    }
}
