//! `farbus read`

use std::io::{self, Write};

use anyhow::Context as _;

use super::bus::{self, Bus, Way};
use super::notation::{Address, Items};
use crate::wire::sbus::Station;
use crate::wire::sbus::media::{Clock, Operation};

/// Read inputs, outputs, flags, registers, counters, timers, data blocks or the clock of a PCD
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farbus read 2 R100 f10-20 clock
  farbus read 2 DB4000.0-9 --device /dev/ttyUSB0 --baud 19200")]
pub struct Args {
    /// The S-Bus station, 0 to 254
    #[arg(value_parser = bus::station)]
    station: Station,
    /// Like I0, O16-31, F10, R100, C5, T5, DB4000.0-9 or clock
    #[arg(required = true, value_name = "ADDRESS")]
    addresses: Vec<Address>,
    /// Show words in hex instead of signed decimal
    #[arg(long)]
    hex: bool,
    #[command(flatten)]
    way: Way,
}

const WRONG_LENGTH: &str = "the reply has the wrong length";

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (bus, station) = (self.way.open()?, self.station);
        let mut out = io::stdout().lock();
        for address in self.addresses {
            let Address::Items(items) = address else {
                let clock =
                    clock(&bus, station).with_context(|| format!("cannot read the clock of station {station}"))?;
                writeln!(out, "clock = {clock}")?;
                continue;
            };
            for piece in items.telegrams() {
                let values = values(&bus, station, piece)
                    .with_context(|| format!("cannot read {piece} of station {station}"))?;
                for (item, value) in piece.iter().zip(values) {
                    if self.hex && !item.medium.is_binary() {
                        writeln!(out, "{item} = 0x{value:08X}")?;
                    } else {
                        writeln!(out, "{item} = {}", value.cast_signed())?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn values(bus: &Bus, station: Station, items: Items) -> anyhow::Result<Vec<u32>> {
    let data = bus.query(station, &Operation::Read { first: items.first, count: items.count() })?;
    items.first.medium.unpack(&data, items.count()).context(WRONG_LENGTH)
}

fn clock(bus: &Bus, station: Station) -> anyhow::Result<Clock> {
    bus.query(station, &Operation::ReadClock)?.try_into().ok().map(Clock).context(WRONG_LENGTH)
}
