//! Which firmware a radio runs. The same module can be loaded with any of them.

use std::collections::BTreeMap;

use super::Setting;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// DigiMesh, or any other that is not known to differ from it.
    Usual,
    /// 802.15.4 on an S1 or S2C, which has none of the API frames that farbus uses.
    Old802154,
    /// Its radios hear each other only after they have joined a coordinator's network.
    Zigbee,
}

impl Firmware {
    /// The first byte of HV names the module, and the first digit of VR the firmware, as in Digi's own library.
    pub fn of(settings: &BTreeMap<Setting, u128>) -> Self {
        let module = settings.get(&Setting::Hv).map(|version| version >> 8);
        let series = settings.get(&Setting::Vr).map(|version| version >> 12);
        match (module.and_then(Module::of), series) {
            (Some(Module::S1), Some(1)) | (Some(Module::S2c), Some(2)) => Self::Old802154,
            (Some(Module::S2), _) | (Some(Module::S2c), Some(4 | 7)) | (Some(Module::Xbee3), Some(1)) => Self::Zigbee,
            _ if settings.contains_key(&Setting::Ch) && !settings.contains_key(&Setting::Ao) => Self::Old802154,
            _ => Self::Usual,
        }
    }
}

enum Module {
    S1,
    /// The S2, S2B and S2D, for which there is no DigiMesh.
    S2,
    S2c,
    Xbee3,
}

impl Module {
    fn of(code: u128) -> Option<Self> {
        Some(match code {
            0x17 | 0x18 => Self::S1,
            0x19 | 0x1A | 0x1E | 0x32..=0x35 => Self::S2,
            0x21 | 0x22 | 0x2D | 0x2E | 0x30 => Self::S2c,
            0x41..=0x43 => Self::Xbee3,
            _ => return None,
        })
    }
}
