//! The converter of a plant, which shows stations 2 and 3 to the Modbus masters.

use crate::sim::*;

/// The units that Modbus masters ask: two meters on a wire, one on Ethernet, and the two PCDs.
pub const UNITS: [u8; 5] = [2, FIRST_PCD_UNIT + 2, 3, FIRST_PCD_UNIT + 3, 4];

/// Where the converter runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Centre,
    Site,
}

impl Place {
    pub fn of_seed(seed: u64) -> Self {
        if seed % 3 == 2 { Self::Site } else { Self::Centre }
    }

    /// The units that a centre lists for the site.
    pub fn units_at_site(self) -> Vec<u8> {
        UNITS.into_iter().filter(|&unit| self == Self::Site || unit < FIRST_PCD_UNIT).collect()
    }

    /// Adds the converter to `layout`, a node at `place`, if that is where it runs.
    pub fn equip(self, place: Self, layout: Layout) -> Layout {
        if self != place {
            return layout;
        }
        let [second, third] = [2, 3].map(|station| FIRST_PCD_UNIT + station);
        (layout.with("[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'"))
            .with(format!("stations = [{second}, {third}]\nrenumber = {{ {second} = 2, {third} = 3 }}"))
            .with(format!("max_items = {REGISTERS_PER_TELEGRAM}"))
    }
}
