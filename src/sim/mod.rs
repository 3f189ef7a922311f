//! Simulated devices and links, for `farbus demo`, `farbus simulate` and the tests.

pub mod device;
pub mod xbee;
