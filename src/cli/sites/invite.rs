//! `farbus invite`

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::{Context as _, bail, ensure};

use super::old_box::{self, OldBox};
use super::reach::{self, Reach};
use super::relay::{Relay, Relays};
use super::{copy, numbering, protocol, random_key, random_salt, say};
use crate::cli::edit::{self, Edit};
use crate::cli::{ConfigFile, line, peer_called};
use crate::config::edit::Document;
use crate::config::enrol::entry::{self, Neighbour, Route};
use crate::config::enrol::numbering::SiteNumbering;
use crate::config::enrol::replacement::Replacement;
use crate::config::enrol::{meaning, site, standby};
use crate::config::{Config, Key, Keys, Name, PeerConfig, PortConfig, SiteCopy};
use crate::protocol::Protocol;
use crate::text::first_few;
use crate::wire::NodeId;
use crate::wire::invitation::{Bus, FullInvitation, Invitation, Party, Secret};

/// A terminal drops what is pasted beyond this length of a line.
const LONGEST_PASTE: usize = 4095;

/// Add a site or a standby centre to this node's config, and print its invitation
///
/// It gets an id and a key of its own, and the running node loads them. Give the invitation to
/// `farbus join` at the new box. It holds that key, so send it as you would a password.
#[derive(clap::Args)]
pub struct Args {
    /// What to call the site
    name: Name,
    /// The stations at the site, like 2,10-19; leave it out for a site that only relays
    ///
    /// If another site has the same numbers, renumber them: with 11=1,12=2 or 11-12=1-2, the site's devices 1 and 2
    /// are stations 11 and 12 to the master. This works for S-Bus, Modbus, DNP3 and IEC 101.
    #[arg(long, value_name = "LIST", num_args = 1..)]
    stations: Vec<String>,
    #[command(flatten)]
    reach: reach::Options,
    /// The port here whose bus the site is on, if there are several buses
    #[arg(long, value_name = "NAME")]
    port: Option<Name>,
    /// The site's protocol, if it is not that port's
    #[arg(long, value_parser = protocol)]
    protocol: Option<&'static Protocol>,
    /// The speed of the site's line, if it is not that port's
    #[arg(long, value_parser = line::baud())]
    baud: Option<u32>,
    /// The parity of the site's line, if it is not that port's
    #[arg(long, value_parser = line::parity_word, value_name = "none|even|odd")]
    parity: Option<&'static str>,
    /// Make it this centre's standby, which the sites call at this address
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["stations", "via", "backup", "port", "protocol", "baud", "parity"])]
    standby: Option<String>,
    /// Give a site that exists a new key; the old one stops working at once. A new box gets the old one's config
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    config: ConfigFile,
}

