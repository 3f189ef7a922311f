//! The node's end of the control socket.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Uid, geteuid};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::task::JoinSet;
use tokio::time;

use super::message::{NodeReply, Request, line};
use super::socket::{SOCKET, connect_to_file, may_use_spare, spare_address, with_address};
use crate::config::Name;
use crate::engine::net::management::interface::ManagementRequest;
use crate::io::fleet::Reservation;
use crate::io::keeper::Keeper;
use crate::io::management::Update;
use crate::io::task::blocking;
use crate::io::{Handle, state_dir};
use crate::telemetry::OrderedWrite;
use crate::telemetry::monitor::{Narrator, Observation};
use crate::text::printable;

pub(super) const MAX_CLIENTS: usize = 64;
/// A request has at most this many bytes, which is several times the longest order.
pub(super) const MAX_REQUEST: u64 = 8192;
/// The longest config that can be pushed fits this, also as JSON.
const MAX_CONFIRMED: u64 = 8 << 20;
/// How long a client may take to send its request, and to take the answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// A management request waits no longer than this for a peer that is down.
const LONGEST_WAIT: Duration = Duration::from_secs(2 * 3600);
/// A borrowed port is taken back after this long, so that a client that hangs cannot keep a bus down.
const LONGEST_LOAN: Duration = Duration::from_secs(3600);
/// How soon a socket that is missing is made again.
const RETRY: Duration = Duration::from_secs(3);
const USER_AND_GROUP: u32 = 0o660;

/// Serves until the future is dropped. A socket that cannot be made is logged once and retried.
pub async fn serve(state_dir: PathBuf, node: Handle) {
    serve_with(state_dir, node, None).await;
}

/// As [`serve`]. With a `keeper`, the node also reloads its config and says which one runs.
pub async fn serve_with(state_dir: PathBuf, node: Handle, keeper: Option<Keeper>) {
    tokio::join!(serve_in_folder(&state_dir, &node, keeper.as_ref()), serve_spare(&state_dir, &node, keeper.as_ref()));
}

async fn serve_in_folder(state_dir: &Path, node: &Handle, keeper: Option<&Keeper>) {
    let mut clients = JoinSet::new();
    let mut complaint = None;
    loop {
        match Listener::bind(state_dir) {
            Ok(listener) => {
                complaint = None;
                while state_dir::leads_to(&listener.path, &listener.file) {
                    if let Ok(Some(stream)) = time::timeout(RETRY, accept(&listener.socket)).await {
                        admit(stream, node, keeper, &mut clients).await;
                    }
                }
            }
            Err(error) => {
                if complaint.replace(error.kind()) != Some(error.kind()) {
                    let dir = printable(&state_dir.to_string_lossy());
                    tracing::warn!("no control socket in {dir}, so `farbus status` may need sudo, or fail: {error}");
                }
                time::sleep(RETRY).await;
            }
        }
    }
}

async fn serve_spare(state_dir: &Path, node: &Handle, keeper: Option<&Keeper>) {
    let bind = || {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&spare_address(state_dir)?)?;
        listen(socket)
    };
    let listener = loop {
        match bind() {
            Ok(listener) => break listener,
            Err(_) => time::sleep(RETRY).await,
        }
    };
    let mut clients = JoinSet::new();
    let is_allowed = |stream: &UnixStream| {
        stream.peer_cred().is_ok_and(|client| may_use_spare(Uid::from_raw(client.uid()), geteuid()))
    };
    loop {
        if let Some(stream) = accept(&listener).await.filter(is_allowed) {
            admit(stream, node, keeper, &mut clients).await;
        }
    }
}

fn listen(socket: Socket) -> io::Result<UnixListener> {
    socket.listen(MAX_CLIENTS as i32)?;
    socket.set_nonblocking(true)?;
    UnixListener::from_std(socket.into())
}

async fn accept(listener: &UnixListener) -> Option<UnixStream> {
    let accepted = listener.accept().await;
    if accepted.is_err() {
        // The process is most likely out of descriptors, so trying again at once would spin.
        time::sleep(RETRY).await;
    }
    accepted.ok().map(|(stream, _)| stream)
}

async fn admit(mut stream: UnixStream, node: &Handle, keeper: Option<&Keeper>, clients: &mut JoinSet<io::Result<()>>) {
    while clients.try_join_next().is_some() {}
    if clients.len() < MAX_CLIENTS {
        clients.spawn(attend(stream, node.clone(), keeper.cloned()));
    } else {
        // A new socket has room for one line, so this does not wait.
        let _ = send(&mut stream, &NodeReply::Busy).await;
    }
}

struct Listener {
    socket: UnixListener,
    path: PathBuf,
    file: Metadata,
}

