//! The handshake of one hop, and the seal on its packets.
//!
//! A hop with a key runs Noise. An insecure one swaps two random numbers and salts its CRC with them, so that both
//! kinds have sessions, and a packet from an earlier session fails in both.

use std::ops::RangeInclusive;

use snow::{Builder, HandshakeState, StatelessTransportState};

use crate::config::{Key, Security};
use crate::engine::event::PacketDrop;
use crate::wire::NodeId;
use crate::wire::link::{Header, MAX_PACKET, Stamp, VERSION, append_crc, strip_crc};

const NOISE: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const PUBLIC_KEY_LEN: usize = 32;
const CRC_LEN: usize = 4;
const STAMP_LEN: RangeInclusive<usize> = 5..=13;
pub const TAG_LEN: usize = 16;

type Nonce = [u8; 8];

/// The two ends of a handshake. Both are bound into it, so it cannot be turned around or sent elsewhere.
#[derive(Clone, Copy)]
pub struct Parties {
    pub initiator: NodeId,
    pub responder: NodeId,
}

impl Parties {
    /// The bytes that bind a handshake to its parties and to the initiation's `number`.
    fn prologue(self, number: u16) -> Vec<u8> {
        let numbers = [self.initiator.0, self.responder.0, number].map(u16::to_be_bytes);
        [&b"farbus"[..], &[VERSION], numbers.as_flattened()].concat()
    }
}

/// An initiation that awaits its response.
pub enum Initiation {
    Keyed(Box<HandshakeState>),
    Insecure { salt: Vec<u8> },
}

pub enum Seal {
    Keyed(Box<StatelessTransportState>),
    Insecure { salt: Vec<u8> },
}

impl Initiation {
    /// Starts a handshake, and returns its state and the packet to send.
    pub fn new(
        security: &Security,
        parties: Parties,
        header: Header,
        stamp: Stamp,
        nonce: Nonce,
    ) -> Option<(Self, Vec<u8>)> {
        let prologue = parties.prologue(header.counter);
        match security {
            Security::Keyed(key) => {
                let mut noise = builder(key, &prologue)?.build_initiator().ok()?;
                let packet = write_noise(&mut noise, header, stamp)?;
                Some((Self::Keyed(Box::new(noise)), packet))
            }
            Security::Insecure => {
                let packet = write_plain(&prologue, header, stamp, nonce);
                Some((Self::Insecure { salt: [&prologue[..], &nonce].concat() }, packet))
            }
            Security::OfEachPeer => None,
        }
    }

    /// Gives the responder's stamp, if `body` is the response. Otherwise nothing changes.
    pub fn read_response(&mut self, header: Header, body: &[u8]) -> Option<Stamp> {
        match self {
            Self::Keyed(noise) => read_noise(noise, body),
            Self::Insecure { salt } => {
                let (nonce, stamp) = read_plain(salt, header, body)?;
                salt.extend(nonce);
                Some(stamp)
            }
        }
    }

    pub fn into_seal(self) -> Option<Seal> {
        match self {
            Self::Keyed(noise) => Seal::from_noise(*noise),
            Self::Insecure { salt } => Some(Seal::Insecure { salt }),
        }
    }
}

/// An initiation that has passed its check.
pub struct Initiated {
    pub stamp: Stamp,
    state: Initiation,
}

impl Initiated {
    /// Checks an initiation. This costs no public-key operation, so junk is cheap to refuse.
    pub fn read(security: &Security, parties: Parties, header: Header, body: &[u8]) -> Option<Self> {
        let prologue = parties.prologue(header.counter);
        match security {
            Security::Keyed(key) => {
                let mut noise = builder(key, &prologue)?.build_responder().ok()?;
                Some(Self { stamp: read_noise(&mut noise, body)?, state: Initiation::Keyed(Box::new(noise)) })
            }
            Security::Insecure => {
                let (nonce, stamp) = read_plain(&prologue, header, body)?;
                Some(Self { stamp, state: Initiation::Insecure { salt: [&prologue[..], &nonce].concat() } })
            }
            Security::OfEachPeer => None,
        }
    }

