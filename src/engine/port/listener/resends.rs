//! What a listener does with a send that belongs to an earlier request.

use std::net::SocketAddr;
use std::time::Instant;

use super::Listener;
use super::numbering::{NumberUse, Numbering};
use super::replies::{answer, broadcast_pause, excuse};
use super::requests::SendKey;
use crate::config::PortConfig;
use crate::engine::call::CallId;
use crate::engine::input_time::InputTime;
use crate::engine::port::context::PortContext;
use crate::engine::port::series::{Resend, SeriesState, Since};
use crate::protocol::{Effect, Request};
use crate::wire::link::Failure;

/// The reply to `request`, which has gone to a TCP client.
pub struct SentReply {
    pub key: SendKey,
    pub request: Request,
    pub left: Instant,
}

impl Listener {
    /// Returns whether `request` is a resend that has waited for this node, which has meanwhile sent its reply.
    pub(super) fn is_crossed_resend(&self, key: SendKey, stamp: InputTime, request: &Request) -> bool {
        let has_crossed = |sent: &SentReply| (sent.key, &sent.request) == (key, request) && stamp.earliest < sent.left;
        self.sent_replies.iter().any(has_crossed)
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
                if series.since == Since::Nothing {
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
        let is_joined = known.is_open() && known.series.since == Since::Nothing;
        match (&known.series.state, known.series.since) {
            (SeriesState::Forwarded, Since::Nothing) => {}
            (SeriesState::Answering(reply), Since::Nothing) => {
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
