//! `farbus join`

use std::fs;
use std::io::{self, BufRead, IsTerminal, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, anyhow, bail, ensure};
use zeroize::Zeroizing;

use super::{device, numbering, protocol, say};
use crate::cli::ConfigFile;
use crate::cli::edit::{self, unwritable};
use crate::config::edit::{Document, Setting, text_in};
use crate::config::enrol::site::{CENTRE_KEY, Devices, RELAY_KEY, Site};
use crate::config::{Authority, Config, DEFAULT_PATH, Host, Keys, Stored};
use crate::files;
use crate::io::control;
use crate::protocol::Protocol;
use crate::wire::invitation::{self, Invitation, Party, Secret};

/// Room for the longest invitation, and a mail around it.
const MAX_INPUT: u64 = 1 << 20;

/// Make this box a site, from an invitation on standard input
///
/// This writes the site's config and key, and starts the packaged service. On a box that is this
/// site already, `farbus join` without options takes only the new key.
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
    #[arg(long = "set", value_name = "TABLE[.NAME].KEY=VALUE")]
    changes: Vec<Setting>,
}

fn host(text: &str) -> Result<Host, &'static str> {
    text.parse().map_err(|()| "give a host and a port, like 192.0.2.20:5050")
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
            !is_its_centre(&self.config, &invitation),
            "this box made the invitation; run `farbus join` at the site"
        );
        if is_new_key {
            return take_keys(&self.config, &invitation);
        }
        let text = self.options.unwrap_or_default().into_site()?.config(&invitation)?.to_string();
        let config = Config::parse(&text, path, Keys::Skip).map_err(|remark| anyhow!(remark.message))?;
        config.warnings.iter().try_for_each(|warning| say(format_args!("warning: {warning}")))?;
        write(&self.config, &invitation, &text)?;
        let Party(id, name) = &invitation.site;
        say(format_args!("Wrote {}: this box is \"{name}\", node {id}.", path.display()))?;
        if let Some(bus) = &invitation.bus {
            say(format_args!("The centre will ask it for the stations {}.", bus.stations))?;
        }
        numbering::explain(&invitation)?;
        for (port, host) in config.ports.iter().filter_map(|port| Some((port, port.connect()?))) {
            say(format_args!("It speaks {} to {host}.", port.protocol()))?;
        }
        start(path)
    }
}

impl Options {
    fn into_site(self) -> anyhow::Result<Site> {
        let serial = self.device.as_deref().map(device::lasting_name).transpose()?;
        Ok(Site {
            devices: serial.map(Devices::Serial).or(self.connect.map(Devices::Network)),
            protocol: self.protocol,
            baud: self.baud,
            radio: self.radio.as_deref().map(device::lasting_name).transpose()?,
            listen: self.listen,
            state_dir: self.state_dir.as_deref().map(device::text_of).transpose()?,
            centre: if self.no_manage { Authority::None } else { Authority::Manager },
            changes: self.changes,
        })
    }
}

/// Only letters and digits count, so the text may be in any encoding that keeps those of ASCII.
fn read_invitation() -> anyhow::Result<Invitation> {
    let (mut input, mut bytes) = (io::stdin().lock().take(MAX_INPUT), Zeroizing::new(Vec::new()));
    let parse = |bytes: &[u8]| Invitation::parse(&String::from_utf8_lossy(bytes));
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

fn secrets(invitation: &Invitation) -> impl Iterator<Item = (&Party, &Secret, &'static str)> {
    let of_relay = invitation.relay.iter().map(|(relay, key)| (relay, key, RELAY_KEY));
    [(&invitation.centre, &invitation.key, CENTRE_KEY)].into_iter().chain(of_relay)
}

fn write(file: &ConfigFile, invitation: &Invitation, text: &str) -> anyhow::Result<()> {
    let keep_old = |path: &Path| match fs::read(path).map(Zeroizing::new) {
        Ok(old) => {
            let copy = PathBuf::from(format!("{}.old", path.display()));
            files::write_secret(&copy, &old, path).map_err(|error| unwritable(&copy, &error))
        }
        Err(_) => Ok(()),
    };
    keep_old(&file.path)?;
    for (_, Secret(key), name) in secrets(invitation) {
        let path = file.path.with_file_name(name);
        keep_old(&path)?;
        edit::write_key(&path, &(*key).into(), &file.path)?;
    }
    files::replace(&file.path, text.as_bytes()).map_err(|error| unwritable(&file.path, &error))?;
    // The new file can be the old one to the letter, which a pushed config would go on standing for.
    file.stored(Keys::Skip)?.set_pushed_aside().context("cannot set the pushed config aside")
}

fn take_keys(file: &ConfigFile, invitation: &Invitation) -> anyhow::Result<()> {
    let stored = file.stored(Keys::Skip)?;
    let document = Document::parse(&stored.text)?;
    let own_file = |(Party(id, _), Secret(key), _): (&Party, &Secret, _)| {
        let table = document.peer(*id).filter(|table| !table.contains_key("key_salt"))?;
        Some((files::folder_of(&file.path).join(text_in(table, "key_file")?.trim()), *key))
    };
    let keys = secrets(invitation).map(own_file).collect::<Option<Vec<_>>>();
    let Some(keys) = keys.filter(|_| stored.config.id == invitation.site.0) else {
        bail!(
            "{} is not the config of \"{}\" with a key of its own; replace it with --force",
            file.path.display(),
            invitation.site.1
        );
    };
    keys.into_iter().try_for_each(|(path, key)| edit::write_key(&path, &key.into(), &file.path))?;
    say("Took the new key, and kept the config.")?;
    numbering::warn_if_other(invitation, &stored.config)?;
    match control::reload(&stored.config.state_dir) {
        Ok(result) => result.map(drop).map_err(crate::cli::reload::refused),
        Err(_) => start(&file.path),
    }
}

fn start(path: &Path) -> anyhow::Result<()> {
    let systemctl = |arguments: &[&str]| Command::new("systemctl").args(arguments).output();
    let is_the_services = path == Path::new(DEFAULT_PATH)
        && Path::new("/run/systemd/system").exists()
        && systemctl(&["is-enabled", "farbus"]).is_ok_and(|output| output.status.success());
    if !is_the_services {
        return Ok(say(format_args!("Start the node with: farbus run --config {}", path.display()))?);
    }
    let output = systemctl(&["restart", "farbus"])?;
    ensure!(output.status.success(), "the service does not start: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(say("The service runs. `farbus status` shows whether it has reached the centre.")?)
}
