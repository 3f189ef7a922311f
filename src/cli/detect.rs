//! `farbus scan --detect`: finds the speed and the protocol of a bus.
//!
//! Where a master polls, listening tells. On a quiet bus, each setting is tried with a scan's reads.

use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::bus::{Bus, Known};
use super::{line, remote};
use crate::config::{DataBits, Parity, PortConfig, SerialLine, StopBits, Transport};
use crate::io::tty::{self, OpenError};
use crate::protocol::points::Dialect;
use crate::protocol::{self, Variant};
use crate::wire::Address;

/// The commonest first.
const SPEEDS: [u32; 8] = [9600, 19_200, 38_400, 57_600, 115_200, 4800, 2400, 1200];
const PARITIES: [Parity; 3] = [Parity::None, Parity::Even, Parity::Odd];
/// Every further station costs as much time as the first.
const USUAL_STATIONS: RangeInclusive<u16> = 0..=10;
/// From the end of a request to the start of its reply.
const TIMEOUT: Duration = Duration::from_millis(300);
/// Longer than most masters pause.
const LISTEN_FOR: Duration = Duration::from_secs(2);
/// The silence that ends a frame. It is long, because USB adapters deliver a frame in several pieces.
const PAUSE: Duration = Duration::from_millis(20);
/// No request is longer.
const LONGEST: usize = 520;

pub fn run(known: &Known, stations: &[RangeInclusive<u16>]) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    bar.set_draw_target(remote::progress_target());
    let found = match overhear(known, &bar)? {
        Traffic::Polled(line, variant) => ("a master is polling".into(), line, variant),
        Traffic::Quiet => ask(known, stations, &bar)?,
        Traffic::Unreadable if !stations.is_empty() => ask(known, stations, &bar)?,
        Traffic::Unreadable => bail!(
            "the bus carries something that no usual setting can read, so nothing was sent. Swap A and B, or add bias \
             if the line floats. To ask all the same, name a station"
        ),
    };
    bar.finish_and_clear();
    let (what, line, variant) = found;
    let (baud, parity, protocol) = (line.baud, name_of(line.parity), variant.protocol.name);
    let keys = match (variant.protocol.fits_seven_bits(), line.stop_bits) {
        (true, StopBits::One) => format!("\ndata_bits = {}", line.data_bits as u8),
        (true, StopBits::Two) => format!("\ndata_bits = {}\nstop_bits = 2", line.data_bits as u8),
        (false, _) => variant.key.map(|key| format!("\n{key}")).unwrap_or_default(),
    };
    Ok(writeln!(io::stdout(), "{what}\nprotocol = \"{protocol}\"\nbaud = {baud}\nparity = \"{parity}\"{keys}")?)
}

impl Known {
    fn speeds(&self) -> Vec<u32> {
        self.baud.map_or(SPEEDS.into(), |baud| vec![baud])
    }

    fn parities(&self) -> impl Iterator<Item = Parity> {
        PARITIES.into_iter().filter(|parity| self.parity.as_ref().is_none_or(|known| known == name_of(*parity)))
    }

    fn admits(&self, line: &SerialLine) -> bool {
        self.parities().any(|parity| parity == line.parity)
            && self.data_bits.is_none_or(|bits| bits == line.data_bits as u8)
    }

    /// With eight data bits.
    fn line_at(&self, baud: u32, parity: Parity) -> SerialLine {
        SerialLine { baud, data_bits: DataBits::Eight, parity, ..self.line.clone() }
    }
}

/// `line`, with the characters that `variant` has.
fn line_for(variant: &Variant, line: SerialLine) -> SerialLine {
    let Some(parity) = variant.seven_bits else { return line };
    let stop_bits = if parity == Parity::None { StopBits::Two } else { line.stop_bits };
    SerialLine { data_bits: DataBits::Seven, parity, stop_bits, ..line }
}

fn name_of(parity: Parity) -> &'static str {
    match parity {
        Parity::None => "none",
        Parity::Even => "even",
        Parity::Odd => "odd",
    }
}

/// `None` if the adapter cannot be set so.
fn open(line: &SerialLine) -> anyhow::Result<Option<impl Read + use<>>> {
    match tty::open_blocking(line, PAUSE.max(line.line_time(4))) {
        Ok(port) => Ok(Some(port)),
        Err(OpenError::Unsupported { key: "baud" | "data_bits" | "parity" | "stop_bits", .. }) => Ok(None),
        Err(error @ OpenError::InUse) => {
            bail!("cannot open {}: {error}; if that is the node, leave out --device", line.device.display())
        }
        Err(error) => Err(anyhow!("cannot open {}: {error}", line.device.display())),
    }
}

