//! `farbus scan`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;

use anyhow::{Context as _, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::bus::{Bus, Way};
use crate::config::Stations;
use crate::protocol::points::Dialect;
use crate::wire::link::Failure;
use crate::wire::{Address, Family};

/// Find the S-Bus, Modbus or IEC 101 stations that answer
///
/// Each is asked one thing that changes nothing in it: a PCD for its type and firmware version, a
/// Modbus device for its first holding register, and an IEC 101 station for the status of its link.
/// The exit status is 1 if none answers, or if some could not be asked.
#[derive(clap::Args)]
pub struct Args {
    /// Stations and ranges, like 2 10-19 [default: the protocol's usual ones, and those in the config]
    #[arg(value_delimiter = ',', value_parser = range)]
    stations: Vec<RangeInclusive<u16>>,
    /// Find the speed, protocol and parity, by listening or else with the same reads [default stations: 0-10]
    ///
    /// Without --device it takes a port of the config. A running node lends it, unless a station has
    /// answered on it in the last minute, and carries nothing on it meanwhile.
    #[arg(long)]
    detect: bool,
    #[command(flatten)]
    way: Way,
}

fn range(text: &str) -> anyhow::Result<RangeInclusive<u16>> {
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    let [first, last] = [first, last].map(|text| text.trim().parse::<u16>().ok());
    let (first, last) = first.zip(last).context("a station is a number, and a range is like 10-19")?;
    ensure!(first <= last, "a range rises, like {last}-{first}");
    Ok(first..=last)
}

fn stations(bus: &Bus, ranges: Vec<RangeInclusive<u16>>) -> anyhow::Result<BTreeSet<Address>> {
    if ranges.is_empty() {
        return Ok(bus.dialect.usual_stations().map(Address).chain(bus.listed()).collect());
    }
    ranges.into_iter().flatten().map(|number| Ok(bus.dialect.station(number)?)).collect()
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        if self.detect {
            return super::detect::run(&self.way.known()?, &self.stations);
        }
        let bus = self.way.open(&Dialect::ALL, None)?;
        let stations = stations(&bus, self.stations)?;
        let style = ProgressStyle::with_template("station {msg:3} {wide_bar} {pos}/{len}, {eta} left")?;
        let bar = ProgressBar::new(stations.len() as u64).with_style(style).with_finish(ProgressFinish::AndClear);
        bar.set_draw_target(super::remote::progress_target());
        let mut tally = Tally::default();
        let mut silent_peers = BTreeSet::new();
        for station in stations {
            bar.set_message(station.0.to_string());
            let peer = bus.peer_with(station);
            // Each station of a peer that is down would take `suppress` to say the same.
            let result = match peer {
                Some(peer) if silent_peers.contains(peer) => Err(Failure::Expired),
                _ => bus.probe(station)?,
            };
            match (result, peer) {
                (Ok(identity), _) => {
                    tally.answered += 1;
                    let own = bus.renumbered().find(|&(renumbered, _)| renumbered == station);
                    let own = own.map(|(_, own)| format!(" (own number {})", own.0));
                    let place = peer.map(|peer| format!(" at {peer}")).or(own).unwrap_or_default();
                    bar.suspend(|| writeln!(io::stdout(), "station {}{place}: {identity}", station.0))?;
                }
                (Err(Failure::Silent), _) => {
                    tally.silent += 1;
                    tally.things_to_check.insert(bus.place_of(Some(station)).things_to_check());
                }
                (Err(Failure::NoRoute), None) => tally.unrouted += 1,
                (Err(Failure::Expired), _) => {
                    silent_peers.extend(peer);
                    tally.miss(station, bus.place_of(Some(station)).cause_of_delay());
                }
                (Err(Failure::PortDown), _) => tally.miss(station, bus.place_of(Some(station)).cause_of_outage()),
                (Err(failure), _) => tally.miss(station, failure.to_string()),
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        tally.report(bus.dialect.family())
    }
}

#[derive(Default)]
struct Tally {
    answered: usize,
    silent: usize,
    unrouted: usize,
    /// For each place that has a silent station.
    things_to_check: BTreeSet<String>,
    /// The stations of which nothing is known, by the reason.
    missed: BTreeMap<String, Stations>,
}

impl Tally {
    fn miss(&mut self, station: Address, reason: String) {
        self.missed.entry(reason).or_default().listed.insert(station);
    }

    fn report(self, family: Family) -> anyhow::Result<()> {
        let Self { answered, silent, unrouted, things_to_check, missed } = self;
        let rest = if unrouted > 0 { format!(", {unrouted} on no port or peer") } else { String::new() };
        writeln!(io::stdout(), "{answered} answered, {silent} silent{rest}")?;
        let missed: Vec<_> = missed.iter().map(|(why, list)| format!("{}: {why}", list.text(family))).collect();
        match (answered, silent) {
            _ if !missed.is_empty() => bail!("could not ask stations {}", missed.join("; ")),
            (0, 0) => bail!("no port or peer has these stations; list them in `stations`"),
            (0, _) => bail!("no station answered; check {}", Vec::from_iter(things_to_check).join("; also ")),
            _ => Ok(()),
        }
    }
}
