//! A serial line that is described on the command line.

use std::path::Path;

use anyhow::anyhow;
use clap::builder::{PossibleValuesParser, RangedI64ValueParser};

use crate::config::{Config, Keys, PortConfig, Transport};

pub fn baud() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(110..=1_000_000)
}

pub fn data_bits() -> RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(7..=8)
}

pub fn parity() -> PossibleValuesParser {
    ["none", "even", "odd"].into()
}

/// For a config: also `E`, as in 8E1.
pub fn parity_word(text: &str) -> Result<&'static str, &'static str> {
    let is_meant = |word: &&str| [*word, &word[..1]].iter().any(|form| form.eq_ignore_ascii_case(text.trim()));
    ["none", "even", "odd"].into_iter().find(is_meant).ok_or("give none, even or odd")
}

/// The port that a config with only these keys would give, so that all else has the protocol's defaults.
pub fn port(
    protocol: &str,
    device: &Path,
    baud: u32,
    data_bits: Option<u8>,
    parity: Option<&str>,
) -> anyhow::Result<PortConfig> {
    let mut text = format!(
        "[node]\nid = 1\n[[port]]\nname = 'device'\ndevice = '/dev/null'\nprotocol = '{protocol}'\nbaud = {baud}\n"
    );
    text.extend(data_bits.map(|bits| format!("data_bits = {bits}\n")));
    text.extend(parity.map(|parity| format!("parity = '{parity}'\n")));
    let mut config = Config::parse(&text, device, Keys::Skip).map_err(|remark| anyhow!(remark.message))?;
    let mut port = config.ports.swap_remove(0);
    if let Transport::Serial(line) = &mut port.transport {
        line.device = device.to_owned();
    }
    Ok(port)
}
