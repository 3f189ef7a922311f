//! Which nodes are the two centres of a pair.

use farbus::config::Config;
use foldhash::HashMap;

#[derive(Default)]
pub struct Pairs(HashMap<u16, u16>);

impl Pairs {
    pub fn configure(&mut self, node: u16, config: &Config) {
        match config.role.partner() {
            Some(partner) => self.0.insert(node, partner.0),
            None => self.0.remove(&node),
        };
    }

    pub fn partner(&self, node: u16) -> Option<u16> {
        self.0.get(&node).copied()
    }

    pub fn are_partners(&self, one: u16, other: u16) -> bool {
        self.partner(one) == Some(other)
    }
}
