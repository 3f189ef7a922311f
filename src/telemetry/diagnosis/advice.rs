//! The parts of a fault's advice that depend on a port's protocol and transport.

use crate::protocol::Shape;
use crate::protocol::points::Dialect;
use crate::telemetry::ledger::Port;
use crate::wire::Address;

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

/// What to check when nothing at all comes from a device on this port.
pub fn for_silence(port: &Port) -> String {
    if port.is_behind_a_server() {
        return "Check its power, wiring and address, the serial server's speed and parity, and the port's `protocol`."
            .into();
    }
    if port.line.is_none() {
        return "Check its power, its network and its station number, and the port's `connect`.".into();
    }
    let detect = if dialect(port).is_some() { " If no station answers, try `farbus scan --detect`." } else { "" };
    format!("Check its power, wiring and address, and the port's `baud`, `parity` and `protocol`.{detect}")
}

/// What to check when only damaged frames come from a device on this port.
pub fn for_damage(port: &Port) -> &'static str {
    if port.is_behind_a_server() {
        return "Check the serial server's speed and parity, that it is in raw TCP mode, and this port's `protocol`.";
    }
    if port.line.is_none() {
        return "Check that the device at `connect` speaks this port's `protocol`.";
    }
    "Look for two devices with one address, and check the port's `baud` and `parity`, and the termination."
}

/// What to add to the name of a station whose device has another number on this port.
pub fn own_number(port: &Port, station: Address) -> String {
    port.renumber.own(station).map(|own| format!(" (own number {})", own.0)).unwrap_or_default()
}