enum Traffic {
    Quiet,
    Polled(SerialLine, &'static Variant),
    Unreadable,
}

fn overhear(known: &Known, bar: &ProgressBar) -> anyhow::Result<Traffic> {
    // Without parity, a line with seven data bits is heard too, whatever its parity is.
    let may_have_seven_bits = |parity: &Parity| *parity == Parity::None && known.data_bits != Some(8);
    let parities =
        PARITIES.into_iter().filter(|parity| may_have_seven_bits(parity) || known.admits(&known.line_at(0, *parity)));
    let lines = parities.flat_map(|parity| known.speeds().into_iter().map(move |baud| known.line_at(baud, parity)));
    let lines: Vec<_> = lines.collect();
    bar.set_length(lines.len() as u64);
    let mut traffic = Traffic::Quiet;
    for line in lines {
        bar.set_message(format!("listening at {}", line.baud));
        let Some(port) = open(&line)? else { continue };
        match listen(port)? {
            // At any other speed a frame would have come as bytes too.
            Heard::Nothing if matches!(traffic, Traffic::Quiet) => break,
            Heard::Request(variant) if known.admits(&line_for(variant, line.clone())) => {
                return Ok(Traffic::Polled(line_for(variant, line), variant));
            }
            Heard::Nothing | Heard::Bytes | Heard::Request(_) => traffic = Traffic::Unreadable,
        }
        bar.inc(1);
    }
    Ok(traffic)
}

enum Heard {
    Nothing,
    Bytes,
    Request(&'static Variant),
}

/// Some protocols have so weak a check that noise can pass for a request, so it takes two of a kind.
fn listen(mut port: impl Read) -> io::Result<Heard> {
    let (mut end, mut buffer) = (Instant::now() + LISTEN_FOR, [0; LONGEST]);
    let (mut heard, mut burst, mut first) = (Heard::Nothing, Vec::new(), None);
    while Instant::now() < end {
        match port.read(&mut buffer) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                heard = Heard::Bytes;
                burst.extend(buffer[..count].iter().take(LONGEST.saturating_sub(burst.len())));
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                // A quick reply follows its request without a pause.
                let found = (1..=burst.len()).find_map(|len| protocol::recognise(&burst[..len]));
                match (found, first) {
                    (Some(variant), Some(first)) if variant == first => return Ok(Heard::Request(variant)),
                    (Some(variant), None) => (first, end) = (Some(variant), Instant::now() + 2 * LISTEN_FOR),
                    _ => {}
                }
                burst.clear();
            }
            Err(error) => return Err(error),
        }
    }
    Ok(heard)
}

/// Every setting that is left to try, those with their protocol's usual parity first.
fn candidates(known: &Known) -> anyhow::Result<Vec<(&'static Variant, PortConfig)>> {
    let is_wanted = |Variant { protocol, .. }: &&Variant| {
        Dialect::of(protocol.family).is_some() && known.protocol.as_ref().is_none_or(|name| name == protocol.name)
    };
    let mut ports = Vec::new();
    let variants = || protocol::variants().iter().filter(is_wanted);
    for (baud, variant) in known.speeds().into_iter().flat_map(|baud| variants().map(move |one| (baud, one))) {
        let port = line::port(variant.protocol.name, &known.line.device, baud, None, None)?;
        let default = port.line().map_or(Parity::None, |line| line.parity);
        // A protocol that has no parity by default has none at all. Text in eight bits rarely has any.
        let usual =
            if variant.protocol.fits_seven_bits() && variant.seven_bits.is_none() { Parity::None } else { default };
        let parities = match variant.seven_bits {
            Some(parity) => vec![parity],
            None if usual == Parity::None && known.parity.is_none() => vec![usual],
            None => PARITIES.into(),
        };
        let lines = parities.into_iter().map(|parity| line_for(variant, known.line_at(baud, parity)));
        for line in lines.filter(|line| known.admits(line)) {
            let (mut port, parity) = (port.clone(), line.parity);
            let probe_time = line.line_time(16 * variant.format.characters_per_byte());
            port.timing.timeout = known.timeout.unwrap_or(TIMEOUT + probe_time);
            (port.framing, port.transport) =
                (protocol::Framing::Serial(variant.format.clone()), Transport::Serial(line));
            ports.push((parity != usual, parity == Parity::Odd, (variant, port)));
        }
    }
    ports.sort_by_key(|(is_unusual, is_odd, _)| (*is_unusual, *is_odd));
    Ok(ports.into_iter().map(|(.., candidate)| candidate).collect())
}

fn ask(
    known: &Known,
    stations: &[RangeInclusive<u16>],
    bar: &ProgressBar,
) -> anyhow::Result<(String, SerialLine, &'static Variant)> {
    let stations = if stations.is_empty() { &[USUAL_STATIONS] } else { stations };
    let (ports, mut skipped) = (candidates(known)?, 0);
    bar.reset();
    bar.set_length(ports.len() as u64);
    for (variant, port) in bar.wrap_iter(ports.into_iter()) {
        let (protocol, line) = (port.protocol, port.line().context("the port is not serial")?.clone());
        let dialect = Dialect::of(protocol.family).context("the protocol has no scan")?;
        bar.set_message(format!("{} at {}", protocol.name, line.baud));
        if open(&line)?.is_none() {
            skipped += 1;
            continue;
        }
        let bus = Bus::straight_on(port, dialect)?;
        // A number that the port does not renumber is asked as it is, so a device's own number works too.
        let numbers = stations.iter().cloned().flatten().map(Address);
        let numbers = numbers.map(|number| known.renumber.own(number).unwrap_or(number));
        for own in numbers.filter_map(|number| dialect.station(number.0).ok()) {
            if let Ok(identity) = bus.probe(own)? {
                let renumbered = known.renumber.plant(own).map(|it| format!("{} (own number {})", it.0, own.0));
                let station = renumbered.unwrap_or_else(|| own.0.to_string());
                return Ok((format!("station {station}: {identity}"), line, variant));
            }
        }
    }
    let asked: Vec<_> = stations
        .iter()
        .map(|range| {
            if range.start() == range.end() {
                range.start().to_string()
            } else {
                format!("{}-{}", range.start(), range.end())
            }
        })
        .collect();
    let skipped = if skipped > 0 { format!(" (the adapter refused {skipped})") } else { String::new() };
    bail!(
        "no station of {} answered with any setting{skipped}; check its number, and whether A and B are swapped",
        asked.join(",")
    )
}
