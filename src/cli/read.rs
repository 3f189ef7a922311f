//! `farbus read`

use std::io::{self, Write};

use anyhow::{Context as _, ensure};

use super::bus::Way;
use super::floats::{FloatOption, Floats};
use super::points::{self, ModbusAddresses, Radix};
use crate::protocol::Addressee;
use crate::protocol::points::{Dialect, PointRequest, Points};

/// Read a PCD's inputs, outputs, flags, registers, counters, timers, data blocks or clock, or a Modbus device
///
/// Modbus has coils (CO), discrete inputs (DI), holding registers (HR) and input registers (IR). Its
/// addresses count from 0, as on the wire: a manual's 40001 is HR0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farbus read 2 R100 f10-20 clock
  farbus read 2 DB4000.0-9 --device /dev/ttyUSB0 --baud 19200
  farbus read 2 R100-103 --float --modbus
  farbus read 7 HR0-9 CO3")]
pub struct Args {
    /// The S-Bus station or the Modbus unit
    station: u16,
    /// Like I0, O16-31, F10, R100, C5, T5, DB4000.0-9 or clock; on Modbus, like HR0-9
    #[arg(required = true, value_name = "ADDRESS", value_parser = points::parse)]
    addresses: Vec<Points>,
    /// Show words in hex instead of decimal
    #[arg(long, conflicts_with = "float")]
    hex: bool,
    #[command(flatten)]
    float: FloatOption,
    /// Also show where a modbus-to-sbus port has each of a PCD's values
    #[arg(long)]
    modbus: bool,
    #[command(flatten)]
    way: Way,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (dialect, number) = (self.addresses[0].dialect(), self.station);
        let is_one_family = self.addresses.iter().all(|points| points.dialect() == dialect);
        ensure!(is_one_family, "these addresses are of different protocols; read each kind by itself");
        let (station, radix) = (dialect.station(number)?, if self.hex { Radix::Hex } else { Radix::Decimal });
        ensure!(dialect == Dialect::Sbus || !self.modbus, "--modbus is for a PCD's addresses, like R100");
        let modbus = if self.modbus { ModbusAddresses::Shown } else { ModbusAddresses::Hidden };
        let mut pieces: Vec<(Points, Option<Floats>)> = Vec::new();
        for address in self.addresses {
            let floats = self.float.floats(address)?;
            pieces.extend(floats.map_or(vec![address], Floats::pieces).into_iter().map(|piece| (piece, floats)));
        }
        let bus = self.way.open(&[dialect], Some(station))?;
        let mut out = io::stdout().lock();
        for (piece, floats) in pieces {
            for PointRequest { points, payload } in piece.reads(station)? {
                let values =
                    bus.query(Addressee::Station(station), payload).and_then(|reply| Ok(points.decode(&reply)?));
                let values =
                    values.with_context(|| format!("cannot read {} of station {number}", points::describe(points)))?;
                let texts = match floats {
                    Some(floats) => floats.texts(&values),
                    None => values.iter().map(|&value| Some(points::text(value, radix))).collect(),
                };
                for line in points::lines(points, texts, modbus) {
                    writeln!(out, "{line}")?;
                }
            }
        }
        Ok(())
    }
}
