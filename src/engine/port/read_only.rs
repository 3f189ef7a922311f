//! What `read_only` does with a request, so that no write reaches a device and the master can still go on.
//!
//! A device that counts its master's frames is sent a harmless stand-in for each one that is kept back, and
//! acknowledges that itself. On a posted bus, a message is judged by its first frame, and is refused after its last.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::context::PortContext;
use crate::engine::call::CallId;
use crate::engine::event::FrameDrop;
use crate::engine::recent::Recent;
use crate::protocol::{Addressee, Effect, Replies, Request, Segmented, Shape};

/// A second restart cannot be told from the first, so a master is shown the indication again after this long.
const RESTART_HIDDEN: Duration = Duration::from_secs(60);

pub enum Verdict {
    Pass,
    /// This request goes to the device instead.
    Replace(Request),
    Stop,
}

/// Counts a polled request that this port's `read_only` keeps back, if it has a stand-in, and returns that.
pub fn replace(port: &mut PortContext, request: &Request, client: Option<SocketAddr>) -> Option<Request> {
    let is_kept_back = port.is_forbidden(request) && port.is_routed(request);
    let stand_in = port.rules().stand_in(request).filter(|_| is_kept_back)?;
    port.keep_back(FrameDrop::ReadOnly, request, client);
    Some(stand_in)
}

/// Judges the frames of masters that may only read, and holds the refusals that they are owed.
#[derive(Default)]
pub struct Screen {
    /// The latest message of each master to each device.
    messages: Recent<Message, 64>,
    refusals: Recent<Refusal, 16>,
    /// The latest frames of the responses that are not complete yet, and when each passed this port.
    responses: Recent<(Request, Instant), 16>,
    restarts: Recent<Restart, 256>,
}

/// A device goes on saying that it has restarted, because its master may not clear that. Some masters then read all
/// its points again and again, and never come to their other polls. So one that tries twice is spared the indication.
struct Restart {
    /// The master's request to clear it.
    request: Request,
    hidden_until: Option<Instant>,
}

struct Message {
    asker: Option<CallId>,
    first: Request,
    latest: Request,
}

pub struct Refusal {
    /// The call that brought the request; `None` for a master on this line.
    pub asker: Option<CallId>,
    pub frame: Request,
    /// Since when it is due. `None` until the device has acknowledged the stand-in, which the master expects first.
    due: Option<Instant>,
}

impl Screen {
    /// `asker` is the call that has brought `request`, or `None` for a master on this line.
    pub fn judge(&mut self, port: &PortContext, asker: Option<CallId>, request: &Request) -> Verdict {
        let rules = segmented(port).filter(|_| request.effect != Effect::Report);
        let first = rules.and_then(|rules| self.follow_message(rules, asker, request));
        if request.replies != Replies::None {
            // The master no longer waits for the acknowledgement of its previous frame.
            self.refusals.retain(|refusal| refusal.due.is_some() || !is_answer(&refusal.frame, request));
        }
        if first.as_ref().unwrap_or(request).is_harmless() {
            return Verdict::Pass;
        }
        if rules.is_some_and(|rules| rules.clears_restart(request)) {
            let earlier = self.restarts.take(|restart| has_ends_of(&restart.request, request));
            let hidden_until = earlier.map(|_| port.cx.now + RESTART_HIDDEN);
            self.restarts.push(Restart { request: request.clone(), hidden_until });
        }
        let stand_in = port.rules().stand_in(request);
        if let Some((rules, first)) = rules.zip(first)
            && rules.part(request).is_some_and(|part| part.is_last)
            && let Some(frame) = rules.refusal_of_message(&first)
        {
            self.refusals.push(Refusal { asker, frame, due: stand_in.is_none().then_some(port.cx.now) });
        }
        stand_in.map_or(Verdict::Stop, Verdict::Replace)
    }

