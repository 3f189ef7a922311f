//! `standby_for`: which node is the standby centre of which.

use std::collections::HashMap;

use super::{Config, PeerConfig, values};
use crate::settings::{Fault, Table, Value};
use crate::wire::NodeId;

pub const KEY: &str = "standby_for";
const NO_STATIONS: &str = "two centres send each other no requests; leave this out";

/// What a node is to a pair of centres.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// A site, a relay, or a centre that has no standby.
    #[default]
    Unpaired,
    Primary {
        standby: NodeId,
    },
    Standby {
        primary: NodeId,
    },
}

impl Role {
    /// The other centre of the pair.
    pub fn partner(self) -> Option<NodeId> {
        match self {
            Self::Unpaired => None,
            Self::Primary { standby } => Some(standby),
            Self::Standby { primary } => Some(primary),
        }
    }
}

/// Sets the node's role and marks the peers that are standbys. `tables` are those of `config.peers`.
pub fn read(node: &Table, tables: &[Table], config: &mut Config) -> Result<(), Fault> {
    let places: HashMap<_, _> = config.peers.iter().enumerate().map(|(place, peer)| (peer.id, place)).collect();
    let place_of_primary = |value: &Value| {
        let id = values::node_id(value)?;
        let place = places.get(&id).copied();
        let place = place.ok_or_else(|| value.fault(format!("there is no [[peer]] with id {id}; name the primary")))?;
        if tables[place].get(KEY).is_some() {
            return Err(value.fault(format!("node {id} is a standby itself; name the primary")));
        }
        Ok(place)
    };
    let mut standbys = HashMap::new();
    if let Some(value) = node.get(KEY) {
        let primary = values::node_id(&value)?;
        if primary == config.id {
            return Err(value.fault("that is this node's own id; use the id from the primary's [node] table"));
        }
        tables[place_of_primary(&value)?].forbid(&["stations"], NO_STATIONS)?;
        standbys.insert(primary, config.id);
        config.role = Role::Standby { primary };
    }
    for (place, table) in tables.iter().enumerate() {
        let Some(value) = table.get(KEY) else { continue };
        let (standby, primary) = (config.peers[place].id, values::node_id(&value)?);
        if primary == standby {
            return Err(value.fault("that is this peer's own id; use the id from the primary's [node] table"));
        }
        if let Some(other) = standbys.insert(primary, standby) {
            return Err(value.fault(format!("node {other} is the standby of node {primary}, which can have only one")));
        }
        if primary != config.id {
            table.forbid(&["stations", "read_only"], "a standby has its primary's; leave this out")?;
            config.peers[place].access = config.peers[place_of_primary(&value)?].access;
        } else if config.role == Role::Unpaired {
            table.forbid(&["stations"], NO_STATIONS)?;
            config.role = Role::Primary { standby };
        } else {
            return Err(value.fault("this node is a standby, and cannot have one of its own"));
        }
        config.peers[place].standby_for = Some(primary);
    }
    Ok(())
}

/// Whether `peer` needs no stations, since it is a standby or this node's primary.
pub fn needs_no_stations(peer: &PeerConfig, config: &Config) -> bool {
    peer.standby_for.is_some() || config.role.partner() == Some(peer.id)
}
