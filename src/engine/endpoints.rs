//! All the endpoints of a node, and how a config makes and replaces them.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use super::cache::Cache;
use super::call::{EndpointId, Observation};
use super::context::Context;
use super::converter::{self, Converter};
use super::endpoint::Endpoint;
use super::interface::DriverId;
use super::lanes::Slot;
use super::net::Net;
use super::operator::Operator;
use super::port::Port;
use super::resent_writes::ResentWrites;
use super::spool::endpoint::Spool;
use super::timers::Part;
use crate::config::Config;
use crate::wire::NodeId;

pub struct Endpoints {
    /// In the config's order.
    pub ports: Vec<Port>,
    pub converters: Vec<Converter>,
    /// By the driver of each SLAVE+ port.
    pub spools: BTreeMap<DriverId, Spool>,
    /// The peers, with the links that lead to them.
    pub net: Net,
    pub cache: Cache,
    pub operator: Operator,
    resent_writes: ResentWrites,
    /// Until when a device may still answer a port that a reload has retired.
    pub owed_until: Option<Instant>,
    last_driver: DriverId,
}

impl Endpoints {
    pub fn new(now: Instant, node: NodeId) -> Self {
        Self {
            ports: Vec::new(),
            converters: Vec::new(),
            spools: BTreeMap::new(),
            net: Net::new(node),
            cache: Cache::default(),
            operator: Operator::default(),
            resent_writes: ResentWrites::new(now),
            owed_until: None,
            last_driver: DriverId(0),
        }
    }

    /// `None` if there is no such endpoint any more.
    pub fn with(&mut self, id: EndpointId, act: impl FnOnce(&mut dyn Endpoint)) -> Option<()> {
        match id {
            EndpointId::Port(driver) => match self.port(driver) {
                Some(port) => act(port),
                None => act(self.converters.iter_mut().find(|converter| converter.driver() == driver)?),
            },
            EndpointId::Spool(driver) => act(self.spools.get_mut(&driver)?),
            EndpointId::Peer(peer) => act(&mut self.net.endpoint(peer)?),
            EndpointId::Cache => act(&mut self.cache),
            EndpointId::ResentWrites => act(&mut self.resent_writes),
            EndpointId::Operator => act(&mut self.operator),
        }
        Some(())
    }

    pub fn tell(&mut self, cx: &mut Context, observation: &Observation) {
        let ports = self.ports.iter_mut().map(|port| port as &mut dyn Endpoint);
        let spools = self.spools.values_mut().map(|spool| spool as &mut dyn Endpoint);
        let converters = self.converters.iter_mut().map(|converter| converter as &mut dyn Endpoint);
        for endpoint in ports.chain(spools).chain(converters).chain([
            &mut self.cache as &mut dyn Endpoint,
            &mut self.operator,
            &mut self.resent_writes,
        ]) {
            endpoint.observe(cx, observation);
        }
        // A write to a PCD can undo a Modbus master's write to its unit, so the ports also see it as a Modbus write.
        if let Observation::Asked(call, legs) = *observation {
            let buses = self.ports.iter().map(|port| port.config().bus);
            let mut writes = converter::as_writes_to_remote_units(cx, call, legs, buses);
            writes.extend(self.converters.iter().filter_map(|converter| converter.as_write_to_unit(call)));
            for write in &writes {
                self.ports.iter_mut().for_each(|port| port.observe(cx, &Observation::Asked(write, legs)));
            }
        }
    }

    pub fn port(&mut self, driver: DriverId) -> Option<&mut Port> {
        self.ports.iter_mut().find(|port| port.driver() == driver)
    }

    /// Has `part` do what is due. A part that has left the config does nothing.
    pub fn advance(&mut self, cx: &mut Context, part: Part) {
        match part {
            Part::Port(driver) => {
                if let Some(port) = self.port(driver) {
                    port.advance(cx);
                }
            }
            Part::Spool(driver) => {
                if let Some(spool) = self.spools.get_mut(&driver) {
                    spool.advance(cx);
                }
            }
            Part::Peer(id) => self.net.advance_peer(cx, id),
            Part::Link(driver) => self.net.advance_link(cx, driver),
            Part::Subscription(driver, peer) => self.cache.centre.advance(cx, (driver, peer), self.net.reach(cx, peer)),
            Part::Watch(peer, lane) => self.cache.site.advance(cx, peer, lane, self.net.reach(cx, peer)),
        }
    }

