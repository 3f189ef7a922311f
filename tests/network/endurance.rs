//! Every fault at once, for as long as is asked. The checker watches throughout.
//!
//! ```text
//! master --[1]-- UDP, radio backup --[2]-- stations 2, 3
//!           |  \-- UDP --[4]-- UDP --[3]-- station 4, behind a relay
//!           |  \-- UDP ------------- [5]-- a SLAVE+ PCD that writes to station 0
//!           \-- station 0
//! master --[6]-- UDP ----------------[2]
//! ```

use std::time::Duration;

use farbus::engine::Order;
use farbus::sim::impairment::Impairment;

use crate::sim::*;

const NODES: u16 = 6;
const SECOND_MASTER: &str = "second-master";
const REPORTER: &str = "reporter";
const ARCHIVE: &str = "archive";
const MASTERS: [&str; 3] = [NEAR, SECOND_MASTER, REPORTER];

/// Transactions in `cargo test`, and for each seed of a longer run.
const SHORT_RUN: u64 = 20_000;
const MOST_PER_SEED: u64 = 100_000;
/// What the six engines may hold between them when they are at rest.
const MEMORY_CEILING: u64 = 512 * 1024;

struct Plant {
    net: Network,
    /// Apart from the network's, so that the faults stay the same when the engine changes.
    rng: fastrand::Rng,
}

impl Plant {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut mode = || if rng.u8(..4) == 0 { BREAK } else { DATA };
        let backed_up = |id, peer| node(id).udp().radio().peer(peer).with("backup = { link = 'radio' }");
        let layouts = [
            (backed_up(1, 2).with("stations = [2, 3]").peer(4).peer_via(3, 4).with("stations = [4]").caller(5))
                .port(NEAR, mode())
                .with("stations = []")
                .port(ARCHIVE, mode())
                .with("stations = [0]"),
            backed_up(2, 1).peer(6).port(FAR, mode()),
            node(3).udp().peer(4).peer_via(1, 4).port(THIRD, mode()),
            node(4).udp().with("rekey = '5min'").peer(1).peer(3),
            node(5).udp().peer(1).with("stations = [0]").port(REPORTER, mode()).with("mode = 'slave-plus'"),
            node(6).udp().peer(2).with("stations = [2, 3]").port(SECOND_MASTER, mode()).with("suppress = '2s'"),
        ];
        let mut net = Network::new(seed);
        net.timer_slack = ms(1);
        let is_keyed = rng.u8(..4) > 0;
        layouts.into_iter().for_each(|layout| net.add(&if is_keyed { layout } else { layout.insecure() }));
        let unreliable = Slave { deaf: 0.005, late: 0.005, ..Slave::default() };
        net.add_slaves(FAR, [2, 3], &unreliable);
        net.add_slaves(THIRD, [4], &unreliable);
        net.add_slaves(ARCHIVE, [0], &unreliable);
        net.add_master(NEAR, Master::new([2, 3, 4], Work::Mixed, u64::MAX));
        net.add_master(SECOND_MASTER, Master { timeout: ms(900), ..Master::new([2, 3], Work::Mixed, u64::MAX) });
        net.add_master(REPORTER, Master { pause: ms(250), ..Master::new([0], Work::Writes, u64::MAX) });
        Self { net, rng }
    }

    fn transactions(&self) -> u64 {
        MASTERS.iter().map(|wire| self.net.score(wire).ended()).sum()
    }

    fn some_time(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.f64().powi(3))
    }

    fn change_weather(&mut self) {
        let mut chance = |most: f64| if self.rng.bool() { 0.0 } else { most * self.rng.f64() };
        let (loss, burst, duplication, corruption) = (chance(0.3), chance(0.03), chance(0.3), chance(0.1));
        self.net.air.settings.loss = chance(0.2);
        let (delay, jitter) = (self.some_time(ms(100)), self.some_time(ms(300)));
        self.net.impair(Impairment { loss, burst, burst_length: 8, delay, jitter, duplication, corruption });
    }

    /// Does one thing to the plant, lets it last a while, and undoes it.
    fn suffer(&mut self) {
        let (id, lasting) = (self.rng.u16(1..=NODES), self.some_time(secs(30)));
        let net = &mut self.net;
        match self.rng.u8(..12) {
            0 => {
                net.crash(id);
                net.run(lasting);
                net.boot(id);
            }
            1 => {
                net.shut_down(id);
                net.run(lasting);
                net.boot(id);
            }
            2 | 3 => {
                net.cut(id, self.rng.u16(1..=NODES));
                net.run(lasting);
                net.mend();
            }
            4 => {
                net.hold(id);
                net.run(lasting);
                let mut held = net.seize(id);
                self.rng.shuffle(&mut held);
                held.into_iter().for_each(|datagram| net.inject(datagram));
            }
            5 => {
                let wire = self.rng.choice([NEAR, FAR, THIRD, REPORTER, ARCHIVE]).unwrap();
                net.unplug(wire);
                net.run(lasting);
                net.plug_in(wire);
            }
            6 => net.move_to(5, ip(self.rng.u16(100..200))),
            _ => self.change_weather(),
        }
        let calm = secs(20).mul_f64(self.rng.f64());
        self.net.run(calm);
        self.net.forget();
    }

    /// Once the faults are over, all is as it was. Returns how many transactions were answered.
    fn recover(mut self) -> u64 {
        let net = &mut self.net;
        let good = MASTERS.map(|wire| net.stop_master(wire).good).iter().sum();
        net.delay(ms(5));
        net.air.settings.loss = 0.0;
        net.add_pcds(FAR, [2, 3]);
        net.add_pcds(THIRD, [4]);
        net.drain_spools(secs(3600));
        net.settle();
        net.run(secs(120));
        net.poll_all(NEAR, Master::new([2, 3, 4], Work::Mixed, 30));
        let memory: u64 = (1..=NODES).map(|id| net.crash(id)).sum();
        assert!(memory < MEMORY_CEILING, "the engines hold {memory} bytes");
        println!("{memory} bytes in six engines");
        good
    }
}

#[test]
fn no_promise_breaks_under_every_fault_at_once() {
    let wanted = setting("FARBUS_TRANSACTIONS").unwrap_or(SHORT_RUN);
    let (mut made, mut answered) = (0, 0);
    for seed in setting("FARBUS_SEED").unwrap_or(1).. {
        let mut plant = Plant::new(seed);
        while plant.transactions() < MOST_PER_SEED.min(wanted - made) {
            plant.suffer();
        }
        made += plant.transactions();
        print!("seed {seed}: ");
        answered += plant.recover();
        if made >= wanted {
            break;
        }
    }
    println!("{made} transactions, {answered} answered, no promise broken");
    assert!(answered > made * 3 / 4);
}

#[test]
fn memory_is_flat_and_no_poll_is_lost_as_the_packet_counter_runs_out() {
    let memory_after = |packets: usize| {
        let mut net = pair(DATA);
        net.add_pcds(FAR, [2]);
        net.add_master(NEAR, Master { sends: 1, ..Master::new([2], Work::Writes, u64::MAX) });
        // A ping is the cheapest way to use up a number.
        for _ in 0..packets / 30 {
            for _ in 0..30 {
                net.place_order(1, Order::Ping(name("node-2")));
            }
            net.run(ms(20));
            net.forget();
        }
        let score = net.stop_master(NEAR);
        assert!(score.failed == 0 && net.writes(FAR) == score.good, "{score:?}");
        net.crash(1) + net.crash(2)
    };
    let (early, late) = (memory_after(2_000), memory_after(1 << 16));
    assert!(late <= early + early / 4, "{early} bytes, then {late}");
}
