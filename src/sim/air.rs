//! Radios in transparent mode, sharing one channel. Seeded, and without I/O or a clock.
//!
//! Bytes cross the serial line into a radio's buffer. A packet is made when `max_packet` bytes have
//! gathered or the line has been idle, stays in the buffer until it has been on the air for
//! `packet_time`, and reaches every radio in range, whose serial line it then has to cross.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::agenda::Agenda;

const BITS_PER_CHAR: u32 = 10;

/// The default is an XBee DigiMesh 2.4 with Sierra's settings, on a channel that loses nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AirSettings {
    pub baud: u32,
    /// NP.
    pub max_packet: usize,
    /// RO: the characters of silence after which a radio sends what it has.
    pub idle_chars: u32,
    pub buffer: usize,
    pub packet_time: Duration,
    pub mesh_delay: Duration,
    /// The chance, from 0 to 1, that a radio misses a packet.
    pub loss: f64,
    pub overlap: Overlap,
}

impl Default for AirSettings {
    fn default() -> Self {
        Self {
            baud: 9600,
            max_packet: 73,
            idle_chars: 3,
            buffer: 190,
            packet_time: Duration::from_millis(72),
            mesh_delay: Duration::ZERO,
            loss: 0.0,
            overlap: Overlap::Harmless,
        }
    }
}

