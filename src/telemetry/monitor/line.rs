//! One line of the monitor's output.

use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::engine::event::{Direction, StationId};
use crate::protocol::BusFrame;
use crate::text::{printable, spaced_hex};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Observation {
    Line(Line),
    /// The monitor was too slow for this many events.
    Missed(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    Port(Name),
    Link(Name),
    Peer(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Disposition {
    Passed(Direction),
    Dropped,
    Noted,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub time: SystemTime,
    pub place: Location,
    pub action: Disposition,
    pub peer: Option<Name>,
    pub station: Option<StationId>,
    pub meaning: String,
    pub bytes: Vec<u8>,
    /// An intact frame on a port, for a capture.
    pub frame: Option<BusFrame>,
}

impl Line {
    /// The line without its time and its bytes.
    pub fn summary(&self) -> String {
        let (kind, name) = match &self.place {
            Location::Port(name) => ("port", name),
            Location::Link(name) => ("link", name),
            Location::Peer(name) => ("peer", name),
        };
        let action = match self.action {
            Disposition::Passed(direction) => direction.into(),
            Disposition::Dropped => "drop",
            Disposition::Noted => "",
        };
        printable(&format!("{kind} {:<8} {action:<4} {}", name.as_str(), self.meaning))
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}  {}", humantime::format_rfc3339_millis(self.time), self.summary())?;
        if self.bytes.is_empty() { Ok(()) } else { write!(f, "  [{}]", spaced_hex(&self.bytes)) }
    }
}
