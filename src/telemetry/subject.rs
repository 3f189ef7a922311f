//! The part of a node or a plant that a fault is about.

use std::fmt;

use super::stations::StationLabel;
use crate::config::Name;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Config,
    Port(Name),
    Spool(Name),
    Link(Name),
    Host(String),
    Peer(Name),
    Station(Name, StationLabel),
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config => f.write_str("config"),
            Self::Port(port) => write!(f, "port {port}"),
            Self::Spool(port) => write!(f, "spool of port {port}"),
            Self::Link(link) => write!(f, "link {link}"),
            Self::Host(host) => write!(f, "host {host}"),
            Self::Peer(peer) => write!(f, "peer {peer}"),
            Self::Station(port, station) => write!(f, "port {port}, station {station}"),
        }
    }
}
