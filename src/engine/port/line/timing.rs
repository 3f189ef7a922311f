//! How long frames take on a line.

use std::time::Duration;

use crate::config::{Direction, Echo, PortConfig, RemoteLine, SerialLine};
use crate::protocol::Lead;

/// The longest frame of any protocol, with every byte stuffed.
const LONGEST_FRAME: usize = 2056;
/// The line behind a serial server is taken to have no parity bit.
const REMOTE_CHARACTER_BITS: u64 = 10;

/// All that the rules of a line need to know of its transport.
#[derive(Clone, Copy)]
pub struct LineTiming {
    pub medium: Medium,
    /// Over TCP it is zero, unless the config gives the speed of the line behind a serial server.
    pub character: Duration,
    /// A break, with the idle time that follows it.
    lead_break: Duration,
    /// Switching the transceiver on before a frame, and off after it.
    switching: Duration,
    /// Whether the config says that our own frames come back.
    pub echo: Echo,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    /// The times of the bytes show where frames begin and end.
    Wire,
    /// The same, and RTS switches a transceiver, so only one end can send at a time.
    SwitchedWire,
    /// Bytes come in segments, whose times say little.
    Tcp,
}

impl LineTiming {
    pub fn of(config: &PortConfig) -> Self {
        config.line().map_or_else(|| Self::over_tcp(config.remote_line), Self::on_wire)
    }

    fn on_wire(line: &SerialLine) -> Self {
        let (medium, switching) = match line.direction {
            Direction::Kernel(rts) | Direction::UserSpace(rts) => (Medium::SwitchedWire, rts.before + rts.after),
            Direction::Adapter => (Medium::Wire, Duration::ZERO),
        };
        let character = line.line_time(1);
        Self { medium, character, lead_break: line.break_time() + character, switching, echo: line.echo }
    }

    fn over_tcp(RemoteLine { baud, echo }: RemoteLine) -> Self {
        let character = baud.map_or(Duration::ZERO, |baud| Duration::from_secs(REMOTE_CHARACTER_BITS) / baud);
        Self { medium: Medium::Tcp, character, lead_break: Duration::ZERO, switching: Duration::ZERO, echo }
    }

    pub fn characters(self, count: usize) -> Duration {
        self.character.saturating_mul(count.try_into().unwrap_or(u32::MAX))
    }

    /// For a frame of `len` bytes.
    pub fn frame(self, lead: Lead, len: usize) -> Duration {
        let lead = if lead == Lead::Break { self.lead_break } else { Duration::ZERO };
        lead + self.characters(len) + self.switching
    }

    pub fn longest_frame(self) -> Duration {
        self.characters(LONGEST_FRAME)
    }
}
