//! A serial device, for a bus or a radio: opened, read, written, and opened again when it fails.

mod silence;

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Sleep, sleep, timeout, timeout_at};
use tokio_serial::SerialStream;

use self::silence::Silence;
use super::{Gate, Loan, RETRY, Report, Reporter};
use crate::config::{Direction, FlowControl, Marks, SerialLine};
use crate::engine::interface::DriverInput;
use crate::io::task::{BoxFuture, blocking};
use crate::io::tty::{self, Control, OpenError};
use crate::protocol::Lead;
use crate::telemetry::{Notice, Remedy};
use crate::wire::marks::{Marked, Unmarker};

const MAX_QUEUED: usize = 256;
/// A frame that has not left this long after it should have is thrown away, so that it cannot run late.
const STALL: Duration = Duration::from_secs(2);
/// A radio may hold CTS while it looks for a route.
const STALL_WITH_FLOW_CONTROL: Duration = Duration::from_secs(10);
/// How often a device without room is tried again.
const PAUSE: Duration = Duration::from_millis(5);
/// How long a change of settings by another program can go unnoticed.
const SETTINGS_CHECK: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Fault {
    /// In the words that opening it again will give, so that it is reported once.
    #[error("{}", OpenError::Missing)]
    Gone,
    #[error("the device does not send what it is given")]
    Stalled,
    #[error("nothing has been heard for `reopen_after`")]
    Deaf,
    /// Deaf, or on a bus where nobody talks.
    #[error("nothing has been heard or sent for `reopen_after`")]
    Idle,
    #[error("cannot send a break ({0}); try break_method = \"slow-zero\"")]
    Break(io::Error),
    #[error(transparent)]
    Settings(OpenError),
    #[error(transparent)]
    Io(io::Error),
}

impl Fault {
    fn of_break(error: io::Error) -> Self {
        match error.into() {
            Self::Io(error) => Self::Break(error),
            fault => fault,
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        // A USB driver gives ENODEV from the unplugging until the hang-up.
        if matches!(error.raw_os_error(), Some(libc::EIO | libc::ENODEV)) { Self::Gone } else { Self::Io(error) }
    }
}

pub struct Serial {
    line: SerialLine,
    state: State,
    /// Closed while another process has been given the device.
    loan: Option<Gate>,
}

enum State {
    Opening(BoxFuture<Result<Box<OpenTty>, OpenError>>),
    Open(Box<OpenTty>),
}

impl State {
    fn opening(line: &SerialLine, first: impl Future<Output = ()> + Send + 'static) -> Self {
        let line = line.clone();
        Self::Opening(Box::pin(async move {
            first.await;
            blocking(move || OpenTty::open(line)).await
        }))
    }
}

impl Serial {
    pub(super) fn new(line: &SerialLine, gate: Gate) -> Self {
        Self { line: line.clone(), state: State::opening(line, gate.pass()), loan: None }
    }

    /// Closes the device until the loan is dropped. `None` if it is lent already.
    pub(super) fn lend(&mut self, reporter: &mut Reporter, reports: &mut Vec<Report>) -> Option<Loan> {
        if self.loan.as_ref().is_some_and(Gate::is_closed) {
            return None;
        }
        let (open_gate, gate) = watch::channel(());
        self.loan = Some(Gate(gate.clone()));
        let old = std::mem::replace(&mut self.state, State::opening(&self.line, Gate(gate).pass()));
        reporter.closed(reports, "lent to `farbus scan --detect`, and opened again when that ends".into());
        Some(Loan { closing: spawn_blocking(move || drop(old)), _open_gate: open_gate })
    }

    /// Opens, reads and watches the tty, and sends what could not be written at once.
    pub(super) fn poll(&mut self, cx: &mut Context, reporter: &mut Reporter, reports: &mut Vec<Report>) {
        let explain = |cause: &dyn std::fmt::Display| format!("{}: {cause}", self.line.device.display());
        loop {
            let fault = match &mut self.state {
                State::Open(tty) => match tty.poll(cx, |input| reporter.input(reports, input)) {
                    Ok(None) => return,
                    Ok(Some(remedy)) => {
                        return reports.push(Report::Notice(Notice::Remedied(reporter.part.clone(), remedy)));
                    }
                    Err(fault) => fault,
                },
                State::Opening(job) => match job.as_mut().poll(cx) {
                    Poll::Pending => return,
                    Poll::Ready(Ok(tty)) => {
                        self.state = State::Open(tty);
                        return reporter.opened(reports);
                    }
                    Poll::Ready(Err(error)) => {
                        reporter.condition(reports, Err(explain(&error)));
                        self.state = State::opening(&self.line, sleep(RETRY));
                        continue;
                    }
                },
            };
            let old = std::mem::replace(&mut self.state, State::opening(&self.line, sleep(RETRY)));
            if let State::Open(tty) = &old {
                tty.control.discard();
            }
            let closed = spawn_blocking(move || drop(old));
            if let Fault::Idle = fault {
                // The device may well be sound, so it is away for as short a time as can be.
                self.state = State::opening(&self.line, async { drop(timeout(RETRY, closed).await) });
                reporter.input(reports, DriverInput::Closed);
                reports.push(Report::Notice(Notice::Remedied(reporter.part.clone(), Remedy::Reopened)));
            } else {
                reporter.closed(reports, explain(&fault));
            }
        }
    }

