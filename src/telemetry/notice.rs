//! What the drivers and the config's keeper tell telemetry. The engine's news comes as events instead.

use std::time::Duration;

use super::faults::FaultStatus;
use crate::config::{Host, Loss, Name, Origin};

/// A change outside the engine. The event loop passes on each one once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Working(Part),
    Failing(Part, String),
    Remedied(Part, Remedy),
    /// The spool of this port had this many damaged records, which were skipped.
    SpoolDamaged(Name, usize),
    Reloaded,
    ReloadRefused(String),
    Config(ConfigNotice),
    /// The faults that earlier runs have saved.
    Recalled(Vec<FaultStatus>),
}

/// What a driver has done to keep its serial port working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Remedy {
    #[strum(to_string = "another program changed the device's settings, and they are put back. Is a getty on it?")]
    SettingsRestored,
    #[strum(to_string = "nothing has been heard for `reopen_after`, so the device is reopened")]
    Reopened,
}

/// Something outside the process that a node depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Port(Name),
    Link(Name),
    Spool(Name),
    LookUp(Host),
}

/// News of the config file, or of a config that a peer has pushed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ConfigNotice {
    InForce(Origin),
    /// The file has changed, so that a reload would change what the node does.
    Edited,
    /// The file has changed, and has this error.
    Spoiled(String),
    NotEdited,
    OnTrial {
        from: Name,
        within: Duration,
    },
    Confirmed,
    Undone(String),
    /// What the last load has found to be gone of a pushed config.
    Lost(Option<Loss>),
    /// Why nothing can be stored in `state_dir`. This is repeated.
    StateDir(Option<String>),
    /// The nodes that do not have what a standby needs of them, or that still admit an old box.
    OutOfStep(Option<String>),
}
