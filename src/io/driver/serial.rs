//! A serial device, for a bus or a radio: opened, read, written, and opened again when it fails.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_serial::SerialStream;

use super::{RETRY, Reporter, blocking};
use crate::config::{Direction, FlowControl, Level, Marks, SerialLine};
use crate::engine::{DeviceInput, Lead};
use crate::io::tty::{self, Control};
use crate::wire::marks::{Marked, Unmarker};

pub const QUEUE: usize = 256;
/// A frame that has not left this long after it should have is thrown away, so that it cannot run late.
const STALL: Duration = Duration::from_secs(2);
/// A radio may hold CTS while it looks for a route.
const STALL_WITH_FLOW_CONTROL: Duration = Duration::from_secs(10);

type Frames = Receiver<(Lead, Vec<u8>)>;

#[derive(Debug, thiserror::Error)]
enum Fault {
    /// In the words that opening it again will give, so that it is reported once.
    #[error("{}", tty::OpenError::Missing)]
    Gone,
    #[error("the device does not send what it is given")]
    Stalled,
    #[error("nothing has been heard for `reopen_after`")]
    Deaf,
    #[error("cannot send a break ({0}); try break_method = \"slow-zero\"")]
    Break(io::Error),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.raw_os_error() == Some(libc::EIO) { Self::Gone } else { Self::Io(error) }
    }
}

/// Ends when `frames` closes.
pub async fn run(line: SerialLine, mut frames: Frames, mut reporter: Reporter) {
    let explain = |cause: &dyn std::fmt::Display| format!("{}: {cause}", line.device.display());
    loop {
        let settings = line.clone();
        match blocking(move || tty::open(&settings)).await {
            Err(error) => reporter.condition(Err(explain(&error))).await,
            Ok((stream, control)) => {
                let mut device = Device::new(&line, stream, control);
                reporter.input(DeviceInput::Opened).await;
                reporter.condition(Ok(())).await;
                let Err(fault) = device.serve(&mut frames, &reporter).await else { return device.close().await };
                reporter.input(DeviceInput::Closed).await;
                reporter.condition(Err(explain(&fault))).await;
                device.control.discard();
                blocking(move || drop(device)).await;
            }
        }
        // What the engine sent before it heard of the fault must not reach the next device.
        if timeout(RETRY, async { while frames.recv().await.is_some() {} }).await.is_ok() {
            return;
        }
    }
}

struct Device {
    line: SerialLine,
    stream: SerialStream,
    control: Arc<Control>,
    unmarker: Unmarker,
    /// When a frame must have left, and how many bytes have been written behind it.
    drain_check: Option<(Instant, usize)>,
    refusing_since: Option<Instant>,
    deaf_at: Option<Instant>,
}

/// A frame is right for this moment only, so one that the device has no room for does not wait.
#[derive(PartialEq, Eq)]
enum Handover {
    Taken,
    Refused,
}

impl Device {
    fn new(line: &SerialLine, stream: SerialStream, control: Control) -> Self {
        let (line, control) = (line.clone(), Arc::new(control));
        Self {
            line,
            stream,
            control,
            unmarker: Unmarker::default(),
            drain_check: None,
            refusing_since: None,
            deaf_at: None,
        }
    }

    async fn serve(&mut self, frames: &mut Frames, reporter: &Reporter) -> Result<(), Fault> {
        let mut buffer = [0; 1024];
        loop {
            tokio::select! {
                biased;
                frame = frames.recv() => match frame {
                    Some((lead, bytes)) => self.write(lead, &bytes, reporter).await?,
                    None => return Ok(()),
                },
                read = self.stream.read(&mut buffer) => match read {
                    Ok(len @ 1..) => self.hear(&buffer[..len], reporter).await,
                    Ok(0) => return Err(Fault::Gone),
                    Err(error) => return Err(error.into()),
                },
                () = until(self.drain_check.map(|(at, _)| at)) => self.check_drain()?,
                () = until(self.deaf_at) => return Err(Fault::Deaf),
            }
        }
    }

