//! The terms of the cache, judged like the promises: from what crosses the wires.
//!
//! An answer is known by its bytes, so a device's values must not return to what they were.

use std::time::{Duration, Instant};

use farbus::config::CacheConfig;
use farbus::protocol::Span;
use farbus::wire::railbus::{Kind, Packet};
use farbus::wire::sbus::Reply;
use farbus::wire::sbus::media::Operation;
use farbus::wire::{Address, BusId};
use foldhash::HashMap;

use super::promises::{Attachment, Rules, station};
use super::{Answer, Request, ms, secs};

/// For a node to find the end of a frame, and a gap for its reply.
const REACTION: Duration = ms(150);
/// From a device's second silence, or its answer with a change, until the centre knows, on a sound link.
const AT_ONCE: Duration = secs(2);
/// The same for a value that keeps changing, where the link has room for one report in each pass.
const STEADILY: Duration = secs(4);
/// A value is usually still if it has not changed in so many answers.
const STILL_FOR: u32 = 16;
/// How long a read counts as a measurement after its last change. The centre believes it until the next report.
const RESTLESS_FOR: Duration = secs(30);
const MEMORY: Duration = secs(120);

#[derive(Default)]
pub struct CacheTerms {
    /// The test has a sound link, so a dead device and a change must be reported at once.
    pub is_link_sound: bool,
    buses: HashMap<BusId, Bus>,
    next_sweep: Option<Instant>,
}

#[derive(Default)]
struct Bus {
    /// Until when a site may make each read by itself.
    leases: HashMap<Request, Instant>,
    devices: HashMap<u8, Device>,
    /// The writes that have not run yet, and which node heard each when.
    heard: HashMap<Request, (u16, Instant)>,
}

#[derive(Default)]
struct Device {
    place: Option<Attachment>,
    /// For each watched read, its answers in order.
    values: HashMap<Request, Vec<Value>>,
    /// For each watched read, and each register in its answer, how many answers ago that changed.
    unchanged_for: HashMap<Request, Vec<u32>>,
    /// Until when each read counts as changing all the time.
    measurement: HashMap<Request, Instant>,
    /// How often it has been asked since its last answer, and when the second of those was.
    silences: (u32, Option<Instant>),
    /// By node.
    views: HashMap<u16, View>,
}

struct Value {
    answer: Answer,
    first: Instant,
    last: Instant,
    /// Only one answer has had it.
    is_brief: bool,
    /// It binds a master only for one scan of the station, which the wire does not show.
    is_measurement: bool,
    /// A register that is usually still has changed with it.
    is_event: bool,
}

/// What one node has done for one device.
#[derive(Default)]
struct View {
    /// When a read was made that the cache answered.
    last_hit: Option<Instant>,
    last_write_ran: Option<Instant>,
    /// For each master, the newest change that it has been shown, and of each read.
    shown: HashMap<Attachment, (Option<Instant>, HashMap<Request, Instant>)>,
}

impl CacheTerms {
    pub fn asked(&mut self, now: Instant, rules: &Rules, request: &Request, is_read: bool) {
        self.sweep(now);
        let bus = self.buses.entry(rules.bus).or_default();
        match rules.cache {
            Some(cache) if may_be_cached(cache, request) => {
                _ = bus.leases.insert(request.clone(), now + cache.age + REACTION)
            }
            _ if !is_read && !bus.leases.is_empty() => _ = bus.heard.insert(request.clone(), (rules.node, now)),
            _ => {}
        }
    }

    /// Returns whether a site may make this request by itself.
    pub fn commanded(&mut self, now: Instant, place: Attachment, rules: &Rules, request: &Request) -> bool {
        let Some(bus) = self.buses.get_mut(&rules.bus).filter(|bus| !bus.leases.is_empty()) else { return false };
        let station = station(request);
        if let Some((node, heard)) = bus.heard.remove(request) {
            let is_written = |(address, device): &(&u8, &mut Device)| {
                station.map_or(device.place == Some(place), |it| it == **address)
            };
            for (_, device) in bus.devices.iter_mut().filter(is_written) {
                let view = device.views.entry(node).or_default();
                require(view.last_hit <= Some(heard + REACTION), "read your writes", "a write was under way");
                view.last_write_ran = Some(now);
            }
        }
        let is_leased = bus.leases.get(request).is_some_and(|lease| now <= *lease);
        if let Some(device) = station.filter(|_| is_leased).map(|station| bus.devices.entry(station).or_default()) {
            let (count, since) = device.silences;
            (device.place, device.silences) = (Some(place), (count + 1, since.or((count == 1).then_some(now))));
        }
        is_leased
    }

