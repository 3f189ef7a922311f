//! Where the control socket is, and how to connect to it.

use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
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

/// Connects without waiting: a node whose backlog is full gives `WouldBlock`.
pub fn connect(state_dir: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    with_address(state_dir, |address| socket.connect(address))?;
    socket.set_nonblocking(false)?;
    Ok(socket)
}
