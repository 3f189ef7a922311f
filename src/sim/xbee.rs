//! An XBee's command mode, as Digi's manuals describe it. [`super::air`] is its radio side.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use crate::io::xbee::{SPEEDS, Setting};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_COMMAND: usize = 32;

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

#[derive(Debug)]
pub struct Xbee {
    pub active: Settings,
    /// What a power cycle would bring back.
    pub saved: Settings,
    /// A setting that answers OK to a change and keeps its value.
    pub stuck: Option<Setting>,
    /// Packets from the air. One is delivered ahead of each answer, and they take turns.
    pub chatter: VecDeque<Vec<u8>>,
    guard: Duration,
    mode: Mode,
    last_heard: Option<Instant>,
}

impl Xbee {
    /// A DigiMesh 2.4 module with `changes` to its factory settings.
    pub fn digimesh(guard: Duration, changes: &[(Setting, u64)]) -> Self {
        use Setting::*;
        let mut settings = Settings::from([(Id, 0x7FFF), (Ch, 0xC), (Dh, 0), (Dl, 0xFFFF), (Bd, 3), (Ap, 0)]);
        settings.extend([(Sh, 0x0013_A200), (Sl, 0x40A1_B2C3), (Vr, 0x8073), (Np, 73)]);
        settings.extend([(Ro, 3), (Mt, 3), (Nn, 3), (Nh, 7)]);
        settings.extend(changes.iter().copied());
        Self {
            active: settings.clone(),
            saved: settings,
            stuck: None,
            chatter: VecDeque::new(),
            guard,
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
            let understood = SPEEDS.get(self.active[&Setting::Bd] as usize) == Some(&baud);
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

    /// `None` is ERROR.
    fn run(&mut self, line: &[u8]) -> Option<String> {
        let Mode::Command { changed, .. } = &mut self.mode else { return None };
        match str::from_utf8(line).ok()?.strip_prefix("AT")?.split_at_checked(2)? {
            ("CN", "") => self.leave(),
            ("WR", "") => self.saved = changed.clone(),
            (name, "") => return changed.get(&name.parse().ok()?).map(|value| format!("{value:X}")),
            (name, digits) => {
                let setting = name.parse().ok()?;
                let value = u64::from_str_radix(digits, 16).ok().filter(|&value| takes(setting, value))?;
                let slot = changed.get_mut(&setting)?;
                if self.stuck != Some(setting) {
                    *slot = value;
                }
            }
        }
        Some("OK".into())
    }

    fn leave(&mut self) {
        if let Mode::Command { changed, .. } = mem::replace(&mut self.mode, Mode::Transparent { pluses: 0 }) {
            self.active = changed;
        }
    }

    fn say(&mut self, answer: &str) -> Vec<u8> {
        let data = self.chatter.pop_front();
        self.chatter.extend(data.clone());
        [&data.unwrap_or_default(), answer.as_bytes(), b"\r"].concat()
    }
}

fn takes(setting: Setting, value: u64) -> bool {
    match setting {
        Setting::Id => value <= 0x7FFF,
        Setting::Ch => (0xB..=0x1A).contains(&value),
        Setting::Dh | Setting::Dl => value <= 0xFFFF_FFFF,
        Setting::Bd => value < SPEEDS.len() as u64,
        Setting::Ap => value <= 2,
        _ => false,
    }
}
