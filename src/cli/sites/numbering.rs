//! What the commands say and remember of a site's renumbering.

use std::io;
use std::path::Path;

use super::say;
use crate::cli::edit::Edit;
use crate::cli::{ConfigFile, peer_called};
use crate::config::edit::Document;
use crate::config::enrol::numbering::{Numbering, PEER_KEY, PORT_KEY, SiteNumbering};
use crate::config::{Config, DEFAULT_PATH, Keys, Name};
use crate::wire::invitation::Invitation;

fn of(invitation: &Invitation) -> Option<Numbering> {
    Numbering::parse(invitation.bus.as_ref()?.setting(PORT_KEY)?).ok()
}

pub fn explain(invitation: &Invitation) -> io::Result<()> {
    let Some(numbering) = of(invitation) else { return Ok(()) };
    say(format_args!("The site renumbers {numbering}: first the station in the plant, then the device's own number."))
}

/// For a site that takes only the key of `invitation`.
pub fn warn_if_other(invitation: &Invitation, config: &Config) -> io::Result<()> {
    let (own, invited) = (SiteNumbering::of_ports(config), of(invitation).unwrap_or_default());
    if invitation.bus.is_none()
        || config.ports.is_empty()
        || config.ports.iter().any(|port| own.on(port.bus) == invited)
    {
        return Ok(());
    }
    say(format_args!(
        "warning: the invitation numbers the devices otherwise than this config does; if it is right, run \
         `farbus config set port.{PORT_KEY}={invited}`"
    ))
}

/// Notes the numbering of the config that `site` has been pushed, so that `invite --replace` gives no older one.
pub fn follow_push(file: &ConfigFile, site: &Name, pushed: &str) -> io::Result<()> {
    let follow = || -> anyhow::Result<()> {
        // A config that only a later release reads shows nothing here.
        let Ok(config) = Config::parse(pushed, Path::new(DEFAULT_PATH), Keys::Skip) else { return Ok(()) };
        let (numbering, stored) = (SiteNumbering::of_ports(&config), file.stored(Keys::Skip)?);
        let id = peer_called(&stored.config, site)?.id;
        if SiteNumbering::remembered(&Document::parse(&stored.text)?, id) == numbering {
            return Ok(());
        }
        let mut edit = Edit::begin(file)?;
        numbering.remember(&mut edit.document, id);
        edit.finish()
    };
    follow().or_else(|error| {
        say(format_args!(
            "warning: `{PEER_KEY}` here lacks the new numbering, which `invite --replace` needs: {error:#}"
        ))
    })
}
