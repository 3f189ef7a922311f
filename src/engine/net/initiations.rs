//! Our initiations to one neighbour that have had no response.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::arrival::Arrival;
use super::clock::Meeting;
use super::mac::ResponseMac;
use super::seal::{self, Initiation, Parties, Seal};
use crate::config::Security;
use crate::engine::event::PacketDrop;
use crate::engine::interface::Flow;
use crate::engine::recent::Recent;
use crate::wire::link::{Advice, Header, Kind, Stamp};

/// How many handshakes can be under way: half a minute's, at the fastest pace.
pub const UNDER_WAY: usize = 48;
/// How long either end waits for the other's next part of a handshake.
pub const HANDSHAKE_LIFE: Duration = Duration::from_secs(60);
/// The first release sends no MAC. So for each initiation, this many responses that lack a MAC get a public-key
/// operation if they come from the address that was dialled, and as many again from elsewhere.
const TRIES_WITHOUT_MAC: u8 = 2;

pub struct Initiations {
    parties: Parties,
    last_number: u16,
    sent: Recent<Sent, UNDER_WAY>,
}

struct Sent {
    number: u16,
    initiation: Initiation,
    at: Instant,
    /// There is no filter without a key, nor on a radio, which is too slow to flood a processor.
    filter: Option<JunkFilter>,
}

struct JunkFilter {
    mac: ResponseMac,
    dialled: SocketAddr,
    tries_from_there: u8,
    tries_from_elsewhere: u8,
}

impl Initiations {
    pub fn new(parties: Parties, last_number: u16) -> Self {
        Self { parties, last_number, sent: Recent::default() }
    }

    /// Makes an initiation for `flow`, and has `send` send it and say when it leaves.
    pub fn start(
        &mut self,
        security: &Security,
        flow: Option<Flow>,
        (stamp, nonce): (Stamp, [u8; 8]),
        send: impl FnOnce(Vec<u8>) -> Instant,
    ) {
        self.last_number = self.last_number.wrapping_add(1);
        let filtered = flow.filter(|_| matches!(security, Security::Keyed(_)));
        let advice = filtered.map_or(Advice::SendOnce, |_| Advice::APPEND_MAC);
        let header = Header { kind: Kind::Initiation, advice, from: self.parties.initiator, counter: self.last_number };
        let Some((initiation, packet)) = Initiation::new(security, self.parties, header, stamp, nonce) else { return };
        let filter = filtered.zip(ResponseMac::new(security, &packet)).map(|(flow, mac)| JunkFilter {
            mac,
            dialled: flow.remote,
            tries_from_there: TRIES_WITHOUT_MAC,
            tries_from_elsewhere: TRIES_WITHOUT_MAC,
        });
        let at = send(packet);
        self.sent.retain(|sent| at < sent.at + HANDSHAKE_LIFE);
        self.sent.push(Sent { number: header.counter, initiation, at, filter });
    }

    pub fn note_departure(&mut self, now: Instant) {
        if let Some(newest) = self.sent.iter_mut().next() {
            newest.at = now;
        }
    }

    /// Reads a response. The first good one ends all initiations that are under way.
    pub fn finish(
        &mut self,
        now: Instant,
        security: &Security,
        arrival: &Arrival,
    ) -> Result<(Seal, Meeting), PacketDrop> {
        let (header, rejection) = (arrival.header, seal::rejection(security));
        let Some(sent) = self.sent.iter_mut().find(|sent| sent.number == header.counter) else {
            // Most likely another response got here first.
            let is_recent = usize::from(self.last_number.wrapping_sub(header.counter)) < 2 * UNDER_WAY;
            return Err(if is_recent { PacketDrop::Replay } else { rejection });
        };
        let body = sent.filter.as_mut().map_or(Some(arrival.body), |filter| filter.pass(arrival));
        let stamp = body.and_then(|body| sent.initiation.read_response(header, body)).ok_or(rejection)?;
        let sent = self.sent.take(|sent| sent.number == header.counter).ok_or(rejection)?;
        self.sent.clear();
        Ok((sent.initiation.into_seal().ok_or(rejection)?, Meeting { stamp, heard: now, challenged: sent.at }))
    }
}

