//! One centre with many sites: time and memory grow no faster than the work.
//!
//! Calls of the engine and allocations stand in for time, since they do not depend on the machine.
//! The time itself is printed.

use std::time::Instant;

use crate::sim::*;

/// What one site costs.
#[derive(Debug)]
struct Cost {
    bytes_at_centre: u64,
    engine_calls: u64,
    allocations: u64,
}

/// Starts all nodes at once, polls every site twice, broadcasts, and idles for half a minute.
fn cost(buses: u16, sites_per_bus: u8) -> Cost {
    let bus_name = |bus| if bus == 1 { "sbus".into() } else { format!("sbus-{bus}") };
    let port = |layout: Layout, wire: &str, bus| layout.port(wire, DATA).with(format!("bus = '{}'", bus_name(bus)));
    let stations = (1..=buses).flat_map(|bus| (0..sites_per_bus).map(move |station| (bus, station)));
    let sites: Vec<_> = stations.zip(2..).map(|((bus, station), id)| (id, bus, station)).collect();
    let masters: Vec<_> = (1..=buses).map(|bus| format!("master-{bus}")).collect();

    let mut net = Network::of([]);
    let mut centre = node(1).udp();
    for &(id, bus, station) in &sites {
        centre = centre.caller(id).with(format!("stations = {{ {} = [{station}] }}", bus_name(bus)));
        net.add(&port(node(id).udp().peer(1), &format!("site-{id}"), bus));
        net.add_pcds(&format!("site-{id}"), [station]);
    }
    net.add(&masters.iter().zip(1..).fold(centre, |centre, (wire, bus)| port(centre, wire, bus)));

    let started = Instant::now();
    let allocations = allocation_counter::measure(|| {
        net.settle();
        let polls = 2 * u64::from(sites_per_bus);
        masters.iter().for_each(|wire| net.add_master(wire, Master::new(0..sites_per_bus, Work::Reads(2), polls)));
        for wire in &masters {
            assert_eq!(net.finish(wire).good, polls);
            net.run(ms(2));
            net.send(wire, &write(EVERYONE, 1));
        }
        net.run(secs(30));
    });
    let (count, took) = (sites.len() as u64, started.elapsed());
    assert!(sites.iter().all(|(id, ..)| net.writes(&format!("site-{id}")) == 1));
    let cost = Cost {
        bytes_at_centre: net.crash(1) / count,
        engine_calls: net.engine_calls / count,
        allocations: allocations.count_total / count,
    };
    println!("{count} sites, each: {:?}, {cost:?}", took / count as u32);
    cost
}

#[test]
fn a_site_costs_no_more_among_2500_on_ten_buses_than_among_250() {
    let (few, many) = (cost(1, 250), cost(10, 250));
    // Tables double as they grow.
    assert!(many.bytes_at_centre <= few.bytes_at_centre * 3 / 2 && few.bytes_at_centre < 16_384);
    assert!(many.engine_calls <= few.engine_calls * 5 / 4);
    assert!(many.allocations <= few.allocations * 5 / 4);
}
