//! The two ways from the master to its PCDs, and one timed run over either.

use std::thread;
use std::time::{Duration, Instant};

use farbus::sim::device::{Device, Model, Pcd};
use farbus::sim::impairment::Impairment;
use farbus::sim::live::{
    DeviceBus, Effect, Judgement, Ledger, Master, Patience, Poll, Running, Score, Side, UdpRelay, script,
};
use farbus::wire::sbus::{Framing, Station};

use crate::rig::{Bus, Pair, Process, Rig, Setup, socat};

const STATIONS: [u8; 3] = [2, 3, 4];
const WARM_UP_POLLS: usize = 10;

#[derive(Clone, Copy, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Contender {
    Farbus,
    Socat,
}

impl Contender {
    pub const BOTH: [Self; 2] = [Self::Farbus, Self::Socat];
}

enum Way {
    Farbus(Pair),
    Socat { ends: [Process; 2], buses: [Bus; 2], relay: Running<UdpRelay>, _rig: Rig },
}

impl Way {
    /// Keyed, and with no turnaround, which socat does not have either.
    fn farbus() -> Self {
        let port = "turnaround = '0ms'";
        Self::Farbus(Pair::start(Setup { near_port: port, far_port: port, ..Setup::default() }))
    }

    fn socat() -> Self {
        let rig = Rig::new();
        let buses = ["master", "slave"].map(|name| rig.bus(name));
        let mut relay = UdpRelay::new(Impairment::default(), 1).unwrap();
        let ends = Side::BOTH.map(|side| socat(&buses[side as usize], &mut relay, side));
        Self::Socat { ends, buses, relay: Running::start(relay).unwrap(), _rig: rig }
    }

    fn parts(&self) -> ([&Bus; 2], &Running<UdpRelay>, &Process) {
        match self {
            Self::Farbus(pair) => ([&pair.master, &pair.slave], &pair.relay, pair.near.process()),
            Self::Socat { ends, buses, relay, .. } => (buses.each_ref(), relay, &ends[0]),
        }
    }
}

pub struct Run {
    /// Since the track was made.
    pub score: Score,
    pub datagrams: u64,
    /// Of the polls that were answered rightly.
    pub times: Vec<Duration>,
    elapsed: Duration,
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.times.len() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn broken(&self) -> usize {
        self.score.wrong + self.score.ran_twice
    }
}

/// A contender with a master and PCDs on it, warmed up.
pub struct Track {
    master: Master,
    polls: Box<dyn Iterator<Item = Poll>>,
    _devices: Running<DeviceBus>,
    way: Way,
}

impl Track {
    pub fn new(contender: Contender, effect: Effect) -> Self {
        let way = match contender {
            Contender::Farbus => Way::farbus(),
            Contender::Socat => Way::socat(),
        };
        let ([near, far], ledger) = (way.parts().0, Ledger::default());
        // Any time that the PCDs took would be added to both contenders, and make them look alike.
        let prompt =
            |station| Box::new(Pcd::new(Station(station), Framing::Data).answering_at_once()) as Box<dyn Device>;
        let devices = Running::start(DeviceBus::new(far.wire(), STATIONS.map(prompt)).tapped(ledger.tap())).unwrap();
        let mut polls = script(Model::Pcd(Framing::Data), &STATIONS).filter(move |poll| poll.effect == effect);
        let master = || Master::new(near.wire(), Patience::PCD, ledger.clone());
        for poll in polls.by_ref().take(WARM_UP_POLLS) {
            assert_eq!(master().ask(&poll).unwrap().answer, Judgement::Right, "through {contender}");
        }
        Self { master: master(), polls: Box::new(polls), _devices: devices, way }
    }

    /// The process at the master's end.
    pub fn process(&self) -> &Process {
        self.way.parts().2
    }

    pub fn run(&mut self, network: Impairment, time: Duration, pause: Duration) -> Run {
        let relay = self.way.parts().1;
        relay.lock().impair(network);
        let (start, before, mut times) = (Instant::now(), relay.lock().tally(), Vec::new());
        for poll in &mut self.polls {
            let outcome = self.master.ask(&poll).unwrap();
            times.extend((outcome.answer == Judgement::Right).then_some(outcome.took));
            if start.elapsed() >= time {
                break;
            }
            thread::sleep(pause);
        }
        let datagrams = relay.lock().tally().datagrams - before.datagrams;
        Run { score: self.master.score(), datagrams, times, elapsed: start.elapsed() }
    }
}
