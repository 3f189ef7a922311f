//! Break mode (SM0): bare content and a CRC, with a break before each command.
//!
//! Nothing in a frame says whether it is a command or a reply, and many adapters
//! deliver the break as a plain zero or not at all. So this scanner lists the ways
//! in which the bytes could be read, and takes the most probable that checks.

use super::{
    CRC_LEN, Command, Due, Evidence, Expected, Frame, MAX_DATA, Masters, PartialFrame, Reply, Shape, Station, Telegram,
    checked, table, with_crc,
};
use crate::wire::{Activity, Damage, Found, only_strays};

const ACK: u8 = 0x06;
const NAK: u8 = 0x15;
/// A busy bus may never fall silent. With this much in hand, the oldest frame is complete.
const LOOKAHEAD: usize = MAX_DATA + 300;
/// On a serial line, with its break and strays.
const LONGEST_COMMAND: usize = 268;
/// How many leading bytes to pass over, most probable first: a break read as zero, nothing,
/// then a stray byte as well.
const SKIPS: [usize; 3] = [1, 0, 2];
const SKIPS_AFTER_MARK: [usize; 2] = [0, 1];
/// A register's value and its CRC.
const ONE_WORD_REPLY: usize = 6;

pub fn emit(telegram: &Telegram) -> Vec<u8> {
    match telegram {
        Telegram::Command(command) => with_crc(command.content()),
        Telegram::Reply(Reply::Data(data)) => with_crc(data.clone()),
        Telegram::Reply(Reply::Ack) => vec![ACK],
        Telegram::Reply(Reply::Nak(_)) => vec![NAK],
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Start {
    #[default]
    Unmarked,
    /// The driver reported a break just before the first byte.
    Marked,
    /// The input begins with the reply that showed the last frame to be a command.
    Reply,
}

#[derive(Debug, Default)]
pub struct Scanner {
    start: Start,
    /// So many bytes are known to end with a frame.
    settled: usize,
}

/// One way to read the start of the input.
struct Reading<'a> {
    telegram: Telegram,
    skipped: usize,
    rest: &'a [u8],
}

impl Scanner {
    pub(crate) fn mark_break(&mut self) {
        self.start = Start::Marked;
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialFrame {
        match (input, self.start) {
            ([], Start::Unmarked) => PartialFrame::Nothing,
            ([] | [0], _) => PartialFrame::Break,
            _ => PartialFrame::OpenEnded,
        }
    }

    pub(crate) fn scan(&mut self, bytes: &[u8], due: Option<Due>, activity: Activity) -> Option<Found<Frame>> {
        let due_len = due.map_or(0, |due| longest_reply(due.expected));
        if bytes.len() > due_len.max(LONGEST_COMMAND) && ends_in_exchange(bytes) {
            self.settled = bytes.len();
        }
        let ended = activity == Activity::Silent || self.settled > 0 || bytes.len() > LOOKAHEAD;
        let reading = if ended { self.most_probable(bytes, due) } else { self.certain(bytes, due) };
        let exchange = || answered_command(bytes).filter(|_| bytes.len() > due_len && !ended);
        let (reading, next) = match reading {
            Some(reading) => (Some(reading), Start::Unmarked),
            None => exchange().map_or((None, Start::Unmarked), |command| (Some(command), Start::Reply)),
        };
        let (frame, used) = match reading {
            Some(Reading { telegram, rest, .. }) => (Some(Frame::Intact(telegram)), bytes.len() - rest.len()),
            None if ended => (damage(bytes).map(Frame::Damaged), bytes.len()),
            None => return None,
        };
        (self.start, self.settled) = (next, self.settled.saturating_sub(used));
        frame.map_or(Found::skip(used), |frame| Some(Found::Frame(frame, 0..used)))
    }

    /// A frame that no further byte could turn into something else.
    fn certain<'a>(&self, bytes: &'a [u8], due: Option<Due>) -> Option<Reading<'a>> {
        match (due, self.start) {
            (_, Start::Marked) => verified_command(bytes, 0),
            (Some(due), Start::Reply) => replies(bytes, 0, due.expected).find(|reading| reading.rest.is_empty()),
            (None, _) => verified_command(bytes, 0).filter(|_| bytes.first() != Some(&0)),
            (Some(Due { expected, masters: Masters::OnlyUs }), _) if expected.evidence == Evidence::Verified => {
                // Data may start with 15 too, so a NAK to a read shows only by the silence after it.
                let may_be_data =
                    |reading: &Reading| expected.shape != Shape::Ack && reading.telegram == Telegram::Reply(Reply::NAK);
                replies(bytes, 0, expected).find(|reading| reading.rest.is_empty() && !may_be_data(reading))
            }
            (Some(_), _) => None,
        }
    }

    fn most_probable<'a>(&self, bytes: &'a [u8], due: Option<Due>) -> Option<Reading<'a>> {
        let skips: &[usize] = if self.start == Start::Marked { &SKIPS_AFTER_MARK } else { &SKIPS };
        let commands = || {
            let readings = skips.iter().filter_map(move |&skip| tabled_command(bytes, skip));
            // A line that is held low reads as zeros without end.
            let readings = readings.filter(|reading| reading.rest.len() <= CRC_LEN || !only_strays(bytes));
            readings.filter(|reading| self.start == Start::Marked || !swallows_a_command(bytes, reading))
        };
        let answers =
            || due.into_iter().flat_map(move |due| (0..=2).flat_map(move |skip| replies(bytes, skip, due.expected)));
        // A reply that begins with a zero checks without it too, if the next frame lends it one at the end.
        let least_skipped = || answers().filter(|reading| answers().all(|other| other.skipped >= reading.skipped));
        let exact = |reading: &Reading| reading.rest.is_empty();
        let padded = |reading: &Reading| only_strays(reading.rest);
        let before_command = |reading: &Reading| SKIPS.iter().any(|&skip| tabled_command(reading.rest, skip).is_some());
        // The late answer to a first try, and then that to the repeat.
        let is_doubled = |reading: &Reading| {
            matches!(reading.telegram, Telegram::Reply(Reply::Data(_)))
                && due.is_some_and(|due| replies(reading.rest, 0, due.expected).any(|next| exact(&next)))
        };
        let open_ended =
            |masters| due.filter(|due| due.masters == masters).and_then(|due| open_ended_reply(bytes, due.expected));

        None.or_else(|| commands().find(exact).filter(|_| self.start == Start::Marked))
            .or_else(|| answers().find(|reading| reading.skipped == 0 && (exact(reading) || before_command(reading))))
            .or_else(|| answers().find(|reading| reading.skipped == 0 && is_doubled(reading)))
            .or_else(|| commands().find(|reading| exact(reading) && !resembles_padded_reply(reading)))
            .or_else(|| answers().find(padded))
            .or_else(|| open_ended(Masters::OnlyUs))
            .or_else(|| commands().find(exact))
            .or_else(|| commands().find(padded))
            .or_else(|| least_skipped().find(before_command))
            .or_else(|| commands().next())
            .or_else(|| open_ended(Masters::Others))
            .or_else(|| skips.iter().find_map(|&skip| open_ended_command(bytes, skip)))
    }
}

