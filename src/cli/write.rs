//! `farbus write`

use std::io::{self, Write};

use anyhow::Context as _;

use super::bus::Way;
use super::floats::FloatOption;
use super::points;
use crate::protocol::Addressee;
use crate::protocol::points::{PointRequest, Points, RequestError, ValueError};
use crate::wire::Address;

/// Write a PCD's outputs, flags, registers, counters, timers, data blocks or clock, or a Modbus device
///
/// Modbus has coils (CO) and holding registers (HR). Its addresses count from 0, as on the wire: a
/// manual's 40001 is HR0. One value goes with function 05 or 06, and several with 0F or 10.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farbus write 2 R100 7 -8 0xFF                 R100, R101 and R102
  farbus write 2 R100 21.5 --float              a float, in the PCD's FFP
  farbus write 2 R100 --float -- -1e-3          without --, -1e-3 would be taken for an option
  farbus write 2 F10-20 0                       the whole range
  farbus write 2 clock \"$(date '+%F %T')\"       this machine's local time
  farbus write 7 HR0 1500                       a Modbus register")]
pub struct Args {
    /// The S-Bus station, or 255 for all; the Modbus unit, or 0 for all
    station: u16,
    /// Like O16-31, F10, R100, C5, T5, DB4000.0-9 or clock; on Modbus, like HR0-9
    #[arg(value_parser = points::parse)]
    address: Points,
    /// One for each item from the address on, or one for the whole of a range
    #[arg(required = true, allow_negative_numbers = true, value_name = "VALUE")]
    values: Vec<String>,
    #[command(flatten)]
    float: FloatOption,
    #[command(flatten)]
    way: Way,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (dialect, station) = (self.address.dialect(), self.station);
        let to = dialect.addressee(station)?;
        // Every value is checked before the first is sent.
        let (address, values) = match self.float.floats(self.address)? {
            Some(floats) => floats.to_write(&self.values)?,
            None => (self.address, self.address.parse_values(&self.values).map_err(suggest_float)?),
        };
        let writes = address.writes(Address(station), &values)?;
        let bus = self.way.open(&[dialect], to.station())?;
        for PointRequest { points, payload } in writes {
            let what = points::describe(points);
            bus.query(to, payload).with_context(|| format!("cannot write {what} of station {station}"))?;
            // A reader that has gone must not leave a range half written.
            let _ = match to {
                Addressee::Everyone => writeln!(io::stdout(), "broadcast {what}; no station confirms a broadcast"),
                _ => writeln!(io::stdout(), "wrote {what} of station {station}"),
            };
        }
        Ok(())
    }
}

fn suggest_float(error: RequestError) -> anyhow::Error {
    match &error {
        RequestError::Value(ValueError::NotWord(text) | ValueError::NotDoubleWord(text)) if text.contains('.') => {
            anyhow::anyhow!("{error}; for a float, add --float")
        }
        _ => error.into(),
    }
}
