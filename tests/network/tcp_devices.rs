//! Devices, and masters too, behind a serial server.

use farbus::config::Echo;
use farbus::engine::{FrameDrop, Health};

use crate::sim::*;

fn behind_a_server(protocol: &str, keys: &str) -> Network {
    let master = if protocol == MODBUS || protocol == ASCII || protocol == DNP3 { 1 } else { 0 };
    let site = node(2).udp().peer(1).with(format!("stations = [{master}]")).dialler(FAR, protocol).with(keys);
    Network::start([centre(protocol), site])
}

fn each_polled_protocol() -> impl Iterator<Item = PolledProtocol> {
    POLLED.into_iter().filter(|protocol| protocol.name != BREAK)
}

#[test]
fn a_reply_is_cut_by_its_length_however_its_segments_come() {
    for PolledProtocol { name, read, value, .. } in each_polled_protocol() {
        let mut net = behind_a_server(name, "");
        net.cross(NEAR, FAR, &read(2));
        let (reply, start) = (net.bytes(FAR, &value(2, 7)), net.now());
        net.send(FAR, &reply[..reply.len() / 2].to_vec());
        net.run(ms(600));
        net.count_as_sent(FAR, &reply, start);
        net.send(FAR, &reply[reply.len() / 2..].to_vec());
        net.expect(NEAR, &reply);
    }
}

#[test]
fn a_servers_name_is_looked_up_again_although_nobody_asks_for_its_devices() {
    let port = "[[port]]\nname = 'far'\nconnect = 'server.example:4001'\nprotocol = 'dnp3'";
    let mut net = Network::start([centre(DNP3), node(2).udp().peer(1).with(port)]);
    net.run(secs(30));
    let before = net.look_ups();
    net.run(secs(30));
    assert!(net.look_ups() > before);
}

#[test]
fn a_dead_station_costs_no_connection_but_a_write_that_times_out_does() {
    let mut net = behind_a_server(MODBUS, "repeats = 0");
    net.cross(NEAR, FAR, &rtu("03 03 0000 0001"));
    net.run(secs(3));
    net.exchange(NEAR, FAR, &rtu("02 03 0000 0001"), &rtu("02 03 02 0007"));
    assert_eq!(net.socket(FAR).connections, 1);
    net.cross(NEAR, FAR, &rtu("02 06 0000 0001"));
    net.run(secs(3));
    assert_eq!(net.socket(FAR).connections, 2);
    net.exchange(NEAR, FAR, &rtu("02 03 0000 0001"), &rtu("02 03 02 0007"));
}

#[test]
fn a_write_whose_master_has_given_up_ends_its_connection_and_its_reply_answers_nothing() {
    let mut net = behind_a_server(DATA, "");
    net.cross(NEAR, FAR, &write(2, 1));
    net.send(NEAR, &write(3, 1));
    net.run(ms(300));
    assert_eq!(net.socket(FAR).connections, 2);
    net.send(FAR, &ACK);
    net.expect(FAR, &write(3, 1));
    net.expect_silence(NEAR, ms(200));
}

#[test]
fn a_write_is_not_repeated_on_the_next_connection() {
    let mut net = behind_a_server(DATA, "");
    net.cross(NEAR, FAR, &write(2, 1));
    net.hang_up(FAR);
    net.expect_silence(FAR, secs(10));
    assert_eq!(net.socket(FAR).state, SocketState::Open);
}

#[test]
fn requests_fail_at_once_while_the_server_is_away_and_it_is_called_until_it_is_back() {
    let mut net = behind_a_server(DATA, "");
    net.unplug(FAR);
    net.run(secs(5));
    net.send(NEAR, &write(2, 1));
    net.run(ms(200));
    assert_eq!(net.frames_dropped(2, FrameDrop::PortDown), 1);
    assert_eq!(net.snapshot(2).ports[0].health, Health::Down);
    net.plug_in(FAR);
    net.expect_silence(FAR, ms(1100));
    assert_eq!(net.snapshot(2).ports[0].health, Health::Up);
}

#[test]
fn connect_delay_holds_the_first_request() {
    let mut net = behind_a_server(DATA, "connect_delay = '2s'");
    net.run(secs(2));
    net.hang_up(FAR);
    let lost = net.now();
    assert!(net.cross(NEAR, FAR, &read(2, 1)).start >= lost + secs(2));
}

#[test]
fn a_servers_echo_does_not_pass_for_the_reply_to_a_write() {
    let mut net = behind_a_server(MODBUS, "echo = true");
    net.wire(FAR).echo = Echo::Heard;
    let write = rtu("02 06 0001 0005");
    net.cross(NEAR, FAR, &write);
    net.expect_silence(NEAR, ms(300));
    net.cross(FAR, NEAR, &write);
}

#[test]
fn an_outstation_or_a_master_behind_a_server_may_speak_first() {
    let mut net = behind_a_server(DNP3, "");
    net.cross(FAR, NEAR, &dnp3(0x44, 1, 2, b"\xC0\xF0\x82\x80\0"));
    let mut net = behind_a_server(DATA, "");
    net.exchange(FAR, NEAR, &read(0, 1), &value(7));
}

#[test]
fn a_railbus_module_is_not_stranded_at_a_speed_that_the_server_lacks() {
    let mut net = behind_a_server(RAILBUS, "remote_baud = 9600");
    net.send(NEAR, &format!("RP02W{:02X}{:08X}00", farbus::wire::railbus::SPEED_REGISTER, 19_200));
    net.expect_silence(FAR, secs(1));
    assert_eq!(net.frames_dropped(2, FrameDrop::SpeedChange) + net.frames_dropped(1, FrameDrop::SpeedChange), 1);
}
