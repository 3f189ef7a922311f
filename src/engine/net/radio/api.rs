//! An XBee in API mode: it is checked before it is used, and given one fragment at a time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::notice::Notice;
use crate::config::RadioConfig;
use crate::engine::context::Context;
use crate::engine::event::{LinkEvent, RadioEvent};
use crate::engine::net::estimate::Estimate;
use crate::engine::snapshot::Dbm;
use crate::wire::NodeId;
use crate::wire::radio::MIN_FRAGMENT;
use crate::wire::xbee::{AtName, CommandStatus, Delivery, Frame, FrameId, Framer, RadioAddress, Value};

const ESCAPED_API_MODE: u8 = 2;
/// What a transmit or receive frame adds to its data, with the usual escapes.
const FRAME_OVERHEAD: usize = 19;
const COMMAND_PATIENCE: Duration = Duration::from_secs(1);
/// A radio that starts up may miss a command.
const COMMANDS_UNTIL_SILENT: u8 = 3;
/// After this many failed unicasts in a row, the neighbour's radio may have been replaced.
const FAILURES_UNTIL_BROADCAST: u8 = 2;
const SIGNAL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Api {
    framer: Framer,
    last_id: FrameId,
    state: State,
    /// The longest packet that the radio takes, which is its setting NP.
    pub max_packet: Option<usize>,
    /// How long a unicast is on the air.
    unicast: Estimate,
    remotes: HashMap<NodeId, Remote>,
    /// The sender of the last packet that the radio has passed on.
    last_source: Option<RadioAddress>,
    signal_query: Option<(FrameId, NodeId)>,
}

#[derive(Clone, Copy)]
enum State {
    /// Asks for this setting at `next`.
    Checking {
        name: AtName,
        next: Instant,
        tries: u8,
    },
    Idle {
        since: Instant,
    },
    Sending {
        id: FrameId,
        unicast_to: Option<NodeId>,
        on_air: Instant,
    },
}

/// A neighbour's radio.
#[derive(Default)]
struct Remote {
    /// The sender of the last packet in the neighbour's name that has passed its check.
    address: Option<RadioAddress>,
    /// The sender of the last packet in the neighbour's name, checked or not.
    claimed: Option<RadioAddress>,
    failures: u8,
    signal: Option<Dbm>,
    signal_asked: Option<Instant>,
}

/// Which of a neighbour's addresses a fragment goes to.
#[derive(Clone, Copy)]
pub enum Recipient {
    Everyone,
    Known(NodeId),
    /// Whoever has just sent an initiation in this neighbour's name.
    Initiator(NodeId),
}

impl Api {
    pub fn new(now: Instant) -> Self {
        Self {
            framer: Framer::default(),
            last_id: FrameId::NONE,
            state: State::unchecked(now),
            max_packet: None,
            unicast: Estimate::Unknown,
            remotes: HashMap::new(),
            last_source: None,
            signal_query: None,
        }
    }

    pub fn start_over(&mut self, now: Instant) {
        (self.framer, self.state, self.signal_query) = (Framer::default(), State::unchecked(now), None);
    }

    pub fn keep_only(&mut self, is_neighbour: impl Fn(NodeId) -> bool) {
        self.remotes.retain(|id, _| is_neighbour(*id));
    }

    /// Since when the radio has had nothing to send, if that is so.
    pub fn idle_since(&self) -> Option<Instant> {
        if let State::Idle { since } = self.state { Some(since) } else { None }
    }

    pub fn signal(&self, neighbour: NodeId) -> Option<Dbm> {
        self.remotes.get(&neighbour)?.signal
    }

    /// From a fragment's first byte written to its last one read at the far end.
    pub fn transit(&self, config: &RadioConfig, len: usize) -> Duration {
        2 * config.line.line_time(len + FRAME_OVERHEAD) + self.unicast.get().map_or(config.packet_time, |air| air.mean)
    }

    pub fn advance(&mut self, cx: &mut Context, config: &RadioConfig, notices: &mut Vec<Notice>) {
        // Finding a route takes a broadcast and a way there and back.
        let patience = COMMAND_PATIENCE + 4 * config.packet_time + 3 * config.mesh_delay;
        if matches!(self.state, State::Sending { on_air, .. } if cx.wait_until(on_air + patience)) {
            self.state = State::unchecked(cx.now);
        }
        while let State::Checking { name, next, tries } = self.state
            && cx.wait_until(next)
        {
            if tries == COMMANDS_UNTIL_SILENT {
                notices.push(report(RadioEvent::Silent));
            }
            self.ask(name, notices);
            self.state = State::Checking { name, next: cx.now + COMMAND_PATIENCE, tries: tries.saturating_add(1) };
        }
    }

