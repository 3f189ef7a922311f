//! What the kernel does with a write to an Ethernet device whose cable is out.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use farbus::wire::modbus::tcp::Packet;
use rustix::process::Signal;
use socket2::{SockFilter, SockRef};

use crate::rig::{Node, PATIENCE, Process, Rig, free_address, wait_for};

fn write(unit: u8, value: u8) -> Vec<u8> {
    Packet { transaction: value.into(), message: &[unit, 6, 0, 1, 0, value] }.emit()
}

/// A gateway, its client, and its device's end of a connection that has carried one write.
fn connected(rig: &Rig, timeout: &str) -> (Node, TcpStream, TcpStream) {
    let (server, address) = (TcpListener::bind("127.0.0.1:0").unwrap(), free_address());
    let port = |role, address| format!("[[port]]\nname = '{role}'\nprotocol = 'modbus-tcp'\n{role} = '{address}'\n");
    let ports = port("listen", address) + &port("connect", server.local_addr().unwrap());
    let node = rig.node(1, &format!("{ports}timeout = '{timeout}'\n"));
    let mut client = TcpStream::connect(address).unwrap();
    client.write_all(&write(2, 1)).unwrap();
    let (mut device, mut request) = (server.accept().unwrap().0, [0; 12]);
    [&client, &device].iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
    device.read_exact(&mut request).unwrap();
    device.write_all(&request).unwrap();
    client.read_exact(&mut request).unwrap();
    (node, client, device)
}

fn pull_cable(device: &TcpStream) {
    let drop_everything = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    SockRef::from(device).attach_filter(&[drop_everything]).unwrap();
}

/// Whether the kernel still has the node's end of the connection to `device`.
fn is_held(device: &TcpStream) -> bool {
    let [node, device] = [device.peer_addr(), device.local_addr()].map(|end| format!(":{:04X}", end.unwrap().port()));
    std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields[1].ends_with(&node) && fields[2].ends_with(&device)
    })
}

#[test]
fn a_write_does_not_outlive_its_timeout_or_its_node() {
    for (timeout, signal) in [("2s", None), ("2s", Some(Signal::STOP)), ("60s", Some(Signal::KILL))] {
        let rig = Rig::new();
        let (node, mut client, mut device) = connected(&rig, timeout);
        pull_cable(&device);
        client.write_all(&write(2, 2)).unwrap();
        node.expect_metric("farbus_frames_total", &[("port", "connect"), ("direction", "out")], 2);
        if let Some(signal) = signal {
            node.process().signal(signal);
        }
        wait_for("the end of the connection", || !is_held(&device));
        SockRef::from(&device).detach_filter().unwrap();
        // The device finds out by sending.
        let end = device.write(&[0]).and_then(|_| device.read(&mut [0; 12])).map_err(|error| error.kind());
        assert_eq!(end, Err(ErrorKind::ConnectionReset), "{signal:?}");
    }
}

/// Linux resends after about 0.8 s and 1.7 s, so the second of those would be late.
#[test]
fn the_kernel_does_not_resend_a_write_just_after_it_has_died() {
    let (rig, life) = (Rig::new(), Duration::from_millis(1300));
    let (node, mut client, mut device) = connected(&rig, &format!("{}ms", life.as_millis()));
    pull_cable(&device);
    client.write_all(&write(2, 2)).unwrap();
    node.expect_metric("farbus_frames_total", &[("port", "connect"), ("direction", "out")], 2);
    node.process().signal(Signal::STOP);
    thread::sleep(life);
    SockRef::from(&device).detach_filter().unwrap();
    device.set_read_timeout(Some(life)).unwrap();
    assert!(device.read(&mut [0; 12]).is_err(), "the write has arrived");
}

#[test]
fn a_broadcast_arrives_though_its_node_stops_at_once() {
    let rig = Rig::new();
    let (mut node, mut client, mut device) = connected(&rig, "10s");
    client.write_all(&write(0, 2)).unwrap();
    node.expect_metric("farbus_frames_total", &[("port", "connect"), ("direction", "out")], 2);
    node.stop(Signal::TERM);
    let mut request = [0; 12];
    device.read_exact(&mut request).unwrap();
    assert_eq!(request[2..], write(0, 2)[2..]);
}

#[test]
fn read_names_a_reply_in_another_protocol_and_not_the_connection_that_it_ends() {
    let rig = Rig::new();
    let (node, _client, mut device) = connected(&rig, "10s");
    let read = Process::spawn(&mut node.line("read 2 HR0"));
    device.read_exact(&mut [0; 12]).unwrap();
    device.write_all(&[0x02, 0x03, 0x02, 0x00, 0x07, 0xBD, 0x86, 0x00, 0x00]).unwrap();
    read.expect_line("gave only damaged replies, beginning like 02 03 02");
}
