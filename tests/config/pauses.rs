//! `connect_delay` and `turnaround` on ports that are on a network.

use crate::support::*;

fn port(protocol: &str, place: &str, key: &str) -> String {
    format!("[node]\nid = 1\n[[port]]\nname = 'p'\nprotocol = '{protocol}'\n{place}\n{key} = '50ms'")
}

const CONNECT: &str = "connect = '192.0.2.20:502'";
const LISTEN: &str = "listen = '127.0.0.1:502'";

#[test]
fn a_port_with_connect_has_a_turnaround_only_if_it_is_set() {
    for protocol in ["modbus-tcp", "ether-sbus"] {
        let turnaround = |key| parse(&port(protocol, CONNECT, key)).unwrap().ports[0].timing.turnaround.as_millis();
        assert_eq!([turnaround("turnaround"), turnaround("timeout")], [50, 0]);
    }
}

#[test]
fn a_pause_that_does_not_apply_is_refused_with_the_reason() {
    for (protocol, place, key, reason) in [
        ("ether-sbus", CONNECT, "connect_delay", "has no connection to wait for"),
        ("modbus-tcp", LISTEN, "connect_delay", "for a port with `connect`"),
        ("modbus-rtu", "device = '/dev/p'", "connect_delay", "for a port with `connect`"),
        ("modbus-tcp", LISTEN, "turnaround", "for a port with `device` or `connect`"),
        ("ether-sbus", LISTEN, "turnaround", "for a port with `device` or `connect`"),
    ] {
        let message = parse(&port(protocol, place, key)).unwrap_err().message;
        assert!(message.contains(reason), "{message}");
    }
}
