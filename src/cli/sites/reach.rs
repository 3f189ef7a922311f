//! How an invited site is reached: its entry at the centre and at its relays, and the way that it is told.

use anyhow::{Context as _, bail, ensure};

use super::relay::Relay;
use crate::cli::edit::Edit;
use crate::config::enrol::entry::{Neighbour, Route};
use crate::config::{Name, PathConfig};
use crate::wire::NodeId;
use crate::wire::invitation::{Party, Secret, Way};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Where the site calls this node, or its relay, over UDP; leave it out for a radio
    #[arg(long, value_name = "HOST:PORT")]
    pub address: Option<String>,
    /// The link that the site uses, if there are several
    #[arg(long, value_name = "NAME")]
    pub link: Option<Name>,
    /// A second link, for when the first fails
    #[arg(long, value_name = "LINK", conflicts_with = "via")]
    pub backup: Option<Name>,
    /// The site that relays for this one; its config is changed too
    #[arg(long, value_name = "PEER")]
    pub via: Option<Name>,
}

pub struct Reach {
    pub way: Way,
    pub backup: Option<Way>,
    pub relay: Option<(Party, Secret)>,
    /// Why the site may not get through.
    pub doubt: Option<String>,
}

impl Options {
    /// At the node that the site talks to directly.
    pub fn enter_at(&self, neighbour: &mut Neighbour, id: NodeId, name: &Name) -> anyhow::Result<Reach> {
        let old = neighbour.config.peer(id);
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

    /// `relays` begin with the centre's neighbour.
    pub fn enter_at_relays(
        &self,
        centre: &Edit,
        relays: &mut [Relay],
        id: NodeId,
        name: &Name,
    ) -> anyhow::Result<Reach> {
        let (last, others) = relays.split_last_mut().context("there is no relay")?;
        let mut next = last.config.id;
        for relay in others.iter_mut().rev() {
            relay.as_neighbour().enter(id, name, &Route::Via(next));
            next = relay.config.id;
        }
        let place = format!("at the relay \"{}\"", last.peer.name());
        let reach = self.enter_at(&mut last.as_neighbour(), id, name).context(place)?;
        let key = Secret(*last.new_key_for(id, centre)?.bytes());
        Ok(Reach { relay: Some((Party(last.config.id, last.peer.name().to_string()), key)), backup: None, ..reach })
    }
}
