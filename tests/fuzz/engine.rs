//! The engine, with a peer that has passed authentication and then says anything at all, and with
//! buses that do the same. It must not panic or spin, and must afterwards serve an honest peer.

use std::net::SocketAddr;

use farbus::engine::{DriverInput, Order, SpoolOrder};
use farbus::wire::iec101::AddressSize;
use farbus::wire::link::*;
use farbus::wire::radio::{Fragment, FragmentIndex};
use farbus::wire::sbus::ether::{self, Sequence};
use farbus::wire::sbus::{Framing, Telegram};
use farbus::wire::spool::EntryId;
use farbus::wire::{BusId, Family, NodeId, modbus};

use farbus::wire::cache::Part;

use crate::choices::Rng;
use crate::examples;
use crate::runner::{Fate, damage, fuzz, is_plain, pick, some};
use crate::sim::{self, ASCII, BREAK, DATA, DCN, Datagram, FAR, Layout, Master, NEAR, Network, RAILBUS, Work};
use crate::sim::{DNP3, IEC101, MODBUS, Promise, RAW, address, centre, logged, ms, name, node, secs};

const VICTIM: u16 = 2;
const ROGUE: u16 = 9;
/// A node that the rogue relays for.
const BEHIND: u16 = 10;
const REPORTER: &str = "reporter";
const WIRES: [&str; 9] = [FAR, REPORTER, DATA, DCN, RAILBUS, MODBUS, DNP3, IEC101, RAW];
const MEMORY_CEILING: u64 = 1 << 20;

/// How the victim's ports are reached, but for the first two.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Transport {
    Serial,
    Listen,
    Connect,
}

/// What the rogue is to the victim.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    Peer,
    StandbyOfItsCentre,
    ItsStandby,
    ItsPrimary,
}

/// What stays the same through the victim's reloads.
#[derive(Clone, Copy)]
struct Victim {
    transport: Transport,
    /// RTU or ASCII.
    modbus: &'static str,
    rogue: Relation,
}

impl Layout {
    fn on_transport(self, transport: Transport, name: &str, protocol: &str) -> Self {
        match transport {
            Transport::Serial => self.port(name, protocol),
            Transport::Listen => self.listener(name, protocol),
            Transport::Connect => self.dialler(name, protocol),
        }
    }
}

impl Victim {
    /// Station 0 of each bus is at the rogue, or as near to it as a pair of centres allows.
    fn peers(self) -> Layout {
        let stations = "stations = { sbus = [0], dcn = [0, '*'], railbus = [0, '*'], modbus = [3], dnp3 = [0, '*'], \
            iec101 = [0], raw = ['*'] }";
        let [own, of_centre, of_rogue, of_behind] = match self.rogue {
            Relation::Peer => ["", "", stations, ""],
            Relation::StandbyOfItsCentre => ["", stations, "standby_for = 1", ""],
            Relation::ItsStandby => ["", "", "standby_for = 2", stations],
            Relation::ItsPrimary => ["standby_for = 9", "", "", stations],
        };
        (node(VICTIM).with(own).udp().radio().peer(1).with(of_centre))
            .caller(ROGUE)
            .with("backup = { link = 'radio' }")
            .with(of_rogue)
            .peer_via(BEHIND, ROGUE)
            .with(of_behind)
    }

    /// A node with every kind of port, link and path.
    fn layout(self, rng: &mut Rng) -> Layout {
        let transport = self.transport;
        let renumber = |rng: &mut Rng| match transport {
            Transport::Listen => "",
            Transport::Serial | Transport::Connect => pick(rng, &["", "renumber = { 5 = 2, 2 = 6 }"]),
        };
        let access = |rng: &mut Rng| pick(rng, &["", "", "read_only = true"]);
        (self.peers().port(FAR, pick(rng, &[DATA, BREAK])))
            .with(pick(rng, &["", "echo = true", "repeats = 0\nguard = '0ms'"]))
            .port(REPORTER, pick(rng, &[DATA, BREAK]))
            .with("stations = [4]\nmode = 'slave-plus'\nspool_limit = 3")
            .on_transport(transport, DATA, DATA)
            .with(if transport == Transport::Listen { "" } else { "stations = [6]" })
            .on_transport(transport, DCN, DCN)
            .on_transport(transport, RAILBUS, RAILBUS)
            .on_transport(transport, MODBUS, self.modbus)
            .on_transport(transport, DNP3, DNP3)
            .with(pick(rng, &["", "renumber = { 1 = 2, 2 = 5 }"]))
            .with(access(rng))
            .on_transport(transport, IEC101, IEC101)
            .with(renumber(rng))
            .with(access(rng))
            .on_transport(transport, RAW, RAW)
            .modbus_tcp("listen = '0.0.0.0:502'")
            .with(pick(rng, &["", "cache = '5s'"]))
            .with("[[port]]\nname = 'pcds'\nprotocol = 'modbus-to-sbus'\nstations = [2]\nrenumber = { 255 = 0 }\nfloats = [2]")
            .ether("scada")
            .with("listen = '0.0.0.0:5050'\ncache = '5s'")
            .insecure()
    }
}

