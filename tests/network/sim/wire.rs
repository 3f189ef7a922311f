//! A half-duplex serial bus with one node on it. Bytes take time, and talkers can collide.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use farbus::config::{Echo, Marks, PortConfig, SerialLine};
use farbus::engine::{DriverId, DriverInput, Input, Lead};
use farbus::sim::device::Device;
use farbus::wire::Family;
use farbus::wire::sbus::{Command, Framing, Reply};

use super::master::Polling;
use super::numbers::Numbers;
use super::promises::{Attachment, Rules};
use super::serial_tcp::{Socket, SocketState};
use super::slave::{Slave, SlavePcd};
use super::trace::Note;
use super::{Frame, Layout, Meaning, NAK, Network, Protocol, Records, Request, advance};

/// A node gets a frame's first byte alone and the rest in lumps, as from a USB adapter.
const LUMP_TIME: Duration = Duration::from_millis(16);
/// What a listener makes of a byte that two talkers send at once.
pub(super) const GARBLED: u8 = 0xAA;

/// How a node's adapter reports a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BreakSeen {
    AsZero,
    AsMark,
    NotAtAll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Talker {
    Node,
    Test,
    Master,
    Slave(u8),
    Device(usize),
    Noise,
}

pub(super) enum Step {
    Break(u64),
    /// These bytes of this transmission have crossed the wire.
    Bytes(u64, Range<usize>),
    Answer(Command, Reply),
    Device(usize),
    /// A device's frame that was held back, and the request that caused it.
    Late(usize, Vec<u8>, Option<Request>),
    Master,
    Noise(Vec<u8>),
    /// The node may go on reading its connection.
    Read,
}

/// A whole frame from the node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heard {
    pub start: Instant,
    pub end: Instant,
    pub lead: Lead,
    pub bytes: Vec<u8>,
}

struct Transmission {
    number: u64,
    talker: Talker,
    /// With the break.
    time: Range<Instant>,
    first_bit: Instant,
    lead: Lead,
    bytes: Vec<u8>,
    /// The request that this answers, if the talker can tell.
    cause: Option<Request>,
    clashes: Vec<(Talker, Range<Instant>)>,
}

impl Transmission {
    fn clash(&self, during: Range<Instant>) -> Option<Talker> {
        self.clashes.iter().find(|(_, other)| overlap(other, &during)).map(|(talker, _)| *talker)
    }
}

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start < b.end && b.start < a.end
}

pub struct Wire {
    /// Zero makes it a pty.
    pub char_time: Duration,
    pub break_seen: BreakSeen,
    /// What the adapter does, whatever the config says.
    pub echo: Echo,
    /// How deaf and how late the attached devices are. Without it they answer at their own pace.
    pub habits: Option<Slave>,
    /// How often two talkers have met.
    pub collisions: usize,
    /// Whether each talker has its own pair of wires, as on RS-232, so that frames never meet.
    pub is_full_duplex: bool,
    name: Rc<str>,
    port: PortConfig,
    numbers: Numbers,
    /// Present if it is reached over TCP.
    pub(super) socket: Option<Socket>,
    line: SerialLine,
    pub(super) protocol: Protocol,
    pub(super) rules: Rules,
    pub(super) device: Option<DriverId>,
    unplugged: Option<DriverId>,
    transmissions: u64,
    active: Vec<Transmission>,
    /// The last request, until it is answered.
    asked: Option<(Talker, Request)>,
    pub(super) inbox: VecDeque<Heard>,
    pub(super) master: Option<Polling>,
    pub(super) slaves: BTreeMap<u8, SlavePcd>,
    devices: Vec<(Box<dyn Device>, Option<Instant>)>,
}

/// A serial server has a line at 9600 baud.
fn line_of(port: &PortConfig) -> SerialLine {
    port.line().cloned().unwrap_or_else(|| SerialLine::new(Default::default(), 9600))
}

impl Wire {
    fn new(port: &PortConfig, name: &str, rules: Rules) -> Self {
        let line = &line_of(port);
        Self {
            char_time: if port.listen().is_some() { Duration::ZERO } else { line.line_time(1) },
            is_full_duplex: false,
            port: port.clone(),
            numbers: Numbers::of(port),
            socket: Socket::of(port),
            break_seen: if line.breaks.marks == Marks::On { BreakSeen::AsMark } else { BreakSeen::AsZero },
            echo: line.echo,
            habits: None,
            collisions: 0,
            name: name.into(),
            line: line.clone(),
            protocol: Protocol::of(port),
            rules,
            device: None,
            unplugged: None,
            transmissions: 0,
            active: Vec::new(),
            asked: None,
            inbox: VecDeque::new(),
            master: None,
            slaves: BTreeMap::new(),
            devices: Vec::new(),
        }
    }

