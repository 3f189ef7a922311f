//! A site's entry for the standby: its entry for the primary, with another address and a derived key.

use toml_edit::{Table, TableLike};

use super::{Medium, Obstacle, Plan, Standby, Update, Urgency, mirror, unreadable};
use crate::config::edit::{Document, Section, id_in, put, text_in};
use crate::config::enrol::{meaning, settings_in, table, value};
use crate::config::standby::KEY;
use crate::wire::NodeId;

pub fn update(plan: &Plan, site: NodeId, text: &str) -> Result<Option<Update>, Obstacle> {
    if !plan.is_under_way() && !text.contains(KEY) {
        return Ok(None);
    }
    let mut document = Document::parse(text).map_err(unreadable)?;
    let is_entry = |peer: &dyn TableLike| id_in(peer, KEY) == Some(plan.primary.id) && peer.contains_key("key_salt");
    let old = document.tables(Section::Peer).into_iter().find(|peer| is_entry(*peer));
    let salt = plan.standby.as_ref().map(|standby| standby.salt.as_str());
    let is_outdated = old.is_some_and(|old| text_in(old, "key_salt") != salt);
    let new = match plan.standby.as_ref().filter(|_| plan.is_under_way()).map(|it| entry(plan, it, site, &document)) {
        Some(Ok(new)) => Some(new),
        // The old box is locked out, even if the new one cannot be let in.
        _ if is_outdated => None,
        Some(Err(obstacle)) => return Err(obstacle),
        None => return Ok(None),
    };
    if old.zip(new.as_ref()).is_some_and(|(old, new)| settings_in(old) == settings_in(new)) {
        return Ok(None);
    }
    document.retain(Section::Peer, |peer| !is_entry(peer));
    new.into_iter().for_each(|entry| document.add(Section::Peer, entry));
    let urgency = if is_outdated { Urgency::AdmitsOldBox } else { Urgency::Routine };
    Ok(Some(Update { text: document.to_string(), keys: Vec::new(), urgency }))
}

fn entry(plan: &Plan, standby: &Standby, site: NodeId, document: &Document) -> Result<Table, Obstacle> {
    let config = meaning(&document.to_string()).map_err(unreadable)?;
    let primary = document.peer(plan.primary.id).filter(|primary| !primary.contains_key("key_salt"));
    let (primary, key_file) = primary.and_then(|it| Some((it, text_in(it, "key_file")?))).ok_or(Obstacle::NoOwnKey)?;
    let key = table([("key_file", value(key_file)), ("key_salt", value(&standby.salt))]);
    let adapt = |medium, path: &mut Table| match medium {
        Medium::Udp => {
            standby.link(medium).map(|_| put(path, "address", plan.addresses.get(&site).unwrap_or(&standby.address)))
        }
        Medium::Radio => standby.link(medium).map(drop),
        Medium::Relay(relay) => plan.reached.contains(&relay).then_some(()),
    };
    let entry = mirror((standby.id, &standby.name), primary, &config, &key, adapt);
    let mut entry = entry.filter(|_| plan.reached.contains(&site)).ok_or(Obstacle::NoRadio)?;
    put(&mut entry, KEY, i64::from(plan.primary.id.0));
    put(&mut entry, "manage", true);
    Ok(entry)
}