    /// Starts sending a fragment, and returns the frame to write to the radio.
    pub fn send(&mut self, now: Instant, config: &RadioConfig, recipient: Recipient, data: Vec<u8>) -> Vec<u8> {
        let (address, unicast_to) = match recipient {
            Recipient::Everyone => (None, None),
            Recipient::Known(id) => {
                let remote = self.remotes.get(&id).filter(|remote| remote.failures < FAILURES_UNTIL_BROADCAST);
                (remote.and_then(|remote| remote.address), Some(id))
            }
            Recipient::Initiator(id) => (self.remotes.get(&id).and_then(|remote| remote.claimed), Some(id)),
        };
        let id = self.new_id();
        let frame = Frame::Transmit { id, to: address.unwrap_or(RadioAddress::BROADCAST), data }.emit();
        let on_air = now + config.line.line_time(frame.len());
        self.state = State::Sending { id, unicast_to: address.and(unicast_to), on_air };
        frame
    }

    pub fn frames(&mut self, bytes: &[u8]) -> Vec<Option<Frame>> {
        self.framer.push(bytes).into_iter().map(Result::ok).collect()
    }

    /// Returns what another radio has sent, if `frame` holds that.
    pub fn take(&mut self, now: Instant, frame: Frame, notices: &mut Vec<Notice>) -> Option<Vec<u8>> {
        match frame {
            Frame::Received { from, data, .. } => {
                // A pending query for the signal strength is dropped, since the radio may now answer it for this
                // packet.
                (self.last_source, self.signal_query) = (Some(from), None);
                return Some(data);
            }
            Frame::TransmitStatus { id, retries, delivery } => self.take_status(now, id, retries, delivery, notices),
            Frame::Response { id, name: AtName::DB, status, value } => {
                let query = self.signal_query.take_if(|(asked, _)| *asked == id);
                let loss = value.number::<u8>().filter(|&loss| status == CommandStatus::Ok && loss != 0);
                if let Some(((_, neighbour), loss)) = query.zip(loss) {
                    self.remotes.entry(neighbour).or_default().signal = Some(Dbm(-i16::from(loss)));
                }
            }
            Frame::Response { name, value, .. } => self.take_setting(now, name, &value, notices),
            Frame::Modem(status) if status.is_reset() => {
                self.state = State::unchecked(now);
                notices.push(report(RadioEvent::Reset));
            }
            Frame::Modem(_) | Frame::Transmit { .. } | Frame::Command { .. } | Frame::Other { .. } => {}
        }
        None
    }

    /// The last packet that was received names `neighbour` as its sender.
    pub fn attribute(&mut self, neighbour: NodeId) {
        self.remotes.entry(neighbour).or_default().claimed = self.last_source;
    }

    /// The last packet in the name of `neighbour` has passed its check.
    pub fn confirm(&mut self, now: Instant, neighbour: NodeId, notices: &mut Vec<Notice>) {
        let remote = self.remotes.entry(neighbour).or_default();
        (remote.address, remote.failures) = (remote.claimed, 0);
        if remote.claimed == self.last_source && remote.signal_asked.is_none_or(|asked| now >= asked + SIGNAL_INTERVAL)
        {
            remote.signal_asked = Some(now);
            self.signal_query = Some((self.ask(AtName::DB, notices), neighbour));
        }
    }

    fn take_status(&mut self, now: Instant, of: FrameId, retries: u8, delivery: Delivery, notices: &mut Vec<Notice>) {
        let State::Sending { id, unicast_to, on_air } = self.state else { return };
        if id != of {
            return;
        }
        self.state = if delivery == Delivery::TooLong { State::unchecked(now) } else { State::Idle { since: now } };
        notices.push(report(RadioEvent::Sent(delivery)));
        let Some(remote) = unicast_to.and_then(|id| self.remotes.get_mut(&id)) else { return };
        remote.failures = if delivery == Delivery::Success { 0 } else { remote.failures.saturating_add(1) };
        if (delivery, retries) == (Delivery::Success, 0) {
            self.unicast.update(now.saturating_duration_since(on_air));
        }
    }

    fn take_setting(&mut self, now: Instant, setting: AtName, value: &Value, notices: &mut Vec<Notice>) {
        let State::Checking { name, next, .. } = self.state else { return };
        match setting {
            _ if setting != name => {}
            AtName::AP if value.number() == Some(ESCAPED_API_MODE) => {
                self.state = State::Checking { name: AtName::NP, next: now, tries: 0 };
            }
            AtName::AP => {
                self.state = State::Checking { name, next, tries: 0 };
                notices.push(report(RadioEvent::WrongMode));
            }
            _ => {
                self.max_packet = value.number().filter(|&most| most >= MIN_FRAGMENT);
                self.state = State::Idle { since: now };
                notices.push(report(RadioEvent::Ready));
            }
        }
    }

    fn ask(&mut self, name: AtName, notices: &mut Vec<Notice>) -> FrameId {
        let id = self.new_id();
        notices.push(Notice::Write(Frame::Command { id, name, value: Value::default() }.emit()));
        id
    }

    fn new_id(&mut self) -> FrameId {
        self.last_id = self.last_id.next();
        self.last_id
    }
}

impl State {
    fn unchecked(now: Instant) -> Self {
        Self::Checking { name: AtName::AP, next: now, tries: 0 }
    }
}

fn report(event: RadioEvent) -> Notice {
    Notice::Event(LinkEvent::Radio(event))
}