    async fn hear(&mut self, bytes: &[u8], reporter: &Reporter) {
        self.deaf_at = None;
        if self.line.breaks.marks == Marks::Off {
            return reporter.input(DeviceInput::Bytes(bytes.to_vec())).await;
        }
        for marked in self.unmarker.push(bytes) {
            let input = match marked {
                Marked::Bytes(bytes) => DeviceInput::Bytes(bytes),
                Marked::Break => DeviceInput::Break,
            };
            reporter.input(input).await;
        }
    }

    async fn write(&mut self, lead: Lead, bytes: &[u8], reporter: &Reporter) -> Result<(), Fault> {
        let patience = self.patience(bytes.len()) + self.line.break_time();
        let handover = timeout(patience, self.transmit(lead, bytes)).await.map_err(|_| Fault::Stalled)??;
        let now = Instant::now();
        if handover == Handover::Refused {
            reporter.input(DeviceInput::Unsent).await;
            return if now < *self.refusing_since.get_or_insert(now) + STALL { Ok(()) } else { Err(Fault::Stalled) };
        }
        self.refusing_since = None;
        self.drain_check =
            Some(self.drain_check.map_or((now + patience, 0), |(at, behind)| (at, behind + bytes.len())));
        self.deaf_at = self.deaf_at.or(self.line.reopen_after.map(|after| now + after));
        Ok(())
    }

    async fn transmit(&mut self, lead: Lead, bytes: &[u8]) -> Result<Handover, Fault> {
        let rts = if let Direction::UserSpace(rts) = self.line.direction { Some(rts) } else { None };
        if let Some(rts) = rts {
            self.off_loop(move |control| control.set_rts(rts.on_send == Level::High)).await?;
            sleep(rts.before).await;
        }
        if lead == Lead::Break {
            self.off_loop(Control::send_break).await.map_err(Fault::Break)?;
        }
        let handover = match self.stream.try_write(bytes) {
            Ok(taken) => self.stream.write_all(&bytes[taken..]).await.map(|()| Handover::Taken)?,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Handover::Refused,
            Err(error) => return Err(error.into()),
        };
        if let Some(rts) = rts {
            // One trip off the loop, so that the driver is released before a quick reply begins.
            let release = move |control: &Control| {
                control.drain()?;
                std::thread::sleep(rts.after);
                control.set_rts(rts.on_send == Level::Low)
            };
            self.off_loop(release).await?;
        }
        Ok(handover)
    }

    fn off_loop<F>(&self, call: F) -> impl Future<Output = io::Result<()>> + use<F>
    where
        F: FnOnce(&Control) -> io::Result<()> + Send + 'static,
    {
        let control = Arc::clone(&self.control);
        blocking(move || call(&control))
    }

    fn patience(&self, len: usize) -> Duration {
        let stall = if self.line.flow_control == FlowControl::None { STALL } else { STALL_WITH_FLOW_CONTROL };
        stall + self.line.wire_time(len)
    }

    fn check_drain(&mut self) -> Result<(), Fault> {
        let behind = self.drain_check.take().map_or(0, |(_, behind)| behind);
        match self.control.unsent() {
            0 => {}
            unsent if unsent > behind => return Err(Fault::Stalled),
            unsent => self.drain_check = Some((Instant::now() + self.patience(unsent), 0)),
        }
        Ok(())
    }

    /// Lets the last frame leave. The caller limits how long that may take.
    async fn close(self) {
        while self.control.unsent() > 0 {
            sleep(Duration::from_millis(10)).await;
        }
        blocking(move || drop(self)).await;
    }
}

/// Closing a device that has output pending can block for half a minute.
impl Drop for Device {
    fn drop(&mut self) {
        if self.control.unsent() > 0 {
            self.control.discard();
        }
    }
}

async fn until(moment: Option<Instant>) {
    match moment {
        Some(moment) => sleep_until(moment).await,
        None => std::future::pending().await,
    }
}
