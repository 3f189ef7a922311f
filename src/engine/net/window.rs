//! Which of a session's last packets have arrived: the replay check, and the measure of loss.

const SIZE: u32 = u128::BITS;

#[derive(Clone, Copy)]
pub struct Window {
    /// One more than the highest counter seen.
    next: u32,
    /// Bit n is for counter `next - 1 - n`.
    missing: u128,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Novelty {
    Newest,
    Reordered,
}

impl Window {
    pub const EMPTY: Self = Self { next: 0, missing: 0 };

    /// Notes a packet's counter. Returns `None` for one that has been seen, or is too old to tell.
    pub fn admit(&mut self, counter: u16) -> Option<Novelty> {
        let counter = u32::from(counter);
        if let Some(skipped) = counter.checked_sub(self.next) {
            let gap = !u128::MAX.unbounded_shl(skipped) << 1;
            (self.next, self.missing) = (counter + 1, self.missing.unbounded_shl(skipped + 1) | gap);
            return Some(Novelty::Newest);
        }
        let bit = 1_u128.unbounded_shl(self.next - 1 - counter);
        (self.missing & bit != 0).then(|| {
            self.missing &= !bit;
            Novelty::Reordered
        })
    }

    /// The share of the packets that are missing.
    pub fn loss(&self) -> f64 {
        f64::from(self.missing.count_ones()) / f64::from(self.next.clamp(1, SIZE))
    }

    /// How many separate gaps the last `span` packets have. An outage is one, however long.
    pub fn gaps(&self, span: u32) -> u32 {
        (self.missing & !(self.missing << 1) & !u128::MAX.unbounded_shl(span)).count_ones()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_counter_is_admitted_once_while_it_is_in_the_window() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut window, mut seen) = (Window::EMPTY, BTreeSet::new());
        for _ in 0..5000 {
            let highest = seen.last().copied().unwrap_or(0_u16);
            let reach = if random.u8(..) < 4 { 300 } else { 3 };
            let counter = random.u16(highest.saturating_sub(140)..=highest.saturating_add(reach));
            let fresh = u32::from(counter) + SIZE > u32::from(highest) && seen.insert(counter);
            assert_eq!(window.admit(counter).is_some(), fresh, "counter {counter} after {highest}");
        }
    }

    #[test]
    fn an_outage_is_one_gap_and_a_late_packet_closes_its_own() {
        let mut window = Window::EMPTY;
        for counter in [0, 1, 30, 32, 33] {
            window.admit(counter);
        }
        assert_eq!((window.gaps(SIZE), window.gaps(3)), (2, 1));
        window.admit(31);
        assert_eq!((window.gaps(SIZE), window.loss()), (1, 28.0 / 34.0));
    }
}
