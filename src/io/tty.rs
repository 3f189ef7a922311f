//! Opens serial devices, and makes the calls that tokio-serial lacks.
//!
//! All of the project's `unsafe` is here: one ioctl call and one borrowed descriptor.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io, thread};

use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector};
use tokio_serial::{SerialPort, SerialPortBuilder, SerialStream};

use crate::config::{BreakMethod, Direction, FlowControl, Latency, Level, Marks, Parity, Rts, SerialLine, StopBits};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("no such device; is the adapter plugged in?")]
    Missing,
    #[error("the device is in use by another program")]
    InUse,
    #[error("permission denied; add this user to the group \"{group}\"")]
    Forbidden { group: String },
    #[error("this is not a serial device")]
    NotSerial,
    #[error("the device does not support `{key}`: {cause}")]
    Unsupported { key: &'static str, cause: io::Error },
    #[error("{0}")]
    Other(String),
}

/// Opens a device for the event loop. It can block, and needs a runtime to register with.
pub fn open(line: &SerialLine) -> Result<(SerialStream, Control), OpenError> {
    let stream = SerialStream::open(&builder(line)).map_err(|error| explain(&line.device, &error))?;
    let control = Control::set_up(&stream, line)?;
    Ok((stream, control))
}

/// Opens a device for blocking use; reads give up after `timeout`.
pub fn open_blocking(line: &SerialLine, timeout: Duration) -> Result<Box<dyn SerialPort>, OpenError> {
    let port = builder(line).timeout(timeout).open_native().map_err(|error| explain(&line.device, &error))?;
    Control::set_up(&port, line)?;
    Ok(Box::new(port))
}

fn builder(line: &SerialLine) -> SerialPortBuilder {
    tokio_serial::new(line.device.to_string_lossy(), line.baud)
}

/// The serial crate reports a missing, a locked and a forbidden device much alike.
fn explain(path: &Path, error: &tokio_serial::Error) -> OpenError {
    use rustix::io::Errno;
    match rustix::fs::open(path, OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::NOENT | Errno::NODEV | Errno::NXIO) => OpenError::Missing,
        Err(Errno::BUSY) => OpenError::InUse,
        Err(Errno::ACCESS) => OpenError::Forbidden { group: group_of(path).unwrap_or_else(|| "dialout".into()) },
        Err(Errno::ISDIR) => OpenError::NotSerial,
        Ok(fd) if !termios::isatty(&fd) => OpenError::NotSerial,
        Ok(_) if error.kind == tokio_serial::ErrorKind::NoDevice => OpenError::InUse,
        _ => OpenError::Other(error.to_string()),
    }
}

/// The group that may open `path`, unless that is root's.
fn group_of(path: &Path) -> Option<String> {
    let id = fs::metadata(path).ok().map(|metadata| metadata.gid()).filter(|&id| id != 0)?.to_string();
    let groups = fs::read_to_string("/etc/group").ok()?;
    let entry = groups.lines().find(|entry| entry.split(':').nth(2) == Some(&id))?;
    entry.split(':').next().map(str::to_owned)
}

/// `struct serial_rs485`.
#[repr(C)]
#[derive(Default)]
struct Rs485 {
    flags: u32,
    delay_before_ms: u32,
    delay_after_ms: u32,
    padding: [u32; 5],
}

/// `struct serial_struct`, of which only the flags matter here. It is 72 bytes at most.
#[repr(C, align(8))]
#[derive(Default)]
struct SerialInfo {
    head: [u32; 4],
    flags: u32,
    tail: [u32; 27],
}

/// A second handle on an open device, for a thread that may block on it.
#[derive(Debug)]
pub struct Control {
    fd: OwnedFd,
    line: SerialLine,
}

