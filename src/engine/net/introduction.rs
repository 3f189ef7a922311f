//! Finding out what a peer can do, once for each of its runs.

use std::time::{Duration, Instant};

use super::clock::PeerClock;
use super::handling::{Awaits, Handling, Need, Subject, Urgency};
use super::link::Link;
use super::outbound::Outbound;
use super::path::{Demand, Path};
use super::support::Support;
use crate::engine::recent::Recent;
use crate::wire::link::{Abilities, Feature, Features, Message, Reply, Request, RequestId};

const LIFE: Duration = Duration::from_secs(600);
/// The pause between two tries doubles this often at most.
const DOUBLINGS_WHEN_IDLE: u32 = 8;
const DOUBLINGS_WHEN_NEEDED: u32 = 1;
/// One request and its reply inform both ends, so the end with the higher id first waits for this many timeouts.
const TIMEOUTS_OF_HIGHER_ID: u32 = 4;

#[derive(Default)]
pub struct Introduction {
    abilities: Option<Abilities>,
    /// When the last try left or, before the first, when there was first a path.
    since: Option<Instant>,
    tries: u32,
    /// Whether requests waited for the answer when the last try was made.
    demand: Demand,
    asked: Recent<RequestId, 8>,
}

impl Introduction {
    pub fn abilities(&self) -> Option<Abilities> {
        self.abilities
    }

    pub fn support(&self, feature: Feature) -> Support {
        match self.abilities {
            Some(abilities) if abilities.features.has(feature) => Support::Present,
            Some(_) => Support::Absent,
            None if Features::BASIC.has(feature) => Support::Present,
            None => Support::NotKnownYet,
        }
    }

    pub fn least_keepalive(&self) -> Duration {
        Duration::from_secs(self.abilities.map_or(0, |abilities| abilities.least_keepalive.into()))
    }

    /// Asks the peer what it can do, if a try is due. `demand` says whether requests wait for the answer.
    pub fn advance(
        &mut self,
        out: &mut Outbound,
        peer: &PeerClock,
        path: &mut Path,
        demand: Demand,
        new_id: impl FnOnce() -> RequestId,
    ) {
        let tag = out.tag(peer.id, Subject::Introduction);
        // A try that waits for a radio is replaced only by a more urgent one.
        if self.abilities.is_some() || (demand <= self.demand && out.is_under_way(tag, path.role)) {
            return;
        }
        let since = *self.since.get_or_insert(out.cx.now);
        let due = since + self.pause(out, peer, path, demand);
        if out.cx.wait_until(due)
            && let Some(deadline) = peer.deadline(out.cx.now + LIFE)
        {
            let id = new_id();
            let urgency = if demand == Demand::Waiting { Urgency::Request } else { Urgency::Upkeep };
            let message = Message::Request(ours(out).introduction(id, deadline));
            // The introduction may use a duty cycle's reserve, because it tells the peer to ping less often.
            let handling = Handling { need: Need::Raised, ..Handling::new(tag, urgency, Awaits::Echo) };
            path.send_with(out, peer, handling, message);
            (self.since, self.tries, self.demand) = (Some(out.cx.now), self.tries.saturating_add(1), demand);
            self.asked.push(id);
        }
    }

    pub fn note_departure(&mut self, out: &mut Outbound, path: &Path) {
        // Senders that have collided must not try again in step.
        let spread = if path.is_shared(out) { path.timeout(out, [0, 0]) } else { Duration::ZERO };
        self.since = Some(out.cx.now + out.cx.share_of(spread));
    }

    /// How long after the last try the next one is due.
    fn pause(&self, out: &Outbound, peer: &PeerClock, path: &Path, demand: Demand) -> Duration {
        let timeouts = match (self.tries, demand) {
            (0, Demand::Idle) if out.us > peer.id && !path.is_from_hub(out) => TIMEOUTS_OF_HIGHER_ID,
            (0, _) => 0,
            (tries, Demand::Idle) => 1 << tries.min(DOUBLINGS_WHEN_IDLE),
            (tries, Demand::Waiting) => 1 << tries.min(DOUBLINGS_WHEN_NEEDED),
        };
        timeouts * path.timeout(out, [0, 0])
    }

    /// Returns the reply, if `request` is an introduction.
    pub fn hear_request(&mut self, out: &Outbound, request: &Request) -> Option<Reply> {
        self.abilities = Some(Abilities::of_introduction(request)?);
        Some(Reply { id: request.id, send: request.send, held: None, outcome: ours(out).answer() })
    }

    pub fn hear_reply(&mut self, reply: &Reply) {
        if self.asked.iter().any(|id| *id == reply.id) {
            self.abilities = Some(Abilities::of_answer(&reply.outcome));
            self.asked.clear();
        }
    }
}

fn ours(out: &Outbound) -> Abilities {
    let least = out.links.values().map(Link::least_keepalive).max().unwrap_or_default();
    Abilities { least_keepalive: least.as_secs().try_into().unwrap_or(u32::MAX), ..Abilities::ours() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::link::{Failure, Outcome, SendNumber};

    fn answered_with(outcome: Outcome) -> Introduction {
        let (mut introduction, id) = (Introduction::default(), RequestId::truncate(7));
        introduction.asked.push(id);
        introduction.hear_reply(&Reply { id, send: SendNumber(0), held: None, outcome });
        introduction
    }

    #[test]
    fn a_peer_has_the_features_that_it_names_and_the_first_release_names_none() {
        let first = answered_with(Outcome::Failed(Failure::NoRoute));
        assert_eq!(first.abilities(), Some(Abilities::FIRST_RELEASE));
        let sbus_only = Abilities { features: [Feature::Sbus].into_iter().collect(), ..Abilities::ours() };
        let other = answered_with(sbus_only.answer());
        assert!(other.support(Feature::Sbus) == Support::Present && other.support(Feature::Dcn) == Support::Absent);
    }
}
