//! What the demo runs on: two nodes as `farbus run` has them, and simulated parts around them.

use std::fs::{self, File, Permissions};
use std::io::Write as _;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context as _;
use tempfile::TempDir;
use tokio::sync::broadcast::{
    self,
    error::{RecvError, TryRecvError},
};

use crate::config::{Config, Key, Keys};
use crate::engine::event::{Event, PeerEvent, PortEvent};
use crate::io::{Handle, Node, Sighting, control, http};
use crate::protocol::conversion;
use crate::sim::air::AirSettings;
use crate::sim::device::Model;
use crate::sim::impairment::Impairment;
use crate::sim::live::{DeviceBus, Ledger, Master, Patience, Pty, RadioChannel, Running, Side, Target, UdpRelay};

pub const STATIONS: [u8; 3] = [2, 3, 4];
/// How long before the master gives up a request expires, as RACOM advises.
const MARGIN: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Link {
    /// Sockets on this machine
    Udp,
    /// Simulated radios at 9600 baud
    Xbee,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    Plain,
    Cached,
}

/// Who has answered a poll.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Device,
    Cache { age: Duration },
}

#[derive(Clone, Copy)]
pub struct DemoSettings {
    /// What is on the far bus.
    pub model: Model,
    pub target: Target,
    pub reads: Reads,
    pub link: Link,
    pub loss: f64,
    pub delay: Duration,
}

impl DemoSettings {
    /// The master never repeats a poll, so that every recovery on the screen is the nodes' work.
    pub fn patience(self) -> Patience {
        let least = match self.link {
            Link::Udp => Duration::from_secs(4),
            Link::Xbee => Duration::from_secs(8),
        };
        Patience { timeout: least + 12 * self.delay, sends: 1 }
    }

    pub fn air(self) -> AirSettings {
        AirSettings { loss: self.loss, mesh_delay: self.delay, ..AirSettings::default() }
    }
}

/// What the link has been given so far, in both directions.
#[derive(Clone, Copy, Default)]
pub struct Packets {
    pub sent: u64,
    pub bytes: u64,
    pub lost: u64,
}

impl std::ops::Sub for Packets {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { sent: self.sent - earlier.sent, bytes: self.bytes - earlier.bytes, lost: self.lost - earlier.lost }
    }
}

enum Channel {
    Udp(Running<UdpRelay>),
    Radio(Running<RadioChannel>, [Pty; 2]),
}

impl Channel {
    fn open(settings: DemoSettings) -> anyhow::Result<Self> {
        let seed = fastrand::u64(..);
        Ok(match settings.link {
            Link::Udp => {
                let impairment = Impairment { loss: settings.loss, delay: settings.delay, ..Impairment::default() };
                let relay = UdpRelay::new(impairment, seed).context("cannot open a socket on 127.0.0.1")?;
                Self::Udp(Running::start(relay)?)
            }
            Link::Xbee => {
                let radios = [pty()?, pty()?];
                let wires = radios.iter().map(|radio| radio.wire().clone());
                Self::Radio(Running::start(RadioChannel::new(settings.air(), seed, wires))?, radios)
            }
        })
    }

    /// The keys that tie a node's `[[link]]` and its `[[peer]]` to this channel.
    fn keys(&self, settings: DemoSettings, side: Side) -> (String, String) {
        match self {
            Self::Udp(relay) => {
                ("type = 'udp'\nlisten = '127.0.0.1:0'".into(), format!("address = '{}'", relay.lock().address(side)))
            }
            Self::Radio(_, radios) => {
                let (device, delay) = (radios[side as usize].path().display(), settings.delay.as_millis());
                (format!("type = 'xbee'\ndevice = '{device}'\nmesh_delay = '{delay}ms'"), String::new())
            }
        }
    }
}

pub struct DemoPlant {
    pub status_page: SocketAddr,
    /// The config of the master's node, which the other commands take.
    pub config: PathBuf,
    nodes: [Handle; 2],
    centre_events: broadcast::Receiver<Sighting>,
    channel: Channel,
    _simulated: (Running<DeviceBus>, [Pty; 2], TempDir),
}

