//! All that is known of the requests with the same bytes.

use std::ops::Range;
use std::time::Instant;

use farbus::config::Access;

use super::{Attachment, Excuse, Rules};
use crate::sim::Answer;

#[derive(Default)]
pub struct History {
    pub series: Vec<Series>,
    pub answers: Vec<Given>,
    /// When a device last answered in time, so that the node must have heard it.
    pub settled: Option<Instant>,
}

impl History {
    pub fn series_mut(&mut self, number: u64) -> Option<&mut Series> {
        self.series.iter_mut().rfind(|series| series.number == number)
    }

    /// A bus does not show which of two masters a read is for. This gives the only run of the series `number`
    /// to a rival that has had none, and returns whether there is one.
    pub fn give_run_to_rival(&mut self, number: u64) -> bool {
        let Some(own) = self.series.iter().rposition(|it| it.number == number && it.runs.len() == 1) else {
            return false;
        };
        let is_rival = |other: &Series| other.runs.is_empty() && self.series[own].rivals.contains(&other.number);
        let Some(rival) = self.series.iter().position(is_rival) else { return false };
        self.series[rival].runs = std::mem::take(&mut self.series[own].runs);
        true
    }
}

/// One request of a master, with its resends.
pub struct Series {
    /// Of its first send, among the sends of all masters.
    pub number: u64,
    pub last_number: u64,
    /// Where its last send was made.
    pub from: Attachment,
    /// Whose requests it must keep its place among.
    pub master: Attachment,
    /// The node of its first send.
    pub node: u16,
    /// When it was first sent to that node's partner.
    pub moved: Option<Instant>,
    pub access: Access,
    /// From the end of its first send until the node can have found the end of its last.
    pub heard: Range<Instant>,
    /// When its first send began.
    pub began: Instant,
    pub sends: u8,
    pub expires: Instant,
    /// Until when it may live at a node that has missed its first send.
    pub excused_until: Option<Instant>,
    /// The resends that the node may take for new writes since their client had gone on, and when each came.
    pub renewals: Vec<(Instant, Excuse)>,
    /// Why the node may send bytes that no master has sent in one piece.
    pub excuse: Option<Excuse>,
    pub told: Told,
    /// Where and when it has been put on a bus, without the repeats to a silent device.
    pub runs: Vec<(Attachment, Instant)>,
    /// The other masters' series that its last run fits as well, with no excuse.
    pub rivals: Vec<u64>,
}

impl Series {
    /// The node of all its sends, unless its master has changed centres.
    pub fn only_node(&self) -> Option<u16> {
        self.moved.is_none().then_some(self.node)
    }

    pub fn new(number: u64, from: Attachment, rules: &Rules, heard: Range<Instant>, expires: Instant) -> Self {
        Self {
            number,
            last_number: number,
            from,
            master: from.master(),
            node: rules.node,
            moved: None,
            access: rules.access,
            began: heard.start,
            heard,
            sends: 1,
            expires,
            excused_until: None,
            renewals: Vec::new(),
            excuse: None,
            told: Told::Nothing,
            runs: Vec::new(),
            rivals: Vec::new(),
        }
    }
}

/// What a master has been told of its last send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Told {
    Nothing,
    /// Exception 0B.
    MayHaveRun,
    /// Exception 06 or 0A, or the same reasons in a verdict for the operator.
    NotRun,
    Answer,
}

/// A device's answer.
pub struct Given {
    pub at: Instant,
    pub place: Attachment,
    pub answer: Answer,
    /// The request to which it has been passed on. One run of a write is not acknowledged to two requests.
    pub owner: Option<u64>,
}