/// `None` for noise: no command is shorter than four bytes, and a lone ACK is not damage.
fn damage(bytes: &[u8]) -> Option<Damage> {
    match bytes.len() {
        _ if only_strays(bytes) => None,
        0..=1 => None,
        2..=3 => Some(Damage::Malformed),
        4..=LOOKAHEAD => Some(Damage::BadCrc),
        _ => Some(Damage::TooLong),
    }
}

/// A small value with a stray zero at either end is also a valid read from station 0.
fn resembles_padded_reply(reading: &Reading) -> bool {
    reading.skipped > 1
        || matches!(&reading.telegram, Telegram::Command(command) if command.station() == Station(0) && command.is_read())
}

/// Two frames that check also check as one. So a break read as zero, a command for station 10 and
/// a quick reply can together pass for command `0A` to station 0. A reply is longer than a CRC: one
/// or two bytes more are only zeros at the end of station 0's own CRC.
fn swallows_a_command(bytes: &[u8], reading: &Reading) -> bool {
    reading.skipped == 0
        && tabled_command(bytes, 1).is_some_and(|inner| inner.rest.len() > reading.rest.len() + CRC_LEN)
}

fn after_strays(bytes: &[u8], skip: usize) -> Option<&[u8]> {
    let (strays, rest) = bytes.split_at_checked(skip)?;
    only_strays(strays).then_some(rest)
}