impl JunkFilter {
    /// The handshake message, if it is worth a public-key operation.
    fn pass<'a>(&mut self, arrival: &Arrival<'a>) -> Option<&'a [u8]> {
        if let Some(mac_len) = self.mac.check(arrival.packet) {
            return arrival.body.get(..arrival.body.len().checked_sub(mac_len)?);
        }
        let is_from_there = arrival.source.is_some_and(|source| source.remote == self.dialled);
        let tries = if is_from_there { &mut self.tries_from_there } else { &mut self.tries_from_elsewhere };
        *tries = tries.checked_sub(1)?;
        Some(arrival.body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::interface::DriverId;
    use crate::engine::net::seal::Initiated;
    use crate::wire::NodeId;
    use crate::wire::link::Epoch;

    const PARTIES: Parties = Parties { initiator: NodeId(1), responder: NodeId(2) };
    const STAMP: Stamp = Stamp { epoch: Epoch([1; 4]), millis: 5 };
    const DIALLED: u16 = 5151;
    const ELSEWHERE: u16 = 9;

    fn key() -> Security {
        Security::Keyed([7; 32].into())
    }

    fn flow(port: u16) -> Option<Flow> {
        Some(Flow::to(([192, 0, 2, 1], port).into()))
    }

    /// An initiation that is under way, and its response without and with a MAC.
    fn dial() -> (Initiations, Vec<u8>, Vec<u8>) {
        let (mut initiations, mut packet) = (Initiations::new(PARTIES, 0), Vec::new());
        initiations.start(&key(), flow(DIALLED), (STAMP, [0; 8]), |sent| {
            packet = sent;
            Instant::now()
        });
        let (header, body) = Header::parse(&packet).unwrap();
        let initiated = Initiated::read(&key(), PARTIES, header, body).unwrap();
        let (_, bare) = initiated.respond(Header { kind: Kind::Response, ..header }, STAMP, [0; 8]).unwrap();
        let mut with_mac = bare.clone();
        ResponseMac::new(&key(), &packet).unwrap().append(&mut with_mac);
        (initiations, bare, with_mac)
    }

    fn arrival(port: u16, packet: &[u8]) -> Arrival<'_> {
        let (header, body) = Header::parse(packet).unwrap();
        Arrival { link: DriverId(0), source: flow(port), packet, header, body }
    }

    /// How many of a hundred damaged copies of `response` would cost a public-key operation.
    fn flood(initiations: &mut Initiations, port: u16, response: &[u8]) -> usize {
        let filter = initiations.sent.iter_mut().next().unwrap().filter.as_mut().unwrap();
        let junk = (1..=100).map(|flip| [&response[..9], &[response[9] ^ flip], &response[10..]].concat());
        junk.filter(|junk| filter.pass(&arrival(port, junk)).is_some()).count()
    }

    #[test]
    fn junk_with_the_right_number_is_not_worked_on_and_does_not_keep_the_response_out() {
        let (mut initiations, _, response) = dial();
        assert_eq!([DIALLED, ELSEWHERE].map(|port| flood(&mut initiations, port, &response)), [2, 2]);
        assert!(initiations.finish(Instant::now(), &key(), &arrival(ELSEWHERE, &response)).is_ok());
    }

    #[test]
    fn the_first_releases_response_is_taken_after_a_flood_from_elsewhere() {
        let (mut initiations, response, damaged) = dial();
        flood(&mut initiations, ELSEWHERE, &response);
        assert!(initiations.finish(Instant::now(), &key(), &arrival(DIALLED, &damaged[..60])).is_err());
        assert!(initiations.finish(Instant::now(), &key(), &arrival(DIALLED, &response)).is_ok());
    }
}
