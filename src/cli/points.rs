//! How `read` and `write` take addresses, and how they print points and values.

use anyhow::anyhow;

use crate::protocol::conversion;
use crate::protocol::points::{AddressError, Dialect, Point, Points, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Radix {
    Decimal,
    Hex,
}

/// Text that is not plainly meant for Modbus is taken for a PCD's address, so its error gives the Modbus form too.
pub fn parse(text: &str) -> anyhow::Result<Points> {
    text.parse().map_err(|error: AddressError| match error.dialect() {
        Dialect::Modbus => error.into(),
        _ => anyhow!("{error}. On Modbus, {}", AddressError::NotModbus),
    })
}

/// The points as a sentence names them.
pub fn describe(points: Points) -> String {
    match points {
        Points::Items(items) => items.to_string(),
        Points::Clock => "the clock".into(),
    }
}

/// Whether a line also says where a converter shows its point.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ModbusAddresses {
    Shown,
    Hidden,
}

/// One line for each point that has a text, like `R100 = 7`.
pub fn lines(points: Points, texts: Vec<Option<String>>, modbus: ModbusAddresses) -> Vec<String> {
    let each = match points {
        Points::Items(items) => items.iter().map(Some).collect(),
        Points::Clock => vec![None],
    };
    let line = |(point, text): (Option<Point>, Option<String>)| {
        let place = match (modbus, point.and_then(conversion::modbus_items)) {
            (ModbusAddresses::Hidden, _) => String::new(),
            (ModbusAddresses::Shown, Some(items)) => format!("  ({items})"),
            (ModbusAddresses::Shown, None) => "  (not on Modbus)".into(),
        };
        Some(format!("{} = {}{place}", point.map_or("clock".into(), |point| point.to_string()), text?))
    };
    each.into_iter().zip(texts).filter_map(line).collect()
}

/// A PCD's words are signed, and Modbus registers are not.
pub fn text(value: Value, radix: Radix) -> String {
    match (value, radix) {
        (Value::Bit(bit), _) => u8::from(bit).to_string(),
        (Value::Word(word), Radix::Decimal) => word.to_string(),
        (Value::Word(word), Radix::Hex) => format!("0x{word:04X}"),
        (Value::DoubleWord(word), Radix::Decimal) => word.cast_signed().to_string(),
        (Value::DoubleWord(word), Radix::Hex) => format!("0x{word:08X}"),
        (Value::Time(clock), _) => clock.to_string(),
    }
}