    pub fn answered(&mut self, now: Instant, rules: &Rules, request: &Request, answer: &Answer) {
        let Some(bus) = self.buses.get_mut(&rules.bus).filter(|bus| bus.leases.contains_key(request)) else { return };
        let Some(device) = station(request).map(|station| bus.devices.entry(station).or_default()) else { return };
        device.silences = (0, None);
        let values = device.values.entry(request.clone()).or_default();
        let (before, registers) = (values.last().map(|value| registers_in(&value.answer)), registers_in(answer));
        let unchanged_for = device.unchanged_for.entry(request.clone()).or_default();
        unchanged_for.resize(registers.len(), STILL_FOR);
        let mut is_event = false;
        for ((count, new), old) in unchanged_for.iter_mut().zip(registers).zip(before.unwrap_or_default()) {
            is_event |= new != old && *count >= STILL_FOR;
            *count = if new == old { count.saturating_add(1) } else { 0 };
        }
        match values.last_mut() {
            Some(value) if value.answer == *answer => (value.last, value.is_brief) = (now, false),
            _ => {
                if values.last_chunk::<2>().is_some_and(|before| before.iter().all(|value| value.is_brief)) {
                    device.measurement.insert(request.clone(), now + RESTLESS_FOR);
                }
                let is_measurement = device.measurement.get(request).is_some_and(|until| now < *until);
                values.push(Value {
                    answer: answer.clone(),
                    first: now,
                    last: now,
                    is_brief: true,
                    is_measurement,
                    is_event,
                });
            }
        }
    }

    /// A PCD has repeated one part of a converted `answer`, so that none of its parts is older than `since`.
    pub fn confirmed(&mut self, since: Instant, bus: BusId, request: &Request, answer: &Answer) {
        let device = self.buses.get_mut(&bus).zip(station(request)).and_then(|(bus, it)| bus.devices.get_mut(&it));
        let values = device.and_then(|device| device.values.get_mut(request));
        if let Some(value) = values.into_iter().flatten().rfind(|value| value.answer == *answer) {
            value.last = value.last.max(since);
        }
    }

    /// A node gives `answer` to a read that was made at `asked`. Returns whether it is the cache's to give.
    pub fn replied(
        &mut self,
        time: (Instant, Instant),
        place: Attachment,
        rules: &Rules,
        request: &Request,
        answer: &Answer,
    ) -> bool {
        let (asked, now) = time;
        let Some(cache) = rules.cache.filter(|cache| may_be_cached(cache, request) && !is_refusal(answer)) else {
            return false;
        };
        let device =
            self.buses.get_mut(&rules.bus).zip(station(request)).and_then(|(bus, it)| bus.devices.get_mut(&it));
        let Some(Device { values, silences, views, .. }) = device else { return false };
        let all = values.get(request).map_or(&[][..], Vec::as_slice);
        let Some([value, newer @ ..]) = all.iter().rposition(|it| it.answer == *answer).map(|at| &all[at..]) else {
            return false;
        };
        let view = views.entry(rules.node).or_default();
        let (newest, of_reads) = view.shown.entry(place.master()).or_default();
        // A write that is made twice brings a value back, and the master may have been shown either.
        let before = of_reads.get(request).copied();
        let shown = all.iter().find(|it| it.answer == *answer && before <= Some(it.first)).unwrap_or(value);
        of_reads.insert(request.clone(), shown.first);
        if value.last < asked {
            view.last_hit = Some(asked);
            require(now <= value.last + cache.age, "bounded age", "the answer is too old");
            require(
                view.last_write_ran.filter(|ran| *ran < asked) < Some(value.last),
                "read your writes",
                "the answer is older than a write",
            );
            require(before <= Some(value.first), "in order", "a value goes backwards");
            require(*newest <= Some(value.last), "in order", "the answer is older than one before it");
            let is_dead = silences.1.is_some_and(|since| now > since + AT_ONCE);
            require(!is_dead || !self.is_link_sound, "dead is silent", "the device has stopped answering");
            if self.is_link_sound {
                let is_overdue = |newer: &Value| now > newer.first + if newer.is_event { AT_ONCE } else { STEADILY };
                require(!newer.iter().any(is_overdue), "fresh", "the site has long had a newer value");
                let last_read = newer.last().unwrap_or(value).last;
                require(
                    now <= last_read + cache.interval + AT_ONCE || silences.0 > 0,
                    "fresh",
                    "the site has stopped reading",
                );
            }
        }
        if before.is_some_and(|before| before != shown.first) && !shown.is_measurement {
            *newest = (*newest).max(Some(shown.first));
        }
        true
    }

