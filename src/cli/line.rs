//! A serial line that is described on the command line.

use std::path::Path;

use clap::builder::{PossibleValuesParser, RangedI64ValueParser};

use crate::config::{Config, Keys, PortConfig, Transport};

pub fn baud() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(110..=1_000_000)
}

pub fn parity() -> PossibleValuesParser {
    ["none", "even", "odd"].into()
}

/// The port that a config with only these keys would give, so that all else has the protocol's defaults.
pub fn port(protocol: &str, device: &Path, baud: u32, parity: Option<&str>) -> anyhow::Result<PortConfig> {
    let parity = parity.map(|parity| format!("parity = '{parity}'")).unwrap_or_default();
    let keys = format!("name = 'device'\ndevice = '/dev/null'\nprotocol = '{protocol}'\nbaud = {baud}\n{parity}");
    let mut config = Config::parse(&format!("[node]\nid = 1\n[[port]]\n{keys}"), device, Keys::Skip)?;
    let mut port = config.ports.swap_remove(0);
    if let Transport::Serial(line) = &mut port.transport {
        line.device = device.to_owned();
    }
    Ok(port)
}