impl Listener {
    fn bind(state_dir: &Path) -> io::Result<Self> {
        state_dir::create(state_dir)?;
        let path = state_dir.join(SOCKET);
        match connect_to_file(state_dir).map_err(|error| error.kind()) {
            Ok(_) | Err(io::ErrorKind::WouldBlock) => {
                return Err(io::Error::other("another node uses this `state_dir`; give each node its own"));
            }
            // Nobody listens, so the socket was left behind by a node that was killed.
            Err(io::ErrorKind::ConnectionRefused) => fs::remove_file(&path)?,
            Err(_) => {}
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        with_address(state_dir, |address| socket.bind(address))?;
        // Nobody can connect before `listen`, so the mode that the umask gave opens no window.
        fs::set_permissions(&path, Permissions::from_mode(USER_AND_GROUP))?;
        Ok(Self { socket: listen(socket)?, file: fs::metadata(&path)?, path })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if state_dir::leads_to(&self.path, &self.file) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

async fn attend(mut stream: UnixStream, node: Handle, keeper: Option<Keeper>) -> io::Result<()> {
    send(&mut stream, &NodeReply::Ready).await?;
    let mut request = Vec::new();
    let mut reader = BufReader::new(&mut stream);
    time::timeout(PATIENCE, (&mut reader).take(MAX_REQUEST).read_until(b'\n', &mut request)).await??;
    let answer = match serde_json::from_slice(&request) {
        Ok(Request::Running) => match keeper {
            Some(keeper) => NodeReply::Running(keeper.running().await.map_err(io::Error::other)?),
            None => NodeReply::NotUnderstood,
        },
        Ok(Request::Reload) => match keeper {
            Some(keeper) => NodeReply::Reloaded(keeper.reload().await.map_err(io::Error::other)?),
            None => NodeReply::NotUnderstood,
        },
        Ok(Request::Manage { peer, length, patience }) => {
            let mut bytes = vec![0; length.into()];
            time::timeout(PATIENCE, reader.read_exact(&mut bytes)).await??;
            return manage(stream, node, peer, ManagementRequest { bytes, patience: patience.min(LONGEST_WAIT) }).await;
        }
        Ok(Request::Status) => NodeReply::Status(Box::new(node.status().await.map_err(io::Error::other)?)),
        Ok(Request::Unsaved(topic)) => NodeReply::Unsaved(topic.backlog().borrow().unsaved().0),
        // A command that has ended takes its order with it.
        Ok(Request::Order(order)) => {
            let write = OrderedWrite::of(&order, || user_of(reader.get_ref()));
            let verdict = tokio::select! {
                biased;
                _hung_up = reader.read_u8() => return Ok(()),
                verdict = node.order(order) => verdict.map_err(io::Error::other)?,
            };
            if let Some(write) = write {
                write.end(&verdict);
            }
            NodeReply::Verdict(verdict)
        }
        Ok(Request::InvalidReplies(bus, within)) => {
            NodeReply::InvalidReplies(node.invalid_replies(bus, within).await.map_err(io::Error::other)?)
        }
        Ok(Request::Borrow(port)) => return lend(stream, node, port).await,
        Ok(Request::Reserve(peer)) => match keeper.map(|keeper| keeper.fleet().reserve(peer)) {
            Some(Some(reservation)) => return hold(stream, reservation).await,
            Some(None) => NodeReply::NotLent,
            None => NodeReply::NotUnderstood,
        },
        Ok(Request::Admitters) => match keeper {
            Some(keeper) => keeper.fleet().admitters().await.map_or(NodeReply::NotUnderstood, NodeReply::Admitters),
            None => NodeReply::NotUnderstood,
        },
        Ok(Request::Watch) => return narrate(stream, node).await,
        Err(_) => NodeReply::NotUnderstood,
    };
    // The list of a full spool takes long enough to encode that it would hold up the bus on this thread.
    let line = blocking(move || line(&answer)).await?;
    time::timeout(PATIENCE, stream.write_all(&line)).await?
}

fn user_of(client: &UnixStream) -> String {
    client.peer_cred().map_or("an unknown user".into(), |client| format!("user {}", client.uid()))
}

async fn manage(mut stream: UnixStream, node: Handle, peer: Name, request: ManagementRequest) -> io::Result<()> {
    let mut updates = node.manage(peer, request).await.map_err(io::Error::other)?;
    loop {
        let update = updates.borrow_and_update().clone();
        let is_last = matches!(update, Update::Finished(_));
        send(&mut stream, &NodeReply::Managing(update)).await?;
        if is_last {
            return Ok(());
        }
        tokio::select! {
            changed = updates.changed() => changed.map_err(io::Error::other)?,
            _hung_up = stream.read_u8() => return Ok(()),
        }
    }
}

async fn lend(mut stream: UnixStream, node: Handle, port: Name) -> io::Result<()> {
    let Some(mut loan) = node.lend(port.clone()).await.map_err(io::Error::other)? else {
        return send(&mut stream, &NodeReply::NotLent).await;
    };
    (&mut loan.closing).await?;
    tracing::info!("port {port}: lent to a command of {}, whose frames are not logged", user_of(&stream));
    send(&mut stream, &NodeReply::Lent).await?;
    let _hung_up = time::timeout(LONGEST_LOAN, stream.read_u8()).await;
    Ok(())
}

async fn hold(mut stream: UnixStream, reservation: Reservation) -> io::Result<()> {
    send(&mut stream, &NodeReply::Lent).await?;
    let (mut reader, mut confirmed) = (BufReader::new(&mut stream).take(MAX_CONFIRMED), Vec::new());
    time::timeout(LONGEST_LOAN, reader.read_until(b'\n', &mut confirmed)).await??;
    reservation.note_confirmed(serde_json::from_slice(&confirmed)?).await;
    Ok(())
}

/// Sends a monitor its lines. While a slow client holds up this task, the events that it misses are only counted.
async fn narrate(mut stream: UnixStream, node: Handle) -> io::Result<()> {
    let mut sightings = node.watch();
    let mut narrator = Narrator::default();
    send(&mut stream, &NodeReply::Watching).await?;
    loop {
        let observation = tokio::select! {
            sighting = sightings.recv() => match sighting {
                Ok(sighting) => narrator.describe(sighting.0, &sighting.1).map(Observation::Line),
                Err(RecvError::Lagged(count)) => {
                    narrator = Narrator::default();
                    Some(Observation::Missed(count))
                }
                Err(RecvError::Closed) => return Ok(()),
            },
            _hung_up = stream.read_u8() => return Ok(()),
        };
        if let Some(observation) = observation {
            send(&mut stream, &NodeReply::Observed(observation)).await?;
        }
    }
}

async fn send(stream: &mut UnixStream, answer: &NodeReply) -> io::Result<()> {
    stream.write_all(&line(answer)?).await
}
