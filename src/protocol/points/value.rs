//! The values of points, and how users write them.

use std::time::{Duration, SystemTime};

use super::address::Table;
use crate::wire::modbus::data as modbus;
use crate::wire::sbus::media::{Clock, Medium};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Bit(bool),
    /// The content of a Modbus register.
    Word(u16),
    /// The content of a PCD's register, counter, timer or data block element.
    DoubleWord(u32),
    Time(Clock),
}

/// Each variant has the text that was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("\"{0}\" is not a bit; write 0 or 1")]
    NotBit(String),
    #[error("\"{0}\" is not a whole number of 16 bits, like 100, -5 or 0xFF")]
    NotWord(String),
    #[error("\"{0}\" is not a whole number of 32 bits, like 100, -5, 0xFF or 0FFH")]
    NotDoubleWord(String),
    #[error("counters and timers hold 0 to {max}, not {0}", max = i32::MAX)]
    Negative(String),
    #[error("\"{0}\" is not a time from 2000 to 2099, like 2026-12-21 14:30:00")]
    NotTime(String),
}

impl Value {
    /// Reads a value for a point of `table`. A number may be written with a sign or without.
    pub fn parse(table: Table, text: &str) -> Result<Self, ValueError> {
        let within = |least: i64, most: i64| integer(text).filter(|number| (least..=most).contains(number));
        match table {
            _ if table.is_binary() => bit(text).map(Self::Bit),
            Table::Modbus(_) => within(i16::MIN.into(), u16::MAX.into())
                .map(|number| Self::Word(number as u16))
                .ok_or_else(|| ValueError::NotWord(text.into())),
            Table::Pcd(medium) => {
                let number = within(i32::MIN.into(), u32::MAX.into());
                let word = number.ok_or_else(|| ValueError::NotDoubleWord(text.into()))? as u32;
                if matches!(medium, Medium::Counter | Medium::Timer) && word.cast_signed() < 0 {
                    return Err(ValueError::Negative(text.into()));
                }
                Ok(Self::DoubleWord(word))
            }
        }
    }

    /// The value as a PCD's telegram carries it; `None` unless it is of the kind that `medium` holds.
    pub(crate) fn for_pcd(self, medium: Medium) -> Option<u32> {
        match (self, medium.is_binary()) {
            (Self::Bit(bit), true) => Some(bit.into()),
            (Self::DoubleWord(word), false) => Some(word),
            _ => None,
        }
    }

    /// The value as a Modbus request carries it; `None` unless it is of the kind that `table` holds.
    pub(super) fn for_modbus(self, table: modbus::Table) -> Option<u16> {
        match (self, table.is_binary()) {
            (Self::Bit(bit), true) => Some(bit.into()),
            (Self::Word(word), false) => Some(word),
            _ => None,
        }
    }
}

pub fn bit(text: &str) -> Result<bool, ValueError> {
    match text.trim().to_ascii_lowercase().as_str() {
        "0" | "off" | "l" => Ok(false),
        "1" | "on" | "h" => Ok(true),
        _ => Err(ValueError::NotBit(text.into())),
    }
}

/// Decimal, or hex as in `0xFF` and `0FFH`.
pub fn integer(text: &str) -> Option<i64> {
    let lower = text.trim().to_ascii_lowercase();
    match lower.strip_prefix("0x").or_else(|| lower.strip_suffix('h')) {
        Some(digits) => u32::from_str_radix(digits, 16).ok().map(i64::from),
        None => lower.parse().ok(),
    }
}

/// Reads a time like `2026-12-21 14:30:00`. The week is ISO 8601's, and Monday is day 1.
pub fn clock(text: &str) -> Result<Clock, ValueError> {
    const DAY: u64 = 24 * 60 * 60;
    let parse = |text: &str| humantime::parse_rfc3339_weak(text).ok()?.duration_since(SystemTime::UNIX_EPOCH).ok();
    let print = |seconds| humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    let fields = || {
        let seconds = parse(text.trim()).filter(|_| text.trim().starts_with("20"))?.as_secs();
        // 1970 began on a Thursday, and a week belongs to the year that has its Thursday.
        let weekday = (seconds / DAY + 3) % 7 + 1;
        let thursday = seconds + 4 * DAY - weekday * DAY;
        let new_year = parse(&format!("{:.4}-01-01 00:00:00", print(thursday).to_string()))?.as_secs();
        let week = (thursday - new_year) / (7 * DAY) + 1;
        let digits: String = print(seconds).to_string().chars().filter(char::is_ascii_digit).skip(2).collect();
        // Decimal digits, read as hex, are BCD.
        hex::decode(format!("{week:02}{weekday:02}{digits}")).ok()?.try_into().ok()
    };
    fields().map(Clock).ok_or_else(|| ValueError::NotTime(text.into()))
}
