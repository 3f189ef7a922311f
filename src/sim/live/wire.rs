//! The simulator's end of a serial line.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use super::running::wait;

/// A tty that never blocks. Clones share it, and the last one closes it.
#[derive(Clone, Debug)]
pub struct Wire(Arc<OwnedFd>);

impl Wire {
    pub fn new(tty: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&tty, true)?;
        Ok(Self(Arc::new(tty)))
    }

    /// What the tty has no room for is lost, as on a line that nobody listens to.
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        match rustix::io::retry_on_intr(|| rustix::io::write(self, bytes)) {
            Ok(_) | Err(Errno::AGAIN) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// What has arrived so far, which may be nothing.
    pub fn take(&self) -> io::Result<Vec<u8>> {
        let mut buffer = [0; 4096];
        match rustix::io::retry_on_intr(|| rustix::io::read(self, &mut buffer)) {
            Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the device has gone")),
            Ok(count) => Ok(buffer[..count].to_vec()),
            Err(Errno::AGAIN) => Ok(Vec::new()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The next bytes to arrive; none if `deadline` comes first.
    pub fn receive(&self, deadline: Instant) -> io::Result<Vec<u8>> {
        loop {
            wait([self.as_fd()], Some(deadline))?;
            let bytes = self.take()?;
            if !bytes.is_empty() || Instant::now() >= deadline {
                return Ok(bytes);
            }
        }
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A pseudo-terminal that stands in for a serial adapter. It has no speed, and swallows breaks.
#[derive(Debug)]
pub struct Pty {
    wire: Wire,
    /// Held open, or the line would hang up whenever no program has the device.
    device: OwnedFd,
    path: PathBuf,
}

impl Pty {
    pub fn open() -> io::Result<Self> {
        let controller = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&controller)?;
        pty::unlockpt(&controller)?;
        let path = PathBuf::from(OsString::from_vec(pty::ptsname(&controller, Vec::new())?.into_bytes()));
        let device = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
        let mut settings = termios::tcgetattr(&device)?;
        settings.make_raw();
        termios::tcsetattr(&device, OptionalActions::Now, &settings)?;
        Ok(Self { wire: Wire::new(controller)?, device, path })
    }

    /// The device that a node opens.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The other end of that device.
    pub fn wire(&self) -> &Wire {
        &self.wire
    }

    /// A real port forgets that it was taken when its user dies. A pty that is held open does not.
    pub fn unlock(&self) -> io::Result<()> {
        Ok(termios::ioctl_tiocnxcl(&self.device)?)
    }
}
