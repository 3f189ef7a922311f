//! The metrics listener, if the config has one.

use std::net::SocketAddr;

use tokio::task::JoinHandle;

use crate::io::{Handle, http};

pub struct Listener {
    address: Option<SocketAddr>,
    task: Option<JoinHandle<()>>,
}

impl Listener {
    pub fn start(address: Option<SocketAddr>, node: &Handle) -> Self {
        Self { address, task: address.map(|address| tokio::spawn(http::serve(address, node.clone()))) }
    }

    /// Moves the listener to `address`, if that has changed.
    pub async fn follow(&mut self, address: Option<SocketAddr>, node: &Handle) {
        if address == self.address {
            return;
        }
        if let Some(task) = self.task.take() {
            task.abort();
            let _ = task.await;
        }
        *self = Self::start(address, node);
    }
}
