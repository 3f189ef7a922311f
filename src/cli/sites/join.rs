//! `farbus join`

use std::fs;
use std::io::{self, BufRead, IsTerminal, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, anyhow, ensure};
use zeroize::Zeroizing;

use super::new_key::{self, Node};
use super::{device, host, numbering, protocol, say};
use crate::cli::edit::{self, unwritable};
use crate::cli::{ConfigFile, line};
use crate::config::edit::Setting;
use crate::config::enrol::site::{CENTRE_KEY, Devices, RELAY_KEY, Site};
use crate::config::{Authority, Config, DEFAULT_PATH, Host, Keys, Role, Stored};
use crate::files;
use crate::protocol::Protocol;
use crate::wire::invitation::{self, FullInvitation, Invitation, Party, Secret};

/// Room for the longest invitation, and a mail around it.
const MAX_INPUT: u64 = 1 << 20;

/// Make this box a site or a standby centre, from an invitation on standard input
///
/// This writes the config and the key, and starts the packaged service. A box that replaces another gets that
/// one's config, and needs options only where its adapters have other names. On a box that is this site
/// already, `farbus join` without options takes only the new key.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Option<Options>,
    /// Replace a config that exists; it is kept with .old after its name
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    config: ConfigFile,
    /// Refused, with the reason. Clap's own message would print the secret once more.
    #[arg(hide = true)]
    misplaced: Vec<String>,
}

#[derive(clap::Args, Default)]
struct Options {
    /// The serial adapter on the site's bus
    #[arg(short, long, value_name = "PATH")]
    device: Option<PathBuf>,
    /// Instead: the address of an Ethernet device, or of a serial server
    ///
    /// For S-Bus and Modbus RTU this means Ether-S-Bus and Modbus TCP. For a serial server, add --protocol sbus-data or
    /// --protocol modbus-rtu.
    #[arg(long, value_name = "HOST:PORT", value_parser = host, conflicts_with = "device")]
    connect: Option<Host>,
    /// The speed of the bus, if it is not the centre's; with --connect, that behind the serial server
    #[arg(long)]
    baud: Option<u32>,
    /// The parity of the bus, if it is not the centre's
    #[arg(long, value_parser = line::parity_word, value_name = "none|even|odd")]
    parity: Option<&'static str>,
    /// The protocol, if it is not the invitation's, like sbus-break for sbus-data
    #[arg(long, value_parser = protocol)]
    protocol: Option<&'static Protocol>,
    /// The serial device of the radio that reaches the centre, or the sites that this one relays for
    #[arg(long, value_name = "PATH")]
    radio: Option<PathBuf>,
    /// Where sites call that this one relays for over UDP
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// The folder for the spool and the control socket [default: /var/lib/farbus]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Do not let the centre use --at here
    #[arg(long)]
    no_manage: bool,
    /// Any other key, like port.echo=true or port.mode=slave-plus
    #[arg(long = "set", value_name = "TABLE[.NAME].KEY=VALUE", value_parser = Setting::typed)]
    changes: Vec<Setting>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        ensure!(
            self.misplaced.is_empty(),
            "join takes no argument: an invitation is a secret, so paste it when asked, or give it on standard input"
        );
        let path = &self.config.path;
        let is_new_key = path.exists() && !self.force;
        ensure!(
            !is_new_key || self.options.is_none(),
            "{} exists; replace it with --force, or take only a new key with `farbus join` alone",
            path.display()
        );
        let folder = files::folder_of(path);
        fs::create_dir_all(folder)
            .and_then(|()| tempfile::tempfile_in(folder))
            .map_err(|error| unwritable(path, &error))?;
        let invitation = read_invitation()?;
        ensure!(
            !is_its_centre(&self.config, &invitation.basic),
            "this box made the invitation; run `farbus join` at the site"
        );
        if is_new_key {
            return match new_key::take(&self.config, &invitation)? {
                Node::HasLoaded => Ok(()),
                Node::IsNotRunning => start(path, OldNode::Stopped),
            };
        }
        let site = self.options.unwrap_or_default().into_site()?;
        let text = site.config_of(&invitation)?.to_string();
        let config = Config::parse(&text, path, Keys::Skip).map_err(|remark| anyhow!(remark.message))?;
        config.warnings.iter().try_for_each(|warning| say(format_args!("warning: {warning}")))?;
        if config.ports.is_empty() && (site.protocol.is_some() || site.baud.is_some()) {
            say("warning: --protocol and --baud have no effect, since the invitation lists no stations")?;
        }
        let old = self.config.stored(Keys::Skip).ok();
        let old_node = if self.config.running().is_some() { OldNode::Running } else { OldNode::Stopped };
        write(&self.config, &invitation, &text)?;
        explain(path, &invitation, &config)?;
        old.iter().try_for_each(|old| edit::warn_of_stranded(&old.config, &config))?;
        start(path, old_node)
    }
}

