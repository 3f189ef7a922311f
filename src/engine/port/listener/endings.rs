//! How the requests of a listener's clients end: with an outcome, or because nobody waits any more.

use std::mem;
use std::net::SocketAddr;
use std::time::Instant;

use super::replies::{answer, broadcast_pause, excuse};
use super::requests::SendKey;
use super::resends::{SentReply, crossed_until};
use super::{Habit, Listener};
use crate::config::PortConfig;
use crate::engine::call::{CallId, Conclusion};
use crate::engine::port::context::PortContext;
use crate::engine::port::series::{Attention, ReplySlot, SeriesState, SinceWrite};
use crate::protocol::Effect;
use crate::wire::link::{Failure, Outcome};

impl Listener {
    /// Ends the call `call` if it is open. Its request may have run.
    pub(super) fn abandon(&mut self, port: &mut PortContext, call: CallId) {
        if let Some(known) = self.requests.get_mut(call).filter(|known| known.is_open()) {
            self.clients.release(known.client, &known.series.request);
            known.series.leave_in_doubt();
            self.calls.abandon(port, call);
        }
    }

    /// Nobody listens for a reply to `key` any more. Its call ends too, unless another send waits for it or may come.
    pub(super) fn forget_send(&mut self, port: &mut PortContext, key: SendKey) {
        let Some(call) = self.requests.detach(key) else { return };
        let is_wanted = self.requests.get_mut(call).is_some_and(|known| {
            let may_return = known.series.attention == Attention::Away
                && known.awaits_resend(port.config)
                && known.series.has_sends_left(port.config);
            // A TCP client need not wait for a broadcast, so hanging up does not take that back.
            may_return || known.sends().next().is_some() || known.is_broadcast() && port.config.has_connections()
        });
        if !is_wanted {
            self.abandon(port, call);
        }
        self.requests.tidy(port.config, call);
    }

    pub(super) fn lose_connection(&mut self, port: &mut PortContext, client: SocketAddr) {
        if let Some(mut connection) = self.connections.remove(client) {
            port.report_cut_message(connection.input.take_all());
        }
        for key in self.requests.sends_of(client) {
            if let Some((_, known)) = self.requests.by_number(key).filter(|(_, known)| known.last_send == key) {
                known.series.attention = Attention::Away;
            }
            self.forget_send(port, key);
        }
    }

    /// Gives the outcome of a call to every send that waits for it.
    pub(super) fn answer_sends(&mut self, port: &mut PortContext, conclusion: &Conclusion) {
        let (now, Some(known)) = (port.cx.now, self.requests.get_mut(conclusion.call)) else { return };
        self.clients.release(known.client, &known.series.request);
        known.series.conclude(port, conclusion);
        if conclusion.outcome == Outcome::Delivered
            && known.is_broadcast()
            && let Some(reply) = self.envelope.acknowledgement(&known.series.request)
        {
            known.series.state = SeriesState::Answering(reply);
        }
        let is_too_late = known.series.reply_slot(port.config, now, Default::default()) == ReplySlot::NextSend;
        // A TCP client that still listens is told that its write has not run, and so begins anew.
        if let Some(missed) = known.series.missed().filter(|_| is_too_late || !port.config.has_connections()) {
            self.missed.push((known.client.ip(), missed));
        }
        let is_kept = is_too_late && known.awaits_resend(port.config) && known.series.since == SinceWrite::Nothing;
        let (sends, request): (Vec<_>, _) = (known.sends().map(|(key, _)| key).collect(), &known.series.request);
        for &key in &sends {
            match (&known.series.state, &conclusion.outcome) {
                (SeriesState::Answering(_), _) if is_kept && key == known.last_send => {}
                (SeriesState::Answering(reply), _) => answer(&*self.envelope, port, key, request, reply),
                (_, Outcome::Answered(_)) => excuse(&*self.envelope, port, key, request, Failure::Silent),
                (_, Outcome::Failed(failure)) => excuse(&*self.envelope, port, key, request, *failure),
                (_, Outcome::Delivered) => {}
            }
        }
        if let (SeriesState::Answering(reply), false) = (&mut known.series.state, is_kept) {
            if sends.contains(&known.last_send) && !is_too_late {
                known.series.state = SeriesState::Answered { reply: mem::take(reply), left: now };
            } else {
                // Its client has not had the answer, so the same bytes may still be a resend.
                known.series.leave_in_doubt();
            }
        }
        if port.config.has_connections() {
            // A read that is answered in time may be followed at once by the next poll, under the same number.
            let may_be_crossed = !is_kept && (is_too_late || known.series.request.effect != Effect::Read);
            for &key in sends.iter().filter(|_| may_be_crossed) {
                let Some(connection) = self.connections.get_mut(key.client) else { continue };
                let crossed_until = crossed_until(port.config, now, &known.series, connection.numbers);
                self.sent_replies.push(SentReply { key, request: known.series.request.clone(), crossed_until });
            }
            for key in sends {
                self.requests.detach(key);
            }
        }
        self.requests.tidy(port.config, conclusion.call);
    }

    /// Until when the outcome of a call is held back: it is a broadcast, and its client may not be waiting for it.
    pub(super) fn held_until(&mut self, config: &PortConfig, call: CallId) -> Option<Instant> {
        let known = self.requests.get_mut(call).filter(|known| known.is_broadcast())?;
        let (key, sent) = known.sends().next()?;
        let connection = self.connections.get_mut(key.client)?;
        (connection.habit == Habit::OneAtATime).then(|| sent + broadcast_pause(config))
    }

    pub(super) fn answer_broadcasts(&mut self, port: &mut PortContext) {
        for conclusion in mem::take(&mut self.unacknowledged) {
            match self.held_until(port.config, conclusion.call) {
                Some(until) if !port.cx.wait_until(until) => self.unacknowledged.push(conclusion),
                _ => self.answer_sends(port, &conclusion),
            }
        }
    }
}
