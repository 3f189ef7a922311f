//! `farbus port`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;

use super::bus::span;
use super::config::Trial;
use super::edit::{Edit, refuse_at_standby};
use super::remote::{At, Sites};
use super::sites::{clients, device, host, say};
use super::{ConfigFile, line};
use crate::config::edit::{Document, Setting};
use crate::config::enrol::entry::Neighbour;
use crate::config::enrol::ports::{self, Kind, NewPort, Place};
use crate::config::enrol::{self, meaning};
use crate::config::{Authority, Config, Host, Keys, Name, Role};
use crate::protocol::conversion;

/// Add or remove a port, here or at a site
///
/// With --at, this node also lists the port's stations for that site, or takes them off its list.
#[derive(clap::Args)]
#[command(mut_arg("path", |config| config.global(true)))]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a port for devices, for masters, or one that shows PCDs as Modbus units
    #[command(after_help = "Examples:
  farbus port add dnp3 --protocol dnp3 --clients 0.0.0.0:20000 --set port.allow=192.0.2.7
  farbus port add rtu --protocol dnp3 --device /dev/ttyUSB1 --stations 104=4 --at well
  farbus port add pcds --protocol modbus-to-sbus --stations 201-203")]
    Add {
        /// What to call the port
        name: Name,
        #[command(flatten)]
        options: Box<Options>,
        #[command(flatten)]
        target: Target,
    },
    /// Remove a port
    Remove {
        /// The port's name, as `farbus status` shows it
        name: Name,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(clap::Args)]
struct Target {
    /// The site whose port it is; or several, like a,b or '*'
    #[arg(id = "peer", long = "at", value_name = "SITE")]
    at: Option<At>,
    #[command(flatten)]
    trial: Trial,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("place").args(["device", "connect", "clients"]))]
struct Options {
    /// Like modbus-rtu, ether-sbus, dnp3 or modbus-to-sbus
    #[arg(long, value_parser = kind)]
    protocol: Kind,
    /// The serial adapter
    #[arg(short, long, value_name = "PATH")]
    device: Option<PathBuf>,
    /// Instead: the address of an Ethernet device, or of a serial server
    #[arg(long, value_name = "HOST:PORT", value_parser = host)]
    connect: Option<Host>,
    /// Instead: where to listen for masters on a network
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = clients)]
    clients: Option<SocketAddr>,
    /// The stations on this port, like 2,10-19, or renumbered, like 11=1,12=2
    #[arg(long, value_name = "LIST", num_args = 1..)]
    stations: Vec<String>,
    /// The speed of the line; with --connect, that behind the serial server [default at a site: the centre's]
    #[arg(long)]
    baud: Option<u32>,
    /// The parity of the line [default at a site: the centre's]
    #[arg(long, value_parser = line::parity_word, value_name = "none|even|odd")]
    parity: Option<&'static str>,
    /// How long this port's master waits for each reply
    #[arg(long, value_name = "TIME", value_parser = span, requires = "master_sends")]
    master_timeout: Option<Duration>,
    /// How often it sends a request, including the first time
    #[arg(long, value_name = "COUNT", requires = "master_timeout")]
    master_sends: Option<u8>,
    /// Any other key, like port.echo=true or port.allow=192.0.2.7; `port` alone means the new one
    #[arg(long = "set", value_name = "TABLE[.NAME].KEY=VALUE", value_parser = Setting::typed)]
    changes: Vec<Setting>,
}

fn kind(name: &str) -> Result<Kind, String> {
    match enrol::protocol_named(name) {
        _ if conversion::is_protocol(name) => Ok(Kind::Converter),
        Ok(protocol) => Ok(Kind::Bus(protocol)),
        Err(error) => Err(format!("{error}, {}", conversion::PROTOCOL)),
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let file = &self.config;
        match self.action {
            Action::Add { name, options, target: Target { at: None, .. } } => {
                let device = options.device.as_deref().map(device::lasting_name).transpose()?;
                let (port, mut edit) = (options.into_port(name, device), Edit::begin(file)?);
                port.add_here(&mut edit.document, &edit.config)?;
                let is_site = is_site(&edit.config);
                edit.finish()?;
                if is_site && port.stations.is_some() {
                    say("warning: the centre does not list these stations; run the same command there, with --at")?;
                }
                Ok(())
            }
            Action::Add { name, options, target: Target { at: Some(at), trial } } => {
                let sites = Sites::find(file, &at)?;
                ensure!(
                    sites.peers.len() == 1 || options.stations.is_empty(),
                    "a station is at one site; name one with --at"
                );
                let device = options.device.as_deref().map(device::at_a_site).transpose()?;
                let (port, (text, config)) = (options.into_port(name, device), file.in_force(Keys::Skip)?);
                if port.stations.is_none() && !matches!(port.place, Some(Place::Clients(_))) {
                    say("warning: without --stations, this node lists no station for the port")?;
                }
                trial.change(file, &sites, Some(&port.name), |site, kept| {
                    let (mut document, centre) = (Document::parse(kept)?, &mut Document::parse(&text)?);
                    port.add_at(&mut document, site, &Neighbour { document: centre, config: &config })?;
                    Ok(document.to_string())
                })
            }
            Action::Remove { name, target: Target { at: None, .. } } => {
                let mut edit = Edit::begin(file)?;
                if edit.config.ports.iter().any(|port| port.name == name && port.listen().is_some()) {
                    refuse_at_standby(&edit.config)?;
                }
                ports::remove(&mut edit.document, &edit.config, &name)?;
                let is_site = is_site(&edit.config);
                edit.finish()?;
                if is_site {
                    say("warning: the centre goes on listing this port's stations; set its `stations` for this site")?;
                }
                Ok(())
            }
            Action::Remove { name, target: Target { at: Some(at), trial } } => {
                trial.change(file, &Sites::find(file, &at)?, None, |_, kept| {
                    let mut document = Document::parse(kept)?;
                    ports::remove(&mut document, &meaning(kept)?, &name)?;
                    Ok(document.to_string())
                })
            }
        }
    }
}

fn is_site(config: &Config) -> bool {
    config.role == Role::Unpaired && config.peers.iter().any(|peer| peer.authority == Authority::Manager)
}

impl Options {
    fn into_port(self, name: Name, device: Option<String>) -> NewPort {
        let settings = [
            self.parity.map(|parity| Setting::of_port("parity", parity)),
            self.master_timeout.map(|time| Setting::of_port("master_timeout", format!("{}ms", time.as_millis()))),
            self.master_sends.map(|sends| Setting::of_port("master_sends", i64::from(sends))),
        ];
        NewPort {
            name,
            kind: self.protocol,
            place: device.map(Place::Device).or(self.connect.map(Place::Connect)).or(self.clients.map(Place::Clients)),
            baud: self.baud,
            stations: (!self.stations.is_empty()).then(|| self.stations.join(" ")),
            changes: settings.into_iter().flatten().chain(self.changes).collect(),
        }
    }
}
