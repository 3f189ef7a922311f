//! A relay's config, fetched from it to be changed and pushed back.

use std::path::Path;

use anyhow::Context as _;
use indicatif::MultiProgress;

use super::{random_salt, say};
use crate::cli::edit::Edit;
use crate::cli::remote::ManagedPeer;
use crate::config::edit::{Document, text_in};
use crate::config::enrol::entry::Neighbour;
use crate::config::enrol::meaning;
use crate::config::{Config, Key};
use crate::io::control;
use crate::io::management::client::{KeptConfig, USUAL_TRIAL};
use crate::wire::NodeId;

pub struct Relay {
    pub document: Document,
    /// As it was.
    pub config: Config,
    pub peer: ManagedPeer,
    kept: KeptConfig,
    _reservation: control::Loan,
}

impl Relay {
    pub fn fetch(centre: &Config, state_dir: &Path, id: NodeId) -> anyhow::Result<Self> {
        let peer =
            ManagedPeer::new(centre.peer(id).context("the relay is not a peer")?, state_dir, &MultiProgress::new())?;
        let (reservation, kept) = peer.reserve()?;
        let config = meaning(&kept.text)
            .with_context(|| format!("this release cannot read the config of \"{}\"", peer.name()))?;
        Ok(Self { document: Document::parse(&kept.text)?, config, peer, kept, _reservation: reservation })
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
        trial.and_then(|trial| self.peer.confirm(&trial)).map_err(|error| self.peer.failed(error))?;
        Ok(say(format_args!("Changed the config of the relay \"{}\".", self.peer.name()))?)
    }
}