/// The site or standby that is invited.
struct Guest<'a> {
    name: &'a Name,
    /// Its entry so far, if it is to be replaced.
    old: Option<&'a PeerConfig>,
    key: Key,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        edit::refuse_at_standby(&self.config.load(Keys::Skip)?)?;
        let relays = Relays::fetch(&self.config, Some(&self.name).filter(|_| self.replace), self.reach.via.as_ref())?;
        let mut edit = Edit::begin(&self.config)?;
        let config = edit.config.clone();
        let old = self.known(&config)?;
        let guest = Guest { name: old.map_or(&self.name, |old| &old.name), old, key: random_key()? };
        let exposed = old.map(|old| old_box::exposed_with(&edit, old.id)).unwrap_or_default();
        let mut left_relays = old.map(|old| old_box::relays_of(&edit.document, old.id)).unwrap_or_default();
        let (invitation, changed_copy) = match (&self.standby, old.map(OldBox::of)) {
            (Some(_), Some(OldBox::Site)) => bail!("\"{}\" is a site, and cannot become the standby", guest.name),
            (Some(_), _) | (_, Some(OldBox::Standby)) => (self.invite_standby(&mut edit, &guest)?, None),
            (None, _) => self.invite_site(&mut edit, &guest, relays)?,
        };
        let (line, state_dir) = (emit(&invitation)?, edit.state_dir.clone());
        let (id, kept_relays) = (invitation.basic.site.0, old_box::relays_of(&edit.document, invitation.basic.site.0));
        left_relays.retain(|relay| !kept_relays.contains(relay));
        edit.finish()?;
        if let Some(Err(error)) = changed_copy.map(|text| SiteCopy::amend(&state_dir, id, text)) {
            say(format_args!(
                "warning: a further --replace needs these options again, since the copy lacks them: {error}"
            ))?;
        }
        if !exposed.is_empty() {
            say(format_args!(
                "warning: the old box also held keys of {}; use --replace for each",
                first_few(&exposed)
            ))?;
        }
        explain(&invitation, &line)?;
        writeln!(io::stdout(), "{line}")?;
        let untold = old_box::remove_at_relays(&config, &state_dir, id, &left_relays);
        old.map_or(Ok(()), |old| OldBox::of(old).await_lockout(&config, &state_dir, untold))
    }

    /// The site whose key is to be replaced.
    fn known<'a>(&self, config: &'a Config) -> anyhow::Result<Option<&'a PeerConfig>> {
        if self.replace {
            return peer_called(config, &self.name).map(Some);
        }
        if config.peers.iter().any(|peer| peer.name == self.name) {
            bail!("there is a site \"{}\" already; --replace gives it a new key and invitation", self.name);
        }
        Ok(None)
    }

    fn invite_standby(&self, edit: &mut Edit, guest: &Guest) -> anyhow::Result<FullInvitation> {
        if let Some(other) =
            edit.config.role.partner().and_then(|id| edit.config.peer(id)).filter(|_| guest.old.is_none())
        {
            bail!(
                "this centre has the standby \"{}\" already; remove that first, or invite it with --replace",
                other.name
            );
        }
        ensure!(self.stations.is_empty(), "a standby has no stations; leave out --stations");
        ensure!(
            !self.describes_bus(),
            "--port, --protocol, --baud and --parity are for a site; a standby's line is set with `farbus join`"
        );
        ensure!(self.reach.via.is_none() && self.reach.backup.is_none(), "--via and --backup are for a site");
        let (id, config) = (guest.id(edit, &[])?, edit.config.clone());
        let copy = guest.old.and_then(|old| SiteCopy::read(&edit.state_dir, old.id));
        let address =
            self.reach.address.as_deref().context("say with --address where the standby calls this centre")?;
        let mut centre = Neighbour { document: &mut edit.document, config: &config };
        let link = centre.link(self.reach.link.as_ref(), Some(address))?;
        let called_at = standby::enter(&mut centre, (id, guest.name), link, self.standby.as_deref(), &random_salt()?)?;
        let (way, doubt) = (centre.way(link, Some(address))?, Neighbour::doubt(link, Some(address)));
        let basic = guest.invitation(&config, id, Reach { way, backup: None, relay: None, doubt }, None)?;
        let old = copy.and_then(|copy| Document::parse(&copy.config).ok());
        let whole = Some(standby::first_config(&centre, &basic, &called_at, old)?);
        guest.set_key(edit, id);
        checked(edit, FullInvitation { basic, whole })
    }

    /// Also returns the copy of the site's config, if the options change that.
    fn invite_site(
        &self,
        edit: &mut Edit,
        guest: &Guest,
        relays: Relays,
    ) -> anyhow::Result<(FullInvitation, Option<String>)> {
        let (config, Relays { main: mut relays, backup }) = (edit.config.clone(), relays);
        let id = guest.id(edit, &relays)?;
        let mut copy = guest.old.map(|old| copy::read(edit, old)).transpose()?.flatten();

        let mut centre = Neighbour { document: &mut edit.document, config: &config };
        let reach = match relays.last().map(|last| last.peer.id) {
            Some(relay) => {
                centre.enter(id, guest.name, &Route::Via(relay));
                self.reach.enter_at_relays(edit, &mut relays, id, guest.name)?
            }
            None => self.reach.enter_at(&mut centre, id, guest.name)?,
        };
        copy.iter().for_each(|copy| SiteNumbering::of_ports(&copy.config).remember(&mut edit.document, id));
        let mut centre = Neighbour { document: &mut edit.document, config: &config };
        let bus = self.bus(&mut centre, id, guest.old, copy.as_ref())?;
        let changed_copy = copy.as_mut().map(|copy| self.change_port(copy, bus.as_ref())).transpose()?.flatten();
        guest.set_key(edit, id);
        let basic = guest.invitation(&config, id, reach, bus)?;
        let plain = checked(edit, FullInvitation { basic, whole: None })?;

        relays.into_iter().try_for_each(Relay::push)?;
        // The old box has a key for the relay of its backup, which its new key for the centre does not end.
        let backup_relay = backup.filter(|_| entry::last_relays(&edit.document, id)[1].is_some());
        let backup_relay =
            backup_relay.map(|relay| copy::renew_backup(edit, id, relay, copy.as_ref())).transpose()?.flatten();
        let whole = copy.map(|copy| copy::whole_config(edit, copy, &plain.basic, backup_relay)).transpose()?.flatten();
        Ok((FullInvitation { whole, ..plain }, changed_copy))
    }

    fn bus(
        &self,
        centre: &mut Neighbour,
        id: NodeId,
        old: Option<&PeerConfig>,
        copy: Option<&Replacement>,
    ) -> anyhow::Result<Option<Bus>> {
        let old = old.filter(|old| !old.stations.is_empty());
        if self.stations.is_empty() && old.is_none() {
            ensure!(self.line().next().is_none(), "--baud and --parity are for the line of the --stations");
            if self.describes_bus() {
                say("warning: --port and --protocol have no effect without --stations")?;
            }
            return Ok(None);
        }
        let main_bus = copy.and_then(Replacement::main_port).map(|port| port.bus).filter(|_| self.protocol.is_none());
        let main_bus = main_bus.filter(|bus| old.is_some_and(|old| old.stations.contains_key(bus)));
        let fits = |port: &PortConfig| {
            self.protocol.is_none_or(|protocol| protocol.family == port.protocol.family)
                && old.is_none_or(|old| old.stations.contains_key(&port.bus))
                && main_bus.is_none_or(|bus| bus == port.bus)
        };
        let port = match centre.port(self.port.as_ref(), fits) {
            // The copy has all of the site's buses, and nothing is to change on any of them.
            Err(_) if copy.is_some() && self.port.is_none() && self.stations.is_empty() => return Ok(None),
            port => port?,
        };
        let typed = Some(self.stations.join(" ")).filter(|_| !self.stations.is_empty());
        centre.number_stations(id, port.bus, typed.as_deref()).context("nothing was changed")?;
        let mut bus = centre.bus(id, &port, self.protocol)?;
        for (key, text) in self.line() {
            bus.iter_mut().for_each(|bus| bus.set(key, text.clone()));
        }
        Ok(bus)
    }

    fn describes_bus(&self) -> bool {
        self.port.is_some() || self.protocol.is_some() || self.line().next().is_some()
    }

    /// The keys of the site's line that the options give, with their values in TOML.
    fn line(&self) -> impl Iterator<Item = (&'static str, String)> {
        let parity = self.parity.map(|parity| ("parity", format!("\"{parity}\"")));
        self.baud.map(|baud| ("baud", baud.to_string())).into_iter().chain(parity)
    }

    /// Applies the options that describe the site's bus to the copy, and returns its text if there are any.
    fn change_port(&self, copy: &mut Replacement, bus: Option<&Bus>) -> anyhow::Result<Option<String>> {
        if self.stations.is_empty() && self.protocol.is_none() && self.line().next().is_none() {
            return Ok(None);
        }
        let port = bus.and_then(|bus| Some((bus, copy.port_for(bus)?)));
        let Some((bus, port)) = port else {
            ensure!(
                copy.config.ports.is_empty(),
                "nothing was changed: it is not clear which of the site's ports those options are for; replace the \
                 box without them, and then use `farbus port` or `farbus config set` with --at"
            );
            bus.map(|bus| copy.add_port(bus)).transpose()?;
            return Ok(None);
        };
        if !self.stations.is_empty() {
            copy.set_stations(&port, bus)?;
        }
        let protocol = self.protocol.map(|protocol| ("protocol", format!("\"{}\"", protocol.name)));
        let settings: Vec<_> = self.line().chain(protocol).collect();
        if copy.has_line(&port) {
            settings.iter().for_each(|(key, text)| copy.set(&port, key, text));
        } else if !settings.is_empty() {
            say(format_args!(
                "warning: port \"{port}\" is on a network, and keeps its settings unless `farbus join` is given \
                 --device, or a serial server's --protocol and --baud"
            ))?;
        }
        Ok(Some(copy.document.to_string()))
    }
}

