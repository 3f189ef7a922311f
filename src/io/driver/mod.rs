//! The drivers of the engine's ports and links. They move bytes, and cut no frames.
//!
//! The event loop polls them itself, so that it decides which is read first, and they write when
//! they are told to, so that no frame waits in a channel until it is stale.

mod address_book;
mod resolver;
mod serial;
mod spool;
mod tcp;
mod udp;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::task::Context;
use std::time::Duration;

pub use address_book::AddressBook;
pub use resolver::Resolver;
use serial::Serial;
use spool::Spool;
use tcp::Tcp;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use udp::{Binding, Udp};

use crate::config::{LinkConfig, LinkKind, Name, Transport, UdpConfig};
use crate::engine::Engine;
use crate::engine::input_time::InputTime;
use crate::engine::interface::{DriverConfig, DriverId, DriverInput, Flow, Input, Reading};
use crate::protocol::{Lead, Socket};
use crate::telemetry::{Notice, Part};
use crate::wire::spool::Record;

/// How long a device that cannot be used is left alone.
const RETRY: Duration = Duration::from_secs(1);
/// How long a driver may take to finish what it was given before it is cut off.
const GRACE: Duration = Duration::from_millis(700);

/// What a driver tells the event loop.
pub enum Report {
    Input(Input),
    Notice(Notice),
    /// Another process has this port's spool.
    SpoolLocked(PathBuf),
}

/// What a driver has to say at once about what it was given to send: that it is lost, or that it waits.
pub struct Hitch(pub DriverId, pub DriverInput);

impl Hitch {
    fn unsent(driver: DriverId) -> Self {
        Self(driver, DriverInput::Unsent)
    }
}

/// Speaks for one driver or spool.
struct Reporter {
    driver: DriverId,
    part: Part,
    /// The last thing said about `part`, which is not said again.
    condition: Option<Notice>,
}

impl Reporter {
    fn new(driver: DriverId, part: Part) -> Self {
        Self { driver, part, condition: None }
    }

    fn input(&self, reports: &mut Vec<Report>, input: DriverInput) {
        reports.push(Report::Input(Input::Driver(self.driver, input)));
    }

    fn condition(&mut self, reports: &mut Vec<Report>, condition: Result<(), String>) {
        let notice = notice(self.part.clone(), condition);
        if self.condition.replace(notice.clone()).as_ref() != Some(&notice) {
            reports.push(Report::Notice(notice));
        }
    }

    fn opened(&mut self, reports: &mut Vec<Report>) {
        self.input(reports, DriverInput::Opened);
        self.condition(reports, Ok(()));
    }

    fn closed(&mut self, reports: &mut Vec<Report>, cause: String) {
        self.input(reports, DriverInput::Closed);
        self.condition(reports, Err(cause));
    }
}

fn notice(part: Part, condition: Result<(), String>) -> Notice {
    match condition {
        Ok(()) => Notice::Working(part),
        Err(cause) => Notice::Failing(part, cause),
    }
}

struct Driver {
    reporter: Reporter,
    medium: Medium,
    spool: Option<Spool>,
}

enum Medium {
    Serial(Serial),
    Udp(Udp),
    Tcp(Tcp),
}

/// Opens once others have let go of a device or file, such as the drivers that were replaced.
#[derive(Clone)]
struct Gate(watch::Receiver<()>);

impl Gate {
    async fn pass(mut self) {
        let _ = self.0.changed().await;
    }

    fn is_closed(&self) -> bool {
        self.0.has_changed().is_ok()
    }
}

/// While it lasts, the node leaves a port's device to another process.
pub struct Loan {
    /// Ends once the node has let go of the device.
    pub closing: JoinHandle<()>,
    _open_gate: watch::Sender<()>,
}

pub struct Drivers {
    /// Serial buses first.
    running: Vec<Driver>,
    state_dir: PathBuf,
}

impl Drivers {
    pub fn new(state_dir: &Path) -> Self {
        Self { running: Vec::new(), state_dir: state_dir.to_owned() }
    }

