//! The sessions with one neighbour on one link.
//!
//! Anyone can replay an initiation, so one that we answer only offers a session. The session counts
//! once a packet arrives in it, which takes the key and this very response. Older sessions stay
//! open for receiving, so a change of keys loses nothing that is under way.

use std::time::{Duration, Instant};

use super::arrival::Arrival;
use super::clock::Meeting;
use super::initiations::{HANDSHAKE_LIFE, Initiations, UNDER_WAY};
use super::mac::ResponseMac;
use super::seal::{self, Initiated, Parties, Seal};
use super::window::{Novelty, Window};
use crate::config::Security;
use crate::engine::context::Context;
use crate::engine::event::PacketDrop;
use crate::engine::interface::Flow;
use crate::engine::recent::Recent;
use crate::wire::NodeId;
use crate::wire::link::{Advice, Epoch, Header, Kind, Stamp};

/// A new handshake starts at half of the counter's range, which leaves the other half for getting it through.
const REKEY_AFTER_PACKETS: u16 = 1 << 15;
/// A session ends before the three days after which a deadline wraps around.
const SESSION_LIFE: Duration = Duration::from_secs(48 * 3600);
/// How many of the neighbour's runs are remembered. Only a holder of the key can add one, by restarting.
const REMEMBERED_RUNS: usize = 4096;
/// How many round trips a new session has to be heard in, before the handshake is repeated.
const REKEY_PATIENCE: u32 = 3;

pub struct Sessions {
    pub security: Security,
    us: NodeId,
    them: NodeId,
    initiations: Initiations,
    /// The newest initiation from each of the neighbour's runs. As in WireGuard, no older one is answered.
    newest: Recent<Stamp, REMEMBERED_RUNS>,
    /// The sessions offered to the run that we already have a session with. They are kept apart, so that replayed
    /// initiations of other runs cannot push them out.
    offered: Recent<Offer, UNDER_WAY>,
    offered_to_others: Recent<Offer, UNDER_WAY>,
    /// The offer in which the next packet goes, so that the neighbour answers in it.
    to_try: Option<Meeting>,
    rekey_not_before: Option<Instant>,
    /// The sessions that are in use. We send in the newest.
    confirmed: Recent<Session, 3>,
}

/// A session that is not in use yet.
struct Offer {
    session: Session,
    meeting: Meeting,
}

struct Session {
    seal: Seal,
    epoch: Epoch,
    began: Instant,
    sent: u16,
    window: Window,
}

pub struct Opened {
    pub plain: Vec<u8>,
    pub novelty: Novelty,
    pub window: Window,
    /// The handshake that offered the packet's session, if that session has yet to be confirmed.
    pub meeting: Option<Meeting>,
}

/// Handshakes.
impl Sessions {
    pub fn new(cx: &mut Context, security: &Security, us: NodeId, them: NodeId) -> Self {
        Self {
            security: security.clone(),
            us,
            them,
            initiations: Initiations::new(Parties { initiator: us, responder: them }, cx.random.u16(..)),
            newest: Recent::default(),
            offered: Recent::default(),
            offered_to_others: Recent::default(),
            to_try: None,
            rekey_not_before: None,
            confirmed: Recent::default(),
        }
    }

    /// Makes an initiation, and has `send` send it and say when it leaves.
    pub fn initiate(
        &mut self,
        flow: Option<Flow>,
        stamp: Stamp,
        nonce: [u8; 8],
        send: impl FnOnce(Vec<u8>) -> Instant,
    ) {
        self.initiations.start(&self.security, flow, (stamp, nonce), send);
    }

    /// The newest initiation has waited for a radio until `now`.
    pub fn note_departure(&mut self, now: Instant) {
        self.initiations.note_departure(now);
    }

    /// Checks an initiation, and refuses a replayed one. This costs no public-key operation.
    pub fn read_initiation(&mut self, arrival: &Arrival) -> Result<Initiated, PacketDrop> {
        let parties = Parties { initiator: self.them, responder: self.us };
        let initiated =
            Initiated::read(&self.security, parties, arrival.header, arrival.body).ok_or(self.rejection())?;
        let stamp = initiated.stamp;
        if self.newest.iter().any(|newest| newest.epoch == stamp.epoch && newest.millis >= stamp.millis) {
            return Err(PacketDrop::Replay);
        }
        self.newest.take(|newest| newest.epoch == stamp.epoch);
        self.newest.push(stamp);
        Ok(initiated)
    }

