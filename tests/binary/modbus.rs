//! Modbus TCP on real sockets, and the commands that speak Modbus and IEC 101.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use farbus::sim::device::Model;
use farbus::wire::modbus::rtu;
use farbus::wire::modbus::tcp::Packet;
use farbus::wire::sbus::Framing;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};

use crate::rig::{Bus, Node, PATIENCE, Process, Rig, fails, farbus, free_address, succeeds, wait_for};

/// A pty has no parity, and a test is as slow as the machine is busy.
const SERIAL: &str = "parity = 'none'\ntimeout = '10s'\n";

fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn packet(transaction: u16, message: &str) -> Vec<u8> {
    Packet { transaction, message: &hex(message) }.emit()
}

fn tcp_port(role: &str, address: SocketAddr) -> String {
    format!("[[port]]\nname = '{role}'\nprotocol = 'modbus-tcp'\n{role} = '{address}'\n")
}

fn gateway(rig: &Rig, keys: &str) -> (Node, Bus, SocketAddr) {
    let (bus, address) = (rig.bus("meters"), free_address());
    (rig.node(1, &(bus.port("modbus-rtu") + SERIAL + &tcp_port("listen", address) + keys)), bus, address)
}

struct End(TcpStream);

impl End {
    fn of(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    fn connect(address: SocketAddr) -> Self {
        Self::of(TcpStream::connect(address).unwrap())
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    fn expect(&mut self, bytes: &[u8]) {
        assert_eq!(hex::encode(self.take(bytes.len())), hex::encode(bytes));
    }

    /// Register 7 of the simulated meter 2.
    #[track_caller]
    fn poll(&mut self) {
        self.send(&packet(9, "02 03 0007 0001"));
        self.expect(&packet(9, "02 03 02 07D7"));
    }

    #[track_caller]
    fn expect_end(&mut self) {
        let end = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    }
}

#[test]
fn requests_are_found_however_the_stream_is_cut() {
    let rig = Rig::new();
    let (node, bus, address) = gateway(&rig, "");
    let (_meter, mut client) = (bus.attach(Model::Meter, &[2]), End::connect(address));
    let foreign = hex("0001 0005 0002 02 03");
    let stream = [packet(1, "02 06 0000 0005"), foreign, packet(2, "02 03 0000 0001")].concat();
    for size in [1, 7, stream.len()] {
        for piece in stream.chunks(size) {
            client.send(piece);
            std::thread::sleep(Duration::from_millis(2));
        }
        client.expect(&[packet(1, "02 06 0000 0005"), packet(2, "02 03 02 0005")].concat());
    }
    client.send(&hex("0001 0000 0100"));
    client.expect_end();
    node.expect_metric("farbus_frames_dropped_total", &[("reason", "malformed")], 3);
    node.expect_metric("farbus_frames_dropped_total", &[("reason", "too_long")], 1);
    End::connect(address).poll();
}

#[test]
fn a_client_that_stalls_or_never_reads_holds_up_nobody() {
    let rig = Rig::new();
    let (_node, bus, address) = gateway(&rig, "read_only = true");
    let _meter = bus.attach(Model::Meter, &[2]);
    let [mut stalled, mut good] = [(); 2].map(|()| End::connect(address));
    stalled.send(&[0, 1, 0]);
    // Made smaller later, the buffer would drop what its window had promised to take, and TCP would back off.
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.connect(&address.into()).unwrap();
    let mut deaf = End::of(socket.into());
    deaf.0.set_write_timeout(Some(PATIENCE)).unwrap();
    let refused = packet(1, "02 06 0000 0001").repeat(500);
    wait_for("the deaf client to be cut off", || {
        good.poll();
        deaf.0.write_all(&refused).is_err()
    });
    good.poll();
}

#[test]
fn idle_connections_make_room_and_strangers_take_none() {
    let rig = Rig::new();
    let (node, bus, address) = gateway(&rig, "allow = ['127.0.0.1']");
    let (_meter, mut good) = (bus.attach(Model::Meter, &[2]), End::connect(address));
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let mut idle: Vec<_> = (0..1023).map(|_| End::connect(address)).collect();
    idle[1022].poll();
    good.poll();
    End::connect(address).poll();
    idle[0].expect_end();
    good.poll();

    node.edit("allow = ['127.0.0.1']", "allow = ['127.0.0.2']");
    node.process().signal(Signal::HUP);
    node.process().expect_line("reloaded");
    End::connect(address).expect_end();
    good.expect_end();
}

#[test]
fn a_device_that_hangs_up_after_each_reply_loses_no_request() {
    let (rig, device, address) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap(), free_address());
    let keys = "unit = 255\ntimeout = '10s'\n";
    let _node = rig.node(1, &(tcp_port("connect", device.local_addr().unwrap()) + keys + &tcp_port("listen", address)));
    let mut client = End::connect(address);
    client.send(&[1, 2, 3].map(|number| packet(number, "07 06 0000 0005")).concat());
    for number in 1..=3 {
        let mut node = End::of(device.accept().unwrap().0);
        // The reply and the end of the stream leave together, however busy the machine is.
        socket2::SockRef::from(&node.0).set_tcp_cork(true).unwrap();
        let request = node.take(12);
        assert_eq!(request[2..], packet(0, "FF 06 0000 0005")[2..]);
        node.send(&request);
        drop(node);
        client.expect(&packet(number, "07 06 0000 0005"));
    }
}

#[test]
fn a_device_that_is_away_is_named_and_is_found_when_it_returns() {
    let (rig, device, address) = (Rig::new(), free_address(), free_address());
    let node = rig.node(1, &(tcp_port("connect", device) + "timeout = '10s'\n" + &tcp_port("listen", address)));
    let mut client = End::connect(address);
    client.send(&packet(1, "02 03 0007 0001"));
    client.expect(&packet(1, "02 83 0A"));
    node.process().expect_line(&format!("cannot connect to {device}"));
    let meter = Process::spawn(&mut farbus(["simulate", "--protocol", "modbus-tcp", "--listen", &device.to_string()]));
    meter.expect_line("simulating meter 2");
    client.poll();
    assert_eq!(succeeds(node.line("read 2 IR1 --port connect")), "IR1 = 2001\n");
    assert_eq!(succeeds(node.line("scan 1-3")), "station 2: answers\n1 answered, 2 silent\n");
}

#[test]
fn the_form_of_an_address_chooses_between_a_pcd_and_a_meter() {
    let rig = Rig::new();
    let (pcds, meters) = (rig.bus("pcds"), rig.bus("meters"));
    let (_pcd, meter) = (pcds.attach(Model::Pcd(Framing::Data), &[2]), meters.attach(Model::Meter, &[2]));
    let node = rig.node(1, &(pcds.port("sbus-data") + "timeout = '10s'\n" + &meters.port("modbus-rtu") + SERIAL));
    let run = |line: &str| succeeds(node.line(line)).lines().collect::<Vec<_>>().join(", ");
    assert_eq!(run("read 2 R1"), "R1 = 200001");
    assert_eq!(run("read 2 hr0-HR1 DI1 IR9 --hex"), "HR0 = 0x07D0, HR1 = 0x07D1, DI1 = 1, IR9 = 0x07D9");
    assert_eq!(run("write 2 HR5 -1 0xFF"), "wrote HR5-6 of station 2");
    assert_eq!(run("write 2 HR100-300 7"), "wrote HR100-222 of station 2, wrote HR223-300 of station 2");
    assert!(run("write 0 CO2 on").starts_with("broadcast CO2"));
    assert_eq!(run("read 2 HR5-6 CO2"), "HR5 = 65535, HR6 = 255, CO2 = 1");
    assert_eq!(run("read 2 HR100-301").matches("= 7,").count(), 201);
    assert_eq!(run("scan 2 --bus modbus"), "station 2: answers, 1 answered, 0 silent");
    for (line, complaint) in [
        ("read 2 HR10000", "refused with exception 02 (illegal data address)"),
        ("read 2 40001", "40001 is HR0"),
        ("read 2 HR1 R1", "different protocols"),
        ("read 0 HR1", "0 is the broadcast"),
        ("read 256 HR1", "from 1 to 255"),
        ("write 2 IR1 5", "inputs cannot be written"),
        ("write 2 HR1 5 65536", "16 bits"),
        ("write 2 HR65535 1 2", "past the highest address"),
        ("scan", "--bus: sbus, modbus"),
    ] {
        fails(node.line(line), complaint);
    }
    assert_eq!(meter.lock().writes(), 4);
}

#[test]
fn a_serial_device_is_asked_without_a_node() {
    let rig = Rig::new();
    let straight = |bus: &Bus, line: &str| {
        let mut command = farbus(line.split(' '));
        command.args(["--parity", "none", "--device"]).arg(bus.path());
        command
    };
    let bus = rig.bus("meter");
    fails(straight(&bus, "write 2 HR1 5 --timeout 20ms"), "may or may not have run");
    bus.expect(&rtu::emit(&hex("02 06 0001 0005")));
    bus.expect_silence();
    fails(straight(&bus, "read 2 HR1 --protocol sbus-data"), "this needs Modbus");
    let _station = bus.attach(Model::Rtu, &[5]);
    assert!(succeeds(straight(&bus, "scan 5 --protocol iec101 --timeout 10s")).starts_with("station 5: answers\n"));
}

#[test]
fn an_ascii_device_is_read_written_and_scanned_and_a_pty_says_what_it_lacks() {
    let rig = Rig::new();
    let bus = rig.bus("meter");
    let _meter = bus.attach(Model::AsciiMeter, &[2]);
    let straight = |line: &str| {
        let mut command = farbus(line.split(' '));
        command.args(["--timeout", "10s", "--device"]).arg(bus.path());
        command
    };
    let ascii = |line| straight(&format!("{line} --protocol modbus-ascii --data-bits 8 --parity none"));
    succeeds(ascii("write 2 HR1 5"));
    assert_eq!(succeeds(ascii("read 2 HR0-1")), "HR0 = 2000\nHR1 = 5\n");
    assert!(succeeds(ascii("scan 2")).ends_with("1 answered, 0 silent\n"));
    fails(straight("read 2 HR0 --protocol modbus-ascii"), "`data_bits`: a pty needs 8 data bits");
    fails(straight("read 2 HR0 --data-bits 7"), "a Modbus RTU port needs 8 data bits");
}

#[test]
fn the_advice_for_a_silent_device_on_ethernet_is_not_about_a_wire() {
    let (rig, device) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = device.local_addr().unwrap();
    let node = rig.node(1, &(tcp_port("connect", address) + "timeout = '50ms'"));
    for line in ["read 2 HR0", "scan 2"] {
        assert!(!fails(node.line(line), &format!("{address} is the device's address")).contains("parity"));
    }
}