    /// Stops and starts drivers to match the engine.
    pub fn follow(&mut self, engine: &Engine) {
        let mut old = std::mem::take(&mut self.running);
        let (open_gate, gate) = watch::channel(());
        let mut drivers: Vec<_> = engine.drivers().collect();
        drivers.sort_by_key(|(_, config)| !matches!(config, DriverConfig::Port(port) if port.line().is_some()));
        for (id, config) in drivers {
            self.running.push(match old.iter().position(|driver| driver.reporter.driver == id) {
                Some(at) => old.swap_remove(at),
                None => Driver::new(id, config, &self.state_dir, Gate(gate.clone())),
            });
        }
        let retired = retire(old);
        tokio::spawn(async move {
            retired.await;
            drop(open_gate);
        });
    }

    pub fn count(&self) -> usize {
        self.running.len()
    }

    /// Adds what driver number `index` has heard to `reports`. It has more only if it adds something.
    pub fn poll(&mut self, index: usize, cx: &mut Context, reports: &mut Vec<Report>) {
        let Some(Driver { reporter, medium, spool }) = self.running.get_mut(index) else { return };
        match medium {
            Medium::Serial(serial) => serial.poll(cx, reporter, reports),
            Medium::Udp(udp) => udp.poll(cx, reporter, reports),
            Medium::Tcp(tcp) => tcp.poll(cx, reporter, reports),
        }
        if let Some(spool) = spool {
            spool.poll(cx, reports);
        }
    }

    pub fn is_serial_bus(&self, index: usize) -> bool {
        let is_bus =
            |driver: &Driver| matches!((&driver.medium, &driver.reporter.part), (Medium::Serial(_), Part::Port(_)));
        self.running.get(index).is_some_and(is_bus)
    }

    /// What the buses have heard since the runtime last asked the kernel. A port may have a thousand TCP connections,
    /// so those are read only after a stall.
    pub fn catch_up(&mut self, stamp: InputTime) -> Vec<Report> {
        let mut reports = Vec::new();
        for Driver { reporter, medium, .. } in &mut self.running {
            match (medium, &reporter.part) {
                (Medium::Serial(serial), Part::Port(_)) => serial.catch_up(reporter, &mut reports),
                (Medium::Tcp(tcp), _) if !stamp.is_exact() => tcp.catch_up(reporter, &mut reports),
                _ => {}
            }
        }
        reports
    }

    /// `None` if there is no such serial port, or if it is lent already.
    pub fn lend(&mut self, port: Name, reports: &mut Vec<Report>) -> Option<Loan> {
        let part = Part::Port(port);
        match self.running.iter_mut().find(|driver| driver.reporter.part == part)? {
            Driver { reporter, medium: Medium::Serial(serial), .. } => serial.lend(reporter, reports),
            _ => None,
        }
    }

    pub fn have_all_tried(&self) -> bool {
        let has_tried =
            |driver: &Driver| driver.reporter.condition.is_some() && driver.spool.iter().all(Spool::has_tried);
        self.running.iter().all(has_tried)
    }

    pub fn write(&mut self, id: DriverId, lead: Lead, bytes: Vec<u8>) -> Result<(), Hitch> {
        match self.find(id) {
            Some(Driver { medium: Medium::Serial(serial), .. }) => serial.write(lead, bytes).ok_or(Hitch::unsent(id)),
            _ => Err(Hitch::unsent(id)),
        }
    }

    pub fn send(&mut self, id: DriverId, to: SocketAddr, bytes: &[u8]) -> Result<(), Hitch> {
        match self.find(id) {
            Some(Driver { medium: Medium::Udp(udp), .. }) => udp.send(to, bytes).ok_or(Hitch::unsent(id)),
            Some(Driver { medium: Medium::Tcp(tcp), .. }) => {
                tcp.send(to, bytes).map_or(Ok(()), |input| Err(Hitch(id, input)))
            }
            _ => Err(Hitch::unsent(id)),
        }
    }

    pub fn send_in(&mut self, id: DriverId, flow: Flow, bytes: &[u8]) -> Result<(), Hitch> {
        match self.find(id) {
            Some(Driver { medium: Medium::Udp(udp), .. }) => udp.send_in(flow, bytes).ok_or(Hitch::unsent(id)),
            _ => Err(Hitch::unsent(id)),
        }
    }

