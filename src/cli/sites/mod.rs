//! The commands that set up a centre, and add and remove its sites.

pub mod centre;
mod device;
pub mod invite;
pub mod join;
pub mod numbering;
mod relay;
pub mod remove;

use std::fmt::Display;
use std::io::{self, Write};

use crate::config::enrol;
use crate::protocol::Protocol;
use crate::text::printable;

fn say(text: impl Display) -> io::Result<()> {
    writeln!(io::stderr(), "{}", printable(&text.to_string()))
}

fn protocol(name: &str) -> Result<&'static Protocol, enrol::Error> {
    enrol::protocol_named(name)
}
