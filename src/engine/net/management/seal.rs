//! The handshake of one exchange, and the seal on its two messages.

use snow::{HandshakeState, StatelessTransportState};

use crate::config::Key;
use crate::engine::net::seal::{TAG_LEN, builder};
use crate::wire::NodeId;
use crate::wire::link::management::{ExchangeId, HANDSHAKE_LEN};

pub type Handshake = [u8; HANDSHAKE_LEN];

/// One nonce is enough, since each direction has its own key and only one message.
const NONCE: u64 = 0;

#[derive(Clone, Copy)]
pub struct Ends {
    pub manager: NodeId,
    pub managed: NodeId,
    pub exchange: ExchangeId,
}

impl Ends {
    /// This prologue differs from every hop's, because a hop may have the same key.
    fn prologue(self) -> Vec<u8> {
        let numbers = [self.manager.0, self.managed.0, self.exchange.0].map(u16::to_be_bytes);
        [b"farbus management", numbers.as_flattened()].concat()
    }
}

pub fn initiate(key: &Key, ends: Ends) -> Option<(Box<HandshakeState>, Handshake)> {
    let mut noise = builder(key, &ends.prologue())?.build_initiator().ok()?;
    let initiation = write(&mut noise)?;
    Some((Box::new(noise), initiation))
}

fn write(noise: &mut HandshakeState) -> Option<Handshake> {
    let mut message = [0; HANDSHAKE_LEN];
    noise.write_message(&[], &mut message).ok().map(|_| message)
}

pub struct ExchangeSeal(Box<StatelessTransportState>);

impl ExchangeSeal {
    pub fn respond(key: &Key, ends: Ends, initiation: &Handshake) -> Option<(Self, Handshake)> {
        let mut noise = builder(key, &ends.prologue())?.build_responder().ok()?;
        noise.read_message(initiation, &mut []).ok()?;
        let response = write(&mut noise)?;
        Some((Self::of(noise)?, response))
    }

    pub fn complete(mut noise: HandshakeState, response: &Handshake) -> Option<Self> {
        noise.read_message(response, &mut []).ok()?;
        Self::of(noise)
    }

    fn of(noise: HandshakeState) -> Option<Self> {
        noise.into_stateless_transport_mode().ok().map(Box::new).map(Self)
    }

    /// Seals this end's message. It must be used only once, since the nonce is fixed.
    pub fn seal(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let mut sealed = vec![0; plain.len() + TAG_LEN];
        self.0.write_message(NONCE, plain, &mut sealed).ok().map(|_| sealed)
    }

    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let mut plain = vec![0; sealed.len().checked_sub(TAG_LEN)?];
        self.0.read_message(NONCE, sealed, &mut plain).ok().map(|_| plain)
    }
}
