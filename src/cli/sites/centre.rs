//! `farbus init centre`

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, bail};

use super::{device, protocol, say};
use crate::cli::bus::span;
use crate::config::edit::Setting;
use crate::config::enrol::centre::{Centre, Master};
use crate::config::{Config, DEFAULT_PATH, Keys};
use crate::protocol::{Protocol, Shape};

pub const NAME: &str = "centre";
pub const SUMMARY: &str = "Centre without sites, from the options in `farbus init --help`; `farbus invite` adds them";
const USUAL_PORT: u16 = 5151;

#[derive(clap::Args, Default)]
#[group(id = "centre")]
#[command(next_help_heading = "For `farbus init centre`")]
pub struct Options {
    /// The serial adapter on the master's bus
    #[arg(short, long, value_name = "PATH")]
    device: Option<PathBuf>,
    /// Instead: where to listen for masters on a network, like 0.0.0.0:5050; a serial protocol then travels over TCP
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = super::clients, conflicts_with_all = ["device", "baud"])]
    clients: Option<SocketAddr>,
    /// The master's protocol [default with --device: sbus-data]
    #[arg(long, value_parser = protocol)]
    protocol: Option<&'static Protocol>,
    /// The speed of the master's bus, and of the sites' unless they say otherwise
    #[arg(long)]
    baud: Option<u32>,
    /// How long the master waits for each reply
    #[arg(long, value_name = "TIME", value_parser = span, requires = "master_sends")]
    master_timeout: Option<Duration>,
    /// How often it sends a request, including the first time
    #[arg(long, value_name = "COUNT", requires = "master_timeout")]
    master_sends: Option<u8>,
    /// Where sites call over UDP [default: 0.0.0.0:5151, unless there is a radio]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// The serial device of a radio
    #[arg(long, value_name = "PATH")]
    radio: Option<PathBuf>,
    /// Any other key, like port.echo=true or link.radio.baud=115200
    #[arg(long = "set", value_name = "TABLE[.NAME].KEY=VALUE", value_parser = Setting::typed)]
    changes: Vec<Setting>,
}

/// The text of the config that is to be written to `path`, and what to do next.
pub fn draft(options: Options, path: &Path) -> anyhow::Result<(String, Vec<String>)> {
    let Options { device, clients, protocol: named, baud, master_timeout, master_sends, listen, radio, changes } =
        options;
    let master = match (device, clients) {
        (Some(path), _) => Master::Device(device::lasting_name(&path)?),
        (None, Some(_)) if named.is_none() => {
            bail!("say with --protocol what the clients speak, like modbus-tcp, ether-sbus or dnp3")
        }
        (None, Some(listen)) => Master::Clients(listen),
        _ => bail!("name the adapter on the master's bus with --device, or say where to listen with --clients"),
    };
    let protocol = named.map_or_else(|| protocol("sbus-data"), Ok)?;
    let listen = listen.or_else(|| radio.is_none().then(|| (Ipv4Addr::UNSPECIFIED, USUAL_PORT).into()));
    let radio = radio.as_deref().map(device::lasting_name).transpose()?;
    let text =
        Centre { protocol, master, baud, master_timeout, master_sends, listen, radio, changes }.config()?.to_string();
    let config = Config::parse(&text, path, Keys::Skip).map_err(|remark| anyhow!(remark.message))?;
    if matches!(protocol.family.rules().shape(), Shape::Polled(_))
        && config.ports.iter().all(|port| port.master.is_none())
    {
        say("warning: without --master-timeout and --master-sends, the node has to guess when the master gives up")?;
    }
    Ok((text, next_steps(path, listen)))
}

fn next_steps(path: &Path, listen: Option<SocketAddr>) -> Vec<String> {
    let address = listen.map(|listen| format!(" --address HOST:{}", listen.port())).unwrap_or_default();
    let invite = format!("farbus invite NAME --stations LIST{address}");
    if path == Path::new(DEFAULT_PATH) {
        return vec!["systemctl start farbus".into(), invite];
    }
    ["farbus run", &invite].map(|command| format!("{command} --config {}", path.display())).into()
}
