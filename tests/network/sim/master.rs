//! A master that polls on its own, in the protocol of its wire.

use std::time::{Duration, Instant};

use farbus::engine::Lead;
use farbus::wire::sbus::Reply;

use super::promises::fits;
use super::wire::{self, Talker};
use super::work::Due;
use super::{Answer, Meaning, Network, Request, SocketRole, Step, Work, ms, secs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It waits for a frame that is under way, and knows which replies are meant for it.
    Polite,
    /// It sends by its clock whatever is on the wire, and takes any reply of the right length.
    Fixed,
}

#[derive(Clone, Debug)]
pub struct Master {
    /// Asked in turn.
    pub stations: Vec<u8>,
    pub work: Work,
    pub requests: u64,
    pub timeout: Duration,
    pub sends: u32,
    /// Between one request's end and the next.
    pub pause: Duration,
    /// From the start of one scan of all stations to the next, unless a scan takes longer.
    pub period: Duration,
    /// How many requests of its first scan it has made before the nodes hear it.
    pub skipped: usize,
    pub manner: Manner,
}

impl Master {
    /// A PCD at its defaults.
    pub fn new(stations: impl IntoIterator<Item = u8>, work: Work, requests: u64) -> Self {
        let stations = stations.into_iter().collect();
        let (period, manner) = (Duration::ZERO, Manner::Polite);
        Self { stations, work, requests, timeout: ms(375), sends: 3, pause: ms(2), period, skipped: 0, manner }
    }

    pub fn fixed(self) -> Self {
        Self { manner: Manner::Fixed, ..self }
    }

    /// The lines that describe it in its port's table.
    pub fn keys(&self) -> String {
        format!("master_timeout = '{}ms'\nmaster_sends = {}", self.timeout.as_millis(), self.sends)
    }

