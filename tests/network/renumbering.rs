//! Sites that were built alike.

use farbus::engine::FrameDrop;

use crate::sim::*;

const READ: &[u8] = b"\xC0\xC1\x01\x3C\x02\x06";
const RESPONSE: &[u8] = b"\xC0\xC1\x81\0\0";

fn renumbered(protocol: &str, table: &str) -> Layout {
    node(2).udp().peer(1).port(FAR, protocol).with(format!("renumber = {table}"))
}

fn centre_of(protocol: &str) -> Layout {
    node(1).udp().peer(2).with("stations = [1, 3, 11]").peer(3).with("stations = [21]").port(NEAR, protocol)
}

/// Both sites have a device with the number 1.
fn two_sites(protocol: &str) -> Network {
    let second = node(3).udp().peer(1).port(THIRD, protocol).with("renumber = { 21 = 1 }");
    Network::start([centre_of(protocol), renumbered(protocol, "{ 11 = 1 }"), second])
}

fn each_polled_protocol() -> impl Iterator<Item = PolledProtocol> {
    POLLED.into_iter().filter(|protocol| protocol.name != RAILBUS)
}

#[test]
fn only_the_address_changes_at_each_site() {
    for PolledProtocol { name, read, value, write, ack } in each_polled_protocol() {
        let mut net = two_sites(name);
        for (station, wire) in [(11, FAR), (21, THIRD)] {
            for (asked, own, reply, relayed) in [
                (read(station), read(1), value(1, 7), value(station, 7)),
                (write(station, 5), write(1, 5), ack(1, 5), ack(station, 5)),
            ] {
                net.send(NEAR, &asked);
                net.expect(wire, &own);
                net.send(wire, &reply);
                net.expect(NEAR, &relayed);
            }
        }
        net.exchange(NEAR, FAR, &read(3), &value(3, 8));
    }
}

#[test]
fn a_device_is_not_reached_by_its_own_number() {
    for PolledProtocol { name, write, .. } in each_polled_protocol() {
        let mut net = two_sites(name);
        net.send(NEAR, &write(1, 5));
        net.expect_silence(FAR, secs(2));
        assert_eq!(net.frames_dropped(2, FrameDrop::Renumbered), 1);
    }
}

#[test]
fn a_local_master_uses_the_own_number_and_its_reply_answers_nobody_else() {
    let mut net = two_sites(MODBUS);
    net.send(FAR, &rtu("01 03 0009 0001"));
    net.send(NEAR, &rtu("0B 03 0000 0001"));
    net.run(ms(100));
    net.send(FAR, &rtu("01 03 02 0BAD"));
    net.expect(FAR, &rtu("01 03 0000 0001"));
    net.send(FAR, &rtu("01 03 02 0007"));
    net.expect(NEAR, &rtu("0B 03 02 0007"));
}

#[test]
fn a_device_whose_own_number_is_anothers_in_the_plant_does_not_pass_for_that_one() {
    let mut net = two_sites(MODBUS);
    net.send(NEAR, &rtu("0B 03 0000 0001"));
    net.next_frame(FAR);
    net.send(FAR, &rtu("0B 03 02 0BAD"));
    net.expect_silence(NEAR, ms(500));

    let site = node(2).udp().peer(1).with("stations = [100]").port(FAR, DNP3).with("renumber = { 11 = 1 }");
    let mut net = Network::start([node(1).udp().peer(2).with("stations = [11]").port(NEAR, DNP3), site]);
    net.send(FAR, &dnp3(0x44, 100, 11, RESPONSE));
    net.expect_silence(NEAR, ms(500));
    net.send(FAR, &dnp3(0x44, 100, 1, RESPONSE));
    net.expect(NEAR, &dnp3(0x44, 100, 11, RESPONSE));
}

#[test]
fn a_dnp3_masters_address_is_untouched_even_if_the_outstation_has_the_same() {
    // The checker takes every 1 on that wire for the outstation's number.
    let mut net = two_sites(DNP3).waiving(Promise::NothingInvented);
    net.send(NEAR, &dnp3(0xC4, 11, 1, READ));
    net.expect(FAR, &dnp3(0xC4, 1, 1, READ));
    net.send(FAR, &dnp3(0x44, 1, 1, RESPONSE));
    net.run(ms(100));
    assert_eq!(net.frames_dropped(2, FrameDrop::NoRoute), 0);
}

#[test]
fn a_new_numbering_fails_the_open_request() {
    let mut net = two_sites(DATA);
    net.send(NEAR, &read(11, 1));
    net.expect(FAR, &read(1, 1));
    net.reload(&renumbered(DATA, "{ 11 = 2 }"));
    net.send(FAR, &value(7));
    net.expect_silence(NEAR, secs(2));
    net.send(NEAR, &read(11, 2));
    net.expect(FAR, &read(2, 2));
}

#[test]
fn a_new_numbering_ends_the_cached_values_at_the_centre() {
    let near =
        node(1).udp().peer(2).with("stations = [11]").port(NEAR, DATA).with("cache = '30s'\ncache_interval = '10s'");
    let mut net = Network::start([near, renumbered(DATA, "{ 11 = 1 }")]);
    net.add_pcds(FAR, [11]);
    net.poll_all(NEAR, Master { pause: ms(200), ..Master::new([11], Work::Scan(&[100], 0), 20) });
    assert!(net.hits(1) > 0);
    net.switch_off(FAR, 11);
    net.reload(&renumbered(DATA, "{ 11 = 2 }"));
    net.run(secs(3));
    net.forget();
    net.send(NEAR, &read(11, 100));
    net.expect_silence(NEAR, secs(1));
}
