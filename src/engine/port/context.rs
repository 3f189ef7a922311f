//! What every part of a port is handed: the engine's context, and which port it is.

use std::net::SocketAddr;
use std::time::Duration;

use crate::config::{Access, PortConfig, Timing};
use crate::engine::call::{Destination, EndpointId};
use crate::engine::context::Context;
use crate::engine::interface::{DriverId, Output};
use crate::engine::lanes::Slot;
use crate::engine::timers::Part;
use crate::protocol::{Request, Rules};
use crate::wire::{Address, Family};

/// A port as the engine has set it up.
#[derive(Clone)]
pub struct PortSetup {
    pub driver: DriverId,
    pub slot: Slot,
    pub config: PortConfig,
}

impl PortSetup {
    /// `endpoint` is the port itself, or its spool.
    pub fn context<'a>(&'a self, cx: &'a mut Context, endpoint: EndpointId) -> PortContext<'a> {
        let Self { driver, slot, ref config } = *self;
        PortContext { cx, endpoint, driver, slot, config, timing: config.timing }
    }
}

/// The context keeps no state of its own. [Calls](super::calls) and [jobs](super::jobs) belong to the part that has
/// them, and the [reports](super::report) have their own file.
pub struct PortContext<'a> {
    pub cx: &'a mut Context,
    pub endpoint: EndpointId,
    pub driver: DriverId,
    pub slot: Slot,
    pub config: &'a PortConfig,
    pub timing: Timing,
}

impl PortContext<'_> {
    pub fn family(&self) -> Family {
        self.config.family()
    }

    pub fn rules(&self) -> &'static dyn Rules {
        self.family().rules()
    }

    /// Has the port advanced once more at this moment.
    pub fn advance_again(&mut self) {
        self.cx.timers.wake(Part::Port(self.driver));
    }

    /// The endpoints that lead to the station of `request`. There is none if it stays on this port.
    pub fn routes_of(&self, request: &Request) -> Vec<EndpointId> {
        let (Context { now, routes, .. }, bus) = (&*self.cx, self.config.bus);
        routes.pairs.choose(*now, routes.find(*now, self.endpoint, bus, Destination::of(request.to)), bus, request)
    }

    pub fn is_routed(&self, request: &Request) -> bool {
        !self.routes_of(request).is_empty()
    }

    /// Whether `read_only` stops a request that was heard here.
    pub fn is_forbidden(&self, request: &Request) -> bool {
        self.config.access == Access::ReadOnly && !request.is_harmless()
    }

    /// A master on this port's line has addressed the station of `request`.
    pub fn note_asked(&mut self, request: &Request) {
        if let Some(address) = request.to.station() {
            self.cx.routes.note_asked(self.cx.now, self.config.bus, address);
        }
    }

    /// The device at `address` has spoken from `endpoint`.
    pub fn learn_route(&mut self, address: Option<Address>, endpoint: EndpointId) {
        if let Some(address) = address {
            self.cx.routes.learn(self.config.bus, address, endpoint);
        }
    }

    /// Sends to a client or a device on the port's network.
    pub fn send_to(&mut self, to: SocketAddr, bytes: Vec<u8>) {
        let output = if self.config.has_connections() { Output::Stream } else { Output::Datagram };
        self.cx.outputs.push_back(output(self.driver, to, bytes));
    }

    /// The system is to end the TCP connection with `to` if what is sent on it is not delivered in time.
    pub fn deliver_within(&mut self, to: SocketAddr, limit: Duration) {
        self.cx.outputs.push_back(Output::DeliverWithin(self.driver, to, limit));
    }

    pub fn connect(&mut self, to: SocketAddr) {
        self.cx.outputs.push_back(Output::Connect(self.driver, to));
    }

    pub fn hang_up(&mut self, on: SocketAddr) {
        self.cx.outputs.push_back(Output::HangUp(self.driver, on));
    }
}