    pub fn connect(&mut self, id: DriverId, to: SocketAddr) {
        if let Some(tcp) = self.tcp(id) {
            tcp.connect(to);
        }
    }

    pub fn deliver_within(&mut self, id: DriverId, to: SocketAddr, limit: Duration) {
        if let Some(connection) = self.tcp(id).and_then(|tcp| tcp.connection(to)) {
            connection.deliver_within(limit);
        }
    }

    pub fn set_reading(&mut self, id: DriverId, from: SocketAddr, reading: Reading) {
        if let Some(connection) = self.tcp(id).and_then(|tcp| tcp.connection(from)) {
            connection.set_reading(reading);
        }
    }

    pub fn hang_up(&mut self, id: DriverId, on: SocketAddr) {
        if let Some(tcp) = self.tcp(id) {
            tcp.hang_up(on);
        }
    }

    pub fn store(&mut self, id: DriverId, record: Record) {
        if let Some(Driver { spool: Some(spool), .. }) = self.find(id) {
            spool.store(record);
        }
    }

    pub async fn stop(self) {
        retire(self.running).await;
    }

    fn tcp(&mut self, id: DriverId) -> Option<&mut Tcp> {
        if let Medium::Tcp(tcp) = &mut self.find(id)?.medium { Some(tcp) } else { None }
    }

    fn find(&mut self, id: DriverId) -> Option<&mut Driver> {
        self.running.iter_mut().find(|driver| driver.reporter.driver == id)
    }
}

impl Driver {
    fn new(id: DriverId, config: DriverConfig, state_dir: &Path, gate: Gate) -> Self {
        let serial = |line| Medium::Serial(Serial::new(line, gate.clone()));
        let udp = |binding| Medium::Udp(Udp::new(binding));
        match config {
            DriverConfig::Port(port) => Self {
                reporter: Reporter::new(id, Part::Port(port.name.clone())),
                medium: match &port.transport {
                    Transport::Serial(line) => serial(line),
                    Transport::Listen { socket: Socket::Udp, listen, .. } => udp(Binding::Listener(*listen)),
                    Transport::Connect { socket: Socket::Udp, host } => udp(Binding::Client(host.clone())),
                    Transport::Listen { .. } | Transport::Connect { .. } => Medium::Tcp(Tcp::new(port)),
                },
                spool: port.has_spool().then(|| Spool::new(id, state_dir, &port.name, gate.clone())),
            },
            DriverConfig::Link(link) => Self {
                reporter: Reporter::new(id, Part::Link(link.name.clone())),
                medium: match &link.kind {
                    LinkKind::Udp(config) => udp(Binding::Link(config.clone())),
                    LinkKind::Xbee(radio) => serial(&radio.line),
                },
                spool: None,
            },
        }
    }
}

/// Sockets close at once. The rest has closed when the future ends.
fn retire(drivers: Vec<Driver>) -> impl Future<Output = ()> {
    let mut closing = JoinSet::new();
    for Driver { medium, spool, .. } in drivers {
        if let Medium::Serial(serial) = medium {
            closing.spawn(serial.close());
        }
        if let Some(spool) = spool {
            closing.spawn(spool.close());
        }
    }
    async move {
        let _ = timeout(GRACE, closing.join_all()).await;
    }
}

/// Why `new` would not work in place of the running link `old`, as far as that can be told without stopping it.
pub fn try_link(old: &LinkConfig, new: &LinkConfig) -> Result<(), String> {
    match &new.kind {
        _ if new.kind == old.kind => Ok(()),
        LinkKind::Udp(udp) => {
            // The old socket has its port until the new one replaces it.
            let is_ours = old.listen().is_some_and(|listen| listen.port() == udp.listen.port());
            let listen = if is_ours { SocketAddr::new(udp.listen.ip(), 0) } else { udp.listen };
            Binding::Link(UdpConfig { listen, ..udp.clone() }).try_out()
        }
        LinkKind::Xbee(radio) if old.line().is_some_and(|line| line.device == radio.line.device) => Ok(()),
        LinkKind::Xbee(radio) => {
            let device = &radio.line.device;
            device.metadata().map(drop).map_err(|error| format!("{}: {error}", device.display()))
        }
    }
}
