//! Frames of a protocol that farbus does not know: whatever comes between two silences.

use super::{Activity, Buffered, Found};

/// A longer run of bytes is carried in pieces of this size.
pub const MAX_FRAME: usize = 1024;

#[derive(Debug, Default)]
pub struct Scanner;

impl Scanner {
    pub(crate) fn scan(&self, input: &[u8], activity: Activity) -> Option<Found<Vec<u8>>> {
        let len = input.len().min(MAX_FRAME);
        (len == MAX_FRAME || len > 0 && activity == Activity::Silent)
            .then(|| Found::Frame(input[..len].to_vec(), 0..len))
    }
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn next(&mut self, activity: Activity) -> Option<Vec<u8>> {
        self.take(|scanner, input| scanner.scan(input, activity)).map(|(frame, _)| frame)
    }
}
