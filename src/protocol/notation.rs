//! How users write a family's addresses.

use std::ops::RangeInclusive;

use crate::wire::dcn::is_address_char;
use crate::wire::{Address, Family};

pub struct Notation {
    /// The family's name in a sentence.
    pub title: &'static str,
    /// The numbers that a device can have.
    pub numbers: RangeInclusive<u16>,
    pub spelling: Spelling,
    pub wildcard: Wildcard,
    /// The address under which a broadcast is reported, if it has one.
    pub broadcast: Option<Address>,
    /// What a list of stations holds, for messages.
    pub expected: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Number,
    /// Any two characters, where the number 2 means `"02"`.
    TwoCharacters,
}

/// Whether a list may have `"*"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wildcard {
    Allowed,
    Refused,
}

impl Notation {
    /// Decimal, or hex after `0x`.
    pub fn parse_number(text: &str) -> Option<u16> {
        match text.trim().strip_prefix("0x") {
            Some(digits) => u16::from_str_radix(digits, 16).ok(),
            None => text.trim().parse().ok(),
        }
    }

    /// One number, or two with a dash between them, the lower first.
    pub(crate) fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
        let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
        Some(Self::parse_number(first)?..=Self::parse_number(last)?).filter(|range| !range.is_empty())
    }

    /// The address that `text` spells out, if the family's addresses are characters.
    pub fn parse_characters(&self, text: &str) -> Option<Address> {
        let characters: [u8; 2] = text.as_bytes().try_into().ok()?;
        (self.spelling == Spelling::TwoCharacters && characters.into_iter().all(is_address_char))
            .then(|| Address::from_chars(characters))
    }
}

impl Address {
    /// The address that users mean by `number`, if the family has one.
    pub fn from_number(family: Family, number: u16) -> Option<Self> {
        let notation = family.rules().notation();
        notation.numbers.contains(&number).then(|| match notation.spelling {
            Spelling::Number => Self(number),
            Spelling::TwoCharacters => Self::from_chars([number / 10, number % 10].map(|digit| b'0' + digit as u8)),
        })
    }

    /// What `text` means in this family: a device, or the broadcast.
    pub fn from_text(family: Family, text: &str) -> Option<Self> {
        let notation = family.rules().notation();
        notation.parse_characters(text).or_else(|| {
            let number = Notation::parse_number(text)?;
            Self::from_number(family, number).or(notation.broadcast.filter(|broadcast| broadcast.0 == number))
        })
    }

    /// The inverse of [`Self::from_number`]; `None` for an address with letters.
    pub fn number(self, family: Family) -> Option<u16> {
        match (family.rules().notation().spelling, self.0.to_be_bytes()) {
            (Spelling::Number, _) => Some(self.0),
            (_, [tens @ b'0'..=b'9', ones @ b'0'..=b'9']) => Some(((tens - b'0') * 10 + (ones - b'0')).into()),
            (Spelling::TwoCharacters, _) => None,
        }
    }

    /// The address as users write it.
    pub fn text(self, family: Family) -> String {
        match family.rules().notation().spelling {
            Spelling::Number => self.0.to_string(),
            Spelling::TwoCharacters => self.0.to_be_bytes().escape_ascii().to_string(),
        }
    }
}
