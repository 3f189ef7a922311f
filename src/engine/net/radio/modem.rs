//! The radio at the end of the serial line, in either mode, and the times that follow from it.

use std::time::{Duration, Instant};

use super::api::{Api, Recipient};
use super::notice::Notice;
use super::transparent::{self, Pace};
use crate::config::{RadioConfig, RadioMode};
use crate::engine::context::Context;
use crate::wire::radio::OVERHEAD;

/// What a node and its operating system may take to react to a packet.
const REACTION: Duration = Duration::from_millis(30);
/// The most of `mesh_delay` that the channel is held for. It is a worst case, and seldom reached.
pub const LONGEST_DETOUR: Duration = Duration::from_millis(150);
const SHORTEST_PACKET: usize = 30;
const SLOT_GUARD: Duration = Duration::from_millis(10);

pub struct Modem {
    config: RadioConfig,
    mode: Mode,
}

enum Mode {
    Transparent(Pace),
    Api(Box<Api>),
}

impl Modem {
    pub fn new(now: Instant, config: &RadioConfig) -> Self {
        let mode = match config.mode {
            RadioMode::Transparent => Mode::Transparent(Pace::idle(now)),
            RadioMode::Api => Mode::Api(Box::new(Api::new(now))),
        };
        Self { config: config.clone(), mode }
    }

    pub fn api(&self) -> Option<&Api> {
        if let Mode::Api(api) = &self.mode { Some(api) } else { None }
    }

    pub fn api_mut(&mut self) -> Option<&mut Api> {
        if let Mode::Api(api) = &mut self.mode { Some(api) } else { None }
    }

    pub fn advance(&mut self, cx: &mut Context, notices: &mut Vec<Notice>) {
        if let Mode::Api(api) = &mut self.mode {
            api.advance(cx, &self.config, notices);
        }
    }

    /// When the next fragment may be written; `None` until the radio has said so.
    pub fn ready_at(&self) -> Option<Instant> {
        match &self.mode {
            Mode::Transparent(pace) => Some(pace.next_write),
            Mode::Api(api) => api.idle_since(),
        }
    }

    /// When a new packet can be written and will not wait in the radio, so that its timer runs true.
    pub fn clear_at(&self) -> Option<Instant> {
        let (ready_at, air_free) = (self.ready_at()?, self.air_free()?);
        Some(ready_at + air_free.saturating_duration_since(ready_at + self.config.line.line_time(SHORTEST_PACKET)))
    }

    /// When the last fragment is off the air.
    pub fn air_free(&self) -> Option<Instant> {
        match &self.mode {
            Mode::Transparent(pace) => Some(pace.air_free),
            Mode::Api(api) => api.idle_since(),
        }
    }

    /// Starts sending a fragment, and returns the bytes for the serial line.
    pub fn send(&mut self, now: Instant, recipient: Recipient, fragment: Vec<u8>) -> Vec<u8> {
        match &mut self.mode {
            Mode::Transparent(pace) => {
                *pace = pace.after(&self.config, now, fragment.len());
                fragment
            }
            Mode::Api(api) => api.send(now, &self.config, recipient, fragment),
        }
    }

    pub fn max_packet(&self) -> usize {
        self.api().and_then(|api| api.max_packet).unwrap_or(usize::MAX).min(self.config.max_packet)
    }

    pub fn packet_time(&self) -> Duration {
        self.config.packet_time
    }

    pub fn airtime(&self, packet_len: usize) -> Duration {
        self.config.packet_time * self.fragment_lens(packet_len).count().max(1) as u32
    }

    /// From a packet's first byte written to its last one read at the far end, with no mesh between.
    pub fn transit(&self, packet_len: usize) -> Duration {
        let lens = self.fragment_lens(packet_len);
        match &self.mode {
            Mode::Transparent(pace) => pace.transit(&self.config, lens),
            Mode::Api(api) => lens.map(|len| api.transit(&self.config, len)).sum(),
        }
    }

    /// The transit of no more than the first `fragments` of a packet.
    pub fn transit_of_first(&self, fragments: usize, packet_len: usize) -> Duration {
        self.transit(packet_len.min(fragments * (self.max_packet() - OVERHEAD)))
    }

    fn fragment_transit(&self) -> Duration {
        self.transit_of_first(1, usize::MAX)
    }

    /// From the end of a fragment of `len` bytes on the air until the first one of a prompt answer has been read.
    pub fn echo_time(&self, len: usize) -> Duration {
        self.config.line.line_time(len) + REACTION + 2 * self.detour() + self.fragment_transit()
    }

    /// From one fragment of a packet until the next is overdue.
    pub fn fragment_patience(&self) -> Duration {
        let retries = if self.api().is_some() { self.fragment_transit() } else { Duration::ZERO };
        transparent::fragment_interval(&self.config) + retries + REACTION / 2 + self.detour()
    }

    /// The time for a question and its answer of one fragment each.
    pub fn round_trip(&self) -> Duration {
        2 * (self.fragment_transit() + self.detour())
    }

    /// The time that keeps two senders of a short packet apart.
    pub fn slot(&self) -> Duration {
        self.config.packet_time + SLOT_GUARD
    }

    fn detour(&self) -> Duration {
        self.config.mesh_delay.min(LONGEST_DETOUR)
    }

    fn fragment_lens(&self, packet_len: usize) -> impl Iterator<Item = usize> + use<> {
        let room = self.max_packet() - OVERHEAD;
        (0..packet_len).step_by(room).map(move |at| room.min(packet_len - at) + OVERHEAD)
    }
}
