//! What a listener does with a send that belongs to an earlier request.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Listener;
use super::numbering::{NumberUse, Numbering, NumbersSeen};
use super::replies::{answer, broadcast_pause, excuse};
use super::requests::SendKey;
use crate::config::PortConfig;
use crate::engine::call::CallId;
use crate::engine::input_time::InputTime;
use crate::engine::port::context::PortContext;
use crate::engine::port::series::{Resend, Series, SeriesState, SinceWrite};
use crate::protocol::{Effect, Replies, Request};
use crate::wire::link::Failure;

/// A reply that comes sooner than this cannot have missed a client's timeout.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(250);
/// How long after a reply has left a resend may still come that crossed it, on the network or in an unnoticed stall.
const CROSSING: Duration = Duration::from_millis(200);

/// The reply to `request`, which has gone to a TCP client.
pub struct SentReply {
    pub key: SendKey,
    pub request: Request,
    /// If the same number and bytes come before this moment, the client has sent them before the reply reached it.
    pub crossed_until: Instant,
}

/// Until when a resend may come that has crossed the reply to `series`, which leaves `now`.
///
/// With `master_timeout` no reply leaves when a resend is due, so none can cross. Without it, a resend is known only
/// by its old number, and only if the client gives each new request a higher one. A broadcast is acknowledged
/// late on purpose, so its delay does not suggest that the client has timed out.
pub fn crossed_until(config: &PortConfig, now: Instant, series: &Series, numbers: NumbersSeen) -> Instant {
    let may_have_timed_out = config.master.is_none() && now >= series.last.end.earliest + SHORTEST_TIMEOUT;
    let Request { effect, replies, .. } = series.request;
    let shows_resend = effect != Effect::Read && replies != Replies::None && numbers.are_counted();
    if may_have_timed_out && shows_resend { now + CROSSING } else { now }
}

impl Listener {
    /// Returns whether `request` is a resend that its client made before the reply could reach it.
    pub(super) fn take_crossed_resend(&mut self, key: SendKey, stamp: InputTime, request: &Request) -> bool {
        self.sent_replies.retain(|sent| {
            let is_number_reused = sent.key == key && sent.request != *request;
            !is_number_reused && (!stamp.is_exact() || stamp.earliest < sent.crossed_until)
        });
        self.sent_replies.iter().any(|sent| sent.key == key && stamp.earliest < sent.crossed_until)
    }

    /// Returns whether `request` has the number and the bytes of one that must not be asked again.
    pub(super) fn take_resend_by_number(
        &mut self,
        port: &mut PortContext,
        key: SendKey,
        stamp: InputTime,
        request: &Request,
    ) -> bool {
        let (now, known) = (port.cx.now, self.requests.by_number(key).map(|(_, known)| known));
        let is_reused = known.as_ref().is_some_and(|known| known.series.request != *request);
        let numbering = self.numberings.note(
            now,
            key,
            if is_reused { NumberUse::AnotherRequest } else { NumberUse::ThisRequestOrNone },
        );
        let Some(known) = known.filter(|_| !is_reused) else { return false };
        let (is_broadcast, series) = (known.is_broadcast(), &mut known.series);
        let is_due = series.is_resend_due(port.config, now);
        match &series.state {
            // A client that does not wait for its broadcasts may give them all one number.
            _ if is_broadcast
                && port.config.has_connections()
                && now < series.last.end.earliest + broadcast_pause(port.config) =>
            {
                return false;
            }
            SeriesState::Forwarded | SeriesState::Unanswered(Resend::Suppressed) => {
                if known.last_send == key && is_due {
                    series.count_resend(stamp.into());
                }
            }
            _ if request.effect == Effect::Read || numbering == Numbering::Constant => return false,
            SeriesState::Answering(reply) | SeriesState::Answered { reply, .. } => {
                if series.since == SinceWrite::Nothing {
                    answer(&*self.envelope, port, key, request, reply);
                    series.state = SeriesState::Answered { reply: reply.clone(), left: now };
                }
            }
            _ => return false,
        }
        true
    }

    /// The send `key` is a resend of the write that has made `call`.
    pub(super) fn take_resend_by_bytes(
        &mut self,
        port: &mut PortContext,
        key: SendKey,
        stamp: InputTime,
        call: CallId,
    ) {
        let (now, Some(known)) = (port.cx.now, self.requests.get_mut(call)) else { return };
        known.series.count_resend(stamp.into());
        known.last_send = key;
        let is_over = !known.is_open();
        let is_joined = known.is_open() && known.series.since == SinceWrite::Nothing;
        match (&known.series.state, known.series.since) {
            (SeriesState::Forwarded, SinceWrite::Nothing) => {}
            (SeriesState::Answering(reply), SinceWrite::Nothing) => {
                answer(&*self.envelope, port, key, &known.series.request, reply);
                known.series.state = SeriesState::Answered { reply: reply.clone(), left: now };
            }
            (state, _) => {
                excuse(&*self.envelope, port, key, &known.series.request, Failure::Silent);
                if *state != SeriesState::Forwarded {
                    known.series.leave_in_doubt();
                }
            }
        }
        if known.is_open() {
            // A reply to a send that its client has given up would only confuse it.
            let patience = port.config.master.map(|master| master.timeout - master.timeout / 8).unwrap_or_default();
            let given_up = known.sends().filter(|(send, sent)| send.client == key.client && now >= *sent + patience);
            for (send, _) in given_up.collect::<Vec<_>>() {
                self.requests.detach(send);
            }
        }
        if is_joined || is_over && !port.config.has_connections() {
            self.requests.attach(key, stamp.earliest, call);
        }
        self.requests.tidy(port.config, call);
    }

    /// When the series of `request` has begun, which is before `stamp` if an earlier send was missed.
    pub(super) fn take_missed(
        &mut self,
        config: &PortConfig,
        client: SocketAddr,
        request: &Request,
        stamp: InputTime,
    ) -> InputTime {
        let missed = self.missed.take(|(address, missed)| (*address, &missed.request) == (client.ip(), request));
        missed.and_then(|(_, missed)| missed.beginning(config, request, stamp)).unwrap_or(stamp)
    }
}
