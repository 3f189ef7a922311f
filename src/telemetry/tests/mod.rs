mod advice;
mod faults;
mod pages;

use std::io;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing::subscriber::{DefaultGuard, NoSubscriber};

use super::logging::{self, Style};
use super::{Notice, Status, Telemetry};
use crate::config::{Config, Keys, Name};
use crate::engine::*;
use crate::wire::{Address, Family};

const CONFIG: &str = r#"
    node = { id = 1, name = "centre" }
    port = [
        { name = "bus", device = "/nowhere/a", protocol = "sbus-data", mode = "slave-plus" },
        { name = "dcn", device = "/nowhere/b", protocol = "dcn" },
    ]
    link = [
        { name = "wan", type = "udp", listen = "127.0.0.1:0", insecure = true },
        { name = "radio", type = "xbee", device = "/nowhere/c", insecure = true },
    ]
    peer = [{ id = 2, name = "pump", link = "wan", stations = { sbus = [2, 3], dcn = ["BB", "*"] } }]
"#;

const MS: Duration = Duration::from_millis(1);

fn config(text: &str) -> Config {
    Config::parse(text, Path::new("farbus.toml"), Keys::Skip).unwrap()
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn station(number: u8) -> StationId {
    StationId { family: Family::Sbus, address: Address::from(number) }
}

fn all_up(config: &Config) -> Snapshot {
    let health = Health::Up;
    let ports = config.ports.iter().map(|port| {
        let spool = port.has_spool().then(SpoolSnapshot::default);
        PortSnapshot { name: port.name.clone(), health, queued: 0, master: None, spool, cache: None }
    });
    let peers = config.peers.iter().map(|peer| PeerSnapshot {
        signal: None,
        id: peer.id,
        name: peer.name.clone(),
        health,
        paths: [0, 1].map(|place| peer.paths.get(place).map(|_| health)),
        path: PathRole::Main,
        address: None,
        round_trip: Some(40 * MS),
        loss: 0.0,
        silent_for: Some(MS),
        queued: 0,
        abilities: None,
        report: None,
    });
    let links = config.links.iter().map(|link| LinkSnapshot { name: link.name.clone(), health, queued: 0, duty: None });
    Snapshot { uptime: 9000 * MS, ports: ports.collect(), links: links.collect(), peers: peers.collect() }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Telemetry with its clock, the engine's state and its log in the test's hands.
struct Bench {
    telemetry: Telemetry,
    now: Instant,
    snapshot: Snapshot,
    log: Log,
    _logging: DefaultGuard,
}

impl Bench {
    fn new() -> Self {
        Self::logging(LevelFilter::INFO, Style::Journal)
    }

    fn logging(level: LevelFilter, style: Style) -> Self {
        // While there is only one subscriber, tracing lets a thread without any switch a line off for all.
        static SECOND: LazyLock<tracing::Dispatch> = LazyLock::new(|| NoSubscriber::new().into());
        LazyLock::force(&SECOND);
        let (config, log) = (config(CONFIG), Log::default());
        let writer = log.clone();
        let _logging = tracing::subscriber::set_default(logging::subscriber(level, style, move || writer.clone()));
        let telemetry = Telemetry::new(&config);
        log.0.lock().unwrap().clear();
        Self { telemetry, now: Instant::now(), snapshot: all_up(&config), log, _logging }
    }

    fn reload(&mut self, text: &str) {
        let config = config(text);
        self.telemetry.reconfigure(&config);
        self.snapshot = all_up(&config);
    }

    fn port(&mut self, port: &str, event: PortEvent) {
        self.telemetry.record(self.now, &Event::Port(name(port), event));
    }

    fn link(&mut self, link: &str, event: LinkEvent) {
        self.telemetry.record(self.now, &Event::Link(name(link), event));
    }

    fn peer(&mut self, event: PeerEvent) {
        self.telemetry.record(self.now, &Event::Peer(name("pump"), event));
    }

    fn notice(&mut self, notice: Notice) {
        self.telemetry.notice(self.now, notice);
    }

    fn poll(&mut self, number: u8, ending: Ending) {
        let peer = (ending != Ending::Abandoned).then(|| name("pump"));
        self.port("bus", PortEvent::Transaction { station: station(number), peer, ending, took: 60 * MS });
    }

    fn drop_frame(&mut self, reason: FrameDrop) {
        self.port("bus", PortEvent::Dropped { reason, station: None, sender: None, bytes: vec![0xB5, 0x00] });
    }

    fn sample(&mut self, times: usize) {
        for _ in 0..times {
            self.now += Telemetry::SAMPLE_INTERVAL;
            self.telemetry.sample(self.now, &self.snapshot);
        }
    }

    fn metrics(&mut self) -> String {
        self.telemetry.metrics(self.now, &self.snapshot)
    }

    fn status(&mut self) -> Status {
        self.telemetry.status(self.now, &self.snapshot)
    }

    #[track_caller]
    fn expect_series(&mut self, wanted: &str) {
        let page = self.metrics();
        for series in wanted.trim().lines().map(str::trim) {
            assert!(page.lines().any(|line| line == series), "no {series} in\n{page}");
        }
    }

    /// The lines logged since the last call have these beginnings.
    #[track_caller]
    fn expect_log(&self, wanted: &[&str]) {
        let log = self.take_log();
        let fits = log.lines().count() == wanted.len() && log.lines().zip(wanted).all(|(line, w)| line.starts_with(w));
        assert!(fits, "wanted {wanted:#?}, got\n{log}");
    }

    fn take_log(&self) -> String {
        String::from_utf8(std::mem::take(&mut self.log.0.lock().unwrap())).unwrap()
    }
}
