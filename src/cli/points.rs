//! How `read` and `write` take addresses, and how they print points and values.

use anyhow::anyhow;

use crate::protocol::points::{AddressError, Dialect, Points, Value};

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

/// One line for each point, like `R100 = 7`.
pub fn lines(points: Points, values: &[Value], radix: Radix) -> Vec<String> {
    let names = match points {
        Points::Items(items) => items.iter().map(|point| point.to_string()).collect(),
        Points::Clock => vec!["clock".to_owned()],
    };
    names.iter().zip(values).map(|(name, &value)| format!("{name} = {}", text(value, radix))).collect()
}

/// A PCD's words are signed, and Modbus registers are not.
fn text(value: Value, radix: Radix) -> String {
    match (value, radix) {
        (Value::Bit(bit), _) => u8::from(bit).to_string(),
        (Value::Word(word), Radix::Decimal) => word.to_string(),
        (Value::Word(word), Radix::Hex) => format!("0x{word:04X}"),
        (Value::DoubleWord(word), Radix::Decimal) => word.cast_signed().to_string(),
        (Value::DoubleWord(word), Radix::Hex) => format!("0x{word:08X}"),
        (Value::Time(clock), _) => clock.to_string(),
    }
}
