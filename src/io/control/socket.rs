//! Where the control socket is, and how to connect to it.

use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use blake2::{Blake2s256, Digest};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Uid, geteuid};
use socket2::{Domain, SockAddr, Socket, Type};

pub const SOCKET: &str = "control.sock";

/// Runs `act` with the socket's address. An address holds about 100 bytes, so a longer path goes by
/// way of a descriptor of its folder.
pub fn with_address(state_dir: &Path, act: impl FnOnce(&SockAddr) -> io::Result<()>) -> io::Result<()> {
    if let Ok(address) = SockAddr::unix(state_dir.join(SOCKET)) {
        return act(&address);
    }
    let dir = rustix::fs::open(state_dir, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    act(&SockAddr::unix(format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()))?)
}

/// The node's second socket, which needs no file. It serves while the card is read-only or the file has been deleted.
pub fn spare_address(state_dir: &Path) -> io::Result<SockAddr> {
    // Containers may share a network and a path, but each has its own root.
    let (root, path) = (fs::metadata("/")?, fs::canonicalize(state_dir).or_else(|_| std::path::absolute(state_dir))?);
    let name = Blake2s256::digest(format!("{} {} {}", root.dev(), root.ino(), path.display()));
    SockAddr::unix(format!("\0farbus-{}", hex::encode(name)))
}

/// The spare socket has no permissions of its own, so it is for root and for the node's own user.
pub fn may_use_spare(client: Uid, node: Uid) -> bool {
    client.is_root() || client == node
}

/// Connects without waiting: a node whose backlog is full gives `WouldBlock`.
pub fn connect(state_dir: &Path) -> io::Result<Socket> {
    connect_to_file(state_dir).or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory | io::ErrorKind::ConnectionRefused => {
            connect_to_spare(state_dir)
        }
        _ => Err(error),
    })
}

pub fn connect_to_file(state_dir: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    with_address(state_dir, |address| socket.connect(address))?;
    socket.set_nonblocking(false).map(|()| socket)
}

fn connect_to_spare(state_dir: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&spare_address(state_dir)?)?;
    // Any user can listen at that address.
    let (node, us) = (rustix::net::sockopt::socket_peercred(&socket)?.uid, geteuid());
    let owns_the_folder = fs::metadata(state_dir).is_ok_and(|folder| folder.uid() == node.as_raw());
    match (node == us || node.is_root() || owns_the_folder, may_use_spare(us, node)) {
        (false, _) => Err(io::ErrorKind::NotFound.into()),
        (true, false) => Err(io::ErrorKind::PermissionDenied.into()),
        (true, true) => socket.set_nonblocking(false).map(|()| socket),
    }
}
