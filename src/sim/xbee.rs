//! An XBee's commands, as Digi's manuals describe them. [`super::air`] and [`super::api_air`] are its radio side.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use crate::io::xbee::{SPEEDS, Setting};
use crate::wire::Damage;
use crate::wire::xbee::{AtName, CommandStatus, Frame, FrameId, Framer, RadioAddress, Value};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_COMMAND: usize = 40;

pub type Settings = BTreeMap<Setting, u64>;

#[derive(Debug)]
enum Mode {
    /// `pluses` have come since a guard time of silence.
    Transparent {
        pluses: usize,
    },
    Command {
        line: Vec<u8>,
        changed: Settings,
    },
}

/// Whether `+++` works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandMode {
    Always,
    OnlyWhenTransparent,
}

#[derive(Debug)]
pub struct Xbee {
    pub active: Settings,
    /// What a power cycle would bring back.
    pub saved: Settings,
    /// A setting that answers OK to a change and keeps its value.
    pub stuck: Option<Setting>,
    /// Packets from the air. One is delivered ahead of each answer, and they take turns.
    pub chatter: VecDeque<Vec<u8>>,
    pub command_mode: CommandMode,
    /// A CM that is too wide for `active`. A change to it counts at once.
    pub wide_mask: Option<u128>,
    /// DB.
    pub last_strength: u8,
    guard: Duration,
    mode: Mode,
    /// Input in API mode that is no frame yet.
    unframed: Vec<u8>,
    last_heard: Option<Instant>,
}

impl Xbee {
    /// A DigiMesh 2.4 module with `changes` to its factory settings.
    pub fn digimesh(guard: Duration, changes: &[(Setting, u64)]) -> Self {
        use Setting::*;
        let mut settings = Settings::from([(Id, 0x7FFF), (Ch, 0xC), (Dh, 0), (Dl, 0xFFFF), (Bd, 3), (Ao, 0), (Ap, 0)]);
        settings.extend([(Sh, 0x0013_A200), (Sl, 0x40A1_B2C3), (Vr, 0x8073), (Np, 73)]);
        settings.extend([(Ro, 3), (Mt, 3), (Nn, 3), (Nh, 7)]);
        settings.extend(changes.iter().copied());
        Self {
            active: settings.clone(),
            saved: settings,
            stuck: None,
            chatter: VecDeque::new(),
            command_mode: CommandMode::Always,
            wide_mask: None,
            last_strength: 0,
            guard,
            unframed: Vec::new(),
            mode: Mode::Transparent { pluses: 0 },
            last_heard: None,
        }
    }

    /// A 900HP, which hops and so has no channel.
    pub fn hopping(guard: Duration) -> Self {
        let mut radio =
            Self::digimesh(guard, &[(Setting::Hp, 0), (Setting::Cm, 0xFFFF_FFFF_FFF7_FFFF), (Setting::Np, 256)]);
        radio.active.remove(&Setting::Ch);
        radio.saved.remove(&Setting::Ch);
        radio
    }

    /// An SX, which has 101 channels and states its hop times.
    pub fn sx(guard: Duration) -> Self {
        let mut radio = Self::hopping(guard);
        radio.saved.remove(&Setting::Cm);
        radio.saved.extend([(Setting::UnicastHop, 0xCF), (Setting::BroadcastHop, 0x1BE)]);
        radio.reset();
        Self { wide_mask: Some((1 << 100) / 3), ..radio }
    }

    pub fn address(&self) -> RadioAddress {
        RadioAddress(self.active[&Setting::Sh] << 32 | self.active[&Setting::Sl])
    }

    pub fn understands(&self, baud: u32) -> bool {
        SPEEDS.get(self.active[&Setting::Bd] as usize) == Some(&baud)
    }

    pub fn reset(&mut self) {
        (self.active, self.mode, self.last_strength) = (self.saved.clone(), Mode::Transparent { pluses: 0 }, 0);
    }

    /// Carries out a command frame.
    pub fn respond(&mut self, frame: &Frame) -> Option<Frame> {
        let &Frame::Command { id, name, ref value } = frame else { return None };
        let (status, value) = match self.command(name, value.number()) {
            Ok(found) => (CommandStatus::Ok, found.map(Value::from).unwrap_or_default()),
            Err(status) => (status, Value::default()),
        };
        (id != FrameId::NONE).then_some(Frame::Response { id, name, status, value })
    }

    pub fn in_command_mode(&self) -> bool {
        matches!(self.mode, Mode::Command { .. })
    }

