//! With `log_writes`, each write of a port's masters is one line, however it ends.

use crate::sim::*;

const LOG: &str = "log_writes = true";
const RESENDS: &str = "master_timeout = '500ms'\nmaster_sends = 3";
const OPERATE: &str = "C0 C1 05 0C 01 17 01 00 03 01";

fn observed(layouts: impl IntoIterator<Item = Layout>) -> Network {
    let mut net = Network::start(layouts);
    net.observe(1);
    net
}

/// The lines on writes since the last call, each with the parts of one of `wanted`.
#[track_caller]
fn expect(wanted: &[&str]) {
    let lines = logged("write on port");
    let fits = |(line, parts): (&String, &&str)| parts.split(" ... ").all(|part| line.contains(part));
    assert!(lines.len() == wanted.len() && lines.iter().zip(wanted).all(fits), "{lines:#?}, and not {wanted:#?}");
}

fn to_site() -> Layout {
    node(1).udp().peer(2).with("stations = [2, 3]")
}

#[test]
fn a_write_and_its_resends_are_one_line_and_a_read_is_none() {
    for (bus, keys) in POLLED.into_iter().flat_map(|bus| [(bus, LOG), (bus, "")]) {
        let mut net = observed([centre(bus.name).with(RESENDS).with(keys), site(bus.name).with("timeout = '2s'")]);
        net.exchange(NEAR, FAR, &(bus.read)(2), &(bus.value)(2, 7));
        net.cross(NEAR, FAR, &(bus.write)(2, 0x33));
        net.run(ms(480));
        net.send(NEAR, &(bus.write)(2, 0x33));
        net.run(ms(50));
        net.cross(FAR, NEAR, &(bus.ack)(2, 0x33));
        let content = if matches!(bus.name, IEC101 | RAILBUS) { "33" } else { "51" };
        let line = format!("write on port near, ... 2: ... {content} ... ; acknowledged");
        expect(&[line.as_str()][..usize::from(keys == LOG)]);
    }
}

#[test]
fn the_resends_of_a_write_that_has_not_run_add_a_line_only_if_they_end_differently() {
    for keys in ["", RESENDS] {
        let mut net = observed([centre(DATA).with(keys).with(LOG), site(DATA)]);
        net.add_pcds(FAR, [2]);
        net.unplug(FAR);
        for _ in 0..2 {
            net.send(NEAR, &write(2, 1));
            net.run(ms(500));
        }
        expect(&["; not run: the station's port is down"]);
        net.plug_in(FAR);
        net.run(secs(15));
        net.send(NEAR, &write(2, 1));
        net.expect(NEAR, &ACK);
        expect(&["; acknowledged"]);
    }
}

#[test]
fn a_client_is_named_with_each_outcome() {
    let (client, write) = (address(100), hex("02 06 0028 1267"));
    let centre = to_site().modbus_tcp("listen = '0.0.0.0:502'").with(LOG);
    let mut net = observed([centre.clone(), site(MODBUS)]);
    net.tcp_connects(1, client);
    for (number, reply) in [Some("02 06 0028 1267"), Some("02 86 02"), None].into_iter().enumerate() {
        net.tcp_asks(1, client, number as u16, &write);
        net.next_frame(FAR);
        reply.into_iter().for_each(|reply| _ = net.send(FAR, &rtu(reply)));
        net.run(secs(3));
    }
    for (number, message) in [(3, "09 06 0028 1267"), (4, "09 06 0028 1267"), (5, "00 06 0028 1267")] {
        net.tcp_asks(1, client, number, &hex(message));
        net.run(secs(1));
    }
    let mut net = observed([centre.with("read_only = true"), site(MODBUS)]);
    net.tcp_connects(1, client);
    net.tcp_asks(1, client, 6, &hex("02 16 0004 00F2 0025"));
    net.run(secs(1));
    expect(&[
        "write on port tcp from 10.0.0.100:5151, unit 2: write HR40 = 4711; acknowledged",
        "; refused: exception 02 (illegal data address)",
        "; may have run: the device gave no valid reply",
        "unit 9: ... ; not passed on",
        "unit 9: ... ; not passed on",
        "broadcast: write HR40 = 4711; delivered",
        "10.0.0.100 ... [02 16 00 04 00 F2 00 25]; refused: ... `read_only`",
    ]);
}

