//! `duty_cycle` and `duty_window`: how much of the time a radio may transmit.

use std::str::FromStr;
use std::time::Duration;

use crate::settings::{Fault, Table};

const MILLION: u32 = 1_000_000;
/// European rules count air time over one hour.
const DEFAULT_WINDOW: Duration = Duration::from_secs(3600);
/// A window must have room for this many packets: a handshake and a few exchanges.
const LEAST_PACKETS: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DutyLimit {
    pub share: DutyCycle,
    pub window: Duration,
}

/// In millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DutyCycle(u32);

impl DutyLimit {
    /// The air time of one window.
    pub fn budget(self) -> Duration {
        self.window * self.share.0 / MILLION
    }
}

impl DutyCycle {
    pub fn ratio(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION)
    }
}

impl FromStr for DutyCycle {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        let percent = percent.filter(|percent| (0.01..=100.0).contains(percent)).ok_or(())?;
        Ok(Self((percent / 100.0 * f64::from(MILLION)).round() as u32))
    }
}

pub fn read(table: &Table, packet_time: Duration) -> Result<Option<DutyLimit>, Fault> {
    let share = table.read("duty_cycle", |value| {
        value.unless_off(|value| value.parsed("a share from \"0.01%\" to \"100%\", in quotes"))
    })?;
    let Some((share, value)) = share.flatten().zip(table.get("duty_cycle")) else {
        return table.forbid(&["duty_window"], "needs `duty_cycle`").map(|()| None);
    };
    let window = table.read("duty_window", |value| value.duration("1s", "1day"))?.unwrap_or(DEFAULT_WINDOW);
    let limit = DutyLimit { share, window };
    if packet_time.is_zero() {
        Err(value.fault("air time is counted in `packet_time`, which therefore cannot be zero"))
    } else if limit.budget() < LEAST_PACKETS * packet_time {
        Err(value
            .fault(format!("that is fewer than {LEAST_PACKETS} packets in each `duty_window`; lengthen the window")))
    } else {
        Ok(Some(limit))
    }
}