/// Speaks the link format by itself. Its link has no key, which behind the seal makes no difference.
#[derive(Default)]
struct Rogue {
    salt: Vec<u8>,
    counter: u16,
    epoch: [u8; 4],
    runs: std::collections::HashSet<[u8; 4]>,
    /// The victim's clock, and when it was read.
    clock: Option<(Stamp, std::time::Instant)>,
    next_id: u64,
    /// The last that the victim has said.
    heard: Vec<Message>,
    was_answered: bool,
}

impl Rogue {
    fn header(&mut self, rng: &mut Rng, kind: Kind) -> Vec<u8> {
        self.counter = self.counter.wrapping_add(if rng.u8(..50) == 0 { some(rng, 40_000) as u16 } else { 1 });
        let advice = pick(rng, &[Advice::SendOnce, Advice::SendTwice]);
        let advice = if kind == Kind::Initiation { Advice::SendOnce } else { advice };
        Header { kind, advice, from: NodeId(ROGUE), counter: self.counter }.emit()
    }

    fn initiate(&mut self, rng: &mut Rng, net: &mut Network) {
        if rng.bool() {
            self.epoch = rng.u32(..).to_be_bytes();
        }
        let is_new_run = self.runs.insert(self.epoch);
        let (mut packet, nonce) = (self.header(rng, Kind::Initiation), rng.u64(..).to_be_bytes());
        let parties = [ROGUE, VICTIM, self.counter].map(u16::to_be_bytes);
        let prologue = [&b"farbus"[..], &[VERSION], parties.as_flattened()].concat();
        append_crc(&prologue, &mut packet, &[&nonce[..], &self.stamp(rng).emit()].concat());
        let sent_before = net.datagrams().len();
        send(net, address(ROGUE), 5151, packet);
        // A stamp that is not the newest of its run is taken for a replay.
        if !is_new_run && net.datagrams().len() == sent_before {
            return self.initiate(rng, net);
        }

        let response = net.datagrams().last().expect("a response");
        let (header, body) = Header::parse(&response.bytes).unwrap();
        let salt = [&prologue[..], &nonce].concat();
        let (their_nonce, stamp) = strip_crc(&salt, &header.emit(), body).expect("a sound response").split_at(8);
        (self.salt, self.counter) = ([&salt, their_nonce].concat(), u16::MAX);
        self.clock = Some((Stamp::parse(stamp).unwrap(), net.now()));
    }

    fn stamp(&self, rng: &mut Rng) -> Stamp {
        Stamp { epoch: Epoch(self.epoch), millis: examples::magnitude(rng) }
    }

    fn listen(&mut self, net: &Network) {
        for datagram in net.datagrams().iter().filter(|datagram| datagram.to == address(ROGUE)) {
            let (header, body) = Header::parse(&datagram.bytes).expect("a sound packet");
            if let Some(plain) = strip_crc(&self.salt, &header.emit(), body) {
                let plain = if header.kind == Kind::Relayed { Relayed::parse(plain).unwrap().1 } else { plain };
                self.heard.extend(Message::parse(plain));
            }
        }
        let is_answer =
            |message: &Message| matches!(message, Message::Reply(Reply { outcome: Outcome::Answered(_), .. }));
        self.was_answered |= self.heard.iter().any(is_answer);
        self.heard.drain(..self.heard.len().saturating_sub(4));
    }

