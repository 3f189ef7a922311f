//! The settings that `farbus xbee` reads and writes.

use crate::wire::xbee::AtName;

/// The speeds that `BD` selects, from 0.
pub const SPEEDS: [u32; 9] = [1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200, 230_400];

/// They are set in this order. `AP` is the last that can be set, because it may end the use of frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString, strum::EnumIter)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Setting {
    Id,
    Ch,
    Hp,
    Cm,
    Dh,
    Dl,
    Bd,
    Ao,
    Ap,
    Sh,
    Sl,
    Hv,
    Vr,
    Np,
    Ro,
    Mt,
    Nn,
    Nh,
    #[strum(serialize = "%H")]
    UnicastHop,
    #[strum(serialize = "%8")]
    BroadcastHop,
}

impl Setting {
    pub fn name(self) -> AtName {
        AtName(self.to_string().into_bytes().try_into().expect("every name has two characters"))
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Id => "network id",
            Self::Ch => "channel",
            Self::Hp => "hopping pattern",
            Self::Cm => "channel mask",
            Self::Dh => "destination, high half",
            Self::Dl => "destination, low half",
            Self::Bd => "code of the serial speed",
            Self::Ao => "form of received packets in API mode",
            Self::Ap => "API mode; 0 is transparent, 2 has escaping",
            Self::Sh => "own address, high half",
            Self::Sl => "own address, low half",
            Self::Hv => "hardware",
            Self::Vr => "firmware",
            Self::Np => "most bytes in a packet",
            Self::Ro => "idle characters that end a packet",
            Self::Mt => "repeats of a broadcast",
            Self::Nn => "network delay slots",
            Self::Nh => "most hops",
            Self::UnicastHop => "milliseconds for one hop of a unicast",
            Self::BroadcastHop => "milliseconds for one hop of a broadcast",
        }
    }
}
