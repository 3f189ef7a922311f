//! `farbus scan`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;

use anyhow::{Context as _, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::bus::{self, Way};
use crate::config::Stations;
use crate::wire::Family;
use crate::wire::link::Failure;
use crate::wire::sbus::{Command, Reply, Station};

const READ_VERSION: u8 = 0x20;

/// Find the S-Bus stations that answer
///
/// Each is asked once for its type and firmware version, which changes nothing in it. The exit
/// status is 1 if none answers, or if some could not be asked.
#[derive(clap::Args)]
pub struct Args {
    /// Stations and ranges, like 2 10-19
    #[arg(default_value = "0-254", value_delimiter = ',', value_parser = range)]
    stations: Vec<RangeInclusive<u8>>,
    #[command(flatten)]
    way: Way,
}

fn range(text: &str) -> anyhow::Result<RangeInclusive<u8>> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let (first, last) = (bus::station(first)?, bus::station(last)?);
    ensure!(first <= last, "a range rises, like {last}-{first}");
    Ok(first.0..=last.0)
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let stations: BTreeSet<_> = self.stations.into_iter().flatten().map(Station).collect();
        let bus = self.way.open()?;
        let style = ProgressStyle::with_template("station {msg:3} {wide_bar} {pos}/{len}, {eta} left")?;
        let bar = ProgressBar::new(stations.len() as u64).with_style(style).with_finish(ProgressFinish::AndClear);
        let mut tally = Tally::default();
        let mut silent_peers = BTreeSet::new();
        for station in stations {
            bar.set_message(station.to_string());
            let peer = bus.peer_with(station);
            // Each station of a peer that is down would take `suppress` to say the same.
            let result = match peer {
                Some(peer) if silent_peers.contains(peer) => Err(Failure::Expired),
                _ => bus.probe(Command::new(station, &[READ_VERSION]).context("S-Bus has no such command")?)?,
            };
            match (result, peer) {
                (Ok(reply), _) => {
                    tally.answered += 1;
                    let place = peer.map(|peer| format!(" at {peer}")).unwrap_or_default();
                    bar.suspend(|| writeln!(io::stdout(), "station {station}{place}: {}", identity(&reply)))?;
                }
                (Err(Failure::Silent), _) => tally.silent += 1,
                (Err(Failure::NoRoute), None) => tally.unrouted += 1,
                (Err(Failure::Expired), Some(peer)) => {
                    silent_peers.insert(peer);
                    tally.miss(station, format!("no answer came from peer \"{peer}\" in time"));
                }
                (Err(failure), _) => tally.miss(station, failure.to_string()),
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        tally.report()
    }
}

fn identity(reply: &Reply) -> String {
    match reply {
        Reply::Data(data) if data.len() >= 8 => {
            format!("PC{}, firmware {}", data[..5].trim_ascii().escape_ascii(), data[5..8].escape_ascii())
        }
        other => format!("answers with {other}"),
    }
}

#[derive(Default)]
struct Tally {
    answered: usize,
    silent: usize,
    unrouted: usize,
    /// The stations of which nothing is known, by the reason.
    missed: BTreeMap<String, Stations>,
}

impl Tally {
    fn miss(&mut self, station: Station, reason: String) {
        self.missed.entry(reason).or_default().listed.insert(station.into());
    }

    fn report(self) -> anyhow::Result<()> {
        let Self { answered, silent, unrouted, missed } = self;
        let rest = if unrouted > 0 { format!(", {unrouted} on no port or peer") } else { String::new() };
        writeln!(io::stdout(), "{answered} answered, {silent} silent{rest}")?;
        let missed: Vec<_> = missed.iter().map(|(why, list)| format!("{}: {why}", list.text(Family::Sbus))).collect();
        match (answered, silent) {
            _ if !missed.is_empty() => bail!("could not ask stations {}", missed.join("; ")),
            (0, 0) => bail!("no port or peer has these stations; list them in `stations`"),
            (0, _) => bail!("no station answered; check the speed, the mode, and whether A and B are swapped"),
            _ => Ok(()),
        }
    }
}