    /// A node that starts afresh does not know what its masters were shown.
    /// `node` has been stalled `since` then, so it hears only now the writes that were made meanwhile.
    pub fn resumed(&mut self, since: Instant, now: Instant, node: u16) {
        let writes = self.buses.values_mut().flat_map(|bus| bus.heard.values_mut());
        writes.filter(|(at, heard)| *at == node && *heard >= since).for_each(|(_, heard)| *heard = now);
    }

    pub fn forget_masters(&mut self, node: u16) {
        self.buses
            .values_mut()
            .flat_map(|bus| bus.devices.values_mut())
            .for_each(|device| _ = device.views.remove(&node));
    }

    fn sweep(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|due| now < due) {
            return;
        }
        self.next_sweep = Some(now + MEMORY);
        for Bus { leases, devices, heard } in self.buses.values_mut() {
            leases.retain(|_, lease| now < *lease + MEMORY);
            heard.retain(|_, (_, at)| now < *at + MEMORY);
            for device in devices.values_mut() {
                device.measurement.retain(|_, until| now < *until);
                device.unchanged_for.retain(|request, _| leases.contains_key(request));
                device.values.retain(|request, _| leases.contains_key(request));
                device.values.values_mut().for_each(|values| values.retain(|value| now < value.last + MEMORY));
                let shown = device.views.values_mut().flat_map(|view| view.shown.values_mut());
                shown.for_each(|(_, of_reads)| of_reads.retain(|request, _| leases.contains_key(request)));
            }
        }
    }
}

fn require(holds: bool, term: &str, what: &str) {
    assert!(holds, "the cache's term \"{term}\" is broken: {what}");
}

fn may_be_cached(cache: &CacheConfig, request: &Request) -> bool {
    let span = match request {
        Request::Sbus(command) => match Operation::parse(command.body()) {
            Some(Operation::Read { first, count }) => Span::new(first.medium.letter(), first.index.into(), count),
            _ => return false,
        },
        Request::Railbus(bytes) => match Packet::parse(bytes).map(|packet| packet.kind) {
            Ok(Kind::Read { register: register @ ..0xF0 }) => Span::new("R", register.into(), 1),
            _ => return false,
        },
        Request::Modbus(message) => match message[1..] {
            [function @ 1..=4, a, b, c, d] => {
                let table = ["CO", "DI", "HR", "IR"][usize::from(function) - 1];
                Span::new(table, u16::from_be_bytes([a, b]).into(), u16::from_be_bytes([c, d]).into())
            }
            _ => return false,
        },
        Request::Iec101(_) | Request::Post(_) => return false,
    };
    station(request).is_some_and(|station| !cache.leaves_out(Address::from(station), &span))
}

fn registers_in(answer: &Answer) -> Vec<&[u8]> {
    match answer {
        Answer::Sbus(Reply::Data(data)) => data.chunks(4).collect(),
        Answer::Modbus(message) => message.rchunks(2).collect(),
        Answer::Railbus(packet) => vec![packet.bytes()],
        Answer::Sbus(_) | Answer::Iec101(_) => Vec::new(),
    }
}

fn is_refusal(answer: &Answer) -> bool {
    match answer {
        Answer::Sbus(reply) => !matches!(reply, Reply::Data(_)),
        Answer::Railbus(packet) => !matches!(packet.kind, Kind::Value { .. }),
        Answer::Modbus(message) => message[1] >= 0x80,
        Answer::Iec101(_) => true,
    }
}
