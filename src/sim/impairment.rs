//! What a bad link does to datagrams. Seeded, and without I/O or a clock.

use std::time::{Duration, Instant};

/// How bad a link is. Chances are from 0 to 1, for each datagram. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairment {
    pub loss: f64,
    /// The chance that a run of losses starts.
    pub burst: f64,
    /// The mean number of datagrams in such a run.
    pub burst_length: u32,
    pub delay: Duration,
    /// Up to this much is added to `delay`, so datagrams that are closer together can swap places.
    pub jitter: Duration,
    pub duplication: f64,
    /// The chance that one bit is flipped.
    pub corruption: f64,
}

/// What a link was given, and what it did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub datagrams: u64,
    pub bytes: u64,
    pub lost: u64,
    pub duplicated: u64,
    pub corrupted: u64,
    /// Datagrams that overtook an earlier one.
    pub reordered: u64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            datagrams: self.datagrams + other.datagrams,
            bytes: self.bytes + other.bytes,
            lost: self.lost + other.lost,
            duplicated: self.duplicated + other.duplicated,
            corrupted: self.corrupted + other.corrupted,
            reordered: self.reordered + other.reordered,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub at: Instant,
    pub bytes: Vec<u8>,
}

/// One direction of a link.
#[derive(Debug)]
pub struct BadLink {
    /// May be changed at any time.
    pub impairment: Impairment,
    rng: fastrand::Rng,
    burst_left: u32,
    last_arrival: Option<Instant>,
    tally: Tally,
}

impl BadLink {
    pub fn new(impairment: Impairment, seed: u64) -> Self {
        Self {
            impairment,
            rng: fastrand::Rng::with_seed(seed),
            burst_left: 0,
            last_arrival: None,
            tally: Tally::default(),
        }
    }

    /// What comes out of the far end for a datagram that goes in at `now`: nothing, one copy or two.
    pub fn carry(&mut self, now: Instant, datagram: &[u8]) -> Vec<Arrival> {
        self.tally.datagrams += 1;
        self.tally.bytes += datagram.len() as u64;
        if self.loses() {
            self.tally.lost += 1;
            return Vec::new();
        }
        let mut arrivals = vec![self.copy(now, datagram)];
        let at = Some(arrivals[0].at);
        self.tally.reordered += u64::from(at < self.last_arrival);
        self.last_arrival = self.last_arrival.max(at);
        if self.happens(self.impairment.duplication) {
            self.tally.duplicated += 1;
            arrivals.push(self.copy(now, datagram));
        }
        arrivals
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    fn loses(&mut self) -> bool {
        if self.burst_left == 0 && self.happens(self.impairment.burst) {
            self.burst_left = self.rng.u32(1..self.impairment.burst_length.max(1).saturating_mul(2));
        }
        let in_burst = self.burst_left > 0;
        self.burst_left -= u32::from(in_burst);
        in_burst || self.happens(self.impairment.loss)
    }

    fn copy(&mut self, now: Instant, datagram: &[u8]) -> Arrival {
        let mut bytes = datagram.to_vec();
        if !bytes.is_empty() && self.happens(self.impairment.corruption) {
            self.tally.corrupted += 1;
            bytes[self.rng.usize(..datagram.len())] ^= 1 << self.rng.u8(..8);
        }
        Arrival { at: now + self.impairment.delay + self.impairment.jitter.mul_f64(self.rng.f64()), bytes }
    }

    fn happens(&mut self, chance: f64) -> bool {
        self.rng.f64() < chance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const DATAGRAM: &[u8] = b"datagram";

    /// The delay and the bytes of each copy of one datagram that arrives.
    type Copies = Vec<(Duration, Vec<u8>)>;

    /// Sends 10,000 datagrams a millisecond apart.
    fn run(impairment: Impairment, seed: u64) -> (Vec<Copies>, Tally) {
        let (start, mut link) = (Instant::now(), BadLink::new(impairment, seed));
        let fates = (0..10_000)
            .map(|n| start + MS * n)
            .map(|now| link.carry(now, DATAGRAM).into_iter().map(|copy| (copy.at - now, copy.bytes)).collect())
            .collect();
        (fates, link.tally())
    }

    #[test]
    fn a_clean_link_only_delays() {
        let (fates, tally) = run(Impairment { delay: 20 * MS, ..Impairment::default() }, 1);
        assert!(fates.iter().all(|fate| *fate == [(20 * MS, DATAGRAM.to_vec())]));
        assert_eq!(tally, Tally { datagrams: 10_000, bytes: 80_000, ..Tally::default() });
    }

    #[test]
    fn the_tally_says_what_happened() {
        let bad = Impairment { loss: 0.2, duplication: 0.1, corruption: 0.05, jitter: 9 * MS, ..Impairment::default() };
        let (fates, tally) = run(bad, 1);
        let with_copies = |count| fates.iter().filter(|fate| fate.len() == count).count() as u64;
        assert_eq!((with_copies(0), with_copies(2)), (tally.lost, tally.duplicated));
        assert_eq!(fates.iter().flatten().filter(|(_, bytes)| bytes != DATAGRAM).count() as u64, tally.corrupted);
        assert!((1800..2200).contains(&tally.lost) && (700..900).contains(&tally.duplicated), "{tally:?}");
        assert!(tally.corrupted > 300 && tally.reordered > 1000, "{tally:?}");
    }

    #[test]
    fn bursts_lose_runs_of_the_given_mean_length() {
        let (fates, tally) = run(Impairment { burst: 0.02, burst_length: 10, ..Impairment::default() }, 1);
        let runs = fates.split(|fate| !fate.is_empty()).filter(|run| !run.is_empty()).count() as u64;
        assert!((9..=11).contains(&(tally.lost / runs)), "{} lost in {runs} runs", tally.lost);
    }

    #[test]
    fn the_seed_decides_every_fate() {
        let bad = Impairment { loss: 0.2, jitter: 9 * MS, ..Impairment::default() };
        assert_eq!(run(bad, 1), run(bad, 1));
        assert_ne!(run(bad, 1), run(bad, 2));
    }
}