    fn meaning(&self, talker: Talker, lead: Lead, bytes: &[u8]) -> Option<Meaning> {
        let due = self.asked.as_ref().filter(|(asker, _)| *asker != talker);
        self.protocol.meaning(lead, &self.in_plant(lead, bytes), due.map(|(_, request)| request))
    }

    fn in_plant(&self, lead: Lead, frame: &[u8]) -> Vec<u8> {
        self.numbers.in_plant(self.rules.bus.family(), self.protocol, lead, frame)
    }

    /// The end of a frame that is under way, if its first byte is across so that others can know of it.
    pub(super) fn busy_until(&self, now: Instant, listener: Talker) -> Option<Instant> {
        let is_known = |frame: &&Transmission| {
            // A node's adapter may not report the break.
            let noticed = if listener == Talker::Node { frame.first_bit } else { frame.time.start };
            !self.is_full_duplex
                && ![listener, Talker::Noise].contains(&frame.talker)
                && noticed + self.char_time < now
                && frame.clashes.is_empty()
        };
        self.active.iter().filter(is_known).map(|frame| frame.time.end).find(|&end| end > now)
    }

    /// What the node's adapter makes of some bytes. It is deaf while it sends.
    fn received(&self, frame: &Transmission, range: Range<usize>) -> Vec<u8> {
        let hear = |index: usize| {
            let start = frame.first_bit + self.char_time * index as u32;
            match frame.clash(start..start + self.char_time) {
                None => Some(frame.bytes[index]),
                Some(Talker::Node) if self.echo == Echo::Absent => None,
                Some(_) => Some(GARBLED),
            }
        };
        match frame.talker {
            Talker::Node if self.echo == Echo::Absent => Vec::new(),
            _ if frame.clashes.is_empty() => frame.bytes[range].to_vec(),
            _ => range.filter_map(hear).collect(),
        }
    }
}

impl Network {
    pub fn wire(&mut self, name: &str) -> &mut Wire {
        let index = self.wire_index(name);
        &mut self.wires[index]
    }

    pub fn attach(&mut self, wire: &str, device: impl Device + 'static) {
        self.wire(wire).devices.push((Box::new(device), None));
    }

    /// How many commands that change something the slaves and devices on a wire have carried out.
    pub fn writes(&self, wire: &str) -> u64 {
        let wire = &self.wires[self.wire_index(wire)];
        let slaves = wire.slaves.values().map(|slave| slave.pcd.writes() - slave.own_writes);
        slaves.chain(wire.devices.iter().map(|(device, _)| device.writes())).sum()
    }

    pub fn has_checksums(&self, wire: &str) -> bool {
        !matches!(self.wires[self.wire_index(wire)].rules.bus.family(), Family::Dcn | Family::Raw)
    }

    pub fn is_quiet(&self, wire: &str) -> bool {
        self.wires[self.wire_index(wire)].active.is_empty()
    }

    pub fn unplug(&mut self, name: &str) {
        let index = self.wire_index(name);
        if self.wires[index].socket.is_some() {
            self.set_reach(index, SocketState::Unreachable);
            return self.tell_of_hang_up(index);
        }
        let wire = &mut self.wires[index];
        wire.unplugged = wire.device.take();
        if let (id, Some(device)) = (wire.rules.node, wire.unplugged) {
            self.trace.note(self.now, || Note::Act(id, "loses an adapter"));
            self.promises.replugged(self.now, Attachment::Wire(index), &wire.rules);
            self.input(id, Input::Driver(device, DriverInput::Closed));
        }
    }

    pub fn plug_in(&mut self, name: &str) {
        let index = self.wire_index(name);
        if self.wires[index].socket.is_some() {
            return self.set_reach(index, SocketState::Closed);
        }
        let wire = &mut self.wires[index];
        if let (id, Some(device)) = (wire.rules.node, wire.unplugged.take()) {
            wire.device = Some(device);
            self.trace.note(self.now, || Note::Act(id, "has its adapter back"));
            self.promises.replugged(self.now, Attachment::Wire(index), &wire.rules);
            self.input(id, Input::Driver(device, DriverInput::Opened));
        }
    }