impl Guest<'_> {
    fn id(&self, edit: &Edit, relays: &[Relay]) -> anyhow::Result<NodeId> {
        // A primary that has been restored from a backup may lack sites that its standby has.
        let standby = edit.config.role.partner().and_then(|standby| SiteCopy::read(&edit.state_dir, standby));
        let standby = standby.and_then(|copy| meaning(&copy.config).ok());
        let others = relays.iter().map(|relay| &relay.config).chain(&standby);
        let free = || entry::next_id(&edit.document, others.chain([&edit.config]));
        self.old.map(|old| old.id).or_else(free).context("every id is taken")
    }

    fn set_key(&self, edit: &mut Edit, id: NodeId) {
        let file = key_file(edit, id, self.name);
        Neighbour { document: &mut edit.document, config: &edit.config }.set_key(id, &file, None);
        edit.write_key(&file, self.key.clone());
    }

    fn invitation(&self, centre: &Config, id: NodeId, reach: Reach, bus: Option<Bus>) -> io::Result<Invitation> {
        let Reach { way, backup, relay, doubt } = reach;
        doubt.iter().try_for_each(|doubt| say(format_args!("warning: the site may not get through: {doubt}")))?;
        let (site, key) = (Party(id, self.name.to_string()), Secret(*self.key.bytes()));
        Ok(Invitation { site, centre: party(centre), key, relay, way, backup, bus })
    }
}

