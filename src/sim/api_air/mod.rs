//! Radios in API mode with escaping, sharing one channel. Seeded, and without I/O or a clock.
//!
//! A frame crosses the serial line, and its packet waits until its radio hears no other. Radios that
//! cannot hear each other send at once, and one that hears both gets neither packet. A unicast is
//! tried until it is acknowledged or the retries are spent; a broadcast goes once and always succeeds.
//! There is no mesh: a packet makes one hop.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::agenda::Agenda;
use super::air::{AirTally, RadioId};
use super::xbee::Xbee;
use crate::io::xbee::{SPEEDS, Setting};
use crate::wire::xbee::{Addressing, Delivery, Frame, FrameId, Framer, ModemStatus, RadioAddress};

const BITS_PER_CHAR: u32 = 10;
/// It has every byte that needs escaping.
const FIRST_ADDRESS: u64 = 0x0013_A200_117E_7D00;
const DEFAULT_STRENGTH: u8 = 70;

/// The default is an XBee DigiMesh 2.4, on a channel that loses nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ApiAirSettings {
    /// The hosts' speed, and that of each new radio. It is one of [`SPEEDS`].
    pub baud: u32,
    /// One try, with its acknowledgement.
    pub unicast_time: Duration,
    pub broadcast_time: Duration,
    pub retries: u8,
    /// How many packets a radio holds.
    pub buffers: usize,
    /// The chance, from 0 to 1, that a radio misses a packet.
    pub loss: f64,
    /// The same for the acknowledgement of a unicast that has arrived.
    pub ack_loss: f64,
    /// How long a radio looks for a route after a unicast's last try, before it gives the status. It sends other
    /// packets meanwhile.
    pub route_search: Duration,
}

impl Default for ApiAirSettings {
    fn default() -> Self {
        let [unicast_time, broadcast_time] = [22, 72].map(Duration::from_millis);
        Self {
            baud: 115_200,
            unicast_time,
            broadcast_time,
            retries: 3,
            buffers: 4,
            loss: 0.0,
            ack_loss: 0.0,
            route_search: Duration::ZERO,
        }
    }
}

#[derive(Debug)]
pub struct ApiAir {
    /// May be changed at any time.
    pub settings: ApiAirSettings,
    radios: Vec<Radio>,
    /// Pairs that cannot hear each other, each in both orders.
    hidden: BTreeSet<(usize, usize)>,
    addresses_given: u64,
    agenda: Agenda<(usize, ModemEvent)>,
    rng: fastrand::Rng,
    tally: AirTally,
}

#[derive(Debug)]
struct Radio {
    xbee: Xbee,
    /// In -dBm, as the others hear it.
    strength: u8,
    framer: Framer,
    input_ends: Option<Instant>,
    output_ends: Option<Instant>,
    /// The first is the one to be sent.
    packets: VecDeque<Packet>,
    on_air: Option<Try>,
}

#[derive(Debug)]
struct Packet {
    id: FrameId,
    to: RadioAddress,
    data: Vec<u8>,
    retries: u8,
    /// The far radio passes on no second copy.
    has_arrived: bool,
}

#[derive(Debug)]
struct Try {
    ends: Instant,
    /// The radios that were sending meanwhile.
    overlaps: Vec<usize>,
}

#[derive(Debug)]
enum ModemEvent {
    In(Frame),
    TryEnds,
    SearchEnds(FrameId),
    Out(Vec<u8>),
}

impl ApiAir {
    pub fn new(settings: ApiAirSettings, seed: u64) -> Self {
        Self {
            settings,
            radios: Vec::new(),
            hidden: BTreeSet::new(),
            addresses_given: 0,
            agenda: Agenda::default(),
            rng: fastrand::Rng::with_seed(seed),
            tally: Default::default(),
        }
    }

    pub fn add_radio(&mut self) -> RadioId {
        let (xbee, strength) = (self.new_xbee(), DEFAULT_STRENGTH);
        self.radios.push(Radio {
            xbee,
            strength,
            framer: Framer::default(),
            input_ends: None,
            output_ends: None,
            packets: VecDeque::new(),
            on_air: None,
        });
        RadioId(self.radios.len() - 1)
    }

    /// Its settings. Without AP 2 and the host's speed, it neither understands nor is understood.
    pub fn xbee(&mut self, radio: RadioId) -> &mut Xbee {
        &mut self.radios[radio.0].xbee
    }

    pub fn address(&self, radio: RadioId) -> RadioAddress {
        self.radios[radio.0].xbee.address()
    }

