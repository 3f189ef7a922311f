//! The boxes' radios. Those in transparent mode share one channel, and those in API mode another.

use std::time::Instant;

use farbus::config::RadioMode;
use farbus::engine::{DriverInput, Input};
use farbus::sim::air::RadioId;

use super::{Network, Step, advance};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Radio {
    Transparent(RadioId),
    Api(RadioId),
}

impl Network {
    /// For [`Self::air`] or [`Self::api_air`], whichever the node is on.
    pub fn radio(&self, node: u16) -> RadioId {
        let (Radio::Transparent(id) | Radio::Api(id)) = self.nodes[&node].radio.expect("a radio");
        id
    }

    /// When the node has written to its radio.
    pub fn transmissions(&self, node: u16) -> &[Instant] {
        &self.nodes[&node].transmissions
    }

    pub fn has_radio(&self, node: u16) -> bool {
        self.nodes[&node].radio.is_some()
    }

    /// All the radios hear that of `hill` and its partner, and no other. Two centres hear each other.
    pub fn hide_all_but(&mut self, hill: u16) {
        let is_on_hill = |node: u16| node == hill || self.promises.pairs.are_partners(node, hill);
        let sites: Vec<_> =
            self.radios.iter().filter(|(_, node)| !is_on_hill(**node)).map(|(radio, _)| *radio).collect();
        for pair in sites.iter().flat_map(|a| sites.iter().map(move |b| (*a, *b))).filter(|(a, b)| a != b) {
            match pair {
                (a, b) if self.promises.pairs.are_partners(self.radios[&a], self.radios[&b]) => {}
                (Radio::Transparent(a), Radio::Transparent(b)) => self.air.hide(a, b),
                (Radio::Api(a), Radio::Api(b)) => self.api_air.hide(a, b),
                _ => {}
            }
        }
    }

    /// Must follow whatever a test does to a radio.
    pub fn watch_air(&mut self) {
        let deadline = [self.air.deadline(), self.api_air.deadline()].into_iter().flatten().min();
        if let Some(due) = advance(&mut self.air_wake, deadline) {
            self.agenda.put(due, Step::Air);
        }
    }

    /// A box keeps its radio when it restarts.
    pub(super) fn plug_in_radio(&mut self, node: u16, mode: RadioMode) {
        if self.nodes[&node].radio.is_none() {
            let radio = match mode {
                RadioMode::Transparent => Radio::Transparent(self.air.add_radio()),
                RadioMode::Api => Radio::Api(self.api_air.add_radio()),
            };
            self.node(node).radio = Some(radio);
            self.radios.insert(radio, node);
        }
    }

    pub(super) fn write_to_radio(&mut self, node: u16, bytes: &[u8]) {
        let now = self.now;
        self.node(node).transmissions.push(now);
        match self.nodes[&node].radio.expect("a radio") {
            Radio::Transparent(radio) => self.air.write(self.now, radio, bytes),
            Radio::Api(radio) => self.api_air.write(self.now, radio, bytes),
        };
        self.watch_air();
    }

    pub(super) fn step_air(&mut self) {
        if self.air_wake != Some(self.now) {
            return;
        }
        while let Some((radio, bytes)) = self.poll_radios() {
            let node = self.radios[&radio];
            if let Some(device) = self.nodes[&node].radio_device() {
                self.input(node, Input::Driver(device, DriverInput::Bytes(bytes)));
            }
        }
        self.air_wake = None;
        self.watch_air();
    }

    fn poll_radios(&mut self) -> Option<(Radio, Vec<u8>)> {
        let transparent = self.air.poll(self.now).map(|(radio, bytes)| (Radio::Transparent(radio), bytes));
        transparent.or_else(|| self.api_air.poll(self.now).map(|(radio, bytes)| (Radio::Api(radio), bytes)))
    }
}
