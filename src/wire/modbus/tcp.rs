//! Modbus TCP: the MBAP header, then the unit and the PDU with no CRC.

use super::function::{self, Length};
use super::{EXCEPTION, MAX_MESSAGE};
use crate::wire::Damage;

pub const DEFAULT_PORT: u16 = 502;
/// The transaction, the protocol and the length.
const HEADER_LEN: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub transaction: u16,
    /// The unit and the PDU.
    pub message: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Damage> {
        match *bytes {
            [high, low, 0, 0, _, _, ref message @ ..] if first_len(bytes)? == Some(bytes.len()) => {
                Ok(Self { transaction: u16::from_be_bytes([high, low]), message })
            }
            _ => Err(Damage::Malformed),
        }
    }

    /// As [`Self::parse`], but the length field of an exception may be wrong by one.
    pub(crate) fn parse_reply(bytes: &'a [u8]) -> Result<Self, Damage> {
        let Some(Length::Known(len)) = exception_len(bytes) else { return Self::parse(bytes) };
        let (header, rest) = bytes.split_first_chunk::<HEADER_LEN>().ok_or(Damage::Malformed)?;
        let message = rest.get(..len).ok_or(Damage::Malformed)?;
        Ok(Self { transaction: u16::from_be_bytes([header[0], header[1]]), message })
    }

    pub fn emit(self) -> Vec<u8> {
        let len = self.message.len() as u16;
        [&self.transaction.to_be_bytes()[..], &[0, 0], &len.to_be_bytes(), self.message].concat()
    }
}

/// The length of the packet at the start of `stream`, once all of it is there. After an error the
/// start of the next one cannot be found.
pub fn first_len(stream: &[u8]) -> Result<Option<usize>, Damage> {
    let Some(&[.., high, low]) = stream.first_chunk::<HEADER_LEN>() else { return Ok(None) };
    match usize::from(u16::from_be_bytes([high, low])) {
        0 | 1 => Err(Damage::Malformed),
        len @ ..=MAX_MESSAGE => Ok(Some(HEADER_LEN + len).filter(|&whole| whole <= stream.len())),
        _ => Err(Damage::TooLong),
    }
}

/// As [`first_len`], for a stream of replies. Some devices get the length field of an exception wrong.
pub(crate) fn first_reply_len(stream: &[u8]) -> Result<Option<usize>, Damage> {
    let declared = first_len(stream)?;
    Ok(match exception_len(stream) {
        None => declared,
        // A device that counts one byte too many may also have sent it.
        Some(Length::Known(len)) if declared == Some(stream.len()) && stream.len() > HEADER_LEN + len => declared,
        Some(Length::Known(len)) => Some(HEADER_LEN + len).filter(|&whole| whole <= stream.len()),
        Some(Length::NotYet | Length::Unknown) => None,
    })
}

/// The length of the exception that starts `stream`, if there is one and its length field is at most one off.
fn exception_len(stream: &[u8]) -> Option<Length> {
    let ([_, _, 0, 0, 0, declared], message @ [_, EXCEPTION..=0xFF, ..]) = stream.split_first_chunk()? else {
        return None;
    };
    Some(function::reply_len(message))
        .filter(|length| !matches!(length, Length::Known(len) if len.abs_diff((*declared).into()) > 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(declared: usize, message: &[u8]) -> Vec<u8> {
        [&[0, 9, 0, 0, 0, declared as u8], message].concat()
    }

    #[test]
    fn an_exception_ends_with_its_code_if_its_length_field_is_one_off() {
        for message in [&[7, 0x83, 2][..], &[7, 0xAB, 1], &[7, 0xAB, 0x0E, 1]] {
            for declared in message.len() - 1..=message.len() + 1 {
                let whole = packet(declared, message);
                let stream = whole.repeat(2);
                for len in (0..=whole.len()).chain([stream.len()]) {
                    let wanted = (len >= whole.len()).then_some(whole.len());
                    assert_eq!(first_reply_len(&stream[..len]), Ok(wanted), "{whole:02X?}, {len}");
                }
                assert_eq!(Packet::parse_reply(&whole), Ok(Packet { transaction: 9, message }));
            }
        }
    }

    #[test]
    fn a_byte_behind_an_exception_is_dropped_if_the_length_field_counts_it() {
        let padded = packet(4, &[7, 0x83, 2, 0]);
        assert_eq!(first_reply_len(&padded), Ok(Some(padded.len())));
        assert_eq!(Packet::parse_reply(&padded), Ok(Packet { transaction: 9, message: &[7, 0x83, 2] }));
    }

    #[test]
    fn any_other_reply_is_as_long_as_its_length_field_says() {
        assert_eq!(first_reply_len(&packet(6, &[7, 3, 2, 0, 1])), Ok(None));
        assert_eq!(first_reply_len(&packet(5, &[7, 0x83, 2])), Ok(None));
    }
}
