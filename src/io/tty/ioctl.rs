//! The tty calls that neither tokio-serial nor rustix has.
//!
//! All of the project's `unsafe` is here: one ioctl call and one borrowed descriptor.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use crate::config::{Latency, Level, Rts};

/// `struct serial_rs485`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rs485 {
    flags: u32,
    delays_ms: [u32; 2],
    padding: [u32; 5],
}

impl Rs485 {
    const ENABLED: u32 = 1;
    const HIGH_ON_SEND: u32 = 2;
    const HIGH_AFTER_SEND: u32 = 4;

    pub fn on(rts: Rts) -> Self {
        let level = if rts.on_send == Level::High { Self::HIGH_ON_SEND } else { Self::HIGH_AFTER_SEND };
        let millis = |delay: Duration| delay.as_micros().div_ceil(1000) as u32;
        Self { flags: Self::ENABLED | level, delays_ms: [rts.before, rts.after].map(millis), padding: [0; 5] }
    }

    pub fn off() -> Self {
        Self::default()
    }

    pub fn is_on(&self) -> bool {
        self.flags & Self::ENABLED != 0
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.flags & other.flags == other.flags && self.delays_ms == other.delays_ms
    }
}

/// `struct serial_struct`, of which only the flags matter here. It is 72 bytes at most.
#[repr(C, align(8))]
#[derive(Default)]
struct SerialInfo {
    head: [u32; 4],
    flags: u32,
    tail: [u32; 27],
}

pub fn duplicate(port: &impl AsRawFd) -> io::Result<OwnedFd> {
    // SAFETY: `port` keeps the descriptor open for as long as it is borrowed here.
    unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) }.try_clone_to_owned()
}

pub fn unsent(fd: &OwnedFd) -> io::Result<usize> {
    let mut count: libc::c_int = 0;
    ioctl(fd, libc::TIOCOUTQ, &mut count).map(|()| count.try_into().unwrap_or(0))
}

pub fn start_break(fd: &OwnedFd) -> io::Result<()> {
    ioctl(fd, libc::TIOCSBRK, &mut 0)
}

pub fn end_break(fd: &OwnedFd) -> io::Result<()> {
    ioctl(fd, libc::TIOCCBRK, &mut 0)
}

pub fn rts(fd: &OwnedFd) -> io::Result<Level> {
    let mut lines: libc::c_int = 0;
    ioctl(fd, libc::TIOCMGET, &mut lines).map(|()| if lines & libc::TIOCM_RTS == 0 { Level::Low } else { Level::High })
}

pub fn set_rts(fd: &OwnedFd, level: Level) -> io::Result<()> {
    ioctl(fd, if level == Level::High { libc::TIOCMBIS } else { libc::TIOCMBIC }, &mut { libc::TIOCM_RTS })
}

pub fn rs485(fd: &OwnedFd) -> io::Result<Rs485> {
    let mut mode = Rs485::off();
    ioctl(fd, libc::TIOCGRS485, &mut mode).map(|()| mode)
}

/// Returns what the driver has accepted.
pub fn set_rs485(fd: &OwnedFd, mut mode: Rs485) -> io::Result<Rs485> {
    ioctl(fd, libc::TIOCSRS485, &mut mode).map(|()| mode)
}

/// The driver keeps the flag until the adapter is unplugged, so it is also cleared here.
pub fn set_latency(fd: &OwnedFd, latency: Latency) -> io::Result<()> {
    const LOW_LATENCY: u32 = 1 << 13;
    let mut info = SerialInfo::default();
    ioctl(fd, libc::TIOCGSERIAL, &mut info)?;
    match latency {
        Latency::Low => info.flags |= LOW_LATENCY,
        Latency::DriverDefault if info.flags & LOW_LATENCY != 0 => info.flags &= !LOW_LATENCY,
        Latency::DriverDefault => return Ok(()),
    }
    ioctl(fd, libc::TIOCSSERIAL, &mut info)
}

/// Private, because `T` must be at least as large as what `request` reads or writes.
fn ioctl<T>(fd: &OwnedFd, request: libc::Ioctl, argument: &mut T) -> io::Result<()> {
    // SAFETY: the descriptor is open, and each caller in this file passes plain integers
    // in the layout that the kernel defines for its request.
    match unsafe { libc::ioctl(fd.as_raw_fd(), request, std::ptr::from_mut(argument)) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