impl Control {
    fn set_up(port: &impl AsRawFd, line: &SerialLine) -> Result<Self, OpenError> {
        // SAFETY: `port` keeps the descriptor open for as long as it is borrowed here.
        let fd = unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) }.try_clone_to_owned();
        let control = Self { fd: fd.map_err(|error| OpenError::Other(error.to_string()))?, line: line.clone() };
        let needs = |key, result: io::Result<()>| result.map_err(|cause| OpenError::Unsupported { key, cause });

        needs("baud", control.check_speed())?;
        match line.parity {
            Parity::None => {}
            Parity::Even => needs("parity", control.enable(ControlModes::PARENB, InputModes::INPCK))?,
            Parity::Odd => {
                needs("parity", control.enable(ControlModes::PARENB | ControlModes::PARODD, InputModes::INPCK))?
            }
        }
        if line.stop_bits == StopBits::Two {
            needs("stop_bits", control.enable(ControlModes::CSTOPB, InputModes::empty()))?;
        }
        if line.flow_control == FlowControl::RtsCts {
            needs("rts_cts", control.enable(ControlModes::CRTSCTS, InputModes::empty()))?;
        }
        if line.breaks.marks == Marks::On {
            needs("break_marks", control.enable(ControlModes::empty(), InputModes::PARMRK | InputModes::INPCK))?;
        }
        match line.direction {
            Direction::Adapter => {}
            Direction::Kernel(rts) => needs("rs485", control.let_kernel_switch(rts))?,
            Direction::UserSpace(rts) => needs("rs485", control.set_rts(rts.on_send == Level::Low))?,
        }
        if line.latency == Latency::Low {
            // Only FTDI adapters gain from it, and most other drivers refuse it.
            let _ = control.lower_latency();
        }
        control.discard();
        Ok(control)
    }

    /// Drops unread input and unsent output. Closing with output pending can block for 30 s.
    pub fn discard(&self) {
        let _ = termios::tcflush(&self.fd, QueueSelector::IOFlush);
    }

    /// How many written bytes the driver still holds.
    pub fn unsent(&self) -> usize {
        let mut count: libc::c_int = 0;
        self.ioctl(libc::TIOCOUTQ, &mut count).map_or(0, |()| count.try_into().unwrap_or(0))
    }

    /// Writes as much as there is room for.
    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(&self.fd, bytes)?)
    }

    /// Blocks until everything written has left.
    pub fn drain(&self) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| termios::tcdrain(&self.fd))?)
    }

    /// Holds the line low for the configured length, then idle for two bits. Blocks meanwhile.
    pub fn send_break(&self) -> io::Result<()> {
        let length = self.line.break_time();
        self.drain()?;
        match self.line.breaks.method {
            BreakMethod::Ioctl => {
                self.ioctl(libc::TIOCSBRK, &mut 0)?;
                thread::sleep(length);
                self.ioctl(libc::TIOCCBRK, &mut 0)?;
            }
            BreakMethod::SlowZero => self.send_slow_zero(length)?,
        }
        thread::sleep(Duration::from_secs(2) / self.line.baud);
        Ok(())
    }

    /// A zero byte is low for nine bits. Its speed is a standard one, which every adapter has.
    fn send_slow_zero(&self, length: Duration) -> io::Result<()> {
        const SPEEDS: [u32; 11] = [57_600, 38_400, 19_200, 9600, 4800, 2400, 1200, 600, 300, 150, 50];
        let speed = SPEEDS.into_iter().find(|&speed| Duration::from_secs(9) / speed >= length).unwrap_or(50);
        let normal = termios::tcgetattr(&self.fd)?;
        let mut slow = normal.clone();
        slow.set_speed(speed)?;
        termios::tcsetattr(&self.fd, OptionalActions::Drain, &slow)?;
        let sent = rustix::io::write(&self.fd, &[0]);
        // A USB adapter reports the byte as sent while it is still shifting it out.
        thread::sleep(Duration::from_secs(self.line.bits_per_char().into()) / speed);
        termios::tcsetattr(&self.fd, OptionalActions::Drain, &normal)?;
        Ok(sent.map(drop)?)
    }

    pub fn set_rts(&self, high: bool) -> io::Result<()> {
        self.ioctl(if high { libc::TIOCMBIS } else { libc::TIOCMBIC }, &mut { libc::TIOCM_RTS })
    }

    fn check_speed(&self) -> io::Result<()> {
        let actual = termios::tcgetattr(&self.fd)?.output_speed();
        // A UART tolerates about 3% between the two ends.
        let near = actual.abs_diff(self.line.baud) <= self.line.baud / 33;
        near.then_some(()).ok_or_else(|| io::Error::other(format!("the driver chose {actual} baud")))
    }

    /// Drivers drop the flags that they cannot honour without an error, so read them back.
    fn enable(&self, control: ControlModes, input: InputModes) -> io::Result<()> {
        let mut settings = termios::tcgetattr(&self.fd)?;
        settings.control_modes |= control;
        settings.input_modes |= input;
        settings.input_modes -= InputModes::IGNPAR | InputModes::IGNBRK | InputModes::BRKINT | InputModes::ISTRIP;
        termios::tcsetattr(&self.fd, OptionalActions::Now, &settings)?;
        let taken = termios::tcgetattr(&self.fd)?;
        (taken.control_modes.contains(control) && taken.input_modes.contains(input)).then_some(()).ok_or_else(ignored)
    }

    fn let_kernel_switch(&self, rts: Rts) -> io::Result<()> {
        const ENABLED: u32 = 1;
        const HIGH_ON_SEND: u32 = 2;
        const HIGH_AFTER_SEND: u32 = 4;
        let flags = ENABLED | if rts.on_send == Level::High { HIGH_ON_SEND } else { HIGH_AFTER_SEND };
        let millis = |delay: Duration| delay.as_micros().div_ceil(1000) as u32;
        let delays = (millis(rts.before), millis(rts.after));
        let mut settings = Rs485 { flags, delay_before_ms: delays.0, delay_after_ms: delays.1, ..Rs485::default() };
        // The kernel writes back what the driver accepted.
        self.ioctl(libc::TIOCSRS485, &mut settings)?;
        let taken = settings.flags & flags == flags && (settings.delay_before_ms, settings.delay_after_ms) == delays;
        taken.then_some(()).ok_or_else(ignored)
    }

    fn lower_latency(&self) -> io::Result<()> {
        const LOW_LATENCY: u32 = 1 << 13;
        let mut info = SerialInfo::default();
        self.ioctl(libc::TIOCGSERIAL, &mut info)?;
        info.flags |= LOW_LATENCY;
        self.ioctl(libc::TIOCSSERIAL, &mut info)
    }

    /// Private, because `T` must be at least as large as what `request` reads or writes.
    fn ioctl<T>(&self, request: libc::Ioctl, argument: &mut T) -> io::Result<()> {
        // SAFETY: the descriptor is open, and each caller in this file passes plain integers
        // in the layout that the kernel defines for its request.
        match unsafe { libc::ioctl(self.fd.as_fd().as_raw_fd(), request, std::ptr::from_mut(argument)) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn ignored() -> io::Error {
    io::Error::other("the driver ignores the setting")
}