    /// Takes what the host has sent at `baud`, which may be nothing, and returns the radio's output.
    pub fn step(&mut self, now: Instant, baud: u32, bytes: &[u8]) -> Vec<u8> {
        let silence = self.last_heard.map_or(Duration::MAX, |at| now - at);
        let mut output = Vec::new();
        match self.mode {
            Mode::Transparent { pluses: 3 } if silence >= self.guard => {
                self.mode = Mode::Command { line: Vec::new(), changed: self.active.clone() };
                output = self.say("OK");
            }
            Mode::Command { .. } if silence >= COMMAND_TIMEOUT => self.leave(),
            _ => {}
        }
        for (index, &byte) in bytes.iter().enumerate() {
            self.last_heard = Some(now);
            let understood = self.understands(baud);
            if self.active[&Setting::Ap] != 0 && !self.in_command_mode() {
                output.extend(understood.then(|| self.take_framed(byte)).flatten().unwrap_or_default());
                if self.command_mode == CommandMode::OnlyWhenTransparent {
                    continue;
                }
            }
            match &mut self.mode {
                Mode::Transparent { pluses } if understood && byte == b'+' && index == 0 && silence >= self.guard => {
                    *pluses = 1;
                }
                Mode::Transparent { pluses: pluses @ 1..=2 } if understood && byte == b'+' => *pluses += 1,
                Mode::Transparent { pluses } => *pluses = 0,
                Mode::Command { line, .. } if understood && byte == b'\r' => {
                    let line = mem::take(line);
                    let answer = self.run(&line);
                    output.extend(self.say(answer.as_deref().unwrap_or("ERROR")));
                }
                Mode::Command { line, .. } if understood && line.len() < MAX_COMMAND => line.push(byte),
                Mode::Command { .. } => {}
            }
        }
        output
    }

    /// The output that this byte brings, if it ends a command frame.
    fn take_framed(&mut self, byte: u8) -> Option<Vec<u8>> {
        self.unframed.push(byte);
        let is_escaped = self.active[&Setting::Ap] == 2;
        let found = if is_escaped {
            Framer::default().push(&self.unframed).pop()
        } else {
            Frame::parse_unescaped(&self.unframed).or((self.unframed[0] != 0x7E).then_some(Err(Damage::Malformed)))
        };
        let frame = found?;
        self.unframed.clear();
        let response = self.respond(&frame.ok()?)?;
        Some([self.next_data(), if is_escaped { response.emit() } else { response.emit_unescaped() }].concat())
    }

    /// `None` is ERROR.
    fn run(&mut self, line: &[u8]) -> Option<String> {
        let (&name, digits) = line.strip_prefix(b"AT")?.split_first_chunk()?;
        let value = match str::from_utf8(digits).ok()? {
            "" => None,
            digits => Some(u128::from_str_radix(digits, 16).ok()?),
        };
        Some(self.command(AtName(name), value).ok()?.map_or("OK".into(), |found| format!("{found:X}")))
    }

    /// Returns the value that was read, if any.
    fn command(&mut self, name: AtName, value: Option<u128>) -> Result<Option<u128>, CommandStatus> {
        let settings = match &mut self.mode {
            Mode::Command { changed, .. } => changed,
            Mode::Transparent { .. } => &mut self.active,
        };
        match (&name.0, value, &mut self.wide_mask) {
            (b"CN", None, _) => self.leave(),
            (b"WR", None, _) => self.saved = settings.clone(),
            (b"DB", None, _) => return Ok(Some(self.last_strength.into())),
            (b"CM", None, Some(mask)) => return Ok(Some(*mask)),
            (b"CM", Some(value), Some(mask)) => *mask = value,
            _ => {
                let setting = name.to_string().parse().map_err(|_| CommandStatus::UnknownCommand)?;
                let slot = settings.get_mut(&setting).ok_or(CommandStatus::UnknownCommand)?;
                let Some(value) = value else { return Ok(Some((*slot).into())) };
                let value = value.try_into().ok().filter(|&value| takes(setting, value));
                let value = value.ok_or(CommandStatus::BadValue)?;
                if self.stuck != Some(setting) {
                    *slot = value;
                }
            }
        }
        Ok(None)
    }

    fn leave(&mut self) {
        if let Mode::Command { changed, .. } = mem::replace(&mut self.mode, Mode::Transparent { pluses: 0 }) {
            self.active = changed;
        }
    }

    fn say(&mut self, answer: &str) -> Vec<u8> {
        [&self.next_data(), answer.as_bytes(), b"\r"].concat()
    }

    fn next_data(&mut self) -> Vec<u8> {
        let data = self.chatter.pop_front();
        self.chatter.extend(data.clone());
        data.unwrap_or_default()
    }
}

fn takes(setting: Setting, value: u64) -> bool {
    match setting {
        Setting::Id => value <= 0x7FFF,
        Setting::Ch => (0xB..=0x1A).contains(&value),
        Setting::Dh | Setting::Dl => value <= 0xFFFF_FFFF,
        Setting::Bd => value < SPEEDS.len() as u64,
        Setting::Hp => value <= 9,
        Setting::Cm => value != 0,
        Setting::Ao | Setting::Ap => value <= 2,
        _ => false,
    }
}
