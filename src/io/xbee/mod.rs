//! Reads and changes an XBee's settings, for `farbus xbee`.

mod firmware;
mod frames;
mod line;
mod setting;
mod text;

use std::path::Path;
use std::time::Duration;
use std::{io, thread};

#[doc(hidden)]
pub use AtReply as Answer;
pub(crate) use firmware::Firmware;
pub use setting::{SPEEDS, Setting};
pub use text::{AtReply, answers};

use self::frames::Frames;
use self::line::Line;
use super::tty::OpenError;
use crate::wire::xbee::AtName;

const TRIES: usize = 6;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("the device failed: {0}")]
    Io(#[from] io::Error),
    #[error("no radio answers `+++` or an API frame; check its power and wiring, and that it is not asleep")]
    NoRadio,
    #[error("the radio answers ERROR to AT{0}")]
    Refused(String),
    #[error("the radio gives no clear answer to AT{0}; try again while the other radios are quiet")]
    Unclear(String),
}

enum Dialect {
    Text,
    Frames(Frames),
}

/// A radio that takes commands.
pub struct Radio {
    line: Line,
    dialect: Dialect,
    /// The silence that the radio wants around `+++`, with a margin.
    guard: Duration,
}

impl Radio {
    /// Tries each of `speeds`, and tells `trying` first.
    pub fn find(device: &Path, speeds: &[u32], guard: Duration, trying: impl FnMut(u32)) -> Result<Self, Error> {
        let line = Line::open(device, *speeds.first().ok_or(Error::NoRadio)?)?;
        let mut radio = Self { line, dialect: Dialect::Text, guard: guard + guard / 10 };
        radio.search(speeds, trying).map(|()| radio)
    }

    pub fn baud(&self) -> u32 {
        self.line.baud()
    }

    /// `None` if this model lacks the setting. An answer has to come twice, since data can look like one.
    pub fn get(&mut self, setting: Setting) -> Result<Option<u128>, Error> {
        let fits = |answer| match answer {
            AtReply::Ok => false,
            AtReply::Mask(_) => setting == Setting::Cm,
            AtReply::Error | AtReply::Value(_) => true,
        };
        let mut previous = None;
        for _ in 0..TRIES {
            let answer = self.ask(setting.name(), None, fits)?;
            match answer.filter(|_| answer == previous) {
                Some(AtReply::Value(value)) => return Ok(Some(value.into())),
                Some(AtReply::Mask(mask)) => return Ok(Some(mask)),
                Some(AtReply::Ok | AtReply::Error) => return Ok(None),
                None => previous = answer.or(previous),
            }
        }
        Err(Error::Unclear(setting.to_string()))
    }

    /// Takes effect with [`Self::apply`] or [`Self::leave`] at the latest.
    pub fn set(&mut self, setting: Setting, value: u128) -> Result<(), Error> {
        self.order(setting.name(), Some(value))?;
        let speed = usize::try_from(value).ok().and_then(|code| SPEEDS.get(code));
        if let (Dialect::Frames(_), Setting::Bd, Some(&baud)) = (&self.dialect, setting, speed) {
            self.line.set_baud(baud)?;
        }
        Ok(())
    }

    /// Puts the changes into effect, and finds the radio again at `baud`.
    pub fn apply(&mut self, baud: u32) -> Result<(), Error> {
        self.leave()?;
        self.search(&[baud], |_| ())
    }

    /// Makes the settings outlast a loss of power.
    pub fn save(&mut self) -> Result<(), Error> {
        self.order(AtName::WR, None)
    }

    /// Not repeated: once the radio has left command mode, a repeat would go on the air.
    pub fn leave(&mut self) -> Result<(), Error> {
        if let Dialect::Text = self.dialect {
            text::ask(&mut self.line, "CN", |answer| answer == AtReply::Ok)?;
        }
        Ok(())
    }

    /// Frames come last: most firmware has command mode in API mode too, and a transparent radio sends them as data.
    fn search(&mut self, speeds: &[u32], mut trying: impl FnMut(u32)) -> Result<(), Error> {
        // Later tries have the wait for the previous one as their silence.
        thread::sleep(self.guard);
        for &baud in speeds {
            trying(baud);
            self.line.set_baud(baud)?;
            if text::enter(&mut self.line, self.guard)? {
                self.dialect = Dialect::Text;
                return Ok(());
            }
        }
        for &baud in speeds {
            self.line.set_baud(baud)?;
            if let Some(frames) = Frames::detect(&mut self.line)? {
                self.dialect = Dialect::Frames(frames);
                return Ok(());
            }
        }
        Err(Error::NoRadio)
    }

    fn order(&mut self, name: AtName, value: Option<u128>) -> Result<(), Error> {
        for _ in 0..TRIES {
            match self.ask(name, value, |answer| matches!(answer, AtReply::Ok | AtReply::Error))? {
                Some(AtReply::Ok) => return Ok(()),
                Some(_) => return Err(Error::Refused(spelled(name, value))),
                None => {}
            }
        }
        Err(Error::Unclear(spelled(name, value)))
    }

    fn ask(
        &mut self,
        name: AtName,
        value: Option<u128>,
        fits: impl Fn(AtReply) -> bool,
    ) -> io::Result<Option<AtReply>> {
        match &mut self.dialect {
            Dialect::Text => text::ask(&mut self.line, &spelled(name, value), fits),
            Dialect::Frames(frames) => Ok(frames.ask(&mut self.line, name, value)?.filter(|&answer| fits(answer))),
        }
    }
}

/// As it follows `AT`.
fn spelled(name: AtName, value: Option<u128>) -> String {
    value.map_or_else(|| name.to_string(), |value| format!("{name}{value:X}"))
}