    /// In -dBm, as the others hear it.
    pub fn set_strength(&mut self, radio: RadioId, strength: u8) {
        self.radios[radio.0].strength = strength;
    }

    /// From now on the two cannot hear each other.
    pub fn hide(&mut self, a: RadioId, b: RadioId) {
        self.hidden.extend([(a.0, b.0), (b.0, a.0)]);
    }

    /// Its packets get no status, and what was not saved is gone.
    pub fn reset(&mut self, now: Instant, id: RadioId) {
        let radio = &mut self.radios[id.0];
        radio.xbee.reset();
        radio.framer = Framer::default();
        radio.packets.clear();
        radio.on_air = None;
        self.say(now, id.0, &Frame::Modem(ModemStatus::HardwareReset));
        self.start_tries(now);
    }

    /// Puts a radio with another address in its place.
    pub fn replace(&mut self, now: Instant, radio: RadioId) {
        self.radios[radio.0].xbee = self.new_xbee();
        self.reset(now, radio);
    }

    /// Takes bytes that a host starts to write at `now`, and says when the last will have left it.
    pub fn write(&mut self, now: Instant, id: RadioId, bytes: &[u8]) -> Instant {
        let char_time = self.char_time();
        let radio = &mut self.radios[id.0];
        let mut at = radio.input_ends.map_or(now, |busy| busy.max(now));
        for &byte in bytes {
            at += char_time;
            for frame in radio.framer.push(&[byte]).into_iter().flatten() {
                self.agenda.put(at, (id.0, ModemEvent::In(frame)));
            }
        }
        *radio.input_ends.insert(at)
    }

    /// The next frame whose last byte has reached a host. Call until it returns `None`.
    pub fn poll(&mut self, now: Instant) -> Option<(RadioId, Vec<u8>)> {
        while let Some((at, (radio, step))) = self.agenda.take(now) {
            match step {
                ModemEvent::In(frame) if self.fits_host(radio) => self.obey(at, radio, frame),
                ModemEvent::In(_) => {}
                ModemEvent::TryEnds => self.end_try(at, radio),
                ModemEvent::SearchEnds(id) => self.report(at, radio, id, self.settings.retries, Delivery::NoRoute),
                ModemEvent::Out(bytes) => return Some((RadioId(radio), bytes)),
            }
            self.start_tries(at);
        }
        None
    }

    /// When to call [`Self::poll`] next.
    pub fn deadline(&self) -> Option<Instant> {
        self.agenda.deadline()
    }

    /// Each try counts as a packet.
    pub fn tally(&self) -> AirTally {
        self.tally
    }

    fn new_xbee(&mut self) -> Xbee {
        let address = FIRST_ADDRESS + self.addresses_given;
        self.addresses_given += 1;
        let speed = SPEEDS.iter().position(|&speed| speed == self.settings.baud).expect("a standard speed") as u64;
        let (high, low) = (address >> 32, address & 0xFFFF_FFFF);
        Xbee::digimesh(
            Duration::MAX,
            &[(Setting::Ap, 2), (Setting::Bd, speed), (Setting::Sh, high), (Setting::Sl, low)],
        )
    }

    fn char_time(&self) -> Duration {
        Duration::from_secs(BITS_PER_CHAR.into()) / self.settings.baud
    }

    fn fits_host(&self, radio: usize) -> bool {
        let xbee = &self.radios[radio].xbee;
        xbee.active[&Setting::Ap] == 2 && xbee.understands(self.settings.baud)
    }

    fn hears(&self, listener: usize, sender: usize) -> bool {
        !self.hidden.contains(&(listener, sender))
    }

    fn obey(&mut self, now: Instant, index: usize, frame: Frame) {
        let radio = &mut self.radios[index];
        match frame {
            Frame::Transmit { id, data, .. } if data.len() as u64 > radio.xbee.active[&Setting::Np] => {
                self.report(now, index, id, 0, Delivery::TooLong);
            }
            Frame::Transmit { id, data, .. } if radio.packets.len() >= self.settings.buffers => {
                self.tally.overflowed += data.len() as u64;
                self.report(now, index, id, 0, Delivery::OutOfBuffers);
            }
            Frame::Transmit { id, to, data } => {
                radio.packets.push_back(Packet { id, to, data, retries: 0, has_arrived: false });
            }
            // The response leaves before a change takes effect.
            frame => {
                if let Some(response) = radio.xbee.respond(&frame) {
                    self.output(now, index, response.emit());
                }
            }
        }
    }

