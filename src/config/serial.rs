//! The settings of a serial device, for buses and radios alike.

use std::path::PathBuf;
use std::time::Duration;

use super::values;
use crate::protocol;
pub use crate::protocol::{DataBits, Parity};
use crate::settings::{Fault, Table};

pub const KEYS: &[&str] = &["device", "baud", "data_bits", "parity", "stop_bits", "low_latency", "reopen_after"];
pub const RS485_KEYS: &[&str] = &["echo", "rs485", "rts_on_send", "rts_before", "rts_after"];
pub const DEFAULT_BAUD: u32 = 9600;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SerialLine {
    pub device: PathBuf,
    pub baud: u32,
    pub data_bits: DataBits,
    pub parity: Parity,
    pub stop_bits: StopBits,
    pub echo: Echo,
    pub direction: Direction,
    pub flow_control: FlowControl,
    pub latency: Latency,
    pub breaks: Breaks,
    /// Reopen the device when it has heard nothing for this long.
    pub reopen_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StopBits {
    #[default]
    One = 1,
    Two = 2,
}

/// Whether the adapter hears its own transmission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Echo {
    #[default]
    Absent,
    Heard,
}

/// Who switches an RS-485 driver on and off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    #[default]
    Adapter,
    Kernel(Rts),
    UserSpace(Rts),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rts {
    pub on_send: Level,
    pub before: Duration,
    pub after: Duration,
}

impl Rts {
    pub fn when_idle(self) -> Level {
        if self.on_send == Level::High { Level::Low } else { Level::High }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    High,
    Low,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowControl {
    #[default]
    None,
    RtsCts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Latency {
    #[default]
    Low,
    DriverDefault,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breaks {
    /// In characters.
    pub length: u8,
    pub method: BreakMethod,
    pub marks: Marks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BreakMethod {
    Ioctl,
    /// A zero byte at a lower speed.
    SlowZero,
}

/// Whether the driver is asked to mark received breaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Marks {
    #[default]
    Off,
    On,
}

impl SerialLine {
    /// 8N1, with an adapter that needs no help.
    pub fn new(device: PathBuf, baud: u32) -> Self {
        Self {
            device,
            baud,
            data_bits: DataBits::default(),
            parity: Parity::default(),
            stop_bits: StopBits::default(),
            echo: Echo::default(),
            direction: Direction::default(),
            flow_control: FlowControl::default(),
            latency: Latency::default(),
            breaks: Breaks { length: 5, method: BreakMethod::Ioctl, marks: Marks::default() },
            reopen_after: None,
        }
    }

    pub fn bits_per_char(&self) -> u32 {
        1 + self.data_bits as u32 + u32::from(self.parity != Parity::None) + self.stop_bits as u32
    }

    /// How long `chars` characters take on the line.
    pub fn line_time(&self, chars: usize) -> Duration {
        let bits = chars as u64 * u64::from(self.bits_per_char());
        Duration::from_nanos(bits.saturating_mul(1_000_000_000) / u64::from(self.baud))
    }

    pub fn break_time(&self) -> Duration {
        self.line_time(self.breaks.length.into())
    }
}

pub fn read(table: &Table) -> Result<SerialLine, Fault> {
    read_for(table, "a radio", &[DataBits::Eight], Parity::None)
}

/// `user` is what messages call the port or link. It can work with `sizes`, of which the first is the default,
/// as `parity` is.
pub fn read_for(table: &Table, user: &str, sizes: &[DataBits], parity: Parity) -> Result<SerialLine, Fault> {
    let device = values::path(&table.require("device", "device = \"/dev/ttyUSB0\"")?)?;
    let baud = table.read("baud", |value| value.integer(110..=1_000_000))?.unwrap_or(DEFAULT_BAUD);
    let default = SerialLine::new(device, baud);
    let parities = [("none", Parity::None), ("even", Parity::Even), ("odd", Parity::Odd)];
    let methods = [("ioctl", BreakMethod::Ioctl), ("slow-zero", BreakMethod::SlowZero)];
    let line = SerialLine {
        data_bits: data_bits(table, user, sizes)?,
        parity: table.read("parity", |value| value.choice(&parities))?.unwrap_or(parity),
        stop_bits: match table.read("stop_bits", |value| value.integer(1..=2))? {
            Some(2) => StopBits::Two,
            _ => StopBits::One,
        },
        echo: table.switch("echo", Echo::Heard, Echo::Absent)?,
        direction: direction(table)?,
        flow_control: table.switch("rts_cts", FlowControl::RtsCts, FlowControl::None)?,
        latency: table.switch("low_latency", Latency::Low, Latency::DriverDefault)?,
        breaks: Breaks {
            length: table.read("break_length", |value| value.integer(4..=25))?.unwrap_or(default.breaks.length),
            method: table.read("break_method", |value| value.choice(&methods))?.unwrap_or(default.breaks.method),
            marks: table.switch("break_marks", Marks::On, Marks::Off)?,
        },
        reopen_after: table
            .read("reopen_after", |value| value.unless_off(|value| value.duration("1s", "1day")))?
            .flatten(),
        ..default
    };
    let is_7n1 = (line.data_bits, line.parity, line.stop_bits) == (DataBits::Seven, Parity::None, StopBits::One);
    if let Some(value) = table.get("parity").filter(|_| is_7n1 && table.get("data_bits").is_none()) {
        value.warn("this gives 7 data bits and 1 stop bit, which few devices have; add data_bits = 8 or stop_bits = 2");
    }
    Ok(line)
}

fn data_bits(table: &Table, user: &str, sizes: &[DataBits]) -> Result<DataBits, Fault> {
    let Some(value) = table.get("data_bits") else { return Ok(sizes.first().copied().unwrap_or_default()) };
    let size = if value.integer(7..=8)? == 7 { DataBits::Seven } else { DataBits::Eight };
    if !sizes.contains(&size) {
        let takers = protocol::all().filter(|protocol| protocol.fits_seven_bits()).map(|protocol| protocol.name);
        let takers = takers.collect::<Vec<_>>().join(" and ");
        return Err(value.fault(format!("{user} needs 8 data bits; only {takers} can have 7")));
    }
    Ok(size)
}

fn direction(table: &Table) -> Result<Direction, Fault> {
    let delay = |key| table.read(key, |value| value.duration("0ms", "100ms")).map(Option::unwrap_or_default);
    let levels = [("high", Level::High), ("low", Level::Low)];
    let on_send = table.read("rts_on_send", |value| value.choice(&levels))?.unwrap_or(Level::High);
    let rts = Rts { on_send, before: delay("rts_before")?, after: delay("rts_after")? };
    let choices =
        [("adapter", Direction::Adapter), ("kernel", Direction::Kernel(rts)), ("rts", Direction::UserSpace(rts))];
    let direction = table.read("rs485", |value| value.choice(&choices))?.unwrap_or_default();
    if direction == Direction::Adapter {
        table
            .forbid(&["rts_on_send", "rts_before", "rts_after"], "this needs rs485 = \"kernel\" or rs485 = \"rts\"")?;
    }
    Ok(direction)
}
