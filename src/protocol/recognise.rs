//! Telling which protocol some bytes are in, for a port that is set to another.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use strum::IntoEnumIterator;

use super::{Frame, Protocol, SerialFormat};
use crate::settings::{Keys, Source, Table};
use crate::wire::Family;

/// A serial protocol, with the key that its frames depend on if it has one.
pub struct Variant {
    pub protocol: &'static Protocol,
    /// A line for a `[[port]]`.
    pub key: Option<&'static str>,
    pub format: Arc<dyn SerialFormat>,
}

impl PartialEq for Variant {
    fn eq(&self, other: &Self) -> bool {
        (self.protocol, self.key) == (other.protocol, other.key)
    }
}

static VARIANTS: LazyLock<Vec<Variant>> = LazyLock::new(|| {
    let variant = |protocol: &'static Protocol, key: Option<&'static str>| {
        let source = Source::new(key.unwrap_or_default(), Path::new(""), Keys::Skip);
        let framing = (protocol.framing)(&Table::root_of_any_keys(&source.parse().ok()?, &source)).ok()?;
        Some(Variant { protocol, key, format: framing.format()?.clone() })
    };
    let of_protocol = |protocol: &'static Protocol| {
        let keys = protocol.family.rules().framing_keys();
        let keys = keys.iter().copied().map(Some).chain(keys.is_empty().then_some(None));
        keys.filter_map(move |key| variant(protocol, key))
    };
    super::all().flat_map(of_protocol).collect()
});

pub fn variants() -> &'static [Variant] {
    &VARIANTS
}

/// The one in which `bytes` are one request to a station, and nothing else.
pub fn recognise(bytes: &[u8]) -> Option<&'static Variant> {
    VARIANTS.iter().find(|variant| {
        let frames: Vec<_> = variant.format.frames(bytes, None).collect();
        matches!(&frames[..], [(Ok(Frame::Request(request)), _)] if request.to.station().is_some())
    })
}

/// The name of the framing that `bytes` are a request in, if it is one that no serial port takes.
pub fn recognise_relative(bytes: &[u8]) -> Option<&'static str> {
    Family::iter().find_map(|family| family.rules().relative(bytes))
}
