//! The parts of a fault's advice that depend on a port's protocol and transport.

use crate::config::Name;
use crate::protocol::Shape;
use crate::protocol::points::Dialect;
use crate::telemetry::ledger::Port;
use crate::text::spaced_hex;
use crate::wire::Address;
use crate::wire::link::note::{Heard, Hearing, Medium, OtherStations};

fn dialect(port: &Port) -> Option<Dialect> {
    Dialect::of(port.bus?.family())
}

/// Whether the port's frames have no replies as such, so that it has no `master_timeout`.
pub fn is_posted(port: &Port) -> bool {
    port.bus.is_some_and(|bus| matches!(bus.family().rules().shape(), Shape::Posted(_)))
}

/// The command that asks one station on the port's bus, if its protocol has one.
pub fn ask_command(port: &Port) -> Option<&'static str> {
    Some(match dialect(port)? {
        Dialect::Sbus | Dialect::Modbus => "`farbus read`",
        Dialect::Iec101 => "`farbus scan`",
    })
}

/// A sentence on how to learn more of a station that fails.
pub fn look_closer(port: &Port) -> String {
    ask_command(port).map_or("Watch it with `farbus monitor`.".into(), |command| format!("Try {command}."))
}

/// What to raise so that a request lives longer.
pub fn life(port: &Port) -> &'static str {
    if is_posted(port) { "`suppress`" } else { "the master's timeout, and `master_timeout` with it" }
}

/// Where to look when the device is on another port. Only that port knows whether anything came from it.
pub fn ask_its_port(port: &Port, is_at_a_site: bool) -> String {
    let place = if is_at_a_site { "`farbus status` there, or with `--at`," } else { "The fault of its own port" };
    let scan = if dialect(port).is_some() { " `farbus scan` lists what answers." } else { "" };
    format!("{place} says what was heard and what to check.{scan}")
}

/// What a device does in place of a reply, and what to check. `site` is the peer that has heard it, if not this node.
pub fn for_hearing(port: &Port, hearing: Hearing, site: Option<&Name>) -> String {
    for_invalid_reply(hearing, site).unwrap_or_else(|| {
        let advice = if hearing.others == OtherStations::SomeAnswer && hearing.medium != Medium::Network {
            "Other stations on its line answer. Check its address, its power, its own wiring, and its speed and parity."
                .into()
        } else {
            for_silence(port, hearing.medium, site)
        };
        format!("{}{}. {advice}", silent(port), heard_by(site, hearing.medium))
    })
}

/// As [`for_hearing`], but `None` if nothing at all was heard.
pub fn for_invalid_reply(Hearing { heard, medium, .. }: Hearing, site: Option<&Name>) -> Option<String> {
    let there = if site.is_some() { " there" } else { "" };
    let (what, advice): (String, String) = match heard {
        Heard::Nothing => return None,
        Heard::Damaged(excerpt) if excerpt.bytes().is_empty() => {
            ("gave only damaged replies".into(), for_damage(medium).into())
        }
        Heard::Damaged(excerpt) => (
            format!("gave only damaged replies, beginning like {}", spaced_hex(excerpt.bytes())),
            for_damage(medium).into(),
        ),
        Heard::Wrong => ("gave only replies that do not fit the request".into(), for_wrong_reply(medium).into()),
        Heard::Late => ("replies too late".into(), format!("Raise the port's `timeout`{there}.")),
        Heard::LateOrDamaged => (
            "replies too late, or with damaged frames".into(),
            format!("Raise the port's `timeout`{there} first. {}", for_damage(medium)),
        ),
    };
    Some(format!("{what}{}. {advice}", heard_by(site, medium)))
}

fn heard_by(site: Option<&Name>, medium: Medium) -> String {
    match (site, medium) {
        (Some(_), Medium::Line { baud }) => format!(", as the site hears it at {baud} baud"),
        (Some(_), _) => ", as the site hears it".into(),
        (None, _) => String::new(),
    }
}

fn silent(port: &Port) -> &'static str {
    if is_posted(port) { "stayed silent" } else { "stayed silent through all repeats" }
}

/// What to check when nothing at all comes from a device, or from any other on its port.
fn for_silence(port: &Port, medium: Medium, site: Option<&Name>) -> String {
    match medium {
        Medium::SerialServer => {
            "Check its power, wiring and address, the serial server's speed and parity, and the port's `protocol`."
                .into()
        }
        Medium::Network => "Check its power, its network and its station number, and the port's `connect`.".into(),
        Medium::Line { .. } => {
            let at = site.map(|site| format!(" --at {site}")).unwrap_or_default();
            let detect = dialect(port).map(|_| format!(" If no station answers, try `farbus scan --detect{at}`."));
            format!(
                "Check its power, wiring (A and B may be swapped) and address, and the port's `baud`, `parity` \
                 and `protocol`.{}",
                detect.unwrap_or_default()
            )
        }
    }
}

/// What to check when only damaged frames come from a device.
pub fn for_damage(medium: Medium) -> &'static str {
    match medium {
        Medium::SerialServer => {
            "Check the serial server's speed and parity, that it is in raw TCP mode, and the port's `protocol`."
        }
        Medium::Network => "Check that the device at `connect` speaks the port's `protocol`.",
        Medium::Line { .. } => {
            "Look for two devices with one address, and check the port's `baud` and `parity`, and the termination."
        }
    }
}

pub fn for_wrong_reply(medium: Medium) -> &'static str {
    match medium {
        Medium::Line { .. } => "Look for two devices with one address, or one slower than `timeout`.",
        Medium::SerialServer | Medium::Network => "Compare the request and the reply in `farbus monitor`.",
    }
}

/// What to add to the name of a station whose device has another number on this port.
pub fn own_number(port: &Port, station: Address) -> String {
    port.renumber.own(station).map(|own| format!(" (own number {})", own.0)).unwrap_or_default()
}