    /// Returns the first frame of the message that `request` belongs to, unless a frame of that is missing.
    fn follow_message(&mut self, rules: &dyn Segmented, asker: Option<CallId>, request: &Request) -> Option<Request> {
        let part = rules.part(request)?;
        let origin = |asker: Option<CallId>| asker.map(|call| call.origin);
        let earlier = self
            .messages
            .take(|message| origin(message.asker) == origin(asker) && has_ends_of(&message.first, request));
        let first = match part.is_first {
            true => request.clone(),
            false => earlier.filter(|message| rules.follows(&message.latest, request))?.first,
        };
        self.messages.push(Message { asker, first: first.clone(), latest: request.clone() });
        Some(first)
    }

    /// Notes a frame that passes this port in either direction, and returns it as its receiver is to have it.
    pub fn pass_on(&mut self, port: &PortContext, frame: &Request) -> Request {
        let Some(rules) = segmented(port).filter(|_| frame.effect == Effect::Report) else { return frame.clone() };
        self.note_report(port, rules, frame);
        self.hide_restart(port.cx.now, rules, frame).unwrap_or_else(|| frame.clone())
    }

    fn hide_restart(&mut self, now: Instant, rules: &dyn Segmented, frame: &Request) -> Option<Request> {
        let hidden_until = self.restarts.iter().find(|restart| is_answer(frame, &restart.request))?.hidden_until;
        let without = rules.without_restart(frame)?;
        if without == *frame {
            // Another master has cleared the indication, so the next one tells of a new restart.
            self.restarts.retain(|restart| !is_answer(frame, &restart.request));
        }
        (Some(now) < hidden_until).then_some(without)
    }

    fn note_report(&mut self, port: &PortContext, rules: &dyn Segmented, frame: &Request) {
        if let Some(part) = rules.part(frame) {
            self.responses.retain(|(latest, _)| !has_ends_of(latest, frame));
            if !part.is_last {
                self.responses.push((frame.clone(), port.cx.now));
            }
        } else if rules.is_acknowledgement(frame) {
            let is_released = |refusal: &&mut Refusal| {
                refusal.frame.to == frame.to && (refusal.frame.from == frame.from || is_self(port, &refusal.frame))
            };
            for refusal in self.refusals.iter_mut().filter(is_released) {
                refusal.due.get_or_insert(port.cx.now);
            }
        }
    }

    /// Takes the oldest refusal that is due and that `may_go`. One waits while its master
    /// is receiving a response, because a new message would make the master discard that.
    pub fn take_refusal(
        &mut self,
        port: &mut PortContext,
        mut may_go: impl FnMut(&mut PortContext, &Refusal) -> bool,
    ) -> Option<Refusal> {
        let life = port.timing.suppress;
        let oldest = self.refusals.iter().rev().find(|refusal| {
            let mut responses = self.responses.iter().filter(|(latest, _)| latest.to == refusal.frame.to);
            refusal.due.is_some()
                && responses.all(|(_, passed)| port.cx.wait_until(*passed + life))
                && may_go(port, refusal)
        })?;
        let (asker, frame) = (oldest.asker, oldest.frame.clone());
        self.refusals.take(|refusal| refusal.due.is_some() && refusal.asker == asker && refusal.frame == frame)
    }
}

fn segmented(port: &PortContext) -> Option<&'static dyn Segmented> {
    if let Shape::Posted(rules) = port.rules().shape() { rules.segmented() } else { None }
}

fn has_ends_of(a: &Request, b: &Request) -> bool {
    (a.from, a.to) == (b.from, b.to)
}

fn is_answer(response: &Request, request: &Request) -> bool {
    response.from.map(Addressee::Station) == Some(request.to) && response.to.station() == request.from
}

/// Whether `refusal` is in the name of the address that a device answers with its real one.
fn is_self(port: &PortContext, refusal: &Request) -> bool {
    matches!(port.rules().shape(), Shape::Posted(rules) if rules.self_address() == refusal.from)
}
