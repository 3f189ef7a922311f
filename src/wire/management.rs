//! What a manager asks of a node, and what it is told.
//!
//! A command runs at the node and its text comes back, so the two may be of different releases.

use std::fmt;

use blake2::{Blake2s256, Digest};
use serde::{Deserialize, Serialize};

use super::codec::{Decode, Encode};
use super::invitation::Secret;
use super::{NodeId, compressed};

/// Tells one text of a config from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, Serialize, Deserialize)]
pub struct ConfigDigest(#[serde(with = "hex")] [u8; 8]);

impl ConfigDigest {
    pub fn of(text: &str) -> Self {
        let hash = Blake2s256::digest(text);
        Self(std::array::from_fn(|index| hash[index]))
    }
}

impl fmt::Display for ConfigDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A command that runs at the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct JobId(pub u32);

/// Drawn by the manager for each push.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PushId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// `farbus` with these arguments. The response is its first output.
    Run(JobId, Vec<String>),
    /// Its next output.
    More(JobId),
    Stop(JobId),
    Push {
        id: PushId,
        text: String,
        seconds: u32,
    },
    Confirm(PushId),
    /// Asks for the config that the node keeps, which is not one that is on trial. Release 0.2 refuses this.
    Config,
    /// A primary gives its standby the keys for these sites, before it pushes the config that names them.
    Keys(Vec<(NodeId, Secret)>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Output(Output),
    OnTrial {
        warnings: Vec<String>,
    },
    /// The push cannot be confirmed yet, for this reason.
    Unproven(String),
    /// The push is neither on trial nor in force.
    Undone,
    Done,
    Refused(String),
    Config(String),
    /// The node keeps this config, its file, only because it cannot use the one that was pushed.
    Fallback(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Output {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub stdout: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub stderr: String,
    /// What its progress bar shows, if that has changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    /// With the last of the output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit: Option<u8>,
}

impl Request {
    pub fn emit(&self) -> Vec<u8> {
        compressed::emit(self)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        compressed::parse(bytes)
    }
}

impl Response {
    pub fn emit(&self) -> Vec<u8> {
        compressed::emit(self)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        compressed::parse(bytes)
    }
}