fn emit(invitation: &FullInvitation) -> anyhow::Result<String> {
    invitation.emit().context("the invitation would be too long; write the stations as ranges")
}

/// Fails unless both this node and the new box could run with what they are to get.
fn checked(edit: &Edit, invitation: FullInvitation) -> anyhow::Result<FullInvitation> {
    edit.check()?;
    emit(&invitation)?;
    site::rehearse(&invitation).context("nothing was changed")?;
    Ok(invitation)
}

fn explain(invitation: &FullInvitation, line: &str) -> io::Result<()> {
    let FullInvitation { basic: Invitation { site: Party(id, name), bus, .. }, whole } = invitation;
    numbering::explain(&invitation.basic)?;
    match (invitation.extension(), whole) {
        (Some(what), _) => {
            say(format_args!("The box needs a newer release than 0.2, which has no {what} and refuses this line."))?
        }
        (None, Some(_)) => {
            say("A box with release 0.2 takes only the first bus from this line, and not the old config.")?
        }
        (None, None) => {}
    }
    if bus.is_none() && whole.is_none() {
        say("It has no --stations, so it can only relay. `farbus port add` with --at gives it some later.")?;
    }
    if line.len() > LONGEST_PASTE {
        say("The line is too long to paste into a terminal. Save it as a file, and run `farbus join < FILE`.")?;
    }
    say(format_args!("\"{name}\" is node {id}. Run `farbus join` there, and paste this line. It is a secret."))
}

fn party(config: &Config) -> Party {
    Party(config.id, config.name.as_ref().map_or("centre", Name::as_str).into())
}

/// The file that the site has to itself, or else a new one.
fn key_file(edit: &Edit, id: NodeId, name: &Name) -> String {
    if let Some(own) = edit.key_file_of_only(id) {
        return own;
    }
    let is_plain = name.as_str().chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let stem = if is_plain && !name.as_str().starts_with('-') { name.to_string() } else { format!("site-{id}") };
    let named: HashSet<_> = edit.document.key_files().into_iter().collect();
    let is_free = |file: &String| edit.key_path(file).symlink_metadata().is_err() && !named.contains(file.as_str());
    let numbered = (2_u32..).map(|number| format!("{stem}-{number}.key"));
    [format!("{stem}.key")].into_iter().chain(numbered).find(is_free).unwrap_or(stem)
}
