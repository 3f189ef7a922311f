//! Data is never older than the flag before it, whatever the habits of the master.

use std::net::SocketAddr;

use super::*;

/// The flag and the data get the same new number at every command.
fn measurement(centre: Layout) -> Network {
    let mut net = Network::start([centre, site(DATA)]);
    net.add_slaves(FAR, [2, 3], &Slave { program: (BOTH, 1.0), ..Slave::default() });
    net.delay(ONE_WAY);
    net
}

fn scada() -> Layout {
    node(1).udp().peer(2).with("stations = [2, 3]").ether("scada").with("listen = '0.0.0.0:5050'").with(CACHE)
}

fn client_gets(net: &mut Network, client: SocketAddr, sequence: u16, register: u16) -> u32 {
    net.client_asks(client, 1, sequence, &read(2, register));
    number(net.await_client_replies(client, 1).remove(0).1)
}

#[test]
fn a_pause_between_flag_and_data_is_not_taken_for_the_end_of_the_scan() {
    let mut net = measurement(centre(DATA).with(CACHE));
    for _ in 0..100 {
        let flag = get(&mut net, 2, FLAG);
        net.run(ms(300));
        assert!(get(&mut net, 2, DATUM) >= flag);
    }
}

#[test]
fn a_flag_may_be_read_twice() {
    let mut net = measurement(centre(DATA).with(CACHE));
    for round in 0..200 {
        let flags = [FLAG; 2].map(|flag| get(&mut net, 2, flag));
        assert!(get(&mut net, 2, DATUM) >= flags[1]);
        if round % 10 == 9 {
            ask(&mut net, &write(2, round));
        }
        net.run(ms(200));
    }
    assert!(net.hits(1) > 200, "{}", net.hits(1));
}

#[test]
fn a_node_that_starts_in_the_middle_of_a_scan_finds_where_the_scan_starts() {
    let mut net = measurement(centre(DATA).with(CACHE));
    get(&mut net, 2, DATUM);
    for _ in 0..200 {
        for station in [3, 2] {
            let flag = get(&mut net, station, FLAG);
            assert!(get(&mut net, station, DATUM) >= flag);
        }
    }
    assert!(net.hits(1) > 600, "{}", net.hits(1));
}

#[test]
fn each_client_has_its_own_scan() {
    let mut net = measurement(scada());
    let [first, second] = [100, 101].map(address);
    for sequence in (0..800).step_by(2) {
        let flag = client_gets(&mut net, first, sequence, FLAG);
        let (before, after) = (client_gets(&mut net, second, sequence, DATUM), ms(u64::from(sequence) % 70));
        assert!(client_gets(&mut net, first, sequence + 1, DATUM) >= flag);
        net.run(after);
        assert!(client_gets(&mut net, second, sequence + 1, FLAG) >= before);
    }
}

#[test]
fn a_read_does_not_pass_an_open_one_of_the_same_client() {
    let (mut net, client) = (measurement(scada().with(format!("cache_except = ['2:R{FLAG}']"))), address(100));
    net.add_pcds(FAR, [2]);
    for sequence in (0..40).step_by(2) {
        let newest = net.change(FAR, 2, BOTH);
        net.client_asks(client, 1, sequence, &read(2, FLAG));
        net.client_asks(client, 1, sequence + 1, &read(2, DATUM));
        assert_eq!(net.await_client_replies(client, 2), [(sequence, value(newest)), (sequence + 1, value(newest))]);
        net.run(secs(2));
    }
}

#[test]
fn a_station_that_was_searched_for_stays_found() {
    let wild = |layout: Layout, id| layout.peer(id).with("stations = ['*']");
    let site = |id, wire| node(id).udp().peer(1).port(wire, RAILBUS);
    let centre = wild(wild(node(1).udp(), 2), 3).port(NEAR, RAILBUS).with(CACHE);
    let mut net = Network::start([centre, site(2, FAR), site(3, THIRD)]);
    net.attach(FAR, RelayModule::new(2));
    net.delay(ONE_WAY);
    let read = (POLLED.into_iter().find(|bus| bus.name == RAILBUS).unwrap().read)(2);
    ask(&mut net, &read);
    learn(&mut net, &read);
    for _ in 0..20 {
        net.run(secs(1));
        assert!(ask(&mut net, &read).1);
    }
}