    /// The network cable of a client or a serial server is pulled out, or comes back.
    fn set_reach(&mut self, index: usize, state: SocketState) {
        let wire = &mut self.wires[index];
        wire.socket.iter_mut().for_each(|socket| socket.state = state);
        self.promises.replugged(self.now, Attachment::Wire(index), &wire.rules);
    }

    /// Gives the listener on the wire `port` a further client at `host`, on a wire with this `name`.
    pub fn add_stream_client(&mut self, port: &str, name: &str, host: IpAddr) {
        let (first, index) = (&self.wires[self.wire_index(port)], self.wires.len());
        let socket = Some(Socket::client(host, index));
        self.wires.push(Wire { socket, device: first.device, ..Wire::new(&first.port, name, first.rules) });
        self.wire_names.insert(name.into(), index);
    }

    /// Has the checker judge this wire by its port in `layout`, and not by the node's own config.
    pub fn judge_as(&mut self, name: &str, layout: &Layout) {
        let config = layout.config();
        let port = config.ports.iter().find(|port| port.name.as_str() == name).expect("a port of that name");
        self.wire(name).rules = Rules::of(config.id.0, port);
    }

    /// Tells the checker that the bytes since `start` held this frame. By itself it reads only frames that come whole and alone.
    pub fn count_as_sent(&mut self, name: &str, frame: &(impl Frame + ?Sized), start: Instant) {
        let index = self.wire_index(name);
        let wire = &self.wires[index];
        let (lead, bytes) = frame.on(wire.protocol);
        let meaning = wire.meaning(Talker::Test, lead, &bytes);
        self.promises.other_spoke(start..self.now, Attachment::Wire(index), &wire.rules, meaning.as_ref(), None);
    }

    /// The adapter resets, and is back at once.
    pub fn reopen(&mut self, name: &str) {
        self.unplug(name);
        self.plug_in(name);
    }

    /// Puts `bytes` on the wire now and after each `period`, for `time`. They damage any frame that they meet.
    pub fn add_noise(&mut self, name: &str, bytes: &[u8], period: Duration, time: Duration) {
        let index = self.wire_index(name);
        for count in 0..time.div_duration_f64(period).ceil() as u32 {
            self.agenda.put(self.now + period * count, super::Step::Wire(index, Step::Noise(bytes.to_vec())));
        }
    }

    pub(super) fn wire_index(&self, name: &str) -> usize {
        *self.wire_names.get(name).unwrap_or_else(|| panic!("no port is named {name}"))
    }

    /// Connects a port to the wire of its name, on which the other talkers stay as they were.
    pub(super) fn connect(&mut self, id: u16, device: DriverId, port: &PortConfig) -> usize {
        let rules = Rules::of(id, port);
        let index = *self.wire_names.entry(port.name.to_string()).or_insert(self.wires.len());
        if index == self.wires.len() {
            self.wires.push(Wire::new(port, port.name.as_str(), rules));
        }
        for (index, wire) in self.wires.iter_mut().enumerate().filter(|(_, wire)| wire.port.name == port.name) {
            (wire.device, wire.unplugged, wire.numbers) = (Some(device), None, Numbers::of(port));
            (wire.rules, wire.protocol, wire.line) = (rules, Protocol::of(port), line_of(port));
            self.promises.incidents.reopened(self.now, Attachment::Wire(index));
        }
        index
    }

    /// The port on this wire has stopped.
    pub(super) fn disconnect(&mut self, index: usize) {
        let port = self.wires[index].port.name.clone();
        for (index, wire) in self.wires.iter_mut().enumerate().filter(|(_, wire)| wire.port.name == port) {
            wire.device = None;
            wire.socket.iter_mut().for_each(Socket::close);
            self.promises.incidents.reopened(self.now, Attachment::Wire(index));
        }
    }

    pub(super) fn node_writes(&mut self, index: usize, lead: Lead, bytes: Vec<u8>) {
        let wire = &self.wires[index];
        // A node that has just been stalled may not have read yet that its adapter is gone.
        if wire.device.is_none() && self.promises.incidents.stalls.has_any(wire.rules.node, self.now..self.now) {
            return;
        }
        assert!(wire.device.is_some(), "the node wrote to {}, which is closed", wire.name);
        let (meaning, rules) = (wire.meaning(Talker::Node, lead, &bytes), wire.rules);
        let interrupts = wire.busy_until(self.now, Talker::Node).is_some();
        let time = self.transmit(index, Talker::Node, (lead, bytes), None);
        self.promises.node_spoke(time, Attachment::Wire(index), &rules, meaning, interrupts);
    }

