//! The end of the control socket that the other subcommands use. Every function here blocks.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::message::{NodeReply, Request, line};
use super::socket::connect;
use crate::config::Name;
use crate::engine::interface::{Order, Verdict};
use crate::engine::net::management::interface::{ManagementFailure, Progress};
use crate::io::fleet::Admitter;
use crate::io::keeper::Running;
use crate::io::management::Update;
use crate::telemetry::Status;
use crate::telemetry::logging::backlog::Topic;
use crate::telemetry::monitor::Observation;
use crate::wire::{Address, BusId};

/// How long to wait for what a node answers at once.
const PROMPTLY: Duration = Duration::from_secs(5);
const AFTER_A_RELOAD: Duration = Duration::from_secs(60);
/// How long to wait for an order's verdict. That comes within `suppress`, which is at most ten minutes.
const EVENTUALLY: Duration = Duration::from_secs(11 * 60);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "no node is running with the state_dir {}; start it (`systemctl start farbus` or `farbus run`), or name its config with --config",
        .0.display()
    )]
    NotRunning(PathBuf),
    #[error("permission denied for the control socket in {}; use sudo, or join the group that owns it (usually \"farbus\") and log in again", .0.display())]
    Forbidden(PathBuf),
    #[error("the node has too many clients; end a `farbus monitor`, or try again")]
    Busy,
    #[error("the node does not answer on its control socket; look at its log")]
    Silent,
    #[error("the node has stopped")]
    Stopped,
    #[error("the running node is another release of farbus; restart it")]
    OtherRelease,
    #[error("cannot use the control socket: {0}")]
    Socket(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Silent,
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Self::Stopped,
            _ => Self::Socket(error),
        }
    }
}

pub fn status(state_dir: &Path) -> Result<Status, Error> {
    match Connection::ask(state_dir, &Request::Status)?.answer(Some(PROMPTLY))? {
        NodeReply::Status(status) => Ok(*status),
        _ => Err(Error::OtherRelease),
    }
}

/// The lines of the log that the node has not saved yet.
pub(crate) fn unsaved_lines(state_dir: &Path, topic: Topic) -> Result<Vec<String>, Error> {
    match Connection::ask(state_dir, &Request::Unsaved(topic))?.answer(Some(PROMPTLY))? {
        NodeReply::Unsaved(lines) => Ok(lines),
        _ => Err(Error::OtherRelease),
    }
}

pub fn order(state_dir: &Path, order: Order) -> Result<Verdict, Error> {
    match Connection::ask(state_dir, &Request::Order(order))?.answer(Some(EVENTUALLY))? {
        NodeReply::Verdict(verdict) => Ok(verdict),
        _ => Err(Error::OtherRelease),
    }
}

/// What the stations on `bus` have given in place of replies `within` this time, in words.
pub(crate) fn invalid_replies(
    state_dir: &Path,
    bus: BusId,
    within: Duration,
) -> Result<BTreeMap<Address, String>, Error> {
    match Connection::ask(state_dir, &Request::InvalidReplies(bus, within))?.answer(Some(PROMPTLY))? {
        NodeReply::InvalidReplies(texts) => Ok(texts),
        _ => Err(Error::OtherRelease),
    }
}

pub fn running(state_dir: &Path) -> Result<Running, Error> {
    match Connection::ask(state_dir, &Request::Running)?.answer(Some(PROMPTLY))? {
        NodeReply::Running(running) => Ok(running),
        _ => Err(Error::OtherRelease),
    }
}

/// Returns the new config's warnings, or why the old one stays.
pub fn reload(state_dir: &Path) -> Result<Result<Vec<String>, String>, Error> {
    match Connection::ask(state_dir, &Request::Reload)?.answer(Some(AFTER_A_RELOAD))? {
        NodeReply::Reloaded(result) => Ok(result),
        _ => Err(Error::OtherRelease),
    }
}

/// Sends `request` to a peer that the node manages, and returns its response.
pub fn manage(
    state_dir: &Path,
    peer: Name,
    request: &[u8],
    patience: Duration,
    mut show: impl FnMut(Progress),
) -> Result<Result<Vec<u8>, ManagementFailure>, Error> {
    let Ok(length) = request.len().try_into() else { return Ok(Err(ManagementFailure::TooLarge)) };
    let mut connection = Connection::ask(state_dir, &Request::Manage { peer, length, patience })?;
    // A release that does not know the request hangs up, and its answer says so.
    let _ = connection.0.get_mut().write_all(request);
    loop {
        match connection.answer(None)? {
            NodeReply::Managing(Update::Begun) => {}
            NodeReply::Managing(Update::Progress(progress)) => show(progress),
            NodeReply::Managing(Update::Finished(result)) => return Ok(result),
            _ => return Err(Error::OtherRelease),
        }
    }
}

