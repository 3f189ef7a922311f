//! The cache for a master whose converter is on its own node.
//!
//! Only telegrams then cross the link, so the site must watch those. To the cache, the master's port is therefore
//! a second port as well, on the PCDs' bus, and that one is the origin of the telegrams.

use std::time::Duration;

use super::Converter;
use crate::config::{ConverterConfig, PortConfig};
use crate::engine::interface::DriverId;
use crate::engine::lanes::Slot;
use crate::engine::port::Port;
use crate::engine::port::context::PortSetup;
use crate::wire::modbus::MAX_MESSAGE;

/// Gives each converter a second port for each port with `cache` on its bus. A second port that it had already keeps
/// its id, and so its cached values.
pub fn follow_cached_ports(converters: &mut [Converter], ports: &[Port], mut new_driver: impl FnMut() -> DriverId) {
    for Converter { config, cached_ports, .. } in converters.iter_mut() {
        let is_cached = |driver| ports.iter().any(|port| port.driver() == driver && config.is_cached_by(port.config()));
        cached_ports.retain(|driver, _| is_cached(*driver));
    }
    let taken: Vec<_> = converters.iter().flat_map(|it| it.cached_ports.values()).map(|setup| setup.slot).collect();
    let mut slots = Slot::spare().filter(|slot| !taken.contains(slot));
    for Converter { config: converter, cached_ports, .. } in converters {
        for port in ports.iter().filter(|port| converter.is_cached_by(port.config())) {
            let known = cached_ports.get(&port.driver()).map(|setup| (setup.driver, setup.slot));
            if let Some((driver, slot)) = known.or_else(|| Some((new_driver(), slots.next()?))) {
                cached_ports
                    .insert(port.driver(), PortSetup { driver, slot, config: behind(converter, port.config()) });
            }
        }
    }
}

/// `port` as if its masters made the telegrams themselves.
fn behind(converter: &ConverterConfig, port: &PortConfig) -> PortConfig {
    // The cache allows for the time that one telegram's values take on the line. A Modbus reply may hold those of
    // several telegrams, so the time of the longest reply is taken off the age.
    let longest_reply = (port.line().zip(port.format()))
        .map_or(Duration::ZERO, |(line, format)| line.line_time(MAX_MESSAGE * format.characters_per_byte()));
    let mut cache = port.cache.as_ref().map(|cache| cache.behind(converter));
    if let Some(cache) = &mut cache {
        cache.age = cache.age.saturating_sub(longest_reply);
    }
    PortConfig { bus: converter.to_bus, cache, ..port.clone() }
}