    /// One that waits for as long as a request lives, and does not repeat.
    pub fn patient(self) -> Self {
        Self { timeout: secs(12), sends: 1, ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Score {
    pub good: u64,
    pub refused: u64,
    pub failed: u64,
    pub broadcasts: u64,
    /// From a request's first send to its answer.
    pub slowest: Duration,
    pub took: Duration,
}

impl Score {
    pub fn ended(&self) -> u64 {
        self.good + self.refused + self.failed + self.broadcasts
    }

    pub fn per_second(&self) -> f64 {
        self.good as f64 / self.took.as_secs_f64()
    }
}

struct Open {
    frame: (Lead, Vec<u8>),
    request: Request,
    due: Due,
    since: Instant,
    sends: u32,
}

pub(super) struct Polling {
    plan: Master,
    score: Score,
    began: Instant,
    wake: Instant,
    open: Option<Open>,
    /// Its place in the list of stations and reads.
    turn: usize,
    /// The number of its present scan, and when that began.
    scan: (usize, Instant),
}

impl Network {
    /// Starts a master, in place of any that the wire had.
    pub fn add_master(&mut self, wire: &str, plan: Master) {
        let (index, now) = (self.wire_index(wire), self.now);
        let (turn, score) = (plan.skipped, Score::default());
        self.wires[index].master =
            Some(Polling { plan, score, began: now, wake: now, open: None, turn, scan: (0, now) });
        self.rest_master(index, now);
    }

    pub fn score(&self, wire: &str) -> Score {
        self.wires[self.wire_index(wire)].master.as_ref().expect("a master").score
    }

    /// Runs until the master on this wire has made all its requests.
    pub fn finish(&mut self, wire: &str) -> Score {
        let index = self.wire_index(wire);
        let is_done = |master: &Polling| master.score.ended() == master.plan.requests;
        self.wait(secs(10_000_000), |net| net.wires[index].master.as_ref().is_some_and(is_done));
        self.score(wire)
    }

    pub fn poll(&mut self, wire: &str, plan: Master) -> Score {
        self.add_master(wire, plan);
        self.finish(wire)
    }

    /// Like [`Self::poll`], and every request must get its answer.
    #[track_caller]
    pub fn poll_all(&mut self, wire: &str, plan: Master) -> Score {
        let score = self.poll(wire, plan);
        assert_eq!(score.failed + score.refused, 0, "{score:?}");
        score
    }

    /// Lets the master end the request that it has open, and make no more.
    pub fn stop_master(&mut self, wire: &str) -> Score {
        let master = self.wire(wire).master.as_mut().expect("a master");
        master.plan.requests = master.score.ended() + u64::from(master.open.is_some());
        self.finish(wire)
    }

    pub(super) fn wake_master(&mut self, index: usize) {
        let (now, wire) = (self.now, &mut self.wires[index]);
        let busy_until = wire.busy_until(now, Talker::Master);
        let Some(master) = wire.master.as_mut().filter(|master| master.wake == now) else { return };
        let pause = master.plan.pause;
        if let (Some(end), Manner::Polite) = (busy_until, master.plan.manner) {
            return self.rest_master(index, end + ms(2));
        }
        if master.open.take_if(|open| open.sends == master.plan.sends).is_some() {
            master.score.failed += 1;
            master.score.took = now - master.began;
            return self.rest_master(index, now + pause);
        }
        if master.score.ended() == master.plan.requests {
            return;
        }
        let scan = master.turn / (master.plan.stations.len() * master.plan.work.reads());
        if master.open.is_none() && scan != master.scan.0 {
            let due = master.scan.1 + master.plan.period;
            if now < due {
                return self.rest_master(index, due);
            }
            master.scan = (scan, now);
        }
        let open = master.open.get_or_insert_with(|| {
            self.requests = self.requests.wrapping_add(1);
            let task = master.plan.work.next(&master.plan.stations, &mut master.turn, self.requests, &mut self.rng);
            let (frame, due) = task.on(wire.rules.bus.family(), wire.protocol);
            let Some(Meaning::Request(request)) = wire.protocol.meaning(frame.0, &frame.1, None) else {
                panic!("{frame:02X?} is no request");
            };
            Open { frame, request, due, since: now, sends: 0 }
        });
        open.sends += 1;
        let reconnects = open.sends > 1 && wire.socket.as_ref().is_some_and(|it| it.role == SocketRole::Reconnecting);
        let (frame, mut wait) = (open.frame.clone(), master.plan.timeout);
        if matches!(open.due, Due::Nothing) {
            (master.open, wait) = (None, pause);
            master.score.broadcasts += 1;
        }
        if reconnects {
            self.hang_up_on_node(index);
        }
        let time = self.transmit(index, Talker::Master, frame, None);
        self.rest_master(index, time.end + wait);
    }

    /// `cause` is known for a slave on the same wire, whose answers to the node are no business of a polite master.
    pub(super) fn master_hears(&mut self, index: usize, cause: Option<&Request>, heard: &Meaning) {
        let Some(master) = &mut self.wires[index].master else { return };
        let manner = master.plan.manner;
        let Some(open) = master.open.take_if(|open| open.takes(manner, cause, heard)) else { return };
        if matches!(heard, Meaning::Answer(answer) if is_refusal(answer)) {
            master.score.refused += 1;
        } else {
            if let (Due::Exactly(right), Meaning::Answer(answer)) = (&open.due, heard) {
                assert!(answer == right, "promise 1 broken: the master took a wrong answer to {:02X?}", open.request);
            }
            master.score.good += 1;
        }
        master.score.slowest = master.score.slowest.max(self.now - open.since);
        master.score.took = self.now - master.began;
        let next = self.now + master.plan.pause;
        self.rest_master(index, next);
    }

    fn rest_master(&mut self, index: usize, until: Instant) {
        self.wires[index].master.as_mut().expect("a master").wake = until;
        self.agenda.put(until, Step::Wire(index, wire::Step::Master));
    }
}

impl Open {
    fn takes(&self, manner: Manner, cause: Option<&Request>, heard: &Meaning) -> bool {
        match (heard, &self.due) {
            (Meaning::Request(Request::Post(frame)), Due::FrameWith(part)) => {
                *frame != self.frame.1 && frame.windows(part.len()).any(|window| window == part)
            }
            (Meaning::Request(_), _) => false,
            (Meaning::Answer(answer), _) if manner == Manner::Fixed => fits(&self.request, answer),
            (Meaning::Answer(_), _) => cause.is_none_or(|cause| *cause == self.request),
        }
    }
}

fn is_refusal(answer: &Answer) -> bool {
    match answer {
        Answer::Sbus(reply) => matches!(reply, Reply::Nak(_)),
        Answer::Modbus(message) => message[1] >= 0x80,
        Answer::Railbus(_) | Answer::Iec101(_) => false,
    }
}
