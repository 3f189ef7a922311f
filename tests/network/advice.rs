//! What the two nodes say of a device that fails, for each way in which it can.

use crate::sim::*;

fn standing(net: &mut Network, id: u16) -> String {
    net.status(id).faults.into_iter().filter(|fault| fault.standing).map(|fault| fault.text).collect()
}

#[track_caller]
fn expect(net: &mut Network, wanted: &str) {
    let (centre, site) = (standing(net, 1), standing(net, 2));
    assert!(site.contains(wanted), "{wanted}: {site}");
    // The site tells of a late reply when the station is next asked.
    assert!(wanted.contains("late") || centre.contains(wanted), "{wanted}: {centre}");
    for word in ["silent", "power"] {
        assert_eq!(site.contains(word), wanted.contains("silent"), "{site}");
        assert!(wanted.contains("late") || centre.contains(word) == wanted.contains("silent"), "{centre}");
    }
}

fn observed(site: Layout, protocol: &str) -> Network {
    let mut net = Network::start([centre(protocol), site.with("timeout = '200ms'\nrepeats = 0")]);
    net.observe(1);
    net.observe(2);
    net
}

#[test]
fn a_device_on_a_line_is_called_silent_only_if_nothing_comes_from_it() {
    for bus in POLLED {
        let (read, value) = ((bus.read)(2), (bus.value)(2, 7));
        let mut net = observed(site(bus.name), bus.name);
        net.cross(NEAR, FAR, &*read);
        net.run(secs(2));
        expect(&mut net, "stayed silent");
        net.send(FAR, &*value);
        net.run(secs(1));
        expect(&mut net, "replies too late");
        net.run(secs(10));
        net.cross(NEAR, FAR, &*read);
        net.watch(secs(10));
        assert!(standing(&mut net, 1).contains("replies too late"), "{}", standing(&mut net, 1));

        let mut net = observed(site(bus.name), bus.name);
        net.cross(NEAR, FAR, &*read);
        net.send(FAR, &hex("F8 80 78 FE 1E E0"));
        net.run(secs(15));
        expect(&mut net, "only damaged replies");
        assert!(standing(&mut net, 1).contains("beginning like F8"), "{}", standing(&mut net, 1));
        for _ in 0..4 {
            net.cross(NEAR, FAR, &*read);
            net.watch(secs(15));
        }
        expect(&mut net, "stayed silent");
    }
}

#[test]
fn a_device_on_a_network_is_called_silent_only_if_nothing_comes_from_it() {
    for (reply, delay, wanted) in [
        (None, ms(0), "stayed silent"),
        (Some("02 04 02 0007"), ms(0), "do not fit"),
        (Some("02 03 02 0007"), secs(1), "replies too late"),
    ] {
        let device = address(50);
        let mut net = observed(node(2).udp().peer(1).modbus_tcp(&format!("connect = '{device}'")), MODBUS);
        net.send(NEAR, &rtu("02 03 0007 0001"));
        net.tcp_accepts(2, device);
        let Said::Message(transaction, _) = net.next_said(device) else { panic!("no request") };
        net.run(delay);
        if let Some(reply) = reply {
            net.tcp_answers(2, device, transaction, &hex(reply));
        }
        net.run(secs(1));
        expect(&mut net, wanted);
    }
}
