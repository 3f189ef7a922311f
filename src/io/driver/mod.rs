//! The tasks that serve the engine's devices, and the loop's hold on them.

mod resolver;
mod serial;
mod spool;
mod udp;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use resolver::Resolver;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use udp::Binding;

use crate::config::{LinkConfig, LinkKind, PortKind, SerialLine, UdpConfig};
use crate::engine::{DeviceConfig, DeviceId, DeviceInput, Engine, Input, Lead};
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

/// This device had no room for a frame or a datagram, which is lost as it could be on the way.
pub struct Unsent(pub DeviceId);

/// Where drivers report. What a serial bus has said is kept apart, to be read before anything is said to it.
#[derive(Clone)]
pub struct Inboxes {
    pub wires: mpsc::Sender<Report>,
    pub others: mpsc::Sender<Report>,
}

/// A driver's line to the event loop.
struct Reporter {
    device: DeviceId,
    part: Part,
    reports: mpsc::Sender<Report>,
    /// The last thing said about `part`, which is not said again.
    condition: Option<Notice>,
    /// Dropped once the first attempt has been reported.
    untried: Option<mpsc::Sender<()>>,
}

impl Reporter {
    async fn send(&self, report: Report) {
        // Without a loop there is nobody to tell, and the driver is about to be stopped.
        let _ = self.reports.send(report).await;
    }

    async fn input(&self, input: DeviceInput) {
        self.send(Report::Input(Input::Device(self.device, input))).await;
    }

    async fn condition(&mut self, condition: Result<(), String>) {
        let notice = notice(self.part.clone(), condition);
        if self.condition.as_ref() != Some(&notice) {
            self.send(Report::Notice(notice.clone())).await;
            self.condition = Some(notice);
        }
        self.untried = None;
    }
}

fn notice(part: Part, condition: Result<(), String>) -> Notice {
    match condition {
        Ok(()) => Notice::Working(part),
        Err(cause) => Notice::Failing(part, cause),
    }
}

/// Dropping a driver's outlet tells its tasks to end.
struct Driver {
    outlet: Outlet,
    spool: Option<mpsc::UnboundedSender<Record>>,
    tasks: Vec<JoinHandle<()>>,
}

enum Outlet {
    Serial(mpsc::Sender<(Lead, Vec<u8>)>),
    Udp(udp::Outlet),
}

pub struct Drivers {
    running: BTreeMap<DeviceId, Driver>,
    inboxes: Inboxes,
    state_dir: PathBuf,
}

/// Starts drivers.
struct Launcher<'a> {
    inboxes: &'a Inboxes,
    untried: mpsc::Sender<()>,
    /// Closes once the drivers that were replaced have let go of their devices.
    gate: watch::Receiver<()>,
}

impl Drivers {
    pub fn new(inboxes: Inboxes, state_dir: &Path) -> Self {
        Self { running: BTreeMap::new(), inboxes, state_dir: state_dir.to_owned() }
    }

    /// Stops and starts drivers to match the engine. The channel closes once each new one has tried its device.
    pub fn follow(&mut self, engine: &Engine) -> mpsc::Receiver<()> {
        let mut old = std::mem::take(&mut self.running);
        let ((untried, tried), (open_gate, gate)) = (mpsc::channel(1), watch::channel(()));
        let launcher = Launcher { inboxes: &self.inboxes, untried, gate };
        for (device, config) in engine.devices() {
            let driver = old.remove(&device).unwrap_or_else(|| launcher.start(device, config, &self.state_dir));
            self.running.insert(device, driver);
        }
        let retired = retire(old);
        tokio::spawn(async move {
            retired.await;
            drop(open_gate);
        });
        tried
    }

    pub fn write(&self, device: DeviceId, lead: Lead, bytes: Vec<u8>) -> Result<(), Unsent> {
        match self.running.get(&device) {
            Some(Driver { outlet: Outlet::Serial(frames), .. }) => {
                frames.try_send((lead, bytes)).map_err(|_| Unsent(device))
            }
            _ => Err(Unsent(device)),
        }
    }

