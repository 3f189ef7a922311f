//! Serial frames on real TCP sockets.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use farbus::wire::modbus::rtu;

use crate::rig::{Node, PATIENCE, Rig, free_address};

/// One node between a listener and a server, its client, and the server's end of its connection.
fn gateway(rig: &Rig, protocol: &str, keys: &str) -> (Node, TcpStream, TcpStream) {
    let (server, address) = (TcpListener::bind("127.0.0.1:0").unwrap(), free_address());
    let port = |role, at: SocketAddr| format!("[[port]]\nname = '{role}'\nprotocol = '{protocol}'\n{role} = '{at}'\n");
    let node = rig.node(1, &(port("listen", address) + &port("connect", server.local_addr().unwrap()) + keys));
    let (device, client) = (server.accept().unwrap().0, TcpStream::connect(address).unwrap());
    [&client, &device].iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
    (node, client, device)
}

fn take(from: &mut TcpStream, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    from.read_exact(&mut bytes).unwrap();
    bytes
}

#[test]
fn an_rtu_client_reaches_a_renumbered_device_behind_a_serial_server() {
    let rig = Rig::new();
    let (node, mut client, mut device) = gateway(&rig, "modbus-rtu", "renumber = { 11 = 1 }\ntimeout = '20s'");
    client.write_all(&rtu::emit(&[11, 3, 0, 0, 0, 1])).unwrap();
    assert_eq!(take(&mut device, 8), rtu::emit(&[1, 3, 0, 0, 0, 1]));
    device.write_all(&rtu::emit(&[1, 3, 2, 0, 7])).unwrap();
    assert_eq!(take(&mut client, 7), rtu::emit(&[11, 3, 2, 0, 7]));
    node.expect_metric("farbus_station_up", &[("port", "connect"), ("station", "11")], 1);
}

#[test]
fn a_raw_stream_that_fills_every_buffer_arrives_whole() {
    let rig = Rig::new();
    let (_node, mut client, mut device) = gateway(&rig, "raw", "timeout = '60s'");
    socket2::SockRef::from(&device).set_recv_buffer_size(32 << 10).unwrap();
    let bytes: Vec<_> = (0..200_000_u32).flat_map(u32::to_be_bytes).collect();
    thread::scope(|scope| {
        scope.spawn(|| client.write_all(&bytes).unwrap());
        thread::sleep(Duration::from_millis(500));
        assert!(take(&mut device, bytes.len()) == bytes);
    });
}