    /// Something that is close enough to a real message to be acted on.
    fn message(&mut self, rng: &mut Rng, millis: u64) -> Message {
        self.next_id += 1;
        let own = examples::message(rng, RequestId::truncate(self.next_id), millis);
        match (own, rng.choice(&self.heard)) {
            // The victim uses the newer parts of the format only with a peer that has said that it knows them.
            (Message::Signal(Signal::AskHealth), _) => {
                let id = RequestId::truncate(self.next_id);
                Message::Request(Abilities::ours().introduction(id, Deadline::at(millis + 1000)))
            }
            (Message::Reply(reply), Some(Message::Request(asked))) if Abilities::of_introduction(asked).is_some() => {
                Message::Reply(Reply { id: asked.id, send: asked.send, outcome: Abilities::ours().answer(), ..reply })
            }
            (Message::Reply(reply), Some(Message::Request(asked))) if asked.target == Target::Cache => {
                let outcome = Outcome::Answered(Part::Last(&examples::cache_report(rng).emit()).emit());
                Message::Reply(Reply { id: asked.id, send: asked.send, outcome, ..reply })
            }
            (Message::Request(request), _) if self.next_id.is_multiple_of(4) => {
                let payload = examples::cache_message(rng).emit();
                Message::Request(Request { target: Target::Cache, payload, ..request })
            }
            (Message::Reply(reply), Some(Message::Request(asked))) => {
                Message::Reply(Reply { id: asked.id, send: asked.send, ..reply })
            }
            (
                Message::Request(request @ Request { target: Target::OriginOf(_), .. }),
                Some(Message::Request(asked)),
            ) => Message::Request(Request { target: Target::OriginOf(asked.id), ..request }),
            (Message::Signal(Signal::Working(..)), Some(Message::Request(asked))) => {
                Message::Signal(Signal::Working(asked.id, asked.send))
            }
            (Message::Signal(_), Some(&Message::Signal(Signal::Ping(echo)))) => {
                Message::Signal(Signal::Pong { stamp: self.stamp(rng), echo })
            }
            (own, _) => own,
        }
    }

    fn speak(&mut self, rng: &mut Rng, net: &mut Network) {
        let (stamp, read_at) = self.clock.expect("a handshake");
        let mut plain = self.message(rng, stamp.millis + (net.now() - read_at).as_millis() as u64).emit();
        let kind = if rng.u8(..6) == 0 { Kind::Relayed } else { Kind::Direct };
        if kind == Kind::Relayed {
            let [from, to] = [[ROGUE, BEHIND, 1], [VICTIM, 1, BEHIND]].map(|nodes| NodeId(pick(rng, &nodes)));
            let pairing = Pairing::of(stamp.epoch, Epoch(self.epoch));
            plain = Relayed { from, to, relays_left: rng.u8(..3), pairing }.emit(&plain);
        }
        let mut packet = self.header(rng, kind);
        append_crc(&self.salt, &mut packet, &perhaps_damaged(rng, plain));
        if rng.u8(..10) > 0 {
            return send(net, address(ROGUE), 5151, packet);
        }
        let mut fragments: Vec<_> = Fragment::split(NodeId(ROGUE), NodeId(VICTIM), rng.u8(..3), &packet, 40).collect();
        rng.shuffle(&mut fragments);
        // Turns, calls, requests for fragments, and pieces with any marks.
        for fragment in fragments.iter_mut().filter(|_| packet.len().is_multiple_of(2)) {
            let index = pick(rng, &[0x40, 0x41, 0x7E, 0x7F, 0x7F, 0x7F]);
            fragment.place = if rng.bool() { FragmentIndex::Last(index) } else { FragmentIndex::Inner(index) };
            (fragment.serial, fragment.to) = (rng.u8(..), NodeId(pick(rng, &[VICTIM, ROGUE])));
            fragment.data = [rng.u8(..4), rng.u8(..), rng.u8(..)][..rng.usize(..=3)].to_vec();
        }
        let bytes = fragments.iter().flat_map(Fragment::emit).collect();
        net.tell_of_radio(VICTIM, DriverInput::Bytes(perhaps_damaged(rng, bytes)));
    }
}

fn perhaps_damaged(rng: &mut Rng, bytes: Vec<u8>) -> Vec<u8> {
    if rng.u8(..4) == 0 { damage(rng, bytes) } else { bytes }
}

fn send(net: &mut Network, from: SocketAddr, port: u16, bytes: Vec<u8>) {
    net.inject(Datagram { sent: net.now(), from, to: SocketAddr::new(sim::ip(VICTIM), port), bytes });
}

fn babble(rng: &mut Rng, net: &mut Network, victim: Victim) {
    let wire = pick(rng, &WIRES);
    let frame = match wire {
        DCN => examples::dcn_line(rng),
        RAILBUS => examples::railbus_packet(rng),
        MODBUS if victim.modbus == ASCII => modbus::ascii::emit(&examples::modbus_message(rng)),
        MODBUS => modbus::rtu::emit(&examples::modbus_message(rng)),
        DNP3 => examples::dnp3_frame(rng).emit(),
        IEC101 => examples::iec101_frame(rng).emit(AddressSize::One).unwrap_or_default(),
        RAW => examples::payload(rng, Family::Raw),
        _ if rng.bool() => net.bytes(wire, &examples::command(rng)),
        _ => pick(rng, &[Framing::Data, Framing::Break]).emit(&Telegram::Reply(examples::reply(rng))),
    };
    let frame = perhaps_damaged(rng, frame);
    if !frame.is_empty() {
        net.start_sending(wire, &frame);
    }
}

