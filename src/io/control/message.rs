//! What is said on the control socket.
//!
//! A connection carries lines of JSON: the node's [`NodeReply::Ready`], one [`Request`], and its answers.
//! Both ends are the same program, so the format is no public interface.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::engine::interface::{Order, Verdict};
use crate::io::fleet::Admitter;
use crate::io::keeper::Running;
use crate::io::management::Update;
use crate::telemetry::Status;
use crate::telemetry::logging::backlog::Topic;
use crate::telemetry::monitor::Observation;
use crate::wire::{Address, BusId};

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Asks for the lines of the log that are not on the disk yet.
    Unsaved(Topic),
    Order(Order),
    /// Asks what the stations on this bus have given in place of replies within this time.
    InvalidReplies(BusId, Duration),
    Watch,
    Running,
    Reload,
    /// Asks the node to close this port until the client hangs up.
    Borrow(Name),
    /// Asks that nothing else change this peer's config until the client hangs up. The client may send one more line,
    /// with the config that the peer has confirmed, and the node hangs up when it has a copy of that.
    Reserve(Name),
    Admitters,
    /// A management request for `peer`, whose `length` bytes follow the line.
    Manage {
        peer: Name,
        length: u16,
        patience: Duration,
    },
}

#[derive(Serialize, Deserialize)]
pub enum NodeReply {
    /// A client waits for this, so that a node that hangs cannot run its order hours later.
    Ready,
    Busy,
    NotUnderstood,
    Status(Box<Status>),
    Unsaved(Vec<String>),
    Verdict(Verdict),
    InvalidReplies(BTreeMap<Address, String>),
    Watching,
    Observed(Observation),
    Running(Running),
    Reloaded(Result<Vec<String>, String>),
    Managing(Update),
    Admitters(Vec<Admitter>),
    Lent,
    NotLent,
}

pub fn line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}
