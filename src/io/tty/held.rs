//! A device that stays open and locked while one setting after another is tried on it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::termios::{self, QueueSelector};
use tokio_serial::SerialPort;

use super::ioctl::{self, Rs485};
use super::{Control, OpenError, builder, explain};
use crate::config::{Direction, Level, SerialLine};

pub struct Held {
    /// It has the lock that keeps nodes away.
    _port: Box<dyn SerialPort>,
    fd: OwnedFd,
    /// The RS-485 mode outlives the process, and a board may depend on the one that it booted with.
    first_mode: Option<Rs485>,
}

impl Held {
    /// Its reads and writes do not block.
    pub fn open(device: &Path) -> Result<Self, OpenError> {
        let line = SerialLine::new(device.to_owned(), 9600);
        let port = builder(&line).open_native().map_err(|error| explain(device, &error))?;
        let fd = ioctl::duplicate(&port)?;
        rustix::io::ioctl_fionbio(&fd, true).map_err(std::io::Error::from)?;
        Ok(Self { _port: Box::new(port), first_mode: ioctl::rs485(&fd).ok(), fd })
    }

    /// Leaves the device as opening it anew with `line` would.
    pub fn set_up(&self, line: &SerialLine) -> Result<Control, OpenError> {
        self.restore_mode();
        let control = Control::set_up(&self.fd, line)?;
        if line.direction == Direction::Adapter {
            // Opening raises RTS, if the device has one.
            let _ = ioctl::set_rts(&self.fd, Level::High);
        }
        Ok(control)
    }

    fn restore_mode(&self) {
        if let Some(mode) = self.first_mode.filter(|&mode| ioctl::rs485(&self.fd).is_ok_and(|now| now != mode)) {
            let _ = ioctl::set_rs485(&self.fd, mode);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // Closing with output pending can block for 30 s.
        let _ = termios::tcflush(&self.fd, QueueSelector::OFlush);
        self.restore_mode();
    }
}

impl AsFd for Held {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