fn tcp_client(rng: &mut Rng, net: &mut Network) {
    let client = address(rng.u16(100..103));
    match (rng.u8(..8), examples::modbus_message(rng)) {
        (0, _) => net.tcp_leaves(VICTIM, client),
        (1..3, _) => net.tcp_connects(VICTIM, client),
        (_, message) => net.tcp_asks(VICTIM, client, rng.u16(..4), &message),
    }
}

fn order(rng: &mut Rng) -> Order {
    let entry = EntryId(rng.u64(..5));
    let spool = pick(rng, &[SpoolOrder::List, SpoolOrder::Retry(entry), SpoolOrder::Drop(entry)]);
    let orders = [
        Order::Query(BusId::SBUS, examples::command(rng)),
        Order::Probe(BusId::SBUS, examples::command(rng)),
        Order::Ping(name("node-9")),
        Order::Spool(name(REPORTER), spool),
    ];
    pick(rng, &orders)
}

fn scenario(rng: &mut Rng, rogue: Relation) -> Fate {
    let mut net = Network::new(rng.seed())
        // The rogue's requests come from no master that the checker sees.
        .waiving(Promise::NothingInvented)
        // The rogue may send again what a master once sent.
        .waiving(Promise::NeverTwiceOrStale)
        // The rogue's replies come from no device.
        .waiving(Promise::NoWrongAnswer)
        // The checker cannot read every odd frame that the node stores and acknowledges.
        .waiving(Promise::AcknowledgedIsDelivered);
    net.add(&centre(DATA).insecure());
    let transport = pick(rng, &[Transport::Serial, Transport::Listen, Transport::Connect]);
    let victim = Victim { transport, modbus: pick(rng, &[MODBUS, ASCII]), rogue };
    net.add(&victim.layout(rng));
    net.observe(VICTIM);
    net.add_pcds(FAR, [2]);
    let (mut rogue, mut tickets) = (Rogue::default(), Vec::new());
    rogue.initiate(rng, &mut net);
    for _ in 0..rng.usize(..600) {
        match rng.u8(..100) {
            0 => rogue.initiate(rng, &mut net),
            1 => net.reload(&victim.layout(rng)),
            2 => {
                let wire = pick(rng, &WIRES);
                net.unplug(wire);
                net.plug_in(wire);
            }
            3..7 => tickets.push(net.place_order(VICTIM, order(rng))),
            7..14 => {
                let datagram = ether::Datagram { sequence: Sequence(rng.u16(..4)), telegram: examples::telegram(rng) };
                send(&mut net, address(rng.u16(100..103)), ether::DEFAULT_PORT, perhaps_damaged(rng, datagram.emit()));
            }
            14..20 => tcp_client(rng, &mut net),
            20..45 => babble(rng, &mut net, victim),
            _ => rogue.speak(rng, &mut net),
        }
        net.run(ms(some(rng, 1000) as u64));
        rogue.listen(&net);
        net.forget();
    }

    net.watch(secs(10));
    let status = net.status(VICTIM).to_string();
    assert!(is_plain(&status) && logged("").iter().all(|line| is_plain(line)), "{status}");

    // Time enough for a full queue of requests to silent stations.
    net.run(secs(60));
    net.wait_coarsely(secs(3600), |net| net.snapshot(VICTIM).ports.iter().all(|port| port.queued == 0));
    net.run(secs(15));
    assert!(tickets.into_iter().all(|ticket| net.verdict(ticket).is_some()), "an order has no verdict");
    net.add_pcds(FAR, [3]);
    net.poll_all(NEAR, Master::new([3], Work::Writes, 3));
    assert!(net.crash(VICTIM) < MEMORY_CEILING);
    Fate::of(rogue.was_answered)
}

#[test]
fn the_engine_behind_authentication() {
    fuzz(40, |rng| scenario(rng, Relation::Peer));
}

#[test]
fn the_engine_with_a_pair_of_centres() {
    fuzz(30, |rng| {
        let rogue = pick(rng, &[Relation::StandbyOfItsCentre, Relation::ItsStandby, Relation::ItsPrimary]);
        scenario(rng, rogue)
    });
}
