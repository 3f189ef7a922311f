//! The commands that set up a centre, and add and remove its sites.

pub mod centre;
mod copy;
pub mod device;
pub mod invite;
pub mod join;
mod new_key;
mod numbering;
mod old_box;
mod reach;
mod relay;
pub mod remove;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::SocketAddr;

use anyhow::Context as _;

use crate::config::{Host, Key, enrol};
use crate::protocol::Protocol;
use crate::text::printable;

pub fn say(text: impl Display) -> io::Result<()> {
    writeln!(io::stderr(), "{}", printable(&text.to_string()))
}

fn protocol(name: &str) -> Result<&'static Protocol, enrol::Error> {
    enrol::protocol_named(name)
}

pub fn host(text: &str) -> Result<Host, &'static str> {
    text.parse().map_err(|()| "give a host and a port, like 192.0.2.20:5050")
}

pub fn clients(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "give an address of this box and a port, like 0.0.0.0:1502 for all its addresses")
}

fn random_key() -> anyhow::Result<Key> {
    Key::generate().context("the system gives no random numbers")
}

fn random_salt() -> anyhow::Result<String> {
    Ok(hex::encode(&random_key()?.bytes()[..8]))
}
