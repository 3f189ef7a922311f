//! Opens serial devices, and does on them what tokio-serial cannot.

mod held;
mod ioctl;
mod settings;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, OptionalActions, QueueSelector};
use tokio_serial::{SerialPort, SerialPortBuilder, SerialStream};

pub(crate) use self::held::Held;
use self::settings::Settings;
use crate::config::{BreakMethod, Direction, SerialLine};

/// How long USB may take to hand an adapter the first bytes of a write.
const USB_DELAY: Duration = Duration::from_millis(2);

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

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

/// Opens a device for the event loop. It can block, and needs a runtime to register with.
pub fn open(line: &SerialLine) -> Result<(SerialStream, Control), OpenError> {
    let stream = SerialStream::open(&builder(line)).map_err(|error| explain(&line.device, &error))?;
    let control = Control::set_up(&stream, line)?;
    Ok((stream, control))
}

#[deprecated = "see `SerialStream`"]
pub type Reader = SerialStream;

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

/// A second handle on an open device, for a thread that may block on it.
#[derive(Debug)]
pub struct Control {
    fd: OwnedFd,
    line: SerialLine,
    /// Locked while they are checked, and while a [`Transmitter`] may change them on purpose.
    settings: Mutex<Settings>,
}

impl Control {
    fn set_up(port: &impl AsRawFd, line: &SerialLine) -> Result<Self, OpenError> {
        let fd = ioctl::duplicate(port)?;
        let settings = Mutex::new(Settings::apply(&fd, line)?);
        // Only FTDI adapters gain from it, and most other drivers refuse it.
        let _ = ioctl::set_latency(&fd, line.latency);
        let control = Self { fd, line: line.clone(), settings };
        control.discard();
        Ok(control)
    }

    /// Undoes what another program has changed, and says whether there was anything. It can block.
    pub fn restore_settings(&self) -> Result<bool, OpenError> {
        let ours = self.settings.try_lock().ok();
        let Some(mut ours) = ours.filter(|ours| ours.have_changed(&self.fd, &self.line)) else { return Ok(false) };
        // The unread input has come under the other program's settings.
        let _ = termios::tcflush(&self.fd, QueueSelector::IFlush);
        *ours = Settings::apply(&self.fd, &self.line)?;
        Ok(true)
    }

    /// Switches the transceiver on for `send`, if that is our job, and off once `len` bytes have left. Blocks meanwhile.
    pub fn transmit<T>(&self, len: usize, send: impl FnOnce(&Transmitter) -> T) -> io::Result<T> {
        let transmitter = Transmitter { control: self, settings: self.settings.lock().expect("no holder panics") };
        let Direction::UserSpace(rts) = self.line.direction else { return Ok(send(&transmitter)) };
        ioctl::set_rts(&self.fd, rts.on_send)?;
        thread::sleep(rts.before);
        let result = send(&transmitter);
        let sent = self.wait_until_sent(self.line.line_time(len));
        thread::sleep(rts.after);
        ioctl::set_rts(&self.fd, rts.when_idle()).and(sent).map(|()| result)
    }

    /// Drops unread input and unsent output. Closing with output pending can block for 30 s.
    pub fn discard(&self) {
        let _ = termios::tcflush(&self.fd, QueueSelector::IOFlush);
    }

    /// How many written bytes the driver still holds.
    pub fn unsent(&self) -> usize {
        ioctl::unsent(&self.fd).unwrap_or(0)
    }

    /// Reads what is there.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::read(&self.fd, buffer)?)
    }

    /// Writes as much as there is room for.
    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(&self.fd, bytes)?)
    }

    /// Blocks until the driver holds no more output.
    pub fn drain(&self) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| termios::tcdrain(&self.fd))?)
    }

    /// Blocks until what has just been written, and takes `line_time`, has left the line.
    fn wait_until_sent(&self, line_time: Duration) -> io::Result<()> {
        let written = Instant::now();
        self.drain()?;
        // Some USB drivers are done as soon as the adapter has the bytes.
        let draining = written.elapsed();
        if draining < line_time {
            thread::sleep(draining.min(USB_DELAY) + line_time - draining);
        }
        Ok(())
    }
}

/// A device whose transceiver is switched to sending.
pub struct Transmitter<'a> {
    control: &'a Control,
    settings: MutexGuard<'a, Settings>,
}

impl Transmitter<'_> {
    /// Holds the line low for the configured length, then idle for two bits. Blocks meanwhile.
    pub fn send_break(&self) -> io::Result<()> {
        let Control { fd, line, .. } = self.control;
        self.control.drain()?;
        match self.settings.break_method {
            BreakMethod::Ioctl => {
                ioctl::start_break(fd)?;
                thread::sleep(line.break_time());
                ioctl::end_break(fd)?;
            }
            BreakMethod::SlowZero => self.send_slow_zero(line.break_time())?,
        }
        thread::sleep(Duration::from_secs(2) / line.baud);
        Ok(())
    }

    /// A zero byte is low for nine bits. Its speed is a standard one, which every adapter has.
    fn send_slow_zero(&self, length: Duration) -> io::Result<()> {
        const SPEEDS: [u32; 11] = [57_600, 38_400, 19_200, 9600, 4800, 2400, 1200, 600, 300, 150, 50];
        let speed = SPEEDS.into_iter().find(|&speed| Duration::from_secs(9) / speed >= length).unwrap_or(50);
        let (control, normal) = (self.control, &self.settings.termios);
        termios::tcsetattr(control, OptionalActions::Drain, &settings::at_speed(normal.clone(), speed)?)?;
        let line_time = Duration::from_secs(control.line.bits_per_char().into()) / speed;
        let sent = control.write(&[0]).and_then(|_| control.wait_until_sent(line_time));
        termios::tcsetattr(control, OptionalActions::Drain, normal)?;
        sent
    }
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
