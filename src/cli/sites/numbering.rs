//! What the commands say of a site's renumbering.

use std::io;

use super::say;
use crate::config::Config;
use crate::config::enrol::numbering::{Numbering, PORT_KEY, SiteNumbering};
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