impl DemoPlant {
    pub async fn build(settings: DemoSettings, listen: SocketAddr) -> anyhow::Result<(Self, Master)> {
        let status_page = TcpListener::bind(listen).and_then(|trial| trial.local_addr());
        let status_page = status_page.with_context(|| format!("cannot serve the status page on {listen}"))?;
        let folder = tempfile::Builder::new().prefix("farbus-").permissions(Permissions::from_mode(0o700)).tempdir();
        let folder = folder.context("cannot make a temporary folder; set TMPDIR to a writable one")?;
        let mut key_file = File::options().write(true).create_new(true).mode(0o600).open(folder.path().join("key"))?;
        key_file.write_all(Key::generate()?.reveal().as_bytes())?;

        let (buses, channel, ledger) = ([pty()?, pty()?], Channel::open(settings)?, Ledger::default());
        let devices = DeviceBus::new(buses[1].wire().clone(), STATIONS.map(|station| settings.model.at(station)));
        let devices = Running::start(devices.tapped(ledger.tap()))?;
        let master = Master::new(buses[0].wire().clone(), settings.patience(), ledger);

        let [config, site_config] = ["centre.toml", "site.toml"].map(|name| folder.path().join(name));
        let text = |side| config_text(settings, side, &buses[side as usize], &channel, status_page);
        let centre = start(&config, &text(Side::Near)).await?;
        let centre_events = centre.watch();
        let nodes = [centre, start(&site_config, &text(Side::Far)).await?];
        Ok((Self { status_page, config, nodes, centre_events, channel, _simulated: (devices, buses, folder) }, master))
    }

    /// Returns once the centre has the site up.
    pub async fn connected(&mut self) {
        loop {
            match self.centre_events.recv().await.as_deref() {
                Ok((_, Event::Peer(_, PeerEvent::Up))) | Err(RecvError::Closed) => return,
                _ => {}
            }
        }
    }

    /// Of the poll that has just ended.
    pub fn source(&mut self) -> Source {
        let mut source = Source::Device;
        loop {
            match self.centre_events.try_recv().as_deref() {
                Ok((
                    _,
                    Event::Port(_, PortEvent::CacheRead { result: Ok(age), .. } | PortEvent::CacheCaughtUp { age }),
                )) => {
                    source = Source::Cache { age: *age };
                }
                Ok(_) | Err(TryRecvError::Lagged(_)) => {}
                Err(TryRecvError::Empty | TryRecvError::Closed) => return source,
            }
        }
    }

    pub fn packets(&self) -> Packets {
        match &self.channel {
            Channel::Udp(relay) => {
                let tally = relay.lock().tally();
                Packets { sent: tally.datagrams, bytes: tally.bytes, lost: tally.lost }
            }
            Channel::Radio(channel, _) => {
                let tally = channel.lock().air.tally();
                Packets { sent: tally.packets, bytes: tally.bytes, lost: tally.lost }
            }
        }
    }

    /// Stops the nodes, then everything around them.
    pub async fn stop(self) {
        for node in &self.nodes {
            node.stop().await;
        }
    }
}

fn pty() -> anyhow::Result<Pty> {
    Pty::open().context("cannot open a pty; is /dev/pts mounted?")
}

async fn start(path: &Path, text: &str) -> anyhow::Result<Handle> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    let config = Config::load(path, Keys::Read)?;
    let (state_dir, listen) = (config.state_dir.clone(), config.http);
    let node = Node::start(config).await?;
    tokio::spawn(control::serve(state_dir, node.clone()));
    if let Some(address) = listen {
        tokio::spawn(http::serve(address, node.clone()));
    }
    Ok(node)
}

fn config_text(settings: DemoSettings, side: Side, bus: &Pty, channel: &Channel, status_page: SocketAddr) -> String {
    let (centre, site) = ((1, "centre"), (2, "site"));
    let (at_site, at_centre) = match settings.model.family().rules().notation().numbers.is_empty() {
        true => ("stations = ['*']".into(), "stations = ['*']".into()),
        false => (format!("stations = {STATIONS:?}"), String::new()),
    };
    let ((id, name), (peer_id, peer_name), port, listen, stations) = match side {
        Side::Near => (centre, site, "master", status_page.to_string(), at_site),
        Side::Far => (site, centre, "devices", "off".into(), at_centre),
    };
    let (protocol, stations, converter) = match (settings.target, side) {
        (Target::ConvertedPcd(_), Side::Near) => (
            Model::Meter.protocol(),
            format!("stations = {{ sbus = {STATIONS:?} }}"),
            format!("\n[[port]]\nname = 'pcds'\nprotocol = '{}'\nstations = {STATIONS:?}\n", conversion::PROTOCOL),
        ),
        _ => (settings.model.protocol(), stations, String::new()),
    };
    let device = bus.path().display();
    let suppress = (settings.patience().timeout - MARGIN).as_millis();
    let (link, address) = channel.keys(settings, side);
    let cache = if (settings.reads, side) == (Reads::Cached, Side::Near) { "cache = '30s'\n" } else { "" };
    format!(
        "\
[node]
id = {id}
name = '{name}'
state_dir = '{name}'

[metrics]
listen = '{listen}'

[[port]]
name = '{port}'
device = '{device}'
protocol = '{protocol}'
baud = 115200
data_bits = 8
parity = 'none'
# A simulated device is as slow as this machine is busy.
timeout = '1s'
suppress = '{suppress}ms'
{cache}{converter}
[[link]]
name = 'lossy'
key_file = 'key'
{link}

[[peer]]
id = {peer_id}
name = '{peer_name}'
link = 'lossy'
{address}
{stations}
"
    )
}
