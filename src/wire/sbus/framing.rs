//! What the two serial modes have in common, and the switch between them.

use super::{Expected, Telegram, break_mode, data_mode};
use crate::wire::{Activity, Buffered, Damage, Found};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Data,
    Break,
}

impl Framing {
    /// The bytes of a frame. A break is not a byte; the port sends it.
    pub fn emit(self, telegram: &Telegram) -> Vec<u8> {
        match self {
            Self::Data => data_mode::emit(telegram),
            Self::Break => break_mode::emit(telegram),
        }
    }
}

/// Who may send commands on this line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Masters {
    OnlyUs,
    Others,
}

/// A reply that the last command on the line calls for.
#[derive(Clone, Copy, Debug)]
pub struct Due {
    pub expected: Expected,
    pub masters: Masters,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Intact(Telegram),
    /// Damaged, and marked as a reply.
    DamagedReply(Damage),
    /// Damaged, and possibly a command.
    Damaged(Damage),
}

/// A frame and the bytes that it was made of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heard {
    pub frame: Frame,
    pub bytes: Vec<u8>,
}

/// What the input holds that is not a frame yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialFrame {
    Nothing,
    /// A break, or a zero that may be one.
    Break,
    /// Bytes that only silence can end.
    OpenEnded,
    /// The first part of a frame of known length.
    Incomplete,
}

#[derive(Debug)]
pub enum Scanner {
    Data(data_mode::Scanner),
    Break(break_mode::Scanner),
}

impl Scanner {
    pub(crate) fn new(framing: Framing) -> Self {
        match framing {
            Framing::Data => Self::Data(data_mode::Scanner::default()),
            Framing::Break => Self::Break(break_mode::Scanner::default()),
        }
    }

    pub(crate) fn mark_break(&mut self) {
        if let Self::Break(scanner) = self {
            scanner.mark_break();
        }
    }

    pub(crate) fn scan(&mut self, input: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Frame>> {
        match self {
            Self::Data(scanner) => scanner.scan(input, due.map(|due| due.expected), activity),
            Self::Break(scanner) => scanner.scan(input, due, activity),
        }
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialFrame {
        match self {
            Self::Data(scanner) => scanner.pending(),
            Self::Break(scanner) => scanner.pending(input),
        }
    }
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn new(framing: Framing) -> Self {
        Self { scanner: Scanner::new(framing), input: Vec::new() }
    }

    /// The driver reported a break. Drain the framer with [`Activity::Silent`] first.
    pub fn push_break(&mut self) {
        self.scanner.mark_break();
    }

    pub fn next(&mut self, due: Option<Due>, activity: Activity) -> Option<Heard> {
        self.take(|scanner, input| scanner.scan(input, due, activity)).map(|(frame, bytes)| Heard { frame, bytes })
    }

    pub fn pending(&self) -> PartialFrame {
        self.scanner.pending(&self.input)
    }
}
