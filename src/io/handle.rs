//! How the rest of the process talks to a running event loop.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::{broadcast, mpsc, oneshot};

use crate::config::Config;
use crate::engine::{Event, Order, Verdict};
use crate::telemetry::Status;

/// An event, and when it happened.
pub type Sighting = Arc<(SystemTime, Event)>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;

pub(super) enum Call {
    Metrics(oneshot::Sender<String>),
    Status(oneshot::Sender<Status>),
    Order(Order, oneshot::Sender<Verdict>),
    Reload(Result<Box<Config>, String>, oneshot::Sender<Result<(), String>>),
    Pulse(oneshot::Sender<()>),
    Stop,
}

#[derive(Clone)]
pub struct Handle {
    pub(super) calls: mpsc::Sender<Call>,
    pub(super) sightings: broadcast::Sender<Sighting>,
}

impl Handle {
    pub async fn metrics(&self) -> Result<String, Stopped> {
        self.call(Call::Metrics).await
    }

    pub async fn status(&self) -> Result<Status, Stopped> {
        self.call(Call::Status).await
    }

    pub async fn order(&self, order: Order) -> Result<Verdict, Stopped> {
        self.call(|answer| Call::Order(order, answer)).await
    }

    /// Returns once the loop has taken a turn.
    pub async fn pulse(&self) -> Result<(), Stopped> {
        self.call(Call::Pulse).await
    }

    /// Applies a new config, or logs and returns why the old one stays.
    pub async fn reload(&self, config: Result<Config, String>) -> Result<Result<(), String>, Stopped> {
        self.call(|done| Call::Reload(config.map(Box::new), done)).await
    }

    /// Every event from now on. A receiver that lags misses some, and holds up nothing.
    pub fn watch(&self) -> broadcast::Receiver<Sighting> {
        self.sightings.subscribe()
    }

    /// Says goodbye to the peers, and returns once the devices are closed.
    pub async fn stop(&self) {
        if self.calls.send(Call::Stop).await.is_ok() {
            self.calls.closed().await;
        }
    }

    async fn call<T>(&self, call: impl FnOnce(oneshot::Sender<T>) -> Call) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.calls.send(call(answer)).await.map_err(|_| Stopped)?;
        answered.await.map_err(|_| Stopped)
    }
}
