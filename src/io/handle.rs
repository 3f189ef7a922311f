//! How the rest of the process talks to a running event loop.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::{Mutex, broadcast, mpsc, oneshot, watch};

use super::driver::Loan;
use super::exchanges::{Asked, Update};
use super::fleet::Fleet;
use crate::config::{Config, Name};
use crate::engine::event::Event;
use crate::engine::interface::{Order, Verdict};
use crate::engine::net::management::interface::{ManagementRequest, Received};
use crate::telemetry::status::FaultStatus;
use crate::telemetry::{NotReady, Notice, Reading, Status};
use crate::wire::management::ConfigDigest;
use crate::wire::{Address, BusId};

/// An event, and when it happened.
pub type Sighting = Arc<(SystemTime, Event)>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;

/// Whether a new config is refused if a link that it changes cannot be opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkCheck {
    Try,
    Skip,
}

/// What the rest of the process wants of the event loop.
pub(super) enum LoopRequest {
    Page(PageRequest),
    Faults(oneshot::Sender<Vec<FaultStatus>>),
    InvalidReplies(BusId, Duration, oneshot::Sender<BTreeMap<Address, String>>),
    Order(Order, oneshot::Sender<Verdict>),
    Reconfigure(Box<Config>, LinkCheck, oneshot::Sender<Result<(), String>>),
    Notice(Notice),
    Lend(Name, oneshot::Sender<Option<Loan>>),
    Manage(Name, ManagementRequest, oneshot::Sender<watch::Receiver<Update>>),
    AttendToManagers(oneshot::Sender<mpsc::Receiver<Asked>>),
    Respond(Received, Vec<u8>),
    Announce(ConfigDigest),
    ReportPeers(Fleet),
    Pulse(oneshot::Sender<()>),
    Stop,
}

#[derive(Clone)]
pub struct Handle {
    pub(super) requests: mpsc::Sender<LoopRequest>,
    pub(super) sightings: broadcast::Sender<Sighting>,
    /// Pages are made one at a time, however many are asked for.
    pub(super) page_turn: Arc<Mutex<()>>,
}

pub(super) enum PageRequest {
    Metrics(oneshot::Sender<String>),
    Status(oneshot::Sender<Status>),
    Readiness(oneshot::Sender<Result<(), NotReady>>),
}

impl PageRequest {
    /// Nothing is made for a caller that has gone away.
    pub fn render(self, reading: &Reading) {
        match self {
            Self::Metrics(caller) if !caller.is_closed() => drop(caller.send(reading.metrics())),
            Self::Status(caller) if !caller.is_closed() => drop(caller.send(reading.status())),
            Self::Readiness(caller) => drop(caller.send(reading.readiness())),
            Self::Metrics(_) | Self::Status(_) => {}
        }
    }
}

impl Handle {
    pub async fn metrics(&self) -> Result<String, Stopped> {
        let _turn = self.page_turn.lock().await;
        self.ask(|caller| LoopRequest::Page(PageRequest::Metrics(caller))).await
    }

    pub async fn status(&self) -> Result<Status, Stopped> {
        let _turn = self.page_turn.lock().await;
        self.ask(|caller| LoopRequest::Page(PageRequest::Status(caller))).await
    }

    pub(super) async fn faults(&self) -> Result<Vec<FaultStatus>, Stopped> {
        self.ask(LoopRequest::Faults).await
    }

    /// What the stations on `bus` have given in place of replies `within` this time, in words.
    pub(crate) async fn invalid_replies(
        &self,
        bus: BusId,
        within: Duration,
    ) -> Result<BTreeMap<Address, String>, Stopped> {
        self.ask(|caller| LoopRequest::InvalidReplies(bus, within, caller)).await
    }

    /// This does not wait for the other pages, since a late answer counts as "not ready".
    pub(super) async fn readiness(&self) -> Result<Result<(), NotReady>, Stopped> {
        self.ask(|caller| LoopRequest::Page(PageRequest::Readiness(caller))).await
    }

    /// Dropping the future withdraws the order.
    pub async fn order(&self, order: Order) -> Result<Verdict, Stopped> {
        self.ask(|answer| LoopRequest::Order(order, answer)).await
    }

    /// Returns once the loop has taken a turn.
    pub async fn pulse(&self) -> Result<(), Stopped> {
        self.ask(LoopRequest::Pulse).await
    }

    /// Applies a new config, or logs and returns why the old one stays.
    pub async fn reload(&self, config: Result<Config, String>) -> Result<Result<(), String>, Stopped> {
        let result = match config {
            Ok(config) => self.reconfigure(config, LinkCheck::Try).await?,
            Err(why) => Err(why),
        };
        self.notify(result.clone().map_or_else(Notice::ReloadRefused, |()| Notice::Reloaded)).await?;
        Ok(result)
    }

    pub(super) async fn reconfigure(&self, config: Config, check: LinkCheck) -> Result<Result<(), String>, Stopped> {
        self.ask(|done| LoopRequest::Reconfigure(Box::new(config), check, done)).await
    }

    pub(super) async fn notify(&self, notice: Notice) -> Result<(), Stopped> {
        self.tell(LoopRequest::Notice(notice)).await
    }

    /// For a thread outside the runtime.
    pub(super) fn notify_blocking(&self, notice: Notice) -> Result<(), Stopped> {
        self.requests.blocking_send(LoopRequest::Notice(notice)).map_err(|_| Stopped)
    }

    pub(super) async fn tell(&self, request: LoopRequest) -> Result<(), Stopped> {
        self.requests.send(request).await.map_err(|_| Stopped)
    }

    pub(super) async fn lend(&self, port: Name) -> Result<Option<Loan>, Stopped> {
        self.ask(|loan| LoopRequest::Lend(port, loan)).await
    }

    /// Asks a peer that this node manages. Dropping the result withdraws the request.
    pub(super) async fn manage(
        &self,
        peer: Name,
        request: ManagementRequest,
    ) -> Result<watch::Receiver<Update>, Stopped> {
        self.ask(|updates| LoopRequest::Manage(peer, request, updates)).await
    }

    /// The requests of this node's managers, each of which wants [`Self::respond`].
    pub(super) async fn attend_to_managers(&self) -> Result<mpsc::Receiver<Asked>, Stopped> {
        self.ask(LoopRequest::AttendToManagers).await
    }

    pub(super) async fn respond(&self, received: Received, response: Vec<u8>) -> Result<(), Stopped> {
        self.tell(LoopRequest::Respond(received, response)).await
    }

    /// Every event from now on. A receiver that lags misses some, and holds up nothing.
    pub fn watch(&self) -> broadcast::Receiver<Sighting> {
        self.sightings.subscribe()
    }

    /// Says goodbye to the peers, and returns once the devices are closed.
    pub async fn stop(&self) {
        if self.requests.send(LoopRequest::Stop).await.is_ok() {
            self.requests.closed().await;
        }
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> LoopRequest) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.tell(request(answer)).await?;
        answered.await.map_err(|_| Stopped)
    }
}
