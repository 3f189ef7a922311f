//! The network between the nodes, and its name server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use farbus::config::Host;
use farbus::engine::{DriverInput, Flow, Input, LocalPort};
use farbus::sim::impairment::{BadLink, Impairment, Tally};
use farbus::wire::NodeId;
use foldhash::HashMap;

use super::node::Driver;
use super::{Network, Records, Step, ms};

const LOOK_UP_TIME: Duration = ms(30);
const FIRST_SPARE_PORT: u16 = 10_000;
const SPARE_PORTS: u32 = 30_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub sent: Instant,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

pub(super) struct Udp {
    nodes: HashMap<IpAddr, u16>,
    impairment: Impairment,
    /// By sender and receiver.
    links: BTreeMap<(u16, u16), BadLink>,
    /// Nodes whose datagrams go nowhere.
    muted: BTreeSet<u16>,
    /// Nodes that cannot reach each other, in both orders.
    parted: BTreeSet<(u16, u16)>,
    /// Nodes whose datagrams are kept back.
    held: BTreeMap<u16, Vec<Datagram>>,
    /// By sender and receiver.
    blocked: BTreeSet<(SocketAddr, SocketAddr)>,
    /// What each node keeps on its disk.
    address_books: BTreeMap<u16, BTreeMap<NodeId, Flow>>,
    names: HashMap<String, IpAddr>,
    look_ups: usize,
    /// A datagram with a longer payload is lost.
    longest: usize,
    pub log: Vec<Datagram>,
}

impl Default for Udp {
    fn default() -> Self {
        let (nodes, links, muted, parted, held, blocked, address_books, names, log) = Default::default();
        let impairment = Impairment { delay: ms(5), ..Impairment::default() };
        Self {
            nodes,
            impairment,
            links,
            muted,
            parted,
            held,
            blocked,
            address_books,
            names,
            look_ups: 0,
            longest: usize::MAX,
            log,
        }
    }
}

impl Network {
    /// Applies to every path, in each direction.
    pub fn impair(&mut self, impairment: Impairment) {
        self.udp.impairment = impairment;
    }

    /// A clean network that takes this long each way.
    pub fn delay(&mut self, delay: Duration) {
        self.impair(Impairment { delay, ..Impairment::default() });
    }

    /// From now on, all that this node sends over UDP is lost.
    pub fn mute(&mut self, id: u16) {
        self.udp.muted.insert(id);
    }

    /// Mutes both nodes.
    pub fn cut(&mut self, a: u16, b: u16) {
        self.udp.muted.extend([a, b]);
    }

    /// From now on these two cannot reach each other over UDP, though both reach the others.
    pub fn part(&mut self, a: u16, b: u16) {
        self.udp.parted.extend([(a, b), (b, a)]);
    }

    /// Ends all muting and parting.
    pub fn restore(&mut self) {
        self.udp.parted.clear();
        self.udp.muted.clear();
    }

    /// Keeps back what this node sends, until [`Self::release`].
    pub fn hold(&mut self, id: u16) {
        self.udp.held.insert(id, Vec::new());
    }

    /// Stops holding, and hands over what was kept back without delivering it.
    pub fn seize(&mut self, id: u16) -> Vec<Datagram> {
        self.udp.held.remove(&id).expect("a node that is held")
    }

    pub fn release(&mut self, id: u16) {
        self.seize(id).into_iter().for_each(|datagram| self.inject(datagram));
    }

    /// What the nodes' links have sent, whether or not it arrived.
    pub fn datagrams(&self) -> &[Datagram] {
        &self.udp.log
    }

    /// Whether any of those datagrams holds these bytes.
    pub fn has_sent(&self, bytes: &[u8]) -> bool {
        self.udp.log.iter().any(|datagram| datagram.bytes.windows(bytes.len()).any(|window| window == bytes))
    }

    pub fn tally(&self) -> Tally {
        self.udp.links.values().map(BadLink::tally).fold(Tally::default(), |sum, tally| sum + tally)
    }

    /// Gives a node another address, as a NAT or a provider would. The old one goes dead.
    pub fn move_to(&mut self, id: u16, ip: IpAddr) {
        let old = std::mem::replace(&mut self.node(id).ip, ip);
        self.udp.nodes.remove(&old);
        self.udp.nodes.insert(ip, id);
    }

