//! Whether a peer has a feature, as far as its introduction has shown.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Support {
    Present,
    Absent,
    NotKnownYet,
}