    /// Reads input that the runtime has not noticed yet. Faults are left for [`Self::poll`].
    pub(super) fn catch_up(&mut self, reporter: &Reporter, reports: &mut Vec<Report>) {
        if let State::Open(tty) = &mut self.state
            && let Ok(len @ 1..) = tty.stream.try_read(&mut tty.buffer)
        {
            tty.take_input(len).into_iter().for_each(|input| reporter.input(reports, input));
        }
    }

    /// `None` if the frame is lost.
    pub fn write(&mut self, lead: Lead, bytes: Vec<u8>) -> Option<()> {
        match &mut self.state {
            State::Open(tty) => tty.write(lead, bytes),
            State::Opening(_) => None,
        }
    }

    /// Lets the last frames leave. The caller limits how long that may take.
    pub async fn close(self) {
        let State::Open(mut tty) = self.state else { return };
        while let Some(sending) = tty.sending.take().or_else(|| tty.send_next()) {
            let _ = sending.await;
        }
        while tty.control.unsent() > 0 {
            sleep(PAUSE).await;
        }
        blocking(move || drop(tty)).await;
    }
}

struct OpenTty {
    line: SerialLine,
    stream: SerialStream,
    /// For what blocks, and so is done off the event loop: breaks, RTS and drains.
    control: Arc<Control>,
    buffer: [u8; 1024],
    unmarker: Unmarker,
    /// A frame that is being sent off the event loop, and those behind it.
    sending: Option<BoxFuture<Result<Handover, Fault>>>,
    queued: VecDeque<(Lead, Vec<u8>)>,
    /// When a frame must have left, and how many bytes have been written behind it.
    drain_check: Option<(Pin<Box<Sleep>>, usize)>,
    refusing_since: Option<Instant>,
    silence: Option<Silence>,
    /// Ends when it has undone a change by another program.
    settings_watch: BoxFuture<Result<(), OpenError>>,
    fault: Option<Fault>,
}

/// A frame is right for this moment only, so one that the device has no room for does not wait.
enum Handover {
    Taken(usize),
    Refused,
}

impl OpenTty {
    fn open(line: SerialLine) -> Result<Box<Self>, OpenError> {
        let (stream, control) = tty::open(&line)?;
        let control = Arc::new(control);
        Ok(Box::new(Self {
            silence: line.reopen_after.map(Silence::new),
            settings_watch: watch_settings(&control),
            line,
            stream,
            control,
            buffer: [0; 1024],
            unmarker: Unmarker::default(),
            sending: None,
            queued: VecDeque::new(),
            drain_check: None,
            refusing_since: None,
            fault: None,
        }))
    }

    fn poll(&mut self, cx: &mut Context, mut hear: impl FnMut(DriverInput)) -> Result<Option<Remedy>, Fault> {
        self.fault.take().map_or(Ok(()), Err)?;
        if let Poll::Ready(restored) = self.settings_watch.as_mut().poll(cx) {
            restored.map_err(Fault::Settings)?;
            (self.settings_watch, self.unmarker) = (watch_settings(&self.control), Unmarker::default());
            return Ok(Some(Remedy::SettingsRestored));
        }
        // Input is read once a turn, unless it is only the start of a mark and so gives nothing yet.
        while let Poll::Ready(len) = self.poll_read(cx)? {
            let inputs = self.take_input(len);
            if !inputs.is_empty() {
                inputs.into_iter().for_each(&mut hear);
                break;
            }
        }
        while let Some(mut sending) = self.sending.take().or_else(|| self.send_next()) {
            let Poll::Ready(handover) = sending.as_mut().poll(cx) else {
                self.sending = Some(sending);
                break;
            };
            if self.note(handover).is_none() {
                hear(DriverInput::Unsent);
            }
        }
        while let Some((_, behind)) = self.drain_check.take_if(|(due, _)| due.as_mut().poll(cx).is_ready()) {
            match self.control.unsent() {
                0 => {}
                unsent if unsent > behind => return Err(Fault::Stalled),
                unsent => self.drain_check = Some((Box::pin(sleep(self.patience(unsent))), 0)),
            }
        }
        if let (Some(silence), None) = (&mut self.silence, &self.sending) {
            silence.poll(cx)?;
        }
        self.fault.take().map_or(Ok(None), Err)
    }

