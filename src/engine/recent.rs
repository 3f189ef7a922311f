//! A short memory.

use std::collections::vec_deque::{Iter, IterMut, VecDeque};

/// The last `N` values. It takes no room until it is used.
#[derive(Debug)]
pub struct Recent<T, const N: usize>(VecDeque<T>);

impl<T, const N: usize> Default for Recent<T, N> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T, const N: usize> Recent<T, N> {
    pub fn push(&mut self, value: T) {
        self.0.truncate(N - 1);
        self.0.push_front(value);
    }

    /// Newest first.
    pub fn iter(&self) -> Iter<'_, T> {
        self.0.iter()
    }

    /// Newest first.
    pub fn iter_mut(&mut self) -> IterMut<'_, T> {
        self.0.iter_mut()
    }

    /// Removes the newest value that matches.
    pub fn take(&mut self, matches: impl FnMut(&T) -> bool) -> Option<T> {
        self.0.remove(self.0.iter().position(matches)?)
    }

    /// Gives back the room that a burst has taken.
    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        self.0.retain(keep);
        self.0.shrink_to(4 * self.0.len() + 4);
    }

    /// Forgets everything, and gives the room back.
    pub fn clear(&mut self) {
        self.0 = VecDeque::new();
    }
}
