//! An XBee in API mode: it is checked before it is used, and given one fragment at a time.
//!
//! A radio can look for a dead neighbour for seconds before it gives the fragment's status. The next fragment waits
//! only as long as a delivery takes, and those for that neighbour are broadcast meanwhile, which needs no route.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::modem::LONGEST_DETOUR;
use super::notice::Notice;
use crate::config::RadioConfig;
use crate::engine::context::Context;
use crate::engine::event::{LinkEvent, RadioEvent};
use crate::engine::net::estimate::Estimate;
use crate::engine::snapshot::Dbm;
use crate::wire::NodeId;
use crate::wire::radio::MIN_FRAGMENT;
use crate::wire::xbee::{AtName, CommandStatus, Delivery, Frame, FrameId, Framer, OLD_FORM, RadioAddress, Value};

const ESCAPED_API_MODE: u8 = 2;
/// What a transmit or receive frame adds to its data, with the usual escapes.
const FRAME_OVERHEAD: usize = 19;
const COMMAND_PATIENCE: Duration = Duration::from_secs(1);
/// A radio that starts up may miss a command.
const COMMANDS_UNTIL_SILENT: u8 = 3;
/// After this many failed unicasts in a row, the neighbour's radio may have been replaced.
const FAILURES_UNTIL_BROADCAST: u8 = 2;
/// A radio sends a unicast up to this many times.
const TRIES: u32 = 4;
const SIGNAL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Api {
    framer: Framer,
    last_id: FrameId,
    state: State,
    form: Form,
    /// The fragments whose status has not come, oldest first.
    unreported: Vec<Unreported>,
    /// When the radio last gave out a frame.
    last_heard: Option<Instant>,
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
    /// The next fragment waits for the status of this one, but no longer than `until`.
    Sending {
        id: FrameId,
        until: Instant,
    },
}

/// The frames in which the radio gives out received packets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Usual,
    /// Those of the 802.15.4 firmware, which are not read.
    Old,
}

struct Unreported {
    id: FrameId,
    unicast_to: Option<NodeId>,
    on_air: Instant,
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
            form: Form::Usual,
            unreported: Vec::new(),
            last_heard: None,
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
        while self.unreported.first().is_some_and(|oldest| cx.wait_until(oldest.on_air + patience)) {
            let Unreported { unicast_to, on_air, .. } = self.unreported.remove(0);
            notices.push(report(RadioEvent::NoStatus));
            if let Some(remote) = unicast_to.and_then(|id| self.remotes.get_mut(&id)) {
                remote.failures = FAILURES_UNTIL_BROADCAST;
            }
            if self.last_heard < Some(on_air) && !matches!(self.state, State::Checking { .. }) {
                self.state = State::unchecked(cx.now);
            }
        }
        if matches!(self.state, State::Sending { until, .. } if cx.wait_until(until)) {
            self.state = State::Idle { since: cx.now };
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
                let is_sought = self.unreported.iter().any(|fragment| fragment.unicast_to == Some(id));
                let remote =
                    self.remotes.get(&id).filter(|remote| remote.failures < FAILURES_UNTIL_BROADCAST && !is_sought);
                (remote.and_then(|remote| remote.address), Some(id))
            }
            Recipient::Initiator(id) => (self.remotes.get(&id).and_then(|remote| remote.claimed), Some(id)),
        };
        let id = self.new_id();
        let frame = Frame::Transmit { id, to: address.unwrap_or(RadioAddress::BROADCAST), data }.emit();
        let on_air = now + config.line.line_time(frame.len());
        let usual = self.unicast.get().map_or(Duration::ZERO, |air| 2 * air.mean + 4 * air.deviation);
        let until = on_air + usual.max(TRIES * config.packet_time + config.mesh_delay.min(LONGEST_DETOUR));
        self.state = State::Sending { id, until };
        self.unreported.push(Unreported { id, unicast_to: address.and(unicast_to), on_air });
        frame
    }

    pub fn frames(&mut self, bytes: &[u8]) -> Vec<Option<Frame>> {
        self.framer.push(bytes).into_iter().map(Result::ok).collect()
    }

    /// Returns what another radio has sent, if `frame` holds that.
    pub fn take(&mut self, now: Instant, frame: Frame, notices: &mut Vec<Notice>) -> Option<Vec<u8>> {
        self.last_heard = Some(now);
        match frame {
            Frame::Received { from, data, .. } => {
                self.note_form(Form::Usual, notices);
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
            Frame::Response { name, status, value, .. } => self.take_setting(now, name, status, &value, notices),
            Frame::Modem(status) if status.is_reset() => {
                self.state = State::unchecked(now);
                notices.push(report(RadioEvent::Reset));
            }
            _ if frame.is_old_packet() => self.note_form(Form::Old, notices),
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
        // A status that comes after its time has been counted as a failure already.
        let Some(at) = self.unreported.iter().rposition(|fragment| fragment.id == of) else { return };
        let Unreported { unicast_to, on_air, .. } = self.unreported.remove(at);
        if delivery == Delivery::TooLong {
            self.state = State::unchecked(now);
        } else if matches!(self.state, State::Sending { id, .. } if id == of) {
            self.state = State::Idle { since: now };
        }
        notices.push(report(RadioEvent::Sent(delivery)));
        let Some(remote) = unicast_to.and_then(|id| self.remotes.get_mut(&id)) else { return };
        remote.failures = if delivery == Delivery::Success { 0 } else { remote.failures.saturating_add(1) };
        if (delivery, retries) == (Delivery::Success, 0) {
            self.unicast.update(now.saturating_duration_since(on_air));
        }
    }

    fn take_setting(
        &mut self,
        now: Instant,
        setting: AtName,
        status: CommandStatus,
        value: &Value,
        notices: &mut Vec<Notice>,
    ) {
        let State::Checking { name, next, .. } = self.state else { return };
        match setting {
            _ if setting != name => {}
            AtName::AP if value.number() == Some(ESCAPED_API_MODE) => {
                self.state = State::Checking { name: AtName::AO, next: now, tries: 0 };
            }
            AtName::AP => {
                self.state = State::Checking { name, next, tries: 0 };
                notices.push(report(RadioEvent::WrongMode));
            }
            // The old firmware has no AO. The radio is used all the same, so that a wrong guess costs no traffic.
            AtName::AO => {
                let is_old = status == CommandStatus::UnknownCommand || value.number() == Some(OLD_FORM);
                self.form = if is_old { Form::Old } else { Form::Usual };
                self.state = State::Checking { name: AtName::NP, next: now, tries: 0 };
            }
            _ => {
                self.max_packet = value.number().filter(|&most| most >= MIN_FRAGMENT);
                self.state = State::Idle { since: now };
                notices.push(self.form.report());
            }
        }
    }

    fn note_form(&mut self, form: Form, notices: &mut Vec<Notice>) {
        if std::mem::replace(&mut self.form, form) != form {
            notices.push(form.report());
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

impl Form {
    fn report(self) -> Notice {
        report(if self == Self::Usual { RadioEvent::Ready } else { RadioEvent::OldFrames })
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