    /// Reads into the buffer, and returns how much.
    fn poll_read(&mut self, cx: &mut Context) -> Poll<Result<usize, Fault>> {
        let mut read = ReadBuf::new(&mut self.buffer);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut read))?;
        // After a hang-up, every read is empty.
        Poll::Ready(Some(read.filled().len()).filter(|&len| len > 0).ok_or(Fault::Gone))
    }

    /// What the `len` bytes mean that have just been read.
    fn take_input(&mut self, len: usize) -> Vec<DriverInput> {
        if let Some(silence) = &mut self.silence {
            silence.heard();
        }
        match self.line.breaks.marks {
            Marks::Off => vec![DriverInput::Bytes(self.buffer[..len].to_vec())],
            Marks::On => self.unmarker.push(&self.buffer[..len]).into_iter().map(input).collect(),
        }
    }

    fn write(&mut self, lead: Lead, mut bytes: Vec<u8>) -> Option<()> {
        let is_plain = lead == Lead::Nothing && !matches!(self.line.direction, Direction::UserSpace(_));
        if !is_plain || self.sending.is_some() || !self.queued.is_empty() {
            return (self.queued.len() < MAX_QUEUED).then(|| self.queued.push_back((lead, bytes)));
        }
        let handover = hand_over(self.stream.try_write(&bytes));
        if let Ok(Handover::Taken(taken)) = handover
            && taken < bytes.len()
        {
            let rest = bytes.split_off(taken);
            self.sending =
                Some(self.off_loop(rest.len(), move |control, deadline| write_rest(control, &rest, deadline)));
        }
        self.note(handover)
    }

    /// Keeps watch on a frame that the device has taken. `None` for one that it has not.
    fn note(&mut self, handover: Result<Handover, Fault>) -> Option<()> {
        match handover {
            Ok(Handover::Taken(len)) => {
                self.refusing_since = None;
                match &mut self.drain_check {
                    Some((_, behind)) => *behind += len,
                    None => self.drain_check = Some((Box::pin(sleep(self.patience(len))), 0)),
                }
                if let Some(silence) = &mut self.silence {
                    silence.sent();
                }
                return Some(());
            }
            Ok(Handover::Refused) if self.refusing_since.get_or_insert_with(Instant::now).elapsed() < STALL => {}
            Ok(Handover::Refused) => self.fault = Some(Fault::Stalled),
            Err(fault) => self.fault = Some(fault),
        }
        None
    }

    fn send_next(&mut self) -> Option<BoxFuture<Result<Handover, Fault>>> {
        let (lead, bytes) = self.queued.pop_front().filter(|_| self.fault.is_none())?;
        Some(self.off_loop(bytes.len(), move |control, deadline| {
            control.transmit(bytes.len(), |transmitter| {
                if lead == Lead::Break {
                    transmitter.send_break().map_err(Fault::of_break)?;
                }
                write_all(control, &bytes, deadline)
            })?
        }))
    }

    /// Has `send` send `len` bytes on a thread that may block, by the deadline that it is given.
    fn off_loop(
        &self,
        len: usize,
        send: impl FnOnce(&Control, Instant) -> Result<Handover, Fault> + Send + 'static,
    ) -> BoxFuture<Result<Handover, Fault>> {
        let (control, deadline) =
            (Arc::clone(&self.control), Instant::now() + self.patience(len) + self.line.break_time());
        let sent = timeout_at(deadline.into(), blocking(move || send(&control, deadline)));
        Box::pin(async { sent.await.unwrap_or(Err(Fault::Stalled)) })
    }

    fn patience(&self, len: usize) -> Duration {
        let stall = if self.line.flow_control == FlowControl::None { STALL } else { STALL_WITH_FLOW_CONTROL };
        stall + self.line.line_time(len)
    }
}

/// Closing a device that has output pending can block for half a minute.
impl Drop for OpenTty {
    fn drop(&mut self) {
        if self.control.unsent() > 0 {
            self.control.discard();
        }
    }
}

fn watch_settings(control: &Arc<Control>) -> BoxFuture<Result<(), OpenError>> {
    let control = Arc::clone(control);
    Box::pin(async move {
        loop {
            sleep(SETTINGS_CHECK).await;
            let control = Arc::clone(&control);
            if blocking(move || control.restore_settings()).await? {
                return Ok(());
            }
        }
    })
}

fn input(marked: Marked) -> DriverInput {
    match marked {
        Marked::Bytes(bytes) => DriverInput::Bytes(bytes),
        Marked::Break => DriverInput::Break,
    }
}

fn hand_over(written: io::Result<usize>) -> Result<Handover, Fault> {
    match written {
        Ok(taken) => Ok(Handover::Taken(taken)),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Handover::Refused),
        Err(error) => Err(error.into()),
    }
}

fn write_all(control: &Control, bytes: &[u8], deadline: Instant) -> Result<Handover, Fault> {
    // A break waits for earlier output, which may have been stuck.
    if Instant::now() >= deadline {
        return Err(Fault::Stalled);
    }
    match hand_over(control.write(bytes))? {
        Handover::Taken(taken) => write_rest(control, &bytes[taken..], deadline).map(|_| Handover::Taken(bytes.len())),
        Handover::Refused => Ok(Handover::Refused),
    }
}

fn write_rest(control: &Control, bytes: &[u8], deadline: Instant) -> Result<Handover, Fault> {
    let mut rest = bytes;
    while !rest.is_empty() {
        match hand_over(control.write(rest))? {
            Handover::Taken(taken @ 1..) => rest = &rest[taken..],
            _ if Instant::now() + PAUSE < deadline => std::thread::sleep(PAUSE),
            _ => return Err(Fault::Stalled),
        }
    }
    Ok(Handover::Taken(bytes.len()))
}
