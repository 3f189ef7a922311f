//! A DNP3 outstation with one analog input and one relay.

use super::slave::Firmware;
use crate::wire::dnp3::application::{ALONE, NO_SUCH_FUNCTION, SEQUENCE};
use crate::wire::dnp3::{self, Frame, Framer, Segment, application, control};
use crate::wire::{Activity, Address, PartialFrame};

/// Group 30, variation 1, points 0 to 0, and the flag for "online".
const ANALOG_INPUT: [u8; 6] = [30, 1, 0x00, 0, 0, 0x01];

/// Answers every read with its analog input, which is `address * 1000`, and obeys every direct
/// operate. It answers whichever master asks, and sends nothing unsolicited.
#[derive(Debug)]
pub struct Outstation {
    address: Address,
    framer: Framer,
    writes: u64,
}

impl Outstation {
    pub fn new(address: Address) -> Self {
        Self { address, framer: Framer::default(), writes: 0 }
    }

    /// Carries out what `frame` says, and gives the frames that answer it.
    pub fn execute(&mut self, frame: &Frame) -> Vec<Frame> {
        let is_broadcast = frame.destination >= dnp3::FIRST_BROADCAST;
        if !frame.is_from_master() || frame.destination != self.address && !is_broadcast {
            return Vec::new();
        }
        let link = match frame.function() {
            control::RESET | control::TEST | control::CONFIRMED_DATA => Some((control::ACK, Vec::new())),
            control::ASK_STATUS => Some((control::STATUS, Vec::new())),
            _ => None,
        };
        let response = self.respond(frame).map(|data| (control::DATA, data));
        let answers = link.into_iter().chain(response).filter(|_| !is_broadcast);
        answers.filter_map(|(control, data)| Frame::new(control, frame.source, self.address, &data)).collect()
    }

    fn respond(&mut self, frame: &Frame) -> Option<Vec<u8>> {
        let Segment::First(Some(function)) = frame.segment() else { return None };
        let (&[transport, request, _], objects) = frame.data().split_first_chunk()?;
        let (indications, objects) = match function {
            application::CONFIRM => return None,
            application::READ => {
                ([0; 2], [&ANALOG_INPUT[..], &(u32::from(self.address.0) * 1000).to_le_bytes()].concat())
            }
            application::DIRECT_OPERATE => {
                self.writes += 1;
                ([0; 2], objects.to_vec())
            }
            _ => (NO_SUCH_FUNCTION, Vec::new()),
        };
        let header = [ALONE | transport, ALONE | request & SEQUENCE, application::RESPONSE];
        Some([&header[..], &indications, &objects].concat())
    }
}

impl Firmware for Outstation {
    fn push(&mut self, bytes: &[u8]) {
        self.framer.push(bytes);
    }

    fn step(&mut self, activity: Activity) -> Option<Vec<Vec<u8>>> {
        let frame = self.framer.next(activity)?.frame;
        Some(frame.iter().flat_map(|frame| self.execute(frame)).map(|answer| answer.emit()).collect())
    }

    fn pending(&self) -> PartialFrame {
        self.framer.pending()
    }

    fn writes(&self) -> u64 {
        self.writes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_its_own_address_and_obeys_a_broadcast_in_silence() {
        let mut outstation = Outstation::new(Address(2));
        let mut ask = |content: &str| {
            let frame = Frame::from_content(&hex::decode(content.replace(' ', "")).unwrap()).unwrap();
            outstation.execute(&frame).iter().map(|frame| hex::encode_upper(frame.content())).collect::<Vec<_>>()
        };
        assert_eq!(ask("C9 0200 0100"), ["0B01000200"]);
        assert_eq!(ask("F3 0200 0100 C4 C7 01 3C0106"), ["0001000200", "4401000200C4C78100001E0100000001D0070000"]);
        assert_eq!(ask("C4 0200 0100 C0 C0 0D"), ["4401000200C0C0810001"]);
        assert!(ask("C9 0300 0100").is_empty() && ask("C4 FFFF 0100 C0 C0 05").is_empty());
        assert_eq!(outstation.writes(), 1);
    }
}
