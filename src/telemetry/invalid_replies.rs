//! What has come in place of replies, so that `farbus read`, `write` and `scan` can tell damage from silence.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::diagnosis::for_invalid_reply;
use super::ledger::Ledger;
use super::stations::Symptom;
use crate::config::Name;
use crate::engine::event::{Event, PeerEvent};
use crate::wire::link::note::{Hearing, Note, OtherStations};
use crate::wire::{Address, BusId};

/// This outlasts a scan of a slow bus.
const KEPT: Duration = Duration::from_secs(3600);
const MAX_STATIONS: usize = 1024;

/// The latest invalid reply of each station, heard on a port here or told by a site.
#[derive(Default)]
pub struct InvalidReplies(HashMap<(BusId, Address), InvalidReply>);

#[derive(Clone)]
struct InvalidReply {
    hearing: Hearing,
    site: Option<Name>,
    at: Instant,
}

impl InvalidReplies {
    /// `ledger` has been given the event already.
    pub fn record(&mut self, now: Instant, ledger: &Ledger, event: &Event) -> Option<()> {
        let (place, hearing, site) = match event {
            Event::Port(name, event) => {
                let port = ledger.ports.get(name)?;
                let (station, Symptom::Heard(heard)) = port.symptom_in(now, event)? else { return None };
                let place = (port.bus?, station.address);
                // A damaged reply is dropped in pieces, and its first piece says the most.
                if self.heard_since(place, port.last_out?).is_some() {
                    return None;
                }
                (place, Hearing { heard, medium: port.medium(), others: OtherStations::NoneAnswers }, None)
            }
            Event::Peer(site, PeerEvent::Noted(Note::Station(station, hearing))) => {
                (station.place().filter(|&place| ledger.labels.may_be_at(place, site))?, *hearing, Some(site.clone()))
            }
            _ => return None,
        };
        let reply = InvalidReply { hearing, site, at: now };
        for (bus, station) in ledger.labels.aliases(place) {
            if self.0.len() < MAX_STATIONS || self.0.contains_key(&(bus, station.address)) {
                self.0.insert((bus, station.address), reply.clone());
            }
        }
        Some(())
    }

    pub fn sample(&mut self, now: Instant) {
        self.0.retain(|_, reply| now < reply.at + KEPT);
    }

    pub fn heard_since(&self, place: (BusId, Address), since: Instant) -> Option<Hearing> {
        self.0.get(&place).filter(|reply| reply.at >= since).map(|reply| reply.hearing)
    }

    /// For each station on `bus` that has given an invalid reply `within` this time: what it was, and what to check.
    pub fn texts(&self, now: Instant, bus: BusId, within: Duration) -> BTreeMap<Address, String> {
        let recent = self.0.iter().filter(|((on, _), reply)| *on == bus && now.duration_since(reply.at) <= within);
        recent
            .filter_map(|(&(_, station), reply)| {
                Some((station, for_invalid_reply(reply.hearing, reply.site.as_ref())?))
            })
            .collect()
    }
}
