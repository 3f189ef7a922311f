//! Refusals stand for as long as they go on, and name who is refused and what.

use farbus::telemetry::status::Level;

use crate::causes::expect;
use crate::sim::*;

fn observed(layouts: [Layout; 2]) -> Network {
    let mut net = Network::start(layouts);
    net.observe(1);
    net
}

/// Makes each of the exchanges in turn, once a second, and then has the node take a sample.
fn scan(net: &mut Network, exchanges: &[(&impl Frame, &impl Frame)]) {
    for _ in 0..4 {
        exchanges.iter().for_each(|(request, reply)| _ = net.exchange(NEAR, FAR, *request, *reply));
        net.run(secs(1));
    }
    net.watch(secs(5));
}

fn frame(frame: impl Frame + 'static) -> Box<dyn Frame> {
    Box::new(frame)
}

#[test]
fn a_station_that_refuses_every_read_is_an_outage_until_it_answers_one() {
    for bus in POLLED {
        let (refusal, words) = match bus.name {
            MODBUS => (frame(rtu("02 83 02")), "\"read HR0\" gets exception 02"),
            ASCII => (frame(ascii("02 83 04")), "\"read HR0\" gets exception 04"),
            RAILBUS => continue,
            IEC101 => (frame(ft12("0F 02")), "\"request class 2\" gets not implemented"),
            _ => (frame(NAK), "\"read 1 register from R1\" gets NAK"),
        };
        let (mut net, read) = (observed([centre(bus.name), site(bus.name)]), (bus.read)(2));
        scan(&mut net, &[(&read, &refusal)]);
        expect(&mut net, Level::Outage, &[&format!("station 2: the device at node-2 refuses every read: {words}")]);
        scan(&mut net, &[(&read, &(bus.value)(2, 7))]);
        expect(&mut net, Level::Good, &[]);
    }
}

#[test]
fn one_wrong_address_among_good_ones_is_a_warning_and_a_device_that_is_busy_at_times_is_none() {
    let [good, value, wrong, illegal, busy] =
        ["02 03 0000 0001", "02 03 02 0007", "02 03 9C41 0001", "02 83 02", "02 83 06"].map(|text| frame(rtu(text)));
    let mut net = observed([centre(MODBUS), site(MODBUS)]);
    scan(&mut net, &[(&good, &value), (&good, &busy)]);
    expect(&mut net, Level::Good, &[]);
    scan(&mut net, &[(&good, &value), (&wrong, &illegal)]);
    expect(&mut net, Level::Warning, &["refuses some reads at every try: \"read HR40001\" gets exception 02"]);
    net.watch(secs(60));
    expect(&mut net, Level::Good, &[]);
}

#[test]
fn writes_that_a_sites_read_only_refuses_stand_at_both_ends() {
    let mut net = observed([centre(DATA), node(2).udp().peer(1).with("read_only = true").port(FAR, DATA)]);
    net.observe(2);
    for value in 0..4 {
        net.send(NEAR, &write(2, value));
        net.expect(NEAR, &NAK);
        net.watch(secs(5));
    }
    expect(&mut net, Level::Warning, &["every write at node-2 is refused ... `read_only` in the site's config"]);
    let fault = net.status(2).faults.remove(0);
    assert!(fault.standing && fault.text.contains("from peer node-1 (station 2)"), "{fault:?}");
}

#[test]
fn clients_that_a_port_keeps_refusing_are_named_until_they_stop_and_one_try_does_not_stand() {
    for (keys, reason) in [("read_only = true", "`read_only`"), ("allow = ['10.0.0.9']", "`allow`")] {
        let centre = node(1).udp().peer(2).with("stations = [2]").ether("scada").with("listen = '0.0.0.0:5050'");
        let mut net = observed([centre.with(keys), site(DATA)]);
        net.client_asks(address(102), 1, 0, &write(2, 1));
        net.watch(secs(5));
        assert!(net.status(1).faults.iter().all(|fault| !fault.standing && fault.text.contains("10.0.0.102")));
        for number in 0..200 {
            net.client_asks(address(100 + number % 2), 1, number, &write(2, 1));
            net.watch(secs(5));
        }
        expect(&mut net, Level::Warning, &[&format!("keeps refusing ... 10.0.0.100 ... 10.0.0.101 ... {reason}")]);
        net.watch(secs(120));
        let fault = net.status(1).faults.remove(0);
        assert!(!fault.standing && fault.lasted_seconds > Some(900) && !fault.text.contains(".102"), "{fault:?}");
        assert_eq!(logged("port scada:").len(), 3);
    }
}

#[test]
fn refusals_in_the_data_of_dnp3_and_iec_101_stand_while_they_go_on() {
    let dnp3 = |indications| {
        (dnp3(0xC4, 2, 0, &hex("C0 C1 01 1E 09 06")), dnp3(0x44, 0, 2, &hex(&format!("C0 C1 81 {indications}"))))
    };
    let iec101 = |cause| (ft12("4B 02"), ft12(&format!("08 02 64 01 {cause} 07 0000 14")));
    for (protocol, good, refused, why) in [
        (DNP3, dnp3("80 08"), dnp3("00 02"), "object unknown (IIN2.1)"),
        (IEC101, iec101("07"), iec101("6E"), "unknown common address (cause 46)"),
        (IEC101, iec101("87"), iec101("47"), "a negative confirmation"),
    ] {
        let mut net = observed([centre(protocol), site(protocol)]);
        scan(&mut net, &[(&good.0, &good.1)]);
        expect(&mut net, Level::Good, &[]);
        scan(&mut net, &[(&refused.0, &refused.1)]);
        expect(
            &mut net,
            Level::Warning,
            &[&format!("station 2: the device at node-2 keeps refusing requests with {why}")],
        );
        net.watch(secs(60));
        expect(&mut net, Level::Good, &[]);
    }
}

#[test]
fn an_outstation_is_not_blamed_for_the_refusals_of_read_only() {
    let mut net = observed([centre(DNP3).with("read_only = true"), site(DNP3)]);
    for _ in 0..4 {
        net.send(NEAR, &dnp3(0xC4, 2, 0, &hex("C0 C1 05 0C 01 17 01 00 03 01")));
        net.watch(secs(5));
    }
    expect(&mut net, Level::Warning, &["port near: keeps refusing ... `read_only`"]);
}