fn tabled_command(bytes: &[u8], skipped: usize) -> Option<Reading<'_>> {
    let start = after_strays(bytes, skipped)?;
    let (frame, rest) = start.split_at_checked(1 + table::body_len(start.get(1..)?)? + CRC_LEN)?;
    // A very late reply with the value 0x0239 must not become "station 2: stop".
    if skipped == 2 && skipped + frame.len() == ONE_WORD_REPLY {
        return None;
    }
    Some(Reading { telegram: Telegram::Command(Command::parse(checked(frame)?)?), skipped, rest })
}

fn verified_command(bytes: &[u8], skipped: usize) -> Option<Reading<'_>> {
    let code = *bytes.get(skipped + 1)?;
    tabled_command(bytes, skipped).filter(|_| table::evidence(code) == Evidence::Verified)
}

/// A command behind its break, and then exactly its reply. Both checks together leave no doubt, so a
/// bus whose master never pauses is still read as it goes.
fn answered_command(bytes: &[u8]) -> Option<Reading<'_>> {
    let reading = verified_command(bytes, 1)?;
    let Telegram::Command(command) = &reading.telegram else { return None };
    let is_whole = |reply: Reading| reply.rest.is_empty() && reply.telegram != Telegram::Reply(Reply::NAK);
    let is_answered = replies(reading.rest, 0, command.expected()?).any(is_whole);
    (is_answered && !only_strays(&bytes[..bytes.len() - reading.rest.len()])).then_some(reading)
}

fn ends_in_exchange(bytes: &[u8]) -> bool {
    (0..bytes.len()).any(|start| answered_command(&bytes[start..]).is_some())
}

/// With its CRC, and the strays that may come with it.
fn longest_reply(expected: Expected) -> usize {
    let data = match (expected.shape, expected.evidence) {
        (Shape::Bytes(len), Evidence::Verified) => len,
        (Shape::Ack, Evidence::Verified) => 0,
        _ => MAX_DATA,
    };
    data + CRC_LEN + 4
}

fn open_ended_command(bytes: &[u8], skipped: usize) -> Option<Reading<'_>> {
    let command = Command::parse(checked_up_to_strays(after_strays(bytes, skipped)?)?)?;
    let is_plausible = table::evidence(command.code()) == Evidence::Unverified && !only_strays(bytes);
    (is_plausible && !ends_in_a_command(&bytes[skipped..])).then_some(Reading {
        telegram: Telegram::Command(command),
        skipped,
        rest: &[],
    })
}

/// A reply that was not expected and the command after it check as one frame.
fn ends_in_a_command(bytes: &[u8]) -> bool {
    let is_last = |start| verified_command(&bytes[start..], 0).is_some_and(|command| only_strays(command.rest));
    (CRC_LEN + 1..bytes.len()).any(|start| is_last(start) && !only_strays(&bytes[start..]))
}

/// The replies of the table's length that the bytes could start with.
fn replies(bytes: &[u8], skipped: usize, expected: Expected) -> impl Iterator<Item = Reading<'_>> {
    let start = after_strays(bytes, skipped).unwrap_or_default();
    let data = expected
        .data_len(start)
        .and_then(|len| start.split_at_checked(len + CRC_LEN))
        .and_then(|(frame, rest)| Some((Reply::Data(checked(frame)?.to_vec()), rest)));
    let lone = match start {
        [ACK, rest @ ..] if expected.admits(&Reply::Ack) => Some((Reply::Ack, rest)),
        // With many zeros behind it, this is data that was cut short.
        [NAK, rest @ ..] if rest.len() <= 2 || !only_strays(rest) => Some((Reply::NAK, rest)),
        _ => None,
    };
    data.into_iter().chain(lone).map(move |(reply, rest)| Reading { telegram: Telegram::Reply(reply), skipped, rest })
}

fn open_ended_reply(bytes: &[u8], expected: Expected) -> Option<Reading<'_>> {
    let data = checked_up_to_strays(bytes).filter(|data| (1..=MAX_DATA).contains(&data.len()))?;
    (expected.evidence == Evidence::Unverified).then(|| Reading {
        telegram: Telegram::Reply(Reply::Data(data.to_vec())),
        skipped: 0,
        rest: &[],
    })
}

/// A trailing zero may be the CRC's, so the longest reading that checks wins.
fn checked_up_to_strays(bytes: &[u8]) -> Option<&[u8]> {
    (0..=2).find_map(|strays| {
        let (frame, rest) = bytes.split_at_checked(bytes.len().checked_sub(strays)?)?;
        checked(frame).filter(|_| only_strays(rest))
    })
}

#[deprecated = "renamed"]
pub type Framer = Scanner;