    pub fn send(&self, device: DeviceId, to: SocketAddr, bytes: &[u8]) -> Result<(), Unsent> {
        match self.running.get(&device) {
            Some(Driver { outlet: Outlet::Udp(outlet), .. }) => outlet.send(to, bytes).map_err(|_| Unsent(device)),
            _ => Err(Unsent(device)),
        }
    }

    pub fn store(&self, device: DeviceId, record: Record) {
        if let Some(Driver { spool: Some(records), .. }) = self.running.get(&device) {
            let _ = records.send(record);
        }
    }

    pub async fn stop(self) {
        retire(self.running).await;
    }
}

fn retire(drivers: BTreeMap<DeviceId, Driver>) -> impl Future<Output = ()> {
    let mut tasks: Vec<_> = drivers.into_values().flat_map(|driver| driver.tasks).collect();
    async move {
        let all_ended = async {
            for task in &mut tasks {
                let _ = task.await;
            }
        };
        let _ = timeout(GRACE, all_ended).await;
        tasks.iter().for_each(JoinHandle::abort);
    }
}

impl Launcher<'_> {
    fn start(&self, device: DeviceId, config: DeviceConfig, state_dir: &Path) -> Driver {
        let (outlet, task) = match config {
            DeviceConfig::Port(port) => {
                let reporter = self.reporter(device, Part::Port(port.name.clone()));
                match &port.kind {
                    PortKind::Sbus { line, .. } | PortKind::Dcn { line } | PortKind::Railbus { line, .. } => {
                        self.serial(line, Reporter { reports: self.inboxes.wires.clone(), ..reporter })
                    }
                    PortKind::EtherListen { listen, .. } => self.udp(Binding::Listener(*listen), reporter),
                    PortKind::EtherConnect { host } => self.udp(Binding::Client(host.clone()), reporter),
                }
            }
            DeviceConfig::Link(link) => {
                let reporter = self.reporter(device, Part::Link(link.name.clone()));
                match &link.kind {
                    LinkKind::Udp(udp) => self.udp(Binding::Link(udp.clone()), reporter),
                    LinkKind::Xbee(radio) => self.serial(&radio.line, reporter),
                }
            }
        };
        let mut driver = Driver { outlet, spool: None, tasks: vec![task] };
        if let DeviceConfig::Port(port) = config
            && port.has_spool()
        {
            // The engine limits how many records it has under way.
            let (outlet, records) = mpsc::unbounded_channel();
            let reporter = self.reporter(device, Part::Spool(port.name.clone()));
            driver.tasks.push(self.spawn(spool::run(state_dir.to_owned(), port.name.clone(), records, reporter)));
            driver.spool = Some(outlet);
        }
        driver
    }

    fn serial(&self, line: &SerialLine, reporter: Reporter) -> (Outlet, JoinHandle<()>) {
        let (outlet, frames) = mpsc::channel(serial::QUEUE);
        (Outlet::Serial(outlet), self.spawn(serial::run(line.clone(), frames, reporter)))
    }

    fn udp(&self, binding: Binding, reporter: Reporter) -> (Outlet, JoinHandle<()>) {
        let (outlet, run) = udp::prepare(binding, reporter);
        (Outlet::Udp(outlet), self.spawn(run))
    }

    fn reporter(&self, device: DeviceId, part: Part) -> Reporter {
        Reporter {
            device,
            part,
            reports: self.inboxes.others.clone(),
            condition: None,
            untried: Some(self.untried.clone()),
        }
    }

    fn spawn(&self, run: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let mut gate = self.gate.clone();
        tokio::spawn(async move {
            let _ = gate.changed().await;
            run.await;
        })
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

/// Runs `work` off the event loop.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and this task with it.
        Err(_) => std::future::pending().await,
    }
}
