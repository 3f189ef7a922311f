//! `farbus scan`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::time::Instant;

use anyhow::{Context as _, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::bus::{Bus, Way, other_number};
use crate::config::Stations;
use crate::protocol::points::Dialect;
use crate::text::first_few;
use crate::wire::Address;
use crate::wire::link::Failure;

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
        let (began, mut tally) = (Instant::now(), Tally::default());
        let mut silent_peers = BTreeSet::new();
        for &station in &stations {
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
                (Err(failure @ (Failure::Silent | Failure::Interrupted)), _) => {
                    tally.unanswered.push((station, failure))
                }
                (Err(Failure::NoRoute), None) => {
                    tally.unrouted += 1;
                    let unasked = bus.in_the_plant(station).filter(|other| !stations.contains(other));
                    tally.renumbered.extend(unasked.map(|other| other_number(station, other)));
                }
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
        tally.report(&bus, began)
    }
}

#[derive(Default)]
struct Tally {
    answered: usize,
    /// The stations that were asked, and gave no valid reply.
    unanswered: Vec<(Address, Failure)>,
    unrouted: usize,
    /// A sentence for each device that was asked for only by its own number, and so not reached.
    renumbered: Vec<String>,
    /// The stations of which nothing is known, by the reason.
    missed: BTreeMap<String, Stations>,
}

impl Tally {
    fn miss(&mut self, station: Address, reason: String) {
        self.missed.entry(reason).or_default().listed.insert(station);
    }

    fn report(mut self, bus: &Bus, began: Instant) -> anyhow::Result<()> {
        let heard = self.unanswered.last().map(|&(last, _)| bus.invalid_replies(began, last)).unwrap_or_default();
        let (mut invalid, mut silent) = (0, Vec::new());
        for (station, failure) in std::mem::take(&mut self.unanswered) {
            match heard.get(&station) {
                Some(heard) => {
                    invalid += 1;
                    let place = bus.peer_with(station).map(|peer| format!(" at {peer}")).unwrap_or_default();
                    writeln!(io::stderr(), "warning: station {}{place} {heard}", station.0)?;
                }
                None if failure == Failure::Silent => silent.push(station),
                None => self.miss(station, failure.to_string()),
            }
        }
        let Self { answered, unrouted, renumbered, missed, .. } = self;
        let rest = [(invalid, "with damaged, wrong or late replies"), (unrouted, "on no port or peer")];
        let rest: String =
            rest.iter().filter(|(count, _)| *count > 0).map(|(n, what)| format!(", {n} {what}")).collect();
        writeln!(io::stdout(), "{answered} answered, {} silent{rest}", silent.len())?;

        let family = bus.dialect.family();
        let missed: Vec<_> = missed.iter().map(|(why, list)| format!("{}: {why}", list.text(family))).collect();
        ensure!(missed.is_empty(), "could not ask stations {}", missed.join("; "));
        if answered > 0 {
            return Ok(());
        }
        ensure!(invalid == 0, "no station gave a valid reply");
        ensure!(renumbered.is_empty(), "no station answered, but {}", first_few(&renumbered));
        ensure!(!silent.is_empty(), "no port or peer has these stations; list them in `stations`");
        let to_check: BTreeSet<_> = silent.into_iter().map(|it| bus.place_of(Some(it)).things_to_check()).collect();
        bail!("no station answered; check {}", Vec::from_iter(to_check).join("; also "))
    }
}
