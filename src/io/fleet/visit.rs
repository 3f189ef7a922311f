//! One look at a peer's config: the centre renews its copy, and pushes what the standby needs there.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::config::enrol::standby::{self, Plan, Urgency};
use crate::config::{Name, SiteCopy};
use crate::io::management::client::{Client, Intent, USUAL_TRIAL};
use crate::wire::NodeId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeysToGive {
    /// The keys that the standby's config does not name yet.
    New,
    All,
}

#[derive(Default)]
pub struct Outcome {
    /// The latest copy that the visit has made, even if it has failed afterwards.
    pub copy: Option<SiteCopy>,
    /// It is worded to follow the peer's name.
    pub failure: Option<String>,
}

pub fn run(plan: &Plan, id: NodeId, peer: Name, keys: KeysToGive) -> Outcome {
    let client = Client { state_dir: plan.state_dir().to_owned(), peer, show_progress: Arc::new(drop) };
    let mut copy = None;
    let failure = visit(&client, plan, id, keys, &mut copy).err().map(|why| why.to_string());
    Outcome { copy, failure }
}

fn visit(
    client: &Client,
    plan: &Plan,
    id: NodeId,
    keys: KeysToGive,
    latest: &mut Option<SiteCopy>,
) -> Result<(), Box<dyn std::error::Error>> {
    let (state_dir, kept) = (&client.state_dir, client.config()?);
    *latest = Some(match SiteCopy::read(state_dir, id).filter(|_| kept.intent == Intent::Fallback) {
        // The copy on the disk stays, so that a replacement box gets what the site was meant to have.
        Some(meant) => {
            note_unkept(&client.peer, meant.keep_as_lost(state_dir, id));
            SiteCopy::of(&kept.text)
        }
        None => keep_copy(state_dir, id, &client.peer, &kept.text),
    });
    // An obstacle is reported from the copy.
    let Some(mut update) = plan.update(id, &kept.text).ok().flatten().filter(|_| kept.knows_standbys()) else {
        return Ok(());
    };
    // A push would end the site's fault, and overwrite what is left of the lost config there. A standby is
    // pushed to all the same, since it has no sites otherwise.
    if kept.intent == Intent::Fallback && update.urgency == Urgency::Routine && plan.is_for(id) {
        return Err("has lost its pushed config, and is told once that has been pushed again".into());
    }
    update.keys.retain(|(site, key)| keys == KeysToGive::All || !standby::names_key(&kept.text, *site, key));
    client.give_keys(&update.keys)?;
    client.confirm(&client.push(&update.text, &kept, USUAL_TRIAL)?)?;
    *latest = Some(keep_copy(state_dir, id, &client.peer, &update.text));
    Ok(())
}

pub fn keep_copy(state_dir: &Path, id: NodeId, peer: &Name, text: &str) -> SiteCopy {
    let copy = SiteCopy::of(text);
    if SiteCopy::read(state_dir, id).as_ref() != Some(&copy) {
        note_unkept(peer, copy.write(state_dir, id));
    }
    copy
}

/// A card that cannot be written is a fault of its own, and must not hold up the standby.
fn note_unkept(peer: &Name, written: io::Result<()>) {
    if let Err(error) = written {
        tracing::warn!("peer {peer}: cannot keep a copy of its config: {error}");
    }
}