/// What the node has lent goes back to it when this is dropped.
pub struct Loan {
    connection: Connection,
}

impl Loan {
    /// Ends a reservation, once the node has a copy of the config that the peer has confirmed. If this fails, the node
    /// fetches that config itself.
    pub(crate) fn end_with(mut self, confirmed: &str) {
        if line(&confirmed).and_then(|line| self.connection.0.get_mut().write_all(&line)).is_ok() {
            let _hung_up = self.connection.answer(Some(PROMPTLY));
        }
    }
}

/// The nodes that may still let in a box that this node has removed or replaced.
pub(crate) fn admitters(state_dir: &Path) -> Result<Vec<Admitter>, Error> {
    match Connection::ask(state_dir, &Request::Admitters)?.answer(Some(AFTER_A_RELOAD))? {
        NodeReply::Admitters(admitters) => Ok(admitters),
        _ => Err(Error::OtherRelease),
    }
}

/// Has the node close the device of `port`. `None` if it has no such device to lend.
pub fn borrow(state_dir: &Path, port: Name) -> Result<Option<Loan>, Error> {
    loan(state_dir, &Request::Borrow(port))
}

/// Keeps other commands, and the node itself, from changing the config of `peer`. `None` if one is at it.
pub(crate) fn reserve(state_dir: &Path, peer: Name) -> Result<Option<Loan>, Error> {
    loan(state_dir, &Request::Reserve(peer))
}

fn loan(state_dir: &Path, request: &Request) -> Result<Option<Loan>, Error> {
    let mut connection = Connection::ask(state_dir, request)?;
    match connection.answer(Some(PROMPTLY))? {
        NodeReply::Lent => Ok(Some(Loan { connection })),
        NodeReply::NotLent => Ok(None),
        _ => Err(Error::OtherRelease),
    }
}

/// Subscribes to everything that the node sees from now on.
pub fn watch(state_dir: &Path) -> Result<Watch, Error> {
    let mut connection = Connection::ask(state_dir, &Request::Watch)?;
    match connection.answer(Some(PROMPTLY))? {
        NodeReply::Watching => Ok(Watch(connection)),
        _ => Err(Error::OtherRelease),
    }
}

pub struct Watch(Connection);

impl Watch {
    pub fn wait(&mut self) -> Result<Observation, Error> {
        match self.0.answer(None)? {
            NodeReply::Observed(observation) => Ok(observation),
            _ => Err(Error::OtherRelease),
        }
    }

    /// Returns a function with which another thread ends the watch. [`Self::wait`] then gives what has already
    /// arrived, and after that [`Error::Stopped`].
    pub fn ender(&self) -> Result<impl FnOnce() + Send + use<>, Error> {
        let stream = self.0.0.get_ref().try_clone()?;
        Ok(move || drop(stream.shutdown(Shutdown::Both)))
    }
}

struct Connection(BufReader<UnixStream>);

impl Connection {
    fn ask(state_dir: &Path, request: &Request) -> Result<Self, Error> {
        let socket = connect(state_dir).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NotRunning(state_dir.to_owned()),
            ErrorKind::PermissionDenied => Error::Forbidden(state_dir.to_owned()),
            _ => error.into(),
        })?;
        let mut connection = Self(BufReader::new(socket.into()));
        match connection.answer(Some(PROMPTLY))? {
            NodeReply::Ready => connection.0.get_mut().write_all(&line(request)?)?,
            NodeReply::Busy => return Err(Error::Busy),
            _ => return Err(Error::OtherRelease),
        }
        Ok(connection)
    }

    fn answer(&mut self, within: Option<Duration>) -> Result<NodeReply, Error> {
        self.0.get_ref().set_read_timeout(within)?;
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let whole = line.strip_suffix(b"\n").ok_or(Error::Stopped)?;
        serde_json::from_slice(whole).map_err(|_| Error::OtherRelease)
    }
}
