//! A relay's config, fetched from it to be changed and pushed back.

use std::path::Path;

use anyhow::{Context as _, anyhow, ensure};
use indicatif::MultiProgress;

use super::{random_salt, say};
use crate::cli::edit::Edit;
use crate::cli::remote::ManagedPeer;
use crate::cli::{ConfigFile, peer_called};
use crate::config::edit::{Document, text_in};
use crate::config::enrol::entry::{self, Neighbour};
use crate::config::enrol::meaning;
use crate::config::{Config, Key, Keys, Name};
use crate::io::control;
use crate::io::management::client::{KeptConfig, USUAL_TRIAL};
use crate::wire::NodeId;

pub struct Relay {
    pub document: Document,
    /// What `document` meant before any change.
    pub config: Config,
    pub peer: ManagedPeer,
    kept: KeptConfig,
    reservation: control::Loan,
}

impl Relay {
    pub fn fetch(centre: &Config, state_dir: &Path, id: NodeId) -> anyhow::Result<Self> {
        let peer =
            ManagedPeer::new(centre.peer(id).context("the relay is not a peer")?, state_dir, &MultiProgress::new())?;
        let (reservation, kept) = peer.reserve()?;
        let config = meaning(&kept.text)
            .with_context(|| format!("this release cannot read the config of \"{}\"", peer.name()))?;
        Ok(Self { document: Document::parse(&kept.text)?, config, peer, kept, reservation })
    }

    pub fn as_neighbour(&mut self) -> Neighbour<'_> {
        Neighbour { document: &mut self.document, config: &self.config }
    }

    /// Gives the hop to `site` a new key, and returns it. No key travels: the relay derives it from its own.
    pub fn new_key_for(&mut self, site: NodeId, centre: &Edit) -> anyhow::Result<Key> {
        let own = centre.with_keys()?.peer(self.config.id).and_then(|relay| relay.own_key.clone());
        let table = self.document.peer(centre.config.id).filter(|table| !table.contains_key("key_salt"));
        let key_file = table.and_then(|table| text_in(table, "key_file")).map(str::to_owned);
        let (own, key_file) = own.zip(key_file).context("the relay has no key of its own")?;
        let salt = random_salt()?;
        self.as_neighbour().set_key(site, &key_file, Some(&salt));
        Ok(own.derive(&salt))
    }

    pub fn push(self) -> anyhow::Result<()> {
        let trial = self.peer.push(&self.document.to_string(), &self.kept, USUAL_TRIAL);
        let confirmed = trial.and_then(|trial| self.peer.confirm(&trial).map(|()| trial.text));
        self.reservation.end_with(&confirmed.map_err(|error| self.peer.failed(error))?);
        Ok(say(format_args!("Changed the config of the relay \"{}\".", self.peer.name()))?)
    }
}

/// The relays on the paths to a site that is invited. They are reserved before this node's config is locked, as by
/// every command that needs both.
#[derive(Default)]
pub struct Relays {
    /// Those of the main path, beginning with this node's neighbour.
    pub main: Vec<Relay>,
    /// The last of the backup, or why it cannot be changed.
    pub backup: Option<(NodeId, anyhow::Result<Relay>)>,
}

impl Relays {
    /// `old` is the site, if it is replaced. `via` is its new relay, if it gets one.
    pub fn fetch(file: &ConfigFile, old: Option<&Name>, via: Option<&Name>) -> anyhow::Result<Self> {
        let (text, config) = file.in_force(Keys::Skip)?;
        let id = |name| peer_called(&config, name).map(|peer| peer.id);
        let (old, via) = (old.map(id).transpose()?, via.map(id).transpose()?);
        if old.is_none() && via.is_none() {
            return Ok(Self::default());
        }
        let (document, state_dir) = (Document::parse(&text)?, file.state_dir()?);
        let [main, backup] = old.map(|old| entry::last_relays(&document, old)).unwrap_or_default();
        let chain = via.or(main).map(|last| entry::relays(&document, last)).unwrap_or_default();
        ensure!(old.is_none_or(|old| !chain.contains(&old)), "a site cannot be its own relay");
        let fetch = |relay| Relay::fetch(&config, &state_dir, relay);
        let main = chain.iter().copied().map(fetch).collect::<anyhow::Result<_>>().context(match old {
            None => "the relay has to learn of the site",
            Some(_) => "the old box is not locked out, since its relay has to get the new key; `farbus remove` locks it out here",
        })?;
        let shared = || anyhow!("that relay is on the main path as well");
        Ok(Self {
            main,
            backup: backup.map(|relay| (relay, if chain.contains(&relay) { Err(shared()) } else { fetch(relay) })),
        })
    }
}