    /// The session's seal, and the response packet.
    pub fn respond(self, header: Header, stamp: Stamp, nonce: Nonce) -> Option<(Seal, Vec<u8>)> {
        match self.state {
            Initiation::Keyed(mut noise) => {
                let packet = write_noise(&mut noise, header, stamp)?;
                Some((Seal::from_noise(*noise)?, packet))
            }
            Initiation::Insecure { salt } => {
                let packet = write_plain(&salt, header, stamp, nonce);
                Some((Seal::Insecure { salt: [&salt[..], &nonce].concat() }, packet))
            }
        }
    }
}

impl Seal {
    fn from_noise(noise: HandshakeState) -> Option<Self> {
        noise.into_stateless_transport_mode().ok().map(Box::new).map(Self::Keyed)
    }

    /// Seals a packet. The header's counter is the nonce, and must not have been used in this session.
    pub fn seal(&self, header: Header, plain: &[u8]) -> Option<Vec<u8>> {
        let mut packet = header.emit();
        match self {
            Self::Keyed(noise) => {
                let mut sealed = vec![0; plain.len() + TAG_LEN];
                noise.write_message_with_additional_data(header.counter.into(), &packet, plain, &mut sealed).ok()?;
                packet.extend(sealed);
            }
            Self::Insecure { salt } => append_crc(salt, &mut packet, plain),
        }
        Some(packet)
    }

    pub fn open(&self, header: Header, body: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Keyed(noise) => {
                let mut plain = vec![0; body.len()];
                let nonce = header.counter.into();
                let len = noise.read_message_with_additional_data(nonce, &header.emit(), body, &mut plain).ok()?;
                plain.truncate(len);
                Some(plain)
            }
            Self::Insecure { salt } => strip_crc(salt, &header.emit(), body).map(<[u8]>::to_vec),
        }
    }
}

/// What a packet that fails its check is counted as.
pub fn rejection(security: &Security) -> PacketDrop {
    match security {
        Security::Keyed(_) | Security::OfEachPeer => PacketDrop::BadAuth,
        Security::Insecure => PacketDrop::Corrupt,
    }
}

/// Whether an initiation was made with a key, as its length shows. `None` if the length fits neither kind.
pub fn looks_keyed(body: &[u8]) -> Option<bool> {
    let fits = |overhead| body.len().checked_sub(overhead).is_some_and(|rest| STAMP_LEN.contains(&rest));
    fits(PUBLIC_KEY_LEN + TAG_LEN).then_some(true).or(fits(size_of::<Nonce>() + CRC_LEN).then_some(false))
}

pub fn builder<'a>(key: &'a Key, prologue: &'a [u8]) -> Option<Builder<'a>> {
    Builder::new(NOISE.parse().ok()?).psk(0, key.bytes()).ok()?.prologue(prologue).ok()
}

fn write_noise(noise: &mut HandshakeState, header: Header, stamp: Stamp) -> Option<Vec<u8>> {
    let mut body = [0; MAX_PACKET];
    let len = noise.write_message(&stamp.emit(), &mut body).ok()?;
    Some([&header.emit(), body.get(..len)?].concat())
}

fn read_noise(noise: &mut HandshakeState, body: &[u8]) -> Option<Stamp> {
    let mut plain = [0; MAX_PACKET];
    let len = noise.read_message(body, &mut plain).ok()?;
    Stamp::parse(plain.get(..len)?)
}

fn write_plain(salt: &[u8], header: Header, stamp: Stamp, nonce: Nonce) -> Vec<u8> {
    let mut packet = header.emit();
    append_crc(salt, &mut packet, &[&nonce[..], &stamp.emit()].concat());
    packet
}

fn read_plain(salt: &[u8], header: Header, body: &[u8]) -> Option<(Nonce, Stamp)> {
    let (nonce, stamp) = strip_crc(salt, &header.emit(), body)?.split_first_chunk()?;
    Some((*nonce, Stamp::parse(stamp)?))
}
