//! `farbus simulate`

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};
use std::{fs, mem};

use anyhow::{Context as _, ensure};
use clap::builder::PossibleValue;
use tokio::time;

use super::{block_on, interruption, line};
use crate::config::PortConfig;
use crate::io::task::blocking;
use crate::io::tty;
use crate::protocol::{Flaw, Frame};
use crate::sim::device::Model;
use crate::sim::live::{DeviceBus, Pty, Running, Traffic, Wire, serve_meters};
use crate::text::{printable, spaced_hex};

/// Silence that ends a line of the transcript. USB adapters deliver a frame in several pieces.
const PAUSE: Duration = Duration::from_millis(50);
const LONGEST_LINE: usize = 1024;
/// Beyond this much unread output the transcript has gaps, and the devices answer as before.
const BACKLOG: usize = 1024;
const MODBUS_TCP: &str = "modbus-tcp";
const UPKEEP: Duration = Duration::from_millis(200);

/// Put simulated devices on a serial port or a pty, to try a site before the real ones arrive
///
/// An S-Bus station is a PCD whose register n starts at 100000 times the station plus n, whose odd
/// inputs are on, and which keeps what is written to it. A DCN station is a GPIO module, and a
/// Railbus station a relay module. A Modbus unit is a meter whose register n starts at 1000 times
/// the unit plus n. A DNP3 or IEC 101 station has one value and takes commands, and a raw one
/// answers `#2 text` with `!2 text`. Everything heard and said is printed, with the time in UTC.
#[derive(clap::Args)]
pub struct Args {
    /// The serial device, like /dev/ttyUSB0; without one, a pty is made and its name printed
    #[arg(short, long, value_name = "PATH")]
    device: Option<PathBuf>,
    /// Make this a link to the pty, so that a config can name it
    #[arg(long, value_name = "PATH", conflicts_with = "device")]
    pty: Option<PathBuf>,
    /// The speed of the serial device
    #[arg(long, default_value_t = 9600, value_parser = line::baud())]
    baud: u32,
    /// Its data bits [default: 7 for modbus-ascii, and otherwise 8]
    #[arg(long, value_name = "BITS", value_parser = line::data_bits())]
    data_bits: Option<u8>,
    /// Its parity [default: even for Modbus and IEC 101, and otherwise none]
    #[arg(long, value_parser = line::parity())]
    parity: Option<String>,
    /// Serve Modbus TCP clients here instead, like 127.0.0.1:1502
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["device", "pty"], required_if_eq("protocol", MODBUS_TCP))]
    listen: Option<SocketAddr>,
    /// The bus; modbus-tcp with --listen
    #[arg(long, default_value = "sbus-data")]
    protocol: Model,
    /// The devices' addresses, like 2,3,10
    #[arg(short, long = "station", value_name = "ADDRESS", value_delimiter = ',', default_value = "2")]
    stations: Vec<u8>,
    /// Do not print the traffic
    #[arg(short, long)]
    quiet: bool,
}

impl clap::ValueEnum for Model {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.protocol()).aliases((*self == Self::Meter).then_some(MODBUS_TCP)))
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (model, stations) = (self.protocol, BTreeSet::from_iter(self.stations.iter().copied()));
        let (noun, addresses) = (model.noun(), model.addresses());
        let (lowest, highest) = (addresses.start(), addresses.end());
        ensure!(stations.iter().all(|it| addresses.contains(it)), "a {noun} has an address from {lowest} to {highest}");
        ensure!(self.listen.is_none() || model == Model::Meter, "--listen is for --protocol {MODBUS_TCP}");
        let device = self.device.clone().unwrap_or_default();
        let port = line::port(model.protocol(), &device, self.baud, self.data_bits, self.parity.as_deref())?;
        let announce = |protocol: &str, place: &str| {
            let list = stations.iter().map(u8::to_string).collect::<Vec<_>>().join(", ");
            let plural = if stations.len() == 1 { "" } else { "s" };
            writeln!(io::stdout(), "simulating {noun}{plural} {list} ({protocol}) on {place}")
        };
        let (tap, traffic) = mpsc::sync_channel(BACKLOG);
        let tap = move |traffic| drop(tap.try_send(traffic));
        let simulate = async {
            if let Some(address) = self.listen {
                let listener = TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
                announce(MODBUS_TCP, &listener.local_addr()?.to_string())?;
                let units = Vec::from_iter(stations.clone());
                return Ok(blocking(move || serve_meters(&listener, &units, tap)).await?);
            }
            let place = self.open(&port)?;
            let devices = DeviceBus::new(place.wire()?, stations.iter().map(|&station| model.at(station)));
            let mut devices = Running::start(devices.tapped(tap))?;
            let path = printable(&place.path().to_string_lossy());
            announce(model.protocol(), &path)?;
            place.keep_up(&mut devices).await.with_context(|| format!("lost {path}"))
        };
        let reading = Some(port.clone()).filter(|_| self.listen.is_none());
        let transcript = async { blocking(move || transcribe(model, reading.as_ref(), &traffic)).await };
        block_on(async {
            let interrupted = interruption()?;
            tokio::select! {
                biased;
                failed = simulate => failed,
                () = interrupted => Ok(()),
                shown = transcript, if !self.quiet => Ok(shown?),
            }
        })
    }

    fn open(&self, port: &PortConfig) -> anyhow::Result<Attachment> {
        if let Some(path) = &self.device {
            let opened = tty::open(port.line().context("the protocol has no serial line")?);
            let (stream, control) = opened.with_context(|| format!("cannot open {}", path.display()))?;
            return Ok(Attachment::Device { path: path.clone(), control: Box::new(control), _claim: stream });
        }
        let pty = Pty::open().context("cannot open a pty")?;
        if let Some(link) = &self.pty {
            // A simulator that was killed leaves its link, and the new pty may well have the old name.
            let is_stale =
                |target: PathBuf| target.starts_with("/dev/pts") && (target == pty.path() || !target.exists());
            if fs::read_link(link).is_ok_and(is_stale) {
                fs::remove_file(link)?;
            }
            symlink(pty.path(), link).with_context(|| format!("cannot make the link {}", link.display()))?;
        }
        Ok(Attachment::Pty { pty, link: self.pty.clone() })
    }
}

