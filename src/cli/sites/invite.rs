//! `farbus invite`

use std::io::{self, Write};

use anyhow::{Context as _, bail, ensure};

use super::relay::Relay;
use super::{numbering, protocol, say};
use crate::cli::edit::Edit;
use crate::cli::{ConfigFile, peer_called};
use crate::config::edit::{id_in, text_in};
use crate::config::enrol::entry::{self, Neighbour, Route};
use crate::config::enrol::site;
use crate::config::{Config, Key, Keys, Name, PathConfig, PeerConfig, PortConfig};
use crate::protocol::Protocol;
use crate::wire::NodeId;
use crate::wire::invitation::{Bus, Invitation, Party, Secret, Way};

/// Add a site to this node's config, and print its invitation
///
/// The site gets an id and a key of its own, and the running node loads them. Give the invitation
/// to `farbus join` at the site. It holds the site's key, so send it as you would a password.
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
    /// Where the site calls this node, or its relay, over UDP; leave it out for a radio
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// The link that the site uses, if there are several
    #[arg(long, value_name = "NAME")]
    link: Option<Name>,
    /// A second link, for when the first fails
    #[arg(long, value_name = "LINK", conflicts_with = "via")]
    backup: Option<Name>,
    /// The site that relays for this one; its config is changed too
    #[arg(long, value_name = "PEER")]
    via: Option<Name>,
    /// The port here whose bus the site is on, if there are several buses
    #[arg(long, value_name = "NAME")]
    port: Option<Name>,
    /// The site's protocol, if it is not that port's
    #[arg(long, value_parser = protocol)]
    protocol: Option<&'static Protocol>,
    /// Give a site that exists a new key; the old one stops working at once. It keeps its numbering
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    config: ConfigFile,
}

/// How the site is reached: at the centre, and from the site.
struct Reach {
    way: Way,
    backup: Option<Way>,
    relay: Option<(Party, Secret)>,
    doubt: Option<String>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let mut edit = Edit::begin(&self.config)?;
        let config = edit.config.clone();
        let old = self.known(&config)?;
        let last_relay = match (&self.via, old) {
            (Some(relay), _) => Some(peer_called(&config, relay)?.id),
            (None, old) => old.and_then(|old| id_in(edit.document.peer(old.id)?, "via")),
        };
        let chain = last_relay.map(|last| entry::relays(&edit.document, last)).unwrap_or_default();
        ensure!(old.is_none_or(|old| !chain.contains(&old.id)), "a site cannot be its own relay");
        let relays = chain.iter().map(|&relay| Relay::fetch(&self.config, &config, relay));
        let mut relays = relays.collect::<anyhow::Result<Vec<_>>>().context("the relay has to learn of the site")?;
        let free = || entry::free_id(relays.iter().map(|relay| &relay.config).chain([&config]));
        let id = old.map(|old| old.id).or_else(free).context("every id is taken")?;
        let name = old.map_or(&self.name, |old| &old.name);

        let (key, key_file) = (new_key()?, key_file(&edit, id, name));
        let mut centre = Neighbour { document: &mut edit.document, config: &config };
        let reach = match last_relay {
            Some(relay) => {
                centre.enter(id, name, &Route::Via(relay));
                self.enter_at_relays(&mut relays, id, name)?
            }
            None => self.enter_at(&mut centre, id, name)?,
        };
        centre.set_key(id, &key_file, None);
        let bus = self.bus(&mut centre, id, old)?;
        let site = Party(id, name.to_string());
        let Reach { way, backup, relay, doubt } = reach;
        let only_relays = bus.is_none();
        let invitation =
            Invitation { site, centre: party(&config), key: Secret(*key.bytes()), relay, way, backup, bus };
        let line = invitation.emit().context("the invitation would be too long; write the stations as ranges")?;

        edit.write_key(&key_file, key);
        edit.check()?;
        if invitation.extension().is_some() {
            site::rehearse(&invitation).context("nothing was changed")?;
        }
        let exposed = old.map(|old| exposed_with(&edit, old)).unwrap_or_default();
        relays.iter().try_for_each(Relay::push)?;
        edit.finish()?;
        if !exposed.is_empty() {
            say(format_args!("warning: the old box also held keys of {}; use --replace for each", exposed.join(", ")))?;
        }
        doubt.iter().try_for_each(|doubt| say(format_args!("warning: the site may not get through: {doubt}")))?;
        numbering::explain(&invitation)?;
        if let Some(extension) = invitation.extension() {
            say(format_args!(
                "The site needs a newer release than 0.2, which has no {extension} and refuses this line."
            ))?;
        }
        if only_relays {
            say("It has no --stations, so it can only relay. To give it some, invite it again with --replace.")?;
        }
        say(format_args!("\"{name}\" is node {id}. Run `farbus join` there, and paste this line. It is a secret."))?;
        Ok(writeln!(io::stdout(), "{line}")?)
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

