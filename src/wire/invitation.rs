//! One line of text with all that a new site needs. It holds the site's key.
//!
//! After `farbus1` comes base32 of a length (2 bytes), that much compressed JSON, and a CRC-32.
//! It has only letters and digits, so a double click selects it and no program takes it for markup.
//!
//! Release 0.2 ignores what it does not know. So an invitation that it would misread has its JSON inside another
//! object, in which 0.2 finds none of its fields, and asks for an upgrade.

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use super::{NodeId, codec, compressed};

const NAME: &str = "farbus";
const VERSION: char = '1';
const LENGTH: usize = 2;
const CRC: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub site: Party,
    pub centre: Party,
    /// The site's own, which only the centre shares.
    pub key: Secret,
    /// The site's neighbour and the key for that hop, unless the neighbour is the centre.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay: Option<(Party, Secret)>,
    pub way: Way,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Way>,
    /// `None` for a site that only relays.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bus: Option<Bus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party(pub NodeId, pub String);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Config keys, with their values in TOML.
pub type Settings = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// With the neighbour's address.
    Udp(String, Settings),
    Radio(Settings),
}

/// The lists are in TOML.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bus {
    pub protocol: String,
    pub port: Settings,
    pub stations: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at_centre: Option<String>,
}

impl Bus {
    pub(crate) fn set(&mut self, key: &str, value: String) {
        self.port.retain(|(known, _)| known != key);
        self.port.push((key.into(), value));
    }

    pub(crate) fn setting(&self, key: &str) -> Option<&str> {
        self.port.iter().find(|(known, _)| known == key).map(|(_, value)| value.as_str())
    }
}

/// An invitation, with the whole config of the new box if the centre has one for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FullInvitation {
    #[serde(flatten)]
    pub basic: Invitation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub whole: Option<WholeConfig>,
}

/// The config of a replacement box or of a standby.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WholeConfig {
    /// A port or link with an empty `device` is left out unless `join` is given one.
    pub text: String,
    /// The key files that it names, other than those for the centre and the relay.
    pub keys: Vec<(String, Secret)>,
    pub kind: BoxKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BoxKind {
    Site,
    /// It has sites behind it.
    Relay,
    Standby,
}

#[derive(Serialize, Deserialize)]
struct Extended<T> {
    extended: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("this is not an invitation; paste the line that `farbus invite` printed, which begins with \"farbus1\"")]
    Absent,
    #[error("the invitation is cut short; copy all of it")]
    Short,
    #[error("the invitation has been changed on its way; copy it again")]
    Damaged,
    #[error("the invitation is from a later release; upgrade farbus here")]
    Later,
    #[error("there are several invitations; give only this site's")]
    Several,
}

impl Invitation {
    pub fn emit(&self) -> Option<String> {
        FullInvitation { basic: self.clone(), whole: None }.emit()
    }

    pub fn parse(text: &str) -> Result<Self, Error> {
        FullInvitation::parse(text).map(|full| full.basic)
    }
}

impl FullInvitation {
    /// What it needs that release 0.2 does not have, if there is anything.
    pub(crate) fn extension(&self) -> Option<&'static str> {
        match self.whole.as_ref().map(|whole| whole.kind) {
            Some(BoxKind::Standby) => return Some("standby"),
            Some(BoxKind::Relay) => return Some("way to keep the sites behind a relay"),
            Some(BoxKind::Site) | None => {}
        }
        let bus = self.basic.bus.as_ref()?;
        ["renumber", "modbus-ascii", "data_bits"]
            .into_iter()
            .find(|&name| bus.protocol == name || bus.setting(name).is_some())
    }

    /// `None` if it is longer than any line that could be pasted.
    pub fn emit(&self) -> Option<String> {
        let body = match self.extension() {
            Some(_) => compressed::emit(&Extended { extended: self }),
            None => compressed::emit(self),
        };
        let length = u16::try_from(body.len()).ok()?.to_be_bytes();
        let bytes = [&length[..], &body, &codec::crc32(&[&length, &body])].concat();
        Some(format!("{NAME}{VERSION}{}", BASE32_NOPAD.encode(&bytes).to_lowercase()))
    }

    /// Finds it in any text, also where a mail program has wrapped or quoted it.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let letters: String = text.chars().filter(char::is_ascii_alphanumeric).collect();
        let letters = letters.to_ascii_uppercase();
        let name = NAME.to_ascii_uppercase();
        let rests = letters.match_indices(&name).map(|(at, _)| &letters[at + name.len()..]);
        let mut found = Err(Error::Absent);
        for rest in rests.filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit())) {
            let this = rest.strip_prefix(VERSION).map_or_else(|| of_another_version(rest), Self::decode);
            found = match (found, this) {
                (Ok(first), Ok(second)) if first != second => return Err(Error::Several),
                (Ok(first), _) => Ok(first),
                (before, Err(Error::Absent)) => before,
                (_, this) => this,
            };
        }
        found
    }

    fn decode(letters: &str) -> Result<Self, Error> {
        let bytes = |count| {
            let letters = letters.get(..BASE32_NOPAD.encode_len(count)).ok_or(Error::Short)?;
            BASE32_NOPAD.decode(letters.as_bytes()).map_err(|_| Error::Damaged)
        };
        // Eight letters are five whole bytes.
        let Some(&length) = bytes(5)?.first_chunk::<LENGTH>() else { return Err(Error::Short) };
        let all = bytes(LENGTH + usize::from(u16::from_be_bytes(length)) + CRC)?;
        let (checked, _) =
            all.split_last_chunk().filter(|(rest, crc)| **crc == codec::crc32(&[rest])).ok_or(Error::Damaged)?;
        let body = checked.get(LENGTH..).unwrap_or_default();
        compressed::parse(body)
            .or_else(|| compressed::parse(body).map(|Extended { extended }| extended))
            .ok_or(Error::Later)
    }
}

/// A package's name or a version number also has a digit after "farbus", but is no secret of this length.
fn of_another_version(letters: &str) -> Result<FullInvitation, Error> {
    const SHORTEST: usize = 100;
    let is_base32 = |letter: &u8| letter.is_ascii_uppercase() || (b'2'..=b'7').contains(letter);
    let length = letters.as_bytes().iter().skip(1).take_while(|letter| is_base32(letter)).take(SHORTEST).count();
    Err(if length == SHORTEST && !letters.starts_with('0') { Error::Later } else { Error::Absent })
}