/// What becomes of packets that are on the air at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    Harmless,
    Collides,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AirTally {
    pub packets: u64,
    pub bytes: u64,
    /// Once for each radio that missed a packet.
    pub lost: u64,
    pub collided: u64,
    /// Bytes that found a radio's buffer full.
    pub overflowed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RadioId(pub(super) usize);

#[derive(Debug)]
pub struct Air {
    /// May be changed at any time.
    pub settings: AirSettings,
    radios: Vec<Radio>,
    /// Pairs that cannot hear each other, each in both orders.
    hidden: BTreeSet<(usize, usize)>,
    agenda: Agenda<(RadioId, RadioEvent)>,
    rng: fastrand::Rng,
    tally: AirTally,
}

#[derive(Debug, Default)]
struct Radio {
    /// When the last byte that the host has written reaches the radio.
    input_ends: Option<Instant>,
    output_ends: Option<Instant>,
    last_byte: Option<Instant>,
    gathered: Vec<u8>,
    /// The first is on the air.
    packets: VecDeque<Vec<u8>>,
    /// The radios that have sent while that one was.
    overlaps: Vec<usize>,
}

#[derive(Debug)]
enum RadioEvent {
    ByteIn(u8),
    IdleSince(Instant),
    PacketSent,
    PacketHeard(Vec<u8>),
    PacketOut(Vec<u8>),
}

impl Air {
    pub fn new(settings: AirSettings, seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            settings,
            radios: Vec::new(),
            hidden: BTreeSet::new(),
            agenda: Agenda::default(),
            rng,
            tally: AirTally::default(),
        }
    }

    pub fn add_radio(&mut self) -> RadioId {
        self.radios.push(Radio::default());
        RadioId(self.radios.len() - 1)
    }

    /// From now on the two cannot hear each other.
    pub fn hide(&mut self, a: RadioId, b: RadioId) {
        self.hidden.extend([(a.0, b.0), (b.0, a.0)]);
    }

    /// Takes bytes that a host starts to write at `now`, and says when the last will have left it.
    pub fn write(&mut self, now: Instant, radio: RadioId, bytes: &[u8]) -> Instant {
        let mut at = self.radios[radio.0].input_ends.map_or(now, |busy| busy.max(now));
        for &byte in bytes {
            at += self.char_time();
            self.agenda.put(at, (radio, RadioEvent::ByteIn(byte)));
        }
        *self.radios[radio.0].input_ends.insert(at)
    }

    /// The next packet whose last byte has reached a host. Call until it returns `None`.
    pub fn poll(&mut self, now: Instant) -> Option<(RadioId, Vec<u8>)> {
        while let Some((at, (id, step))) = self.agenda.take(now) {
            match step {
                RadioEvent::ByteIn(byte) => self.gather(at, id, byte),
                RadioEvent::IdleSince(then) if self.radios[id.0].last_byte == Some(then) => self.make_packet(at, id),
                RadioEvent::IdleSince(_) => {}
                RadioEvent::PacketSent => self.finish_sending(at, id),
                RadioEvent::PacketHeard(packet) => {
                    let start = self.radios[id.0].output_ends.map_or(at, |busy| busy.max(at));
                    let end = start + self.char_time() * packet.len() as u32;
                    self.radios[id.0].output_ends = Some(end);
                    self.agenda.put(end, (id, RadioEvent::PacketOut(packet)));
                }
                RadioEvent::PacketOut(packet) => return Some((id, packet)),
            }
        }
        None
    }

    /// When to call [`Self::poll`] next.
    pub fn deadline(&self) -> Option<Instant> {
        self.agenda.deadline()
    }

    pub fn tally(&self) -> AirTally {
        self.tally
    }

    fn char_time(&self) -> Duration {
        Duration::from_secs(BITS_PER_CHAR.into()) / self.settings.baud
    }

    fn gather(&mut self, now: Instant, id: RadioId, byte: u8) {
        self.agenda.put(now + self.char_time() * self.settings.idle_chars, (id, RadioEvent::IdleSince(now)));
        let radio = &mut self.radios[id.0];
        radio.last_byte = Some(now);
        if radio.gathered.len() + radio.packets.iter().map(Vec::len).sum::<usize>() >= self.settings.buffer {
            self.tally.overflowed += 1;
            return;
        }
        radio.gathered.push(byte);
        if radio.gathered.len() >= self.settings.max_packet {
            self.make_packet(now, id);
        }
    }

    fn make_packet(&mut self, now: Instant, id: RadioId) {
        let radio = &mut self.radios[id.0];
        if !radio.gathered.is_empty() {
            radio.packets.push_back(std::mem::take(&mut radio.gathered));
            if radio.packets.len() == 1 {
                self.start_sending(now, id);
            }
        }
    }

    fn start_sending(&mut self, now: Instant, id: RadioId) {
        let is_sending = |&other: &usize| other != id.0 && !self.radios[other].packets.is_empty();
        let others: Vec<_> = (0..self.radios.len()).filter(is_sending).collect();
        if self.settings.overlap == Overlap::Collides {
            others.iter().for_each(|&other| self.radios[other].overlaps.push(id.0));
            self.radios[id.0].overlaps = others;
        }
        self.agenda.put(now + self.settings.packet_time, (id, RadioEvent::PacketSent));
    }

    fn finish_sending(&mut self, now: Instant, id: RadioId) {
        let Some(packet) = self.radios[id.0].packets.pop_front() else { return };
        self.tally.packets += 1;
        self.tally.bytes += packet.len() as u64;
        let overlaps = std::mem::take(&mut self.radios[id.0].overlaps);
        self.tally.collided += u64::from(!overlaps.is_empty());
        let hears = |listener, sender| !self.hidden.contains(&(listener, sender));
        let is_clear = |&listener: &usize| !overlaps.iter().any(|&other| hears(listener, other));
        for other in (0..self.radios.len()).filter(|&other| other != id.0 && hears(other, id.0)).filter(is_clear) {
            if self.rng.f64() < self.settings.loss {
                self.tally.lost += 1;
            } else {
                self.agenda
                    .put(now + self.settings.mesh_delay, (RadioId(other), RadioEvent::PacketHeard(packet.clone())));
            }
        }
        if !self.radios[id.0].packets.is_empty() {
            self.start_sending(now, id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two radios write at the same moment. Returns what a third hears, and after how many milliseconds.
    fn heard(settings: AirSettings, writes: [&[u8]; 2]) -> (Vec<(u128, Vec<u8>)>, AirTally) {
        let (start, mut air) = (Instant::now(), Air::new(settings, 1));
        for bytes in writes {
            let radio = air.add_radio();
            air.write(start, radio, bytes);
        }
        let listener = air.add_radio();
        let mut heard = Vec::new();
        while let Some(now) = air.deadline() {
            let packets = std::iter::from_fn(|| air.poll(now)).filter(|(radio, _)| *radio == listener);
            heard.extend(packets.map(|(_, packet)| ((now - start).as_millis(), packet)));
        }
        (heard, air.tally())
    }

    #[test]
    fn a_packet_takes_two_serial_lines_the_idle_time_the_air_and_the_mesh() {
        let settings = AirSettings { baud: 10_000, mesh_delay: Duration::from_millis(500), ..AirSettings::default() };
        assert_eq!(heard(settings, [b"hello", b""]).0, [(5 + 3 + 72 + 500 + 5, b"hello".to_vec())]);
    }

    #[test]
    fn long_writes_are_cut_and_senders_alternate() {
        let (heard, tally) = heard(AirSettings::default(), [&[1; 100], &[2; 100]]);
        let packets: Vec<_> = heard.iter().map(|(_, packet)| (packet[0], packet.len())).collect();
        assert_eq!(packets, [(1, 73), (2, 73), (1, 27), (2, 27)]);
        assert_eq!(tally, AirTally { packets: 4, bytes: 200, ..AirTally::default() });
    }

    #[test]
    fn a_host_that_outruns_the_air_loses_bytes() {
        let (heard, tally) = heard(AirSettings { baud: 115_200, ..AirSettings::default() }, [&[1; 300], b""]);
        assert_eq!(heard.iter().map(|(_, packet)| packet.len()).sum::<usize>(), 190);
        assert_eq!(tally.overflowed, 110);
    }

    #[test]
    fn only_packets_that_overlap_collide() {
        let settings = AirSettings { overlap: Overlap::Collides, ..AirSettings::default() };
        let (heard, tally) = heard(settings, [b"short", &[2; 100]]);
        assert_eq!(heard.iter().map(|(_, packet)| packet.len()).collect::<Vec<_>>(), [27]);
        assert_eq!(tally.collided, 2);
    }

    #[test]
    fn overlapping_packets_are_lost_only_where_both_are_heard() {
        let settings = AirSettings { overlap: Overlap::Collides, ..AirSettings::default() };
        let (start, mut air) = (Instant::now(), Air::new(settings, 1));
        let [hill, talker, listener] = [(); 3].map(|()| air.add_radio());
        air.hide(talker, listener);
        air.write(start, hill, b"hill");
        air.write(start, talker, b"site");
        let heard: Vec<_> = std::iter::from_fn(|| air.poll(start + Duration::from_secs(1))).collect();
        assert_eq!(heard, [(listener, b"hill".to_vec())]);
    }

    #[test]
    fn each_radio_misses_a_lost_packet() {
        let (heard, tally) = heard(AirSettings { loss: 1.0, ..AirSettings::default() }, [b"hello", b""]);
        assert_eq!((heard.len(), tally.lost), (0, 2));
    }
}