    pub fn publish(&mut self, name: &str, ip: IpAddr) {
        self.udp.names.insert(name.into(), ip);
    }

    pub fn look_ups(&self) -> usize {
        self.udp.look_ups
    }

    /// Delivers a datagram at once, if anything listens for it.
    pub fn inject(&mut self, Datagram { from, to, bytes, .. }: Datagram) {
        let Some(&id) = self.udp.nodes.get(&to.ip()) else { return };
        let spare = to.port().checked_sub(FIRST_SPARE_PORT).map(|number| LocalPort::Spare(number.into()));
        let flow = Flow { port: spare.unwrap_or(LocalPort::Listening), ..Flow::to(from) };
        let find = |wanted: &dyn Fn(&Driver) -> bool| {
            self.nodes[&id].drivers.iter().find(|(_, driver)| wanted(driver)).map(|(device, _)| *device)
        };
        if let Some(port) = find(&|driver| matches!(driver, Driver::Ether { port, .. } if *port == to.port())) {
            self.input(id, Input::Driver(port, DriverInput::Datagram(from, bytes)));
        } else if let Some(link) =
            find(&|driver| matches!(driver, Driver::Udp { port } if *port == to.port() || spare.is_some()))
        {
            self.input(id, Input::Driver(link, DriverInput::Packet(flow, bytes)));
        }
    }

    /// From now on, datagrams between these two addresses are lost in this direction, as in a dead NAT entry.
    pub fn block(&mut self, from: SocketAddr, to: SocketAddr) {
        self.udp.blocked.insert((from, to));
    }

    /// From now on, every path drops what is longer than this with its IPv6 and UDP headers.
    pub fn limit_datagrams(&mut self, mtu: usize) {
        self.udp.longest = mtu - 48;
    }

    pub(super) fn remember(&mut self, id: u16, peer: NodeId, flow: Flow) {
        self.udp.address_books.entry(id).or_default().insert(peer, flow);
    }

    pub(super) fn remembered(&self, id: u16) -> impl Iterator<Item = DriverInput> {
        self.udp.address_books.get(&id).into_iter().flatten().map(|(peer, flow)| DriverInput::LastHeard(*peer, *flow))
    }

    pub(super) fn send_packet(&mut self, id: u16, listening: u16, flow: Flow, bytes: Vec<u8>) {
        let port = match flow.port {
            LocalPort::Listening => listening,
            LocalPort::Spare(number) => FIRST_SPARE_PORT + (number % SPARE_PORTS) as u16,
        };
        self.send_datagram(id, port, flow.remote, bytes);
    }

    pub(super) fn send_datagram(&mut self, id: u16, port: u16, to: SocketAddr, bytes: Vec<u8>) {
        let datagram = Datagram { sent: self.now, from: SocketAddr::new(self.nodes[&id].ip, port), to, bytes };
        let is_lost = self.udp.muted.contains(&id)
            || self.udp.blocked.contains(&(datagram.from, to))
            || datagram.bytes.len() > self.udp.longest;
        if let Some(held) = self.udp.held.get_mut(&id) {
            held.push(datagram.clone());
        } else if let Some(&receiver) = self.udp.nodes.get(&to.ip()).filter(|_| !is_lost)
            && !self.udp.parted.contains(&(id, receiver))
        {
            let new = || BadLink::new(Impairment::default(), self.rng.u64(..));
            let link = self.udp.links.entry((id, receiver)).or_insert_with(new);
            link.impairment = self.udp.impairment;
            for arrival in link.carry(self.now, &datagram.bytes) {
                self.agenda.put(arrival.at, Step::Arrive(Datagram { bytes: arrival.bytes, ..datagram }));
            }
        }
        if self.records == Records::Kept {
            self.udp.log.push(datagram);
        }
    }

    pub(super) fn resolve(&mut self, id: u16, host: Host) {
        self.udp.look_ups += 1;
        let found = match &host {
            Host::Address(address) => Some(*address),
            Host::Named { name, port } => self.udp.names.get(name).map(|&ip| SocketAddr::new(ip, *port)),
        };
        let answer = Input::Resolved(host, found.into_iter().collect());
        self.agenda.put(self.now + LOOK_UP_TIME, Step::Input(self.nodes[&id].life, answer));
    }
}
