//! Sierra Radio's Device Control Network: lines of text, `/0001:RY1,1:XX` and CR.
//!
//! Nobody publishes the arithmetic of the check field, so it is carried and not judged.

use super::{Activity, Address, Buffered, Damage, Found, is_stray};

/// The longest line, with its terminator.
pub const MAX_LINE: usize = 512;
pub const MASTER: Address = Address::from_chars(*b"00");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Addressed {
        from: Address,
        to: Address,
    },
    Broadcast,
    /// An answer with no envelope.
    Text,
}

/// A packet or a line of plain text, with the terminator that it came with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub kind: Kind,
    pub bytes: Vec<u8>,
}

impl Line {
    /// Takes `bytes` as they are.
    pub fn parse(bytes: &[u8]) -> Self {
        Self { kind: envelope(bytes).unwrap_or(Kind::Text), bytes: bytes.to_vec() }
    }

    /// Finds the packet in a line that may start with noise or an abandoned packet.
    fn salvage(bytes: &[u8]) -> Self {
        let colons = |from: usize| bytes[from..].iter().filter(|&&byte| byte == b':').count();
        let is_prose = |end: usize| {
            let printable = bytes[..end].iter().copied().filter(u8::is_ascii_graphic);
            printable.clone().next() != Some(b'/') && printable.count() > 1
        };
        let first_slash = bytes.iter().position(|&byte| byte == b'/').unwrap_or(0);
        // A slash in a payload, as in a date or a URL, must not send the rest elsewhere. So
        // only the same sender can start afresh inside a packet.
        let may_follow = |at: usize, sender: Option<Address>| match envelope(&bytes[first_slash..]) {
            Some(Kind::Addressed { from, .. }) => at == first_slash || sender == Some(from),
            _ => true,
        };
        // A device starts afresh at every slash, so the last envelope counts. Two colons tell a
        // stray slash and `/0002:PING:XX` from the broadcast `//PING:XX`.
        let start = (0..bytes.len()).rev().filter(|&at| bytes[at] == b'/').find(|&at| match envelope(&bytes[at..]) {
            _ if is_prose(at) && bytes[..at].ends_with(b" ") => false,
            Some(Kind::Addressed { from, .. }) => {
                may_follow(at, Some(from)) && (colons(at) > 1 || !(bytes[..at].ends_with(b"/") || is_prose(at)))
            }
            Some(_) => may_follow(at, None) && !is_prose(at),
            None => false,
        });
        Self::parse(&bytes[start.unwrap_or(0)..])
    }

    /// The text between the colons, or after `//`.
    pub fn payload(&self) -> &[u8] {
        let start = match self.kind {
            Kind::Addressed { .. } => 6,
            Kind::Broadcast => 2,
            Kind::Text => return self.bytes.trim_ascii_end(),
        };
        let rest = self.bytes.get(start..).unwrap_or_default();
        rest.split(|&byte| byte == b':').next().unwrap_or_default().trim_ascii_end()
    }

    pub fn changes_an_address(&self) -> bool {
        self.kind != Kind::Text && self.payload().get(..7).is_some_and(|word| word.eq_ignore_ascii_case(b"SETADDR"))
    }
}

pub fn is_address_char(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte) && !matches!(byte, b'/' | b':')
}

/// Every envelope in `bytes`, wherever it starts.
pub fn envelopes(bytes: &[u8]) -> impl Iterator<Item = Kind> {
    (0..bytes.len()).filter_map(|at| envelope(&bytes[at..]))
}

/// Whether every slash starts a packet for the master. A device starts afresh at each, and nobody
/// publishes how strictly it reads what follows.
pub fn is_all_for_master(bytes: &[u8]) -> bool {
    let mut slashes = (0..bytes.len()).filter(|&at| bytes[at] == b'/');
    slashes.all(|at| matches!(envelope(&bytes[at..]), Some(Kind::Addressed { to: MASTER, .. })))
}

fn envelope(bytes: &[u8]) -> Option<Kind> {
    match *bytes {
        [b'/', b'/', ..] => Some(Kind::Broadcast),
        [b'/', a, b, c, d, b':', ..] if [a, b, c, d].into_iter().all(is_address_char) => {
            Some(Kind::Addressed { from: Address::from_chars([a, b]), to: Address::from_chars([c, d]) })
        }
        _ => None,
    }
}

/// What the input holds that is not a line yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialLine {
    Nothing,
    /// A line with its CR, to which an LF may still be added.
    LineFeed,
    Packet,
    Text,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Collecting,
    /// The rest of a line that was too long.
    Skipping,
}

#[derive(Debug, Default)]
pub struct Scanner(State);

impl Scanner {
    pub(crate) fn scan(&mut self, input: &[u8], activity: Activity) -> Option<Found<Result<Line, Damage>>> {
        if self.0 == State::Skipping {
            let end = input.iter().position(|byte| b"\r\n/".contains(byte));
            if end.is_some() || activity == Activity::Silent {
                self.0 = State::Collecting;
            }
            // A slash starts the next packet, and so is kept.
            let len = end.map_or(input.len(), |at| at + usize::from(input[at] != b'/'));
            if len > 0 {
                return Found::skip(len);
            }
        }
        let start = input.iter().take_while(|&&byte| is_stray(byte) || byte == b'\n').count();
        let rest = &input[start..];
        let terminator = rest.iter().position(|byte| b"\r\n".contains(byte));
        let len = terminator.map_or(rest.len(), |at| at + 1 + usize::from(rest[at..].starts_with(b"\r\n")));
        let (place, has_ended) = (start..start + len, len < rest.len() || rest[..len].ends_with(b"\n"));
        if len > MAX_LINE {
            self.0 = State::Skipping;
            return Some(Found::Frame(Err(Damage::TooLong), start..start + MAX_LINE));
        }
        if len == 0 || !has_ended && activity == Activity::Ongoing {
            return Found::skip(start);
        }
        let line = Line::salvage(&rest[..len]);
        // A tty gives a zero for a byte with a framing error, and no checksum would catch it here.
        // A packet without its CR was never meant to run, but text without one may be a prompt.
        Some(if line.bytes.contains(&0) || terminator.is_none() && !is_prompt(&line) {
            Found::Frame(Err(Damage::Malformed), place)
        } else {
            let place = place.end - line.bytes.len()..place.end;
            Found::Frame(Ok(line), place)
        })
    }

    pub(crate) fn pending(&self, input: &[u8]) -> PartialLine {
        match input {
            [] if self.0 == State::Skipping => PartialLine::Text,
            [] => PartialLine::Nothing,
            [.., b'\r'] => PartialLine::LineFeed,
            _ if input.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'/') => PartialLine::Packet,
            _ => PartialLine::Text,
        }
    }
}

/// Whether the start of a packet could have been typed.
pub(crate) fn is_only_text(input: &[u8]) -> bool {
    input.iter().skip_while(|&&byte| byte != b'/').all(|byte| byte.is_ascii() && *byte != 0)
}

pub type Framer = Buffered<Scanner>;

impl Framer {
    pub fn next(&mut self, activity: Activity) -> Option<Result<Line, Damage>> {
        self.take(|scanner, input| scanner.scan(input, activity)).map(|(line, _)| line)
    }

    pub fn pending(&self) -> PartialLine {
        self.scanner.pending(&self.input)
    }
}

fn is_prompt(line: &Line) -> bool {
    !line.bytes.contains(&b'/') && line.bytes.iter().all(|byte| (b' '..=b'~').contains(byte))
}

#[deprecated = "renamed"]
pub type Pending = PartialLine;
