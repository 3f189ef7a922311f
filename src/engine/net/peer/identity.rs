//! Deciding which run counts as the peer, when it restarts or a second box has its id.

use std::time::{Duration, Instant};

use super::Peer;
use crate::engine::call::Observation;
use crate::engine::event::{PacketDrop, PeerEvent};
use crate::engine::net::clock::Recognition;
use crate::engine::net::handling::Urgency;
use crate::engine::net::id_conflict::Claim;
use crate::engine::net::introduction::Introduction;
use crate::engine::net::outbound::Outbound;
use crate::engine::net::path::Path;
use crate::engine::snapshot::Health;
use crate::wire::link::Epoch;

/// A refused box takes over once the other has been down for this long: more than a restart of the service takes.
const TAKEOVER_AFTER: Duration = Duration::from_secs(10);

impl Peer {
    /// A handshake or a pong has proved a run alive. Fails unless that run is, or now becomes, the peer.
    pub fn meet(&mut self, out: &mut Outbound, claim: Claim) -> Result<(), PacketDrop> {
        let now = out.cx.now;
        if self.clock.remote_epoch() == Some(claim.epoch()) {
            if let Some(second_box) = self.id_conflict.expose(claim.meeting.challenged) {
                self.refuse(out, second_box);
            }
            return self.adopt(out, claim);
        }
        if self.clock.is_stale(claim.meeting) {
            return Err(PacketDrop::StaleEpoch);
        }
        self.screen(now, claim.epoch())?;
        if self.id_conflict.was_replaced(claim.epoch()) && !self.is_vacant(now) {
            self.refuse(out, claim);
        } else if self.may_still_run() && !self.is_from_its_address(claim) {
            self.hold(out, claim);
        } else {
            return self.adopt(out, claim);
        }
        Err(PacketDrop::OtherRun)
    }

    /// Fails for the run of a refused box. Left unanswered, that box shows this node as down and sends initiations
    /// less often.
    pub fn screen(&mut self, now: Instant, epoch: Epoch) -> Result<(), PacketDrop> {
        if self.id_conflict.hear_refused(now, epoch) && !self.is_vacant(now) {
            Err(PacketDrop::OtherRun)
        } else {
            Ok(())
        }
    }

    /// Adopts a waiting run once the current one has stopped answering, and forgets refused boxes that have gone.
    pub(super) fn settle_identity(&mut self, out: &mut Outbound) {
        if !self.may_still_run()
            && let Some(claim) = self.id_conflict.release(out.cx.now)
            && self.adopt(out, claim).is_ok()
        {
            self.follow(out, claim.role, claim.source);
            let path = self.paths.get_mut(claim.role);
            if let Some(hop) = path.hop_mut() {
                hop.sessions.confirm(claim.meeting);
            }
            path.ping(out, &self.clock, Urgency::Answer);
        }
        if self.id_conflict.any_refused() {
            self.id_conflict.forget_silent_boxes(out.cx);
            self.report_if_one_box(out);
        }
    }

    fn adopt(&mut self, out: &mut Outbound, claim: Claim) -> Result<(), PacketDrop> {
        let (now, before) = (out.cx.now, self.clock.remote_epoch());
        match self.clock.meet(now, claim.meeting) {
            Recognition::Stale => return Err(PacketDrop::StaleEpoch),
            Recognition::Known | Recognition::First => {}
            Recognition::Restarted { by } => {
                self.report(out.cx, PeerEvent::Restarted);
                let had_conflict = self.id_conflict.any_refused();
                // The other box may have carried out whatever was sent, however long this one has run.
                let is_other_box = self.id_conflict.replace(before, claim.epoch());
                self.requester.peer_restarted(out, by.filter(|_| !is_other_box));
                self.responder.peer_restarted(out.cx);
                out.cx.tell(Observation::Restarted(self.clock.id));
                self.introduction = Introduction::default();
                self.management.announcement.peer_restarted();
                self.share_support(out);
                for path in self.paths.iter_mut() {
                    path.start_over(now);
                    if let Some(hop) = path.hop_mut() {
                        hop.sessions.keep_only(claim.epoch());
                    }
                }
                if had_conflict {
                    self.report_if_one_box(out);
                }
            }
        }
        self.hear_answer(out, claim.role);
        Ok(())
    }

    fn hold(&mut self, out: &mut Outbound, claim: Claim) {
        let is_news = self.id_conflict.hold(out.cx.now, claim);
        for path in self.paths.iter_mut().filter(|path| reaches_one_box(path)) {
            if is_news {
                path.ping(out, &self.clock, Urgency::Request);
            } else {
                path.ping_unless_recent(out, &self.clock);
            }
        }
    }

    fn refuse(&mut self, out: &mut Outbound, claim: Claim) {
        self.id_conflict.refuse(out.cx.now, claim.epoch());
        let kept = self.paths.iter().find_map(|path| path.hop()?.address.current());
        self.report(out.cx, PeerEvent::SameId { kept, refused: claim.source.map(|flow| flow.remote) });
    }

    fn report_if_one_box(&self, out: &mut Outbound) {
        if !self.id_conflict.any_refused() {
            self.report(out.cx, PeerEvent::OneBoxAgain);
        }
    }

    fn may_still_run(&self) -> bool {
        self.paths.iter().any(reaches_one_box)
    }

    fn is_vacant(&self, now: Instant) -> bool {
        self.health == Health::Down && now >= self.went_down + TAKEOVER_AFTER
    }

    /// Whether the claim comes from the peer's known address. Two boxes do not share a port, so that is a restart and
    /// need not wait.
    fn is_from_its_address(&self, claim: Claim) -> bool {
        let known = self.paths.get(claim.role).hop().and_then(|hop| hop.address.current());
        claim.source.is_some_and(|source| Some(source.remote) == known)
    }
}

/// Whether a ping on `path` tests the peer's current run. Through a relay, it reaches whichever box the relay has
/// chosen.
fn reaches_one_box(path: &Path) -> bool {
    path.hop().is_some() && path.is_answering()
}
