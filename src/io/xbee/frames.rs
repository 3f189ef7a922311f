//! Commands in API frames, for firmware that has no command mode.

use std::io;

use super::line::Line;
use super::text::AtReply;
use crate::wire::xbee::{AtName, CommandStatus, Frame, FrameId, Framer, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Escaping {
    Off,
    On,
}

pub struct Frames {
    escaping: Escaping,
    last_id: FrameId,
}

impl Frames {
    /// `None` if no radio in API mode answers.
    pub fn detect(line: &mut Line) -> io::Result<Option<Self>> {
        // Neither this question nor its answer has a byte to escape.
        let mut frames = Self { escaping: Escaping::On, last_id: FrameId::NONE };
        Ok(match frames.ask(line, AtName::AP, None)? {
            Some(AtReply::Value(1)) => Some(Self { escaping: Escaping::Off, ..frames }),
            Some(AtReply::Value(2)) => Some(frames),
            _ => None,
        })
    }

    pub fn ask(&mut self, line: &mut Line, name: AtName, value: Option<u128>) -> io::Result<Option<AtReply>> {
        self.last_id = self.last_id.next();
        let command = Frame::Command { id: self.last_id, name, value: value.map(Value::from).unwrap_or_default() };
        line.send(&if self.escaping == Escaping::On { command.emit() } else { command.emit_unescaped() })?;
        line.listen(|heard| {
            self.frames_in(heard).into_iter().find_map(|frame| match frame {
                Frame::Response { id, name: answered, status, value } if (id, answered) == (self.last_id, name) => {
                    let answer = value.number().map_or(AtReply::Ok, AtReply::of_number);
                    Some(if status == CommandStatus::Ok { answer } else { AtReply::Error })
                }
                _ => None,
            })
        })
    }

    fn frames_in(&self, heard: &[u8]) -> Vec<Frame> {
        match self.escaping {
            Escaping::On => Framer::default().push(heard).into_iter().flatten().collect(),
            Escaping::Off => (0..heard.len()).filter_map(|at| Frame::parse_unescaped(&heard[at..])?.ok()).collect(),
        }
    }
}
