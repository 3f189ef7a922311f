//! Every fault at once, for as long as is asked. The checker watches throughout.

mod converter;
mod faults;
mod plant;
mod plants;
mod two_centres;

use farbus::engine::Order;
use faults::Restarts;
use plant::{Count, Plant, RIVAL, Tally};

use crate::sim::*;

/// Transactions in `cargo test`, and for each seed of a longer run.
const SHORT_RUN: u64 = 10_000;
const MOST_PER_SEED: u64 = 100_000;
/// What an engine may hold at rest, with what one centre keeps for it, and what each of its ports adds to that.
const NODE_MEMORY: u64 = 64 * 1024;
const PORT_MEMORY: u64 = 26 * 1024;

/// Returns how many bytes the engines hold afterwards.
fn endure(mut plant: Plant, restarts: Restarts, transactions: u64, tally: &mut Tally) -> u64 {
    while plant.transactions() < transactions {
        plant.suffer(restarts);
    }
    let for_node = NODE_MEMORY * if plant.has_standby() { 2 } else { 1 };
    let ceiling: u64 = plant.nodes.iter().map(|(_, layout)| for_node + PORT_MEMORY * layout.ports()).sum();
    let memory = plant.recover(tally);
    assert!(memory < ceiling, "the engines hold {memory} bytes, and may hold {ceiling}");
    memory
}

#[test]
fn no_promise_breaks_under_every_fault_at_once() {
    let (wanted, mut tally) = (setting("FARBUS_TRANSACTIONS").unwrap_or(SHORT_RUN), Tally::default());
    for seed in setting("FARBUS_SEED").unwrap_or(1).. {
        let plant = plants::of_seed(seed);
        let (nodes, share) = (plant.nodes.len(), MOST_PER_SEED.min(wanted - tally.total().made));
        println!("seed {seed}: {} bytes in {nodes} engines", endure(plant, Restarts::Frequent, share, &mut tally));
        if tally.total().made >= wanted {
            break;
        }
    }
    for (kind, Count { made, answered }) in &tally.kinds {
        println!("{kind}: {made} made, {answered} answered");
        assert!(*answered > made / 2 || *kind == RIVAL);
    }
    println!("converted: {:?}", tally.converted);
    for (excuse, uses) in &tally.excuses.0 {
        println!("excused {uses} times: {excuse:?}");
    }
    let Count { made, answered } = tally.total();
    println!("{made} transactions, {answered} answered, no promise broken");
    assert!(answered > made * 3 / 4);
}

#[test]
fn no_promise_breaks_with_buses_over_tcp_and_renumbered_devices() {
    let mut tally = Tally::default();
    endure(plants::of_seed(5), Restarts::Frequent, SHORT_RUN / 2, &mut tally);
    assert!(tally.total().answered > tally.total().made * 3 / 4);
}

#[test]
fn no_promise_breaks_on_a_crowded_channel() {
    let (seed, mut tally) = (setting("FARBUS_SEED").unwrap_or(1), Tally::default());
    endure(plants::crowded_channel(seed), Restarts::Frequent, 500, &mut tally);
    assert!(tally.total().answered > tally.total().made * 3 / 4);
}

#[test]
fn a_seed_repeats_exactly() {
    let run = |seed| {
        let mut plant = plants::of_seed(seed);

        (0..8).for_each(|_| plant.suffer(Restarts::Frequent));
        (plant.transactions(), plant.net.engine_calls, plant.net.air.tally(), plant.net.api_air.tally())
    };
    // The first has every protocol, and the others are crowded channels in both modes.
    for seed in [5, 20, 40] {
        assert_eq!(run(seed), run(seed), "seed {seed}");
    }
}

#[test]
fn no_promise_breaks_with_two_centres() {
    let (seed, mut tally) = (setting("FARBUS_SEED").unwrap_or(1), Tally::default());
    endure(two_centres::plant(seed), Restarts::Frequent, SHORT_RUN / 2, &mut tally);
    assert!(tally.total().answered > tally.total().made * 3 / 4);
}

#[test]
fn memory_is_flat_in_nodes_that_never_restart() {
    let (seed, wanted) = (setting("FARBUS_SEED").unwrap_or(1), setting("FARBUS_TRANSACTIONS").unwrap_or(SHORT_RUN / 2));
    let [early, late] = [wanted / 10, wanted].map(|transactions| {
        let memory = endure(plants::of_seed(seed), Restarts::Never, transactions, &mut Tally::default());
        println!("{memory} bytes after {transactions} transactions");
        memory
    });
    assert!(late <= early + early / 2, "{early} bytes, then {late}");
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