#[test]
fn masters_that_send_serial_frames_over_tcp_are_named() {
    for (protocol, frame, wanted) in [
        (MODBUS, rtu("02 06 0001 0005"), "write HR1 = 5; may have run"),
        (DNP3, dnp3(0xC4, 2, 0, &hex(OPERATE)), "0 to 2: direct operate ... 0C 01 17 01 00 03 01]; delivered"),
        (DCN, b"/0002:RY1:1:XX\r".to_vec(), "/0002:RY1:1:XX; delivered"),
    ] {
        let centre = node(1).udp().peer(2).with("stations = [2]").listener(NEAR, protocol).with(LOG);
        let mut net = observed([centre, site(protocol)]);
        net.send(NEAR, &frame);
        net.run(secs(3));
        expect(&[&format!("write on port near from 10. ... {wanted}")]);
    }
}

#[test]
fn a_broadcast_to_several_sites_is_one_line_even_if_one_is_down() {
    for (protocol, frame) in [(MODBUS, rtu("00 06 0001 0005")), (DNP3, dnp3(0xC4, 0xFFFF, 0, &hex(OPERATE)))] {
        let site = |id, wire| node(id).udp().peer(1).port(wire, protocol);
        let centre = to_site().peer(3).with("stations = [4]").port(NEAR, protocol).with(LOG);
        let mut net = observed([centre, site(2, FAR), site(3, THIRD)]);
        net.crash(3);
        net.send(NEAR, &frame);
        net.run(secs(15));
        expect(&["; delivered"]);
    }
}

#[test]
fn read_only_is_logged_where_the_device_gets_a_harmless_frame_instead() {
    for (protocol, frame) in [(DNP3, dnp3(0xF3, 2, 0, &hex(OPERATE))), (IEC101, ft12("73 02 2D 01 06 02 0100 01"))] {
        let mut net = observed([centre(protocol).with("read_only = true").with(LOG), site(protocol)]);
        net.send(NEAR, &frame);
        net.run(secs(15));
        expect(&["; refused: ... `read_only`"]);
    }
}

#[test]
fn a_stored_write_is_logged_when_it_is_stored_and_when_its_device_has_answered() {
    let mut net = observed([centre(DATA).with("mode = 'slave-plus'\nspool_limit = 1").with(LOG), site(DATA)]);
    for (value, reply) in [(1, ACK), (2, NAK)] {
        net.send(NEAR, &write(2, value));
        net.expect(NEAR, &reply);
    }
    net.run(secs(30));
    expect(&["1; stored for delivery", "2; refused: SLAVE+"]);
    net.add_pcds(FAR, [2]);
    net.run(secs(30));
    let lines = logged("spool entry");
    assert!(
        matches!(&lines[..], [line] if line.contains("of port near, station 2: ") && line.ends_with("1; acknowledged")),
        "{lines:?}"
    );
}

#[test]
fn a_stored_write_that_its_device_refuses_is_logged_as_set_aside() {
    let mut net = observed([centre(DATA).with("mode = 'slave-plus'").with(LOG), site(DATA)]);
    net.send(NEAR, &write(2, 7));
    net.next_frame(FAR);
    net.send(FAR, &NAK);
    net.run(secs(5));
    assert_eq!(logged("7; set aside: ").len(), 1);
}

#[test]
fn a_converted_write_is_logged_as_its_master_sent_it() {
    let converter = "[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\nstations = [2]";
    let centre = node(1).udp().peer(2).with("stations = { sbus = [2] }").port(NEAR, MODBUS).with("stations = []");
    let mut net = observed([centre.with(LOG).with(converter), site(DATA)]);
    net.add_pcds(FAR, [2]);
    for write in ["02 10 00C8 0002 04 0000 0007", "02 06 00C8 0007"] {
        net.send(NEAR, &rtu(write));
        net.run(secs(1));
    }
    expect(&["unit 2: write HR200 = 0 7; acknowledged", "write HR200 = 7; refused: exception 02"]);
}

#[test]
fn a_write_whose_outcome_is_not_awaited_may_have_run() {
    type Act = fn(&mut Network);
    let acts: [(Act, _); 3] = [
        (|net| _ = net.send(NEAR, &read(3, 1)), "did not wait"),
        (|net| net.reload(&centre(DATA).with("baud = 19200")), "restarted"),
        (|net| net.shut_down(1), "restarted"),
    ];
    for (act, wanted) in acts {
        let mut net = observed([centre(DATA).with(LOG), site(DATA)]);
        net.cross(NEAR, FAR, &write(2, 1));
        act(&mut net);
        net.run(secs(15));
        expect(&[&format!("; may have run: ... {wanted}")]);
    }
}