    /// At the node that the site talks to directly.
    fn enter_at(&self, neighbour: &mut Neighbour, id: NodeId, name: &Name) -> anyhow::Result<Reach> {
        let old = neighbour.config.peers.iter().find(|peer| peer.id == id);
        let old_link = |at: usize| match old?.paths.get(at)? {
            PathConfig::Direct(hop) => Some(&hop.link),
            PathConfig::Via { .. } => None,
        };
        let address = self.address.as_deref();
        let backup = self.backup.as_ref().or(old_link(1)).map(|name| neighbour.link(Some(name), None)).transpose()?;
        let is_for_backup = backup.is_some_and(|link| link.listen().is_some());
        let link = neighbour.link(self.link.as_ref().or(old_link(0)), address.filter(|_| !is_for_backup))?;
        if backup.is_some_and(|backup| backup.listen().is_some() == link.listen().is_some()) {
            bail!("an invitation has room for one UDP link and one radio; add any other backup with `farbus config`");
        }
        ensure!(address.is_none() || is_for_backup || link.listen().is_some(), "a radio needs no --address");
        neighbour.enter(id, name, &Route::Link(link.name.clone()));
        if let Some(backup) = &self.backup {
            neighbour.set_backup(id, backup);
        }
        let doubt = [link].into_iter().chain(backup).find_map(|link| Neighbour::doubt(link, address));
        let backup = backup.map(|link| neighbour.way(link, address)).transpose()?;
        Ok(Reach { way: neighbour.way(link, address)?, backup, relay: None, doubt })
    }

    /// No key travels to the last relay: it derives the one for the site from its own.
    fn enter_at_relays(&self, relays: &mut [Relay], id: NodeId, name: &Name) -> anyhow::Result<Reach> {
        let (last, others) = relays.split_last_mut().context("there is no relay")?;
        let mut next = last.config.id;
        for relay in others.iter_mut().rev() {
            relay.as_neighbour().enter(id, name, &Route::Via(next));
            next = relay.config.id;
        }
        let centre = self.config.stored(Keys::Read)?.config;
        let key = centre.peers.iter().find(|peer| peer.id == last.config.id).and_then(|peer| peer.own_key.as_ref());
        let table = last.document.peer(centre.id).filter(|table| !table.contains_key("key_salt"));
        let key_file = table.and_then(|table| text_in(table, "key_file")).map(str::to_owned);
        let (key, key_file) = key.zip(key_file).context("the relay has no key of its own")?;
        let salt = hex::encode(&new_key()?.bytes()[..8]);
        let place = format!("at the relay \"{}\"", last.peer.name);
        let reach = self.enter_at(&mut last.as_neighbour(), id, name).context(place)?;
        last.as_neighbour().set_key(id, &key_file, Some(&salt));
        let relay = (Party(last.config.id, last.peer.name.to_string()), Secret(*key.derive(&salt).bytes()));
        Ok(Reach { relay: Some(relay), backup: None, ..reach })
    }

    fn bus(&self, centre: &mut Neighbour, id: NodeId, old: Option<&PeerConfig>) -> anyhow::Result<Option<Bus>> {
        let old = old.filter(|old| !old.stations.is_empty());
        if self.stations.is_empty() && old.is_none() {
            return Ok(None);
        }
        let fits = |port: &PortConfig| {
            self.protocol.is_none_or(|protocol| protocol.family == port.protocol.family)
                && old.is_none_or(|old| old.stations.contains_key(&port.bus))
        };
        let port = centre.port(self.port.as_ref(), fits)?;
        let typed = Some(self.stations.join(" ")).filter(|_| !self.stations.is_empty());
        centre.number_stations(id, port.bus, typed.as_deref()).context("nothing was changed")?;
        Ok(centre.bus(id, &port, self.protocol)?)
    }
}

fn new_key() -> anyhow::Result<Key> {
    Key::generate().context("the system gives no random numbers")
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
    let is_free = |file: &String| {
        edit.key_path(file).symlink_metadata().is_err() && !edit.document.key_files().contains(&file.as_str())
    };
    let numbered = (2_u32..).map(|number| format!("{stem}-{number}.key"));
    [format!("{stem}.key")].into_iter().chain(numbered).find(is_free).unwrap_or(stem)
}

/// The other sites that a thief of `site` can pose as.
pub fn exposed_with(edit: &Edit, site: &PeerConfig) -> Vec<String> {
    let Ok(config) = Config::parse(&edit.text_before, &edit.path, Keys::Read) else { return Vec::new() };
    let Some(site) = config.peers.iter().find(|peer| peer.id == site.id) else { return Vec::new() };
    let is_exposed = |peer: &&PeerConfig| {
        let shares_a_key = peer.keys().any(|key| site.keys().any(|held| held == key));
        let is_behind = edit.document.peer(peer.id).and_then(|table| id_in(table, "via")) == Some(site.id);
        peer.id != site.id && (shares_a_key || is_behind)
    };
    config.peers.iter().filter(is_exposed).map(|peer| format!("\"{}\"", peer.name)).collect()
}