    /// Returns the endpoints that are gone.
    pub fn reconfigure(&mut self, cx: &mut Context, config: &Config) -> Vec<EndpointId> {
        cx.routes.pairs.reconfigure(config);
        let mut gone_ports = self.reconfigure_ports(cx, config);
        let gone_peers = self.net.reconfigure(cx, config, || self.last_driver.advance());
        gone_ports.extend(self.reconfigure_converters(cx, config));
        let behind_converters = self.converters.iter().flat_map(|converter| converter.cached_ports.values());
        self.cache.reconfigure(cx, self.ports.iter().map(Port::setup).chain(behind_converters), &gone_peers);
        cx.routes.clear();
        self.ports.iter().for_each(|port| cx.routes.add_port(port.driver(), port.config()));
        for converter in &self.converters {
            let cached = converter.cached_ports.values().map(|setup| setup.driver);
            cx.routes.add_converter(converter.driver(), converter.config(), cached);
        }
        config.peers.iter().for_each(|peer| cx.routes.add_peer(peer));
        let of_ports = gone_ports.into_iter().flat_map(|port| [EndpointId::Port(port), EndpointId::Spool(port)]);
        of_ports.chain(gone_peers.into_iter().map(EndpointId::Peer)).collect()
    }

    /// Returns the converters that are gone. Any change makes a new one, since a unit may then mean other values.
    fn reconfigure_converters(&mut self, cx: &mut Context, config: &Config) -> Vec<DriverId> {
        let mut old = mem::take(&mut self.converters);
        for config in &config.converters {
            let kept = old.iter().position(|converter| converter.config() == config).map(|at| old.swap_remove(at));
            self.converters.push(kept.unwrap_or_else(|| Converter::new(self.last_driver.advance(), config)));
        }
        for converter in &old {
            self.cache.site.revoke(cx, converter.config().bus);
            cx.tell(Observation::Renumbered(converter.config().bus));
            cx.tell(Observation::WritesWaiting(converter.driver(), Vec::new()));
        }
        converter::follow_cached_ports(&mut self.converters, &self.ports, || self.last_driver.advance());
        old.iter().map(Converter::driver).collect()
    }

    /// Returns the ports that are gone.
    fn reconfigure_ports(&mut self, cx: &mut Context, config: &Config) -> Vec<DriverId> {
        let is_kept = |port: &Port| config.ports.iter().any(|new| port.can_become(new));
        let (mut kept, mut gone): (Vec<_>, Vec<_>) = mem::take(&mut self.ports).into_iter().partition(is_kept);
        for port in &mut gone {
            let bus = port.config().bus;
            let converted = self.converters.iter().map(Converter::config).filter(|converter| converter.to_bus == bus);
            converted.map(|converter| converter.bus).chain([bus]).for_each(|bus| self.cache.site.revoke(cx, bus));
            port.retire(cx);
            self.owed_until = self.owed_until.max(port.owed_until());
            if let Some(spool) = self.spools.remove(&port.driver()) {
                spool.retire(cx);
            }
        }
        let taken: Vec<_> = kept.iter().map(|port| port.setup().slot).collect();
        let mut slots = Slot::all().filter(|slot| !taken.contains(slot));
        for config in &config.ports {
            let port = match kept.iter().position(|port| port.can_become(config)) {
                Some(at) => kept.swap_remove(at).reconfigured(cx, config),
                None => {
                    let mut port = Port::new(cx, self.last_driver.advance(), slots.next().unwrap_or_default(), config);
                    if let Some(old) = gone.iter_mut().find(|old| port.succeeds(old)) {
                        port.succeed(cx, old);
                    }
                    // Whatever its name and path, it may have the line of a port that was retired, now or a reload ago.
                    if let Some(until) = self.owed_until {
                        port.hold_requests(until);
                    }
                    port
                }
            };
            if config.has_spool() {
                let setup = port.setup();
                self.spools.entry(port.driver()).or_insert_with(|| Spool::new(setup)).reconfigure(cx, setup);
            }
            cx.timers.wake(Part::Port(port.driver()));
            self.ports.push(port);
        }
        gone.iter().map(Port::driver).collect()
    }
}