    /// Starts a frame now, or after the talker's previous one.
    pub(super) fn transmit(
        &mut self,
        index: usize,
        talker: Talker,
        (lead, bytes): (Lead, Vec<u8>),
        cause: Option<Request>,
    ) -> Range<Instant> {
        let wire = &mut self.wires[index];
        let own = wire.active.iter().filter(|frame| frame.talker == talker);
        let start = own.map(|frame| frame.time.end).fold(self.now, Instant::max);
        let break_chars = if lead == Lead::Break { wire.line.breaks.length.into() } else { 0 };
        let first_bit = start + wire.char_time * break_chars;
        let time = start..first_bit + wire.char_time * bytes.len() as u32;
        let mut clashes = Vec::new();
        for other in wire.active.iter_mut().filter(|other| !wire.is_full_duplex && overlap(&other.time, &time)) {
            other.clashes.push((talker, time.clone()));
            clashes.push((other.talker, other.time.clone()));
            wire.collisions += 1;
        }
        wire.transmissions += 1;
        let number = wire.transmissions;
        let mut put = |at, step| self.agenda.put(at, super::Step::Wire(index, step));
        if lead == Lead::Break {
            put(start + wire.char_time, Step::Break(number));
        }
        let lump = (LUMP_TIME.div_duration_f32(wire.char_time) as usize).clamp(1, bytes.len().max(1));
        let is_unheard = talker == Talker::Node && wire.echo == Echo::Absent;
        let mut done = 0;
        while done < bytes.len() {
            let end = if is_unheard { bytes.len() } else { bytes.len().min(if done == 0 { 1 } else { done + lump }) };
            put(first_bit + wire.char_time * end as u32, Step::Bytes(number, done..end));
            done = end;
        }
        self.trace.note(start, || Note::Frame(wire.name.clone(), talker, bytes.clone()));
        wire.active.push(Transmission { number, talker, time: time.clone(), first_bit, lead, bytes, cause, clashes });
        time
    }

    pub(super) fn step_wire(&mut self, index: usize, step: Step) {
        let wire = &mut self.wires[index];
        let find = |wire: &Wire, number| wire.active.iter().position(|frame| frame.number == number).unwrap();
        match step {
            Step::Break(number) => {
                let frame = &wire.active[find(wire, number)];
                let is_heard = frame.talker != Talker::Node || wire.echo == Echo::Heard;
                match wire.break_seen {
                    _ if !is_heard || frame.clash(frame.time.start..self.now).is_some() => {}
                    BreakSeen::AsZero => self.tell_node(index, DriverInput::Bytes(vec![0])),
                    BreakSeen::AsMark => self.tell_node(index, DriverInput::Break),
                    BreakSeen::NotAtAll => {}
                }
            }
            Step::Bytes(number, range) => {
                let place = find(wire, number);
                let received = wire.received(&wire.active[place], range.clone());
                if range.end == wire.active[place].bytes.len() {
                    let frame = wire.active.remove(place);
                    self.end_frame(index, frame);
                }
                if !received.is_empty() {
                    self.tell_node(index, DriverInput::Bytes(received));
                }
            }
            Step::Answer(command, reply) => {
                let (talker, frame) = (Talker::Slave(command.station().0), reply.on(wire.protocol));
                self.transmit(index, talker, frame, Some(Request::Sbus(command)));
            }
            Step::Device(device) => {
                wire.devices[device].1.take_if(|wake| *wake == self.now);
                while let Some(bytes) = self.wires[index].devices[device].0.poll(self.now) {
                    self.device_speaks(index, device, bytes);
                }
                self.watch_device(index, device);
            }
            Step::Late(device, bytes, cause) => {
                self.transmit(index, Talker::Device(device), (Lead::Nothing, bytes), cause);
            }
            Step::Read => self.let_node_read(index),
            Step::Master => self.wake_master(index),
            Step::Noise(bytes) => _ = self.transmit(index, Talker::Noise, (Lead::Nothing, bytes), None),
        }
    }

    fn tell_node(&mut self, index: usize, input: DriverInput) {
        match (input, &self.wires[index]) {
            (DriverInput::Bytes(bytes), Wire { socket: Some(_), .. }) => self.stream_to_node(index, bytes),
            (input, &Wire { device: Some(device), rules, .. }) => self.input(rules.node, Input::Driver(device, input)),
            _ => {}
        }
    }