    /// Of those that wait for the same silence, chance picks the first.
    fn start_tries(&mut self, now: Instant) {
        let waits = |&index: &usize| self.radios[index].on_air.is_none() && !self.radios[index].packets.is_empty();
        let mut waiting: Vec<_> = (0..self.radios.len()).filter(waits).collect();
        self.rng.shuffle(&mut waiting);
        for index in waiting {
            let overlaps: Vec<_> =
                (0..self.radios.len()).filter(|&other| self.radios[other].on_air.is_some()).collect();
            if overlaps.iter().any(|&other| self.hears(index, other)) {
                continue;
            }
            self.radios.iter_mut().flat_map(|other| &mut other.on_air).for_each(|other| other.overlaps.push(index));
            let is_broadcast = self.radios[index].packets[0].to == RadioAddress::BROADCAST;
            let ends = now + if is_broadcast { self.settings.broadcast_time } else { self.settings.unicast_time };
            self.radios[index].on_air = Some(Try { ends, overlaps });
            self.agenda.put(ends, (index, ModemEvent::TryEnds));
        }
    }

    fn end_try(&mut self, now: Instant, sender: usize) {
        let radio = &mut self.radios[sender];
        // A reset may have cut it short.
        let Some(Try { overlaps, .. }) = radio.on_air.take_if(|on_air| on_air.ends == now) else { return };
        let Some(mut packet) = radio.packets.pop_front() else { return };
        self.tally.packets += 1;
        self.tally.bytes += packet.data.len() as u64;

        let listeners = self.listeners(sender, packet.to, &overlaps);
        let (from, strength) = (self.radios[sender].xbee.address(), self.radios[sender].strength);
        let addressing = if packet.to == RadioAddress::BROADCAST { Addressing::Broadcast } else { Addressing::Unicast };
        for &listener in listeners.iter().filter(|_| !packet.has_arrived) {
            self.radios[listener].xbee.last_strength = strength;
            self.say(now, listener, &Frame::Received { from, addressing, data: packet.data.clone() });
        }
        packet.has_arrived |= !listeners.is_empty();

        if addressing == Addressing::Broadcast || !listeners.is_empty() && self.rng.f64() >= self.settings.ack_loss {
            self.report(now, sender, packet.id, packet.retries, Delivery::Success);
        } else if packet.retries < self.settings.retries {
            self.radios[sender].packets.push_front(Packet { retries: packet.retries + 1, ..packet });
        } else if self.settings.route_search.is_zero() {
            self.report(now, sender, packet.id, packet.retries, Delivery::NoMacAck);
        } else {
            self.agenda.put(now + self.settings.route_search, (sender, ModemEvent::SearchEnds(packet.id)));
        }
    }

    /// The radios that a try was meant for, and has reached.
    fn listeners(&mut self, sender: usize, to: RadioAddress, overlaps: &[usize]) -> Vec<usize> {
        let is_meant = |radio: usize| [RadioAddress::BROADCAST, self.radios[radio].xbee.address()].contains(&to);
        let meant =
            (0..self.radios.len()).filter(|&radio| radio != sender && self.hears(radio, sender) && is_meant(radio));
        let (jammed, mut clear): (Vec<_>, Vec<_>) =
            meant.partition(|&radio| overlaps.iter().any(|&other| self.hears(radio, other)));
        self.tally.collided += u64::from(!jammed.is_empty());
        let count = clear.len();
        clear.retain(|_| self.rng.f64() >= self.settings.loss);
        self.tally.lost += (count - clear.len()) as u64;
        clear
    }

    fn report(&mut self, now: Instant, radio: usize, id: FrameId, retries: u8, delivery: Delivery) {
        if id != FrameId::NONE {
            self.say(now, radio, &Frame::TransmitStatus { id, retries, delivery });
        }
    }

    fn say(&mut self, now: Instant, radio: usize, frame: &Frame) {
        if self.fits_host(radio) {
            self.output(now, radio, frame.emit());
        }
    }

    fn output(&mut self, now: Instant, radio: usize, bytes: Vec<u8>) {
        let start = self.radios[radio].output_ends.map_or(now, |busy| busy.max(now));
        let end = start + self.char_time() * bytes.len() as u32;
        self.radios[radio].output_ends = Some(end);
        self.agenda.put(end, (radio, ModemEvent::Out(bytes)));
    }
}

#[cfg(test)]
mod tests;
