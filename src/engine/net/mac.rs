//! A cheap check on a handshake response, after WireGuard's `mac1`.
//!
//! Noise can tell a response from junk only after a public-key operation. This MAC decides who may
//! cause one, and nothing else: the handshake's security does not rest on it.

use blake2::digest::{KeyInit, Mac};
use blake2::{Blake2s256, Blake2sMac256, Digest};

use crate::config::Security;

const LABEL: &[u8] = b"farbus response mac";
const LEN: usize = 16;

/// The key of the MAC on the response to one initiation.
pub struct ResponseMac([u8; 32]);

impl ResponseMac {
    /// Returns `None` for a hop without a key, where junk costs only a CRC.
    pub fn new(security: &Security, initiation: &[u8]) -> Option<Self> {
        let Security::Keyed(key) = security else { return None };
        let hash = Blake2s256::new().chain_update(LABEL).chain_update(key.bytes()).chain_update(initiation);
        Some(Self(hash.finalize().into()))
    }

    pub fn append(&self, response: &mut Vec<u8>) {
        let mac = self.over(response).finalize().into_bytes();
        response.extend(mac.iter().take(LEN));
    }

    /// The length of the MAC at the end of `packet`, if it is right.
    pub fn check(&self, packet: &[u8]) -> Option<usize> {
        let (response, mac) = packet.split_last_chunk::<LEN>()?;
        self.over(response).verify_truncated_left(mac).is_ok().then_some(LEN)
    }

    fn over(&self, response: &[u8]) -> Blake2sMac256 {
        <Blake2sMac256 as KeyInit>::new(&self.0.into()).chain_update(response)
    }
}
