//! Which of the values in one read's reply keep changing, and which are usually still.

use std::collections::BTreeMap;

use crate::protocol::Span;

/// A value keeps changing if it has changed in this many of the last 16 replies, or in each of the first few.
const FREQUENT_CHANGES: u32 = 4;
/// A read holds a measurement if its reply has changed this many times in a row.
const MEASUREMENT_STREAK: u8 = 4;

#[derive(Default)]
pub struct Activity {
    latest: Option<Vec<u8>>,
    /// For each value that has changed of late, one bit for each of the last 16 replies.
    changes: BTreeMap<usize, u16>,
    streak: u8,
    /// How many replies have followed the first.
    compared: u32,
}

impl Activity {
    pub fn note(&mut self, span: &Span, reply: &[u8]) {
        let Some(before) = self.latest.replace(reply.to_vec()) else { return };
        self.compared = self.compared.saturating_add(1);
        self.streak = if before == reply { 0 } else { self.streak.saturating_add(1) };
        self.changes.values_mut().for_each(|changes| *changes <<= 1);
        self.changes.retain(|_, changes| *changes != 0);
        for value in span.changed_values(&before, reply) {
            *self.changes.entry(value).or_default() |= 1;
        }
    }

    /// Whether the two replies differ only in values that keep changing.
    pub fn explains(&self, span: &Span, old: &[u8], new: &[u8]) -> bool {
        let least = self.compared.clamp(2, FREQUENT_CHANGES);
        self.differ_only_in(span, old, new, |changes| changes.count_ones() >= least)
    }

    /// Whether the two replies differ only in values that change at every read.
    pub fn differ_only_in_measurements(&self, span: &Span, old: &[u8], new: &[u8]) -> bool {
        self.differ_only_in(span, old, new, |changes| changes.trailing_ones() >= MEASUREMENT_STREAK.into())
    }

    /// Whether the two replies differ only in values whose history of changes `fits`.
    fn differ_only_in(&self, span: &Span, old: &[u8], new: &[u8], fits: impl Fn(u16) -> bool) -> bool {
        let has_such_history = |value| self.changes.get(&value).is_some_and(|&changes| fits(changes));
        old.len() == new.len() && span.changed_values(old, new).all(has_such_history)
    }

    pub fn has_changed_again(&self) -> bool {
        self.changes.values().any(|changes| changes.count_ones() > 1)
    }

    /// Whether the reply changes at every read. A read that is new is judged by the replies that it has had.
    pub fn seems_to_measure(&self) -> bool {
        u32::from(self.streak) >= self.compared.clamp(1, MEASUREMENT_STREAK.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_still_value_is_told_from_a_measurement_beside_it() {
        // The reply ends with the measurement, and the alarm is in the bits of `alarm`.
        for (span, len, alarm) in
            [(Span::new("R", 0, 2), 9, (4, 1)), (Span::new("HR", 0, 2), 7, (4, 1)), (Span::new("CO", 0, 2), 4, (3, 2))]
        {
            let (mut activity, mut reply) = (Activity::default(), vec![0; len]);
            for _ in 0..=FREQUENT_CHANGES {
                reply[len - 1] ^= 1;
                activity.note(&span, &reply);
            }
            let mut next = reply.clone();
            next[len - 1] ^= 1;
            assert!(
                activity.differ_only_in_measurements(&span, &reply, &next) && activity.explains(&span, &reply, &next),
                "{span:?}"
            );
            next[alarm.0] ^= alarm.1;
            assert!(!activity.explains(&span, &reply, &next), "{span:?}");

            for step in 0..15 {
                reply[len - 1] ^= 1;
                reply[alarm.0] ^= if step % 2 == 0 { alarm.1 } else { 0 };
                activity.note(&span, &reply);
            }
            next.clone_from(&reply);
            next[alarm.0] ^= alarm.1;
            assert!(
                activity.explains(&span, &reply, &next) && !activity.differ_only_in_measurements(&span, &reply, &next),
                "{span:?}"
            );
        }
    }
}
