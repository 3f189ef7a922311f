//! Telling which protocol some bytes are in, for a port that is set to another.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use strum::IntoEnumIterator;

use super::{DataBits, Frame, Parity, Protocol, SerialFormat};
use crate::settings::{Keys, Source, Table};
use crate::wire::Family;

/// A serial protocol, with the keys that its frames depend on if it has any.
pub struct Variant {
    pub protocol: &'static Protocol,
    /// What a `[[port]]` needs beside its `protocol`.
    pub key: Option<&'static str>,
    pub format: Arc<dyn SerialFormat>,
    /// The parity of a line with seven data bits. A port with eight bits and no parity hears it as each byte's top bit.
    pub seven_bits: Option<Parity>,
}

impl Variant {
    fn is_one_request(&self, bytes: &[u8]) -> bool {
        let top_bit_fits = |byte: &u8| match self.seven_bits {
            None => true,
            Some(Parity::Even) => byte.count_ones().is_multiple_of(2),
            Some(Parity::Odd) => !byte.count_ones().is_multiple_of(2),
            // The top bit is then the first of two stop bits.
            Some(Parity::None) => !byte.is_ascii(),
        };
        if !bytes.iter().all(top_bit_fits) {
            return false;
        }
        let mask = if self.seven_bits.is_some() { 0x7F } else { 0xFF };
        let characters: Vec<_> = bytes.iter().map(|byte| byte & mask).collect();
        let frames: Vec<_> = self.format.frames(&characters, None).collect();
        matches!(&frames[..], [(Ok(Frame::Request(request)), _)] if request.to.station().is_some())
    }
}

/// The lines that a protocol is found on if it has seven data bits by default.
const LINES_FOR_TEXT: [(&str, Option<Parity>); 4] = [
    ("data_bits = 7, parity = \"even\"", Some(Parity::Even)),
    ("data_bits = 8", None),
    ("data_bits = 7, parity = \"odd\"", Some(Parity::Odd)),
    ("data_bits = 7, parity = \"none\", stop_bits = 2", Some(Parity::None)),
];

impl PartialEq for Variant {
    fn eq(&self, other: &Self) -> bool {
        (self.protocol, self.key) == (other.protocol, other.key)
    }
}

static VARIANTS: LazyLock<Vec<Variant>> = LazyLock::new(|| super::all().flat_map(variants_of).collect());

fn variants_of(protocol: &'static Protocol) -> Vec<Variant> {
    let variant = |framing_key: &str, key, seven_bits| {
        let source = Source::new(framing_key, Path::new(""), Keys::Skip);
        let framing = (protocol.framing)(&Table::root_of_any_keys(&source.parse().ok()?, &source)).ok()?;
        Some(Variant { protocol, key, format: framing.format()?.clone(), seven_bits })
    };
    if protocol.on_line.as_ref().is_some_and(|line| line.data_bits.starts_with(&[DataBits::Seven])) {
        return LINES_FOR_TEXT.into_iter().filter_map(|(key, parity)| variant("", Some(key), parity)).collect();
    }
    match protocol.family.rules().framing_keys() {
        [] => variant("", None, None).into_iter().collect(),
        keys => keys.iter().filter_map(|&key| variant(key, Some(key), None)).collect(),
    }
}

pub fn variants() -> &'static [Variant] {
    &VARIANTS
}

/// The variant in which `bytes` are one request to a station, and nothing else.
pub fn recognise(bytes: &[u8]) -> Option<&'static Variant> {
    VARIANTS.iter().find(|variant| variant.is_one_request(bytes))
}

/// The name of the framing that `bytes` are a request in, if it is one that no serial port takes.
pub fn recognise_relative(bytes: &[u8]) -> Option<&'static str> {
    Family::iter().find_map(|family| family.rules().relative(bytes))
}