    /// Offers a session to the sender of an initiation, and returns the response packet.
    pub fn respond(
        &mut self,
        cx: &mut Context,
        arrival: &Arrival,
        initiated: Initiated,
        stamp: Stamp,
    ) -> Result<Vec<u8>, PacketDrop> {
        let meeting = Meeting { stamp: initiated.stamp, heard: cx.now, challenged: cx.now };
        let header = Header { kind: Kind::Response, advice: Advice::SendOnce, from: self.us, ..arrival.header };
        let (seal, mut packet) =
            initiated.respond(header, stamp, cx.random.u64(..).to_be_bytes()).ok_or(self.rejection())?;
        if arrival.header.advice == Advice::APPEND_MAC
            && let Some(mac) = ResponseMac::new(&self.security, arrival.packet)
        {
            mac.append(&mut packet);
        }
        self.offer(seal, meeting);
        Ok(packet)
    }

    /// Reads the response to one of our initiations. Its session then needs [`Self::confirm`] or [`Self::try_out`].
    pub fn read_response(&mut self, now: Instant, arrival: &Arrival) -> Result<Meeting, PacketDrop> {
        let (seal, meeting) = self.initiations.finish(now, &self.security, arrival)?;
        self.offer(seal, meeting);
        Ok(meeting)
    }

    fn offer(&mut self, seal: Seal, meeting: Meeting) {
        let epoch = meeting.stamp.epoch;
        let offers = if self.is_with(epoch) { &mut self.offered } else { &mut self.offered_to_others };
        let session = Session { seal, epoch, began: meeting.heard, sent: 0, window: Window::EMPTY };
        offers.push(Offer { session, meeting });
    }

    /// From now on we send in the session that `meeting` began.
    pub fn confirm(&mut self, meeting: Meeting) {
        let is_it = |offer: &Offer| offer.meeting == meeting;
        if let Some(offer) = self.offered.take(is_it).or_else(|| self.offered_to_others.take(is_it)) {
            self.confirmed.push(offer.session);
            self.rekey_not_before = None;
        }
    }

    /// Sends only the next packet in the session that `meeting` began. The old session is kept until the neighbour is
    /// heard in the new one.
    pub fn try_out(&mut self, meeting: Meeting) {
        let round_trip = meeting.heard.saturating_duration_since(meeting.challenged);
        (self.to_try, self.rekey_not_before) = (Some(meeting), Some(meeting.heard + REKEY_PATIENCE * round_trip));
    }

    /// When the session that we send in should be replaced.
    pub fn rekey_at(&self, age: Duration) -> Option<Instant> {
        let session = self.confirmed.iter().next()?;
        // The end with the higher id waits a little longer, so that the two do not both start a handshake.
        let age = if self.us < self.them { age } else { age + age / 8 };
        let due = if session.sent >= REKEY_AFTER_PACKETS { session.began } else { session.began + age };
        self.rekey_not_before.max(Some(due))
    }
}

/// Packets.
impl Sessions {
    pub fn seal(&mut self, kind: Kind, advice: Advice, plain: &[u8]) -> Option<Vec<u8>> {
        let tried = self.to_try.take().and_then(|tried| self.offered.iter_mut().find(|offer| offer.meeting == tried));
        let session = tried.map(|offer| &mut offer.session).or(self.confirmed.iter_mut().next())?;
        let header = Header { kind, advice, from: self.us, counter: session.sent };
        session.sent = session.sent.checked_add(1)?;
        session.seal.seal(header, plain)
    }

    pub fn open(&mut self, now: Instant, header: Header, body: &[u8]) -> Result<Opened, PacketDrop> {
        self.confirmed.retain(|session| now < session.began + SESSION_LIFE);
        for offers in [&mut self.offered, &mut self.offered_to_others] {
            offers.retain(|offer| now < offer.session.began + HANDSHAKE_LIFE);
        }
        let rejection = self.rejection();
        let offered = self.offered.iter_mut().chain(self.offered_to_others.iter_mut());
        let offered = offered.map(|offer| (&mut offer.session, Some(offer.meeting)));
        let (session, meeting, plain) = (self.confirmed.iter_mut().map(|session| (session, None)).chain(offered))
            .find_map(|(session, meeting)| session.seal.open(header, body).map(|plain| (session, meeting, plain)))
            .ok_or(rejection)?;
        let novelty = session.window.admit(header.counter).ok_or(PacketDrop::Replay)?;
        Ok(Opened { plain, novelty, window: session.window, meeting })
    }

    /// The run of the neighbour that we send to.
    pub fn epoch(&self) -> Option<Epoch> {
        self.confirmed.iter().next().map(|session| session.epoch)
    }

    pub fn is_with(&self, epoch: Epoch) -> bool {
        self.epoch() == Some(epoch)
    }

    /// Ends the sessions with every other run of the neighbour.
    pub fn keep_only(&mut self, epoch: Epoch) {
        self.confirmed.retain(|session| session.epoch == epoch);
    }

    fn rejection(&self) -> PacketDrop {
        seal::rejection(&self.security)
    }
}