    fn device_speaks(&mut self, index: usize, device: usize, bytes: Vec<u8>) {
        let wire = &self.wires[index];
        let bytes = wire.numbers.on_wire(wire.rules.bus.family(), wire.protocol, &bytes);
        let cause = wire.habits.as_ref().and(wire.asked.as_ref()).map(|(_, request)| request.clone());
        match wire.habits.as_ref().and_then(|habits| habits.lateness(&mut self.rng)) {
            Some(delay) => {
                self.agenda.put(self.now + delay, super::Step::Wire(index, Step::Late(device, bytes, cause)))
            }
            None => _ = self.transmit(index, Talker::Device(device), (Lead::Nothing, bytes), cause),
        }
    }

    fn watch_device(&mut self, index: usize, number: usize) {
        let (device, wake) = &mut self.wires[index].devices[number];
        if let Some(due) = advance(wake, device.deadline().map(|deadline| deadline.max(self.now))) {
            self.agenda.put(due, super::Step::Wire(index, Step::Device(number)));
        }
    }

    /// Everyone but the node hears a frame whole, or not at all if it met another.
    fn end_frame(&mut self, index: usize, frame: Transmission) {
        let wire = &mut self.wires[index];
        if frame.talker == Talker::Noise {
            return self.promises.noise(self.now, Attachment::Wire(index), &wire.rules);
        }
        let is_spared = || {
            frame.clashes.iter().all(|(talker, _)| *talker == Talker::Noise)
                && wire.received(&frame, 0..frame.bytes.len()) == frame.bytes
        };
        let is_intact = frame.clash(frame.first_bit..frame.time.end).is_none() || is_spared();
        let sent = match &frame.cause {
            Some(cause) => wire.protocol.meaning(frame.lead, &wire.in_plant(frame.lead, &frame.bytes), Some(cause)),
            None => wire.meaning(frame.talker, frame.lead, &frame.bytes),
        };
        let (meaning, sent) = if is_intact { (sent, None) } else { (None, sent) };
        match &meaning {
            Some(Meaning::Request(request)) => wire.asked = Some((frame.talker, request.clone())),
            // A late answer to an earlier request leaves the last one open.
            Some(Meaning::Answer(_)) => {
                wire.asked.take_if(|(_, asked)| frame.cause.as_ref().is_none_or(|cause| cause == asked));
            }
            None => {}
        }
        if frame.talker != Talker::Node {
            let (time, place) = (frame.time.clone(), Attachment::Wire(index));
            self.promises.other_spoke(time, place, &wire.rules, meaning.as_ref(), frame.cause.as_ref());
        }
        if !is_intact {
            if frame.talker != Talker::Node || wire.echo == Echo::Heard {
                self.promises.incidents.collided(self.now, Attachment::Wire(index));
            }
            if matches!(wire.protocol, Protocol::Sbus(Framing::Break))
                && wire.received(&frame, 0..frame.bytes.len()) == NAK.on(wire.protocol).1
            {
                self.promises.cut_to_nak(self.now, Attachment::Wire(index));
            }
            // The damage may have spared all that is checked, as when it hits a line end.
            if matches!(frame.talker, Talker::Device(_) | Talker::Slave(_))
                && let Some(Meaning::Answer(answer)) = sent
            {
                self.promises.answered(frame.time, Attachment::Wire(index), &wire.rules, frame.cause.as_ref(), &answer);
            }
            return;
        }
        for number in (0..wire.devices.len()).filter(|&number| frame.talker != Talker::Device(number)) {
            if self.wires[index].habits.as_ref().is_some_and(|habits| self.rng.f64() < habits.deaf) {
                continue;
            }
            let heard = self.wires[index].in_plant(frame.lead, &frame.bytes);
            self.wires[index].devices[number].0.hear(self.now, &heard);
            self.watch_device(index, number);
        }
        match meaning {
            Some(Meaning::Request(Request::Sbus(command))) => self.slaves_hear(index, &command),
            Some(heard) => self.master_hears(index, frame.cause.as_ref(), &heard),
            None => {}
        }
        if frame.talker == Talker::Node && self.records == Records::Kept {
            let Transmission { time: Range { start, end }, lead, bytes, .. } = frame;
            self.wires[index].inbox.push_back(Heard { start, end, lead, bytes });
        }
    }
}
