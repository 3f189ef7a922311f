//! The configs in `profiles/`, built in.

#[derive(Clone, Copy, Debug)]
pub struct Profile {
    pub name: &'static str,
    pub text: &'static str,
}

impl Profile {
    /// The comment on the first line.
    pub fn summary(self) -> &'static str {
        self.text.lines().next().unwrap_or_default().trim_start_matches("# ")
    }
}

macro_rules! built_in {
    ($($name:literal,)*) => {
        &[$(Profile { name: $name, text: include_str!(concat!("../../profiles/", $name, ".toml")) }),*]
    };
}

pub const PROFILES: &[Profile] = built_in![
    "centre-data",
    "site-data",
    "centre-break",
    "site-break",
    "centre-radio",
    "site-radio",
    "centre-relay",
    "relay",
    "site-relay",
    "centre-cellular",
    "site-cellular",
    "centre-slave-plus",
    "site-slave-plus",
    "centre-ether",
    "gateway",
    "centre-dcn",
    "site-dcn",
    "centre-railbus",
    "site-railbus",
    "centre-modbus",
    "site-modbus",
    "site-modbus-ascii",
    "site-serial-server",
    "site-renumbered",
    "gateway-modbus",
    "gateway-pcd-modbus",
    "centre-dnp3",
    "centre-dnp3-tcp",
    "site-dnp3",
    "centre-iec101",
    "site-iec101",
    "centre-raw",
    "site-raw",
    "centre-three-buses",
    "site-three-buses",
];