/// Where the devices are.
enum Attachment {
    Device { path: PathBuf, control: Box<tty::Control>, _claim: tokio_serial::SerialStream },
    Pty { pty: Pty, link: Option<PathBuf> },
}

impl Attachment {
    fn path(&self) -> &Path {
        match self {
            Self::Device { path, .. } | Self::Pty { link: Some(path), .. } => path,
            Self::Pty { pty, link: None } => pty.path(),
        }
    }

    fn wire(&self) -> io::Result<Wire> {
        match self {
            Self::Device { control, .. } => Wire::new(control.as_fd().try_clone_to_owned()?),
            Self::Pty { pty, .. } => Ok(pty.wire().clone()),
        }
    }

    /// Ends when the devices have lost their line.
    async fn keep_up(&self, devices: &mut Running<DeviceBus>) -> io::Result<()> {
        loop {
            time::sleep(UPKEEP).await;
            devices.check()?;
            if let Self::Pty { pty, .. } = self {
                pty.unlock()?;
            }
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        match self {
            Self::Device { control, .. } => control.discard(),
            Self::Pty { link, .. } => drop(link.take().map(fs::remove_file)),
        }
    }
}

/// `port` says how frames are read, if they come on a serial line.
fn transcribe(model: Model, port: Option<&PortConfig>, traffic: &Receiver<Traffic>) -> io::Result<()> {
    let print = |verb: &str, text: String| {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        writeln!(io::stdout(), "{} {verb:5}  {text}", &time[11..23])
    };
    let mut heard = Vec::new();
    loop {
        let next = if heard.is_empty() { traffic.recv().map_err(Into::into) } else { traffic.recv_timeout(PAUSE) };
        let said = match next {
            Ok(Traffic::Heard(bytes)) => {
                heard.extend(bytes);
                if heard.len() < LONGEST_LINE {
                    continue;
                }
                None
            }
            Ok(Traffic::Said(frame)) => Some(frame),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        };
        if !heard.is_empty() {
            let (heard, port) =
                (mem::take(&mut heard), port.filter(|_| !speaks_text(model) || model == Model::AsciiMeter));
            print("heard", spell(model, &heard) + &port.map(|port| meaning(port, &heard)).unwrap_or_default())?;
        }
        said.map_or(Ok(()), |frame| print("said", spell(model, &frame)))?;
    }
}

fn speaks_text(model: Model) -> bool {
    matches!(model, Model::Gpio | Model::Relay | Model::AsciiMeter | Model::Instrument)
}

fn spell(model: Model, bytes: &[u8]) -> String {
    if speaks_text(model) { bytes.escape_ascii().to_string() } else { spaced_hex(bytes) }
}

fn meaning(port: &PortConfig, bytes: &[u8]) -> String {
    let Some(format) = port.format() else { return String::new() };
    let frames = format.frames(bytes, None).map(|(frame, _)| match frame {
        Ok(Frame::Request(request)) => format!("  ({})", port.bus.family().rules().describe(&request)),
        Ok(Frame::Reply(_)) => "  (a reply)".into(),
        Err(Flaw::Damaged(damage) | Flaw::DamagedReply(damage)) => format!("  ({damage})"),
    });
    frames.collect()
}
