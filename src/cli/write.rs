//! `farbus write`

use std::io::{self, Write};

use anyhow::{Context as _, bail, ensure};

use super::bus::Way;
use super::notation::{self, Address, Items};
use crate::wire::sbus::Station;
use crate::wire::sbus::media::{Medium, Operation};

/// Write outputs, flags, registers, counters, timers, data blocks or the clock of a PCD
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farbus write 2 R100 7 -8 0xFF                 R100, R101 and R102
  farbus write 2 F10-20 0                       the whole range
  farbus write 2 clock \"$(date '+%F %T')\"       this machine's local time")]
pub struct Args {
    /// The S-Bus station, or 255 for all
    station: u8,
    /// Like O16-31, F10, R100, C5, T5, DB4000.0-9 or clock
    address: Address,
    /// One for each item from the address on, or one for the whole of a range
    #[arg(required = true, allow_negative_numbers = true, value_name = "VALUE")]
    values: Vec<String>,
    #[command(flatten)]
    way: Way,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        // Every value is checked before the first is sent.
        let operations = match self.address {
            Address::Items(items) => writes(items, &self.values)?,
            Address::Clock => vec![Operation::WriteClock(notation::clock(&self.values.join(" "))?)],
        };
        let (bus, station) = (self.way.open()?, Station(self.station));
        for operation in operations {
            let what = match &operation {
                Operation::Write { first, values } => Items::new(*first, values.len()).map(|items| items.to_string()),
                _ => None,
            };
            let what = what.unwrap_or_else(|| "the clock".into());
            bus.query(station, &operation).with_context(|| format!("cannot write {what} of station {station}"))?;
            // A reader that has gone must not leave a range half written.
            let _ = match station {
                Station::BROADCAST => writeln!(io::stdout(), "broadcast {what}; no station confirms a broadcast"),
                _ => writeln!(io::stdout(), "wrote {what} of station {station}"),
            };
        }
        Ok(())
    }
}

fn writes(items: Items, texts: &[String]) -> anyhow::Result<Vec<Operation>> {
    let medium = items.first.medium;
    ensure!(medium != Medium::Input, "inputs cannot be written; outputs are O, like O{}", items.first.index);
    let values = texts.iter().map(|text| notation::value(medium, text)).collect::<anyhow::Result<Vec<_>>>()?;
    let items = match (items.count(), values.len()) {
        (1, given) => Items::new(items.first, given).context("the values run past the highest address, 65535")?,
        (count, given) if given == 1 || given == count => items,
        (count, given) => bail!("{items} takes one value or {count}, not {given}"),
    };
    let mut values = values.into_iter().cycle();
    let write =
        |piece: Items| Operation::Write { first: piece.first, values: values.by_ref().take(piece.count()).collect() };
    Ok(items.telegrams().map(write).collect())
}
