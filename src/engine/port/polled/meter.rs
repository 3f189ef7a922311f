//! Measuring a master's timeout and sends, which show whenever a request goes unanswered.

use std::time::Duration;

use crate::engine::event::{MasterMeasurement, MasterTrouble, PortEvent};
use crate::engine::port::context::PortContext;
use crate::engine::port::series::{SUPPRESS_SHORTFALL, Sending};
use crate::protocol::{Replies, Request, Wait};

/// More sends are not one series, but a master that polls one value for ever.
const MOST_SENDS: u8 = 10;
/// What adapters and the scheduler do to a measured time.
const JITTER: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Meter {
    run: Option<Run>,
    pub measured: Option<MasterMeasurement>,
}

/// Identical sends, with nothing else on the line between them.
struct Run {
    request: Request,
    last: Sending,
    sends: u8,
    timeout: Option<Duration>,
    /// The greatest uncertainty in the time of any of them. Only exact times measure the master.
    doubt: Duration,
}

impl Meter {
    pub fn hear(&mut self, port: &mut PortContext, request: &Request, send: Sending) {
        if let Some(run) = &mut self.run {
            run.doubt = run.doubt.max(send.end.uncertainty());
            let waited = send.pause_since(run.last);
            if let Some(master) = port.config.master.filter(|master| is_well_below(waited + run.doubt, master.timeout))
            {
                port.report(PortEvent::Master(MasterTrouble::Hasty { waited, configured: master.timeout }));
            }
            if run.request == *request {
                if run.doubt.is_zero() {
                    run.timeout = Some(run.timeout.map_or(waited, |timeout| timeout.min(waited)));
                }
                (run.last, run.sends) = (send, run.sends.saturating_add(1));
                return;
            }
        }
        self.conclude(port);
        let is_awaited = (request.replies, request.wait) == (Replies::One, Wait::Always);
        self.run = is_awaited.then(|| Run {
            request: request.clone(),
            last: send,
            sends: 1,
            timeout: None,
            doubt: send.end.uncertainty(),
        });
    }

    /// The master has had a reply, or something that it may have taken for one.
    pub fn discard(&mut self) {
        self.run = None;
    }

    /// A series is also over when the next send stays away.
    pub fn watch_time(&mut self, port: &mut PortContext) {
        if let Some(Run { last, timeout: Some(timeout), .. }) = self.run
            && port.cx.wait_until(last.end.latest + timeout * 3 / 2 + last.took + port.timing.gap)
        {
            self.conclude(port);
        }
    }

    /// The master's timeout, as far as it has shown.
    pub fn timeout(&self) -> Option<Duration> {
        self.measured?.timeout.map(|timeout| timeout * 5 / 4 + JITTER)
    }

    /// Returns whether the master has stopped listening since `last`: if it were still trying, it would
    /// have sent again. Its series is then measured.
    pub fn notice_giving_up(&mut self, port: &mut PortContext, last: Sending) -> bool {
        let waited = port.cx.now.saturating_duration_since(last.end.latest + last.took);
        let pace = self.run.as_ref().and_then(|run| run.timeout);
        if pace.is_some_and(|timeout| waited > timeout + JITTER.max(timeout / 8)) {
            self.conclude(port);
            return true;
        }
        self.timeout().is_some_and(|timeout| port.cx.now > last.end.latest + timeout)
    }

    fn conclude(&mut self, port: &mut PortContext) {
        let rules = port.family().polled();
        let is_lone = |run: &Run| run.sends == 1 && rules.is_some_and(|rules| rules.may_be_sent_once(&run.request));
        let is_measure = |run: &Run| run.sends <= MOST_SENDS && run.doubt.is_zero() && !is_lone(run);
        let Some(Run { request, sends, timeout, .. }) = self.run.take().filter(is_measure) else { return };
        let (measured, configured) = (MasterMeasurement { timeout, sends }, port.config.master);
        let differ = |a, b| is_well_below(a, b) || is_well_below(b, a);
        let disagrees = match (configured, timeout) {
            (Some(master), _) => sends != master.sends || timeout.is_some_and(|it| differ(it, master.timeout)),
            (None, Some(timeout)) => {
                differ(timeout * sends.into(), port.timing.suppress + SUPPRESS_SHORTFALL) && port.is_routed(&request)
            }
            (None, None) => false,
        };
        self.measured = Some(measured);
        if disagrees {
            port.report(PortEvent::Master(MasterTrouble::Disagrees { measured, configured }));
        }
    }
}

fn is_well_below(a: Duration, b: Duration) -> bool {
    a + JITTER < b * 4 / 5
}
