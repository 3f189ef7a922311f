//! How long frames take on a line.

use std::time::Duration;

use crate::config::{Direction, Echo, SerialLine};
use crate::protocol::Lead;

/// The longest frame of any protocol, with every byte stuffed.
const LONGEST_FRAME: usize = 2056;

/// All that the rules of a line need to know of its transport. By default bytes take no time, as on a TCP stream.
#[derive(Clone, Copy, Default)]
pub struct LineTiming {
    pub character: Duration,
    /// A break, with the idle time that follows it.
    lead_break: Duration,
    /// Switching the transceiver on before a frame, and off after it.
    switching: Duration,
    /// Whether the config says that our own frames come back.
    pub echo: Echo,
}

impl From<&SerialLine> for LineTiming {
    fn from(line: &SerialLine) -> Self {
        let switching = match line.direction {
            Direction::Kernel(rts) | Direction::UserSpace(rts) => rts.before + rts.after,
            Direction::Adapter => Duration::ZERO,
        };
        let character = line.line_time(1);
        Self { character, lead_break: line.break_time() + character, switching, echo: line.echo }
    }
}

impl LineTiming {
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