fn explain(path: &Path, invitation: &FullInvitation, config: &Config) -> io::Result<()> {
    let Invitation { site: Party(id, name), bus, centre, .. } = &invitation.basic;
    say(format_args!("Wrote {}: this box is \"{name}\", node {id}.", path.display()))?;
    match (config.role, &invitation.whole, bus) {
        (Role::Standby { .. }, ..) => {
            say(format_args!("It is the standby of \"{}\", which gives it the sites.", centre.1))?
        }
        (_, Some(_), _) => say("It has the config of the old box, which `farbus check` describes.")?,
        (_, None, Some(bus)) => say(format_args!("The centre will ask it for the stations {}.", bus.stations))?,
        (_, None, None) => {}
    }
    numbering::explain(&invitation.basic)?;
    for (port, host) in config.ports.iter().filter_map(|port| Some((port, port.connect()?))) {
        say(format_args!("It speaks {} to {host}.", port.protocol()))?;
    }
    if invitation.whole.is_none() {
        return Ok(());
    }
    let of_ports = config.ports.iter().filter_map(|port| Some(("port", &port.name, port.line()?)));
    let of_links = config.links.iter().filter_map(|link| Some(("link", &link.name, link.line()?)));
    of_ports.chain(of_links).filter(|(.., line)| !line.device.exists()).try_for_each(|(kind, name, line)| {
        say(format_args!(
            "warning: {kind} \"{name}\" has the adapter {}, which is not on this box; find its name with \
             `ls /dev/serial/by-id`, and run `farbus config set {kind}.{name}.device=PATH`",
            line.device.display()
        ))
    })
}

impl Options {
    fn into_site(self) -> anyhow::Result<Site> {
        let serial = self.device.as_deref().map(device::lasting_name).transpose()?;
        let parity = self.parity.map(|parity| Setting::of_port("parity", parity));
        Ok(Site {
            devices: serial.map(Devices::Serial).or(self.connect.map(Devices::Network)),
            protocol: self.protocol,
            baud: self.baud,
            radio: self.radio.as_deref().map(device::lasting_name).transpose()?,
            listen: self.listen,
            state_dir: self.state_dir.as_deref().map(device::text_of).transpose()?,
            centre: if self.no_manage { Authority::None } else { Authority::Manager },
            changes: parity.into_iter().chain(self.changes).collect(),
        })
    }
}

/// Only letters and digits count, so the text may be in any encoding that keeps those of ASCII.
fn read_invitation() -> anyhow::Result<FullInvitation> {
    let (mut input, mut bytes) = (io::stdin().lock().take(MAX_INPUT), Zeroizing::new(Vec::new()));
    let parse = |bytes: &[u8]| FullInvitation::parse(&String::from_utf8_lossy(bytes));
    if !io::stdin().is_terminal() {
        input.read_to_end(&mut bytes)?;
        ensure!(input.limit() > 0, "this is far longer than an invitation");
        return Ok(parse(&bytes)?);
    }
    say("Paste the invitation, and press Enter:")?;
    loop {
        let start = bytes.len();
        let has_ended = input.read_until(b'\n', &mut bytes)? == 0;
        let is_blank = bytes[start..].trim_ascii().is_empty();
        match parse(&bytes) {
            Err(invitation::Error::Absent) if !has_ended && bytes.trim_ascii().is_empty() => {}
            Err(invitation::Error::Short) if !is_blank => {}
            result => return Ok(result?),
        }
    }
}

fn is_its_centre(file: &ConfigFile, Invitation { centre, site: Party(id, name), .. }: &Invitation) -> bool {
    file.stored(Keys::Skip).is_ok_and(|Stored { config, .. }| {
        config.id == centre.0 && config.peers.iter().any(|peer| peer.id == *id && peer.name.as_str() == name)
    })
}

/// Each key of the invitation, with the name of its file.
fn secrets(FullInvitation { basic, whole }: &FullInvitation) -> anyhow::Result<Vec<(&str, &Secret)>> {
    let of_relay = basic.relay.iter().map(|(_, key)| (RELAY_KEY, key));
    let others = whole.iter().flat_map(|whole| &whole.keys).map(|(file, key)| (file.as_str(), key));
    let secrets: Vec<_> = [(CENTRE_KEY, &basic.key)].into_iter().chain(of_relay).chain(others).collect();
    let is_plain =
        |file: &str| file.ends_with(".key") && file.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c));
    ensure!(secrets.iter().all(|(file, _)| is_plain(file)), "the invitation names a file that is no key file");
    Ok(secrets)
}

fn write(file: &ConfigFile, invitation: &FullInvitation, text: &str) -> anyhow::Result<()> {
    let secrets = secrets(invitation)?;
    let keep_old = |path: &Path| match fs::read(path).map(Zeroizing::new) {
        Ok(old) => {
            let copy = PathBuf::from(format!("{}.old", path.display()));
            files::write_secret(&copy, &old, path).map_err(|error| unwritable(&copy, &error))
        }
        Err(_) => Ok(()),
    };
    keep_old(&file.path)?;
    for (name, Secret(key)) in secrets {
        let path = file.path.with_file_name(name);
        keep_old(&path)?;
        edit::write_key(&path, &(*key).into(), &file.path)?;
    }
    files::replace(&file.path, text.as_bytes()).map_err(|error| unwritable(&file.path, &error))?;
    Stored::start_anew(&file.path).context("cannot set the pushed config aside")
}

/// The node of the config that has been replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OldNode {
    Running,
    Stopped,
}

fn start(path: &Path, old_node: OldNode) -> anyhow::Result<()> {
    let systemctl = |arguments: &[&str]| Command::new("systemctl").args(arguments).output();
    let is_the_services = path == Path::new(DEFAULT_PATH)
        && Path::new("/run/systemd/system").exists()
        && systemctl(&["is-enabled", "farbus"]).is_ok_and(|output| output.status.success());
    if !is_the_services {
        ensure!(old_node == OldNode::Stopped, "the node still runs with the old config; restart it");
        return Ok(say(format_args!("Start the node with: farbus run --config {}", path.display()))?);
    }
    let output = systemctl(&["restart", "farbus"])?;
    ensure!(output.status.success(), "the service does not start: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(say("The service runs. `farbus status` shows whether it has reached the centre.")?)
}
