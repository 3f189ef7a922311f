//! Which config is in force, and whether the last reload succeeded.

use serde::{Deserialize, Serialize};

use crate::config::Origin;
use crate::telemetry::notice::{ConfigNotice, Notice};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigStatus {
    pub origin: Origin,
    pub last_reload_successful: bool,
}

impl Default for ConfigStatus {
    fn default() -> Self {
        Self { origin: Origin::File, last_reload_successful: true }
    }
}

impl ConfigStatus {
    pub(super) fn follow(&mut self, notice: &Notice) {
        match notice {
            Notice::Reloaded | Notice::Config(ConfigNotice::Confirmed) => self.last_reload_successful = true,
            Notice::ReloadRefused(_) => self.last_reload_successful = false,
            Notice::Config(ConfigNotice::InForce(origin)) => self.origin = *origin,
            Notice::Config(ConfigNotice::OnTrial { .. }) => self.origin = Origin::OnTrial,
            _ => {}
        }
    }
}
