//! The self-test's bench of two real adapters. It sets them up and sends with the calls that a node uses.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt as _;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{anyhow, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::bench::{Bench, End, Pair, Stop, Support};
use crate::config::{Marks, SerialLine};
use crate::io::tty::{Control, Held, OpenError};
use crate::protocol::Lead;
use crate::wire::marks::{Marked, Unmarker};

/// How long an interruption can go unnoticed.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// An adapter that is still sending this long after its trial has stalled.
const STALL: Duration = Duration::from_secs(2);

pub struct Adapters {
    adapters: Pair<Adapter>,
    must_end: Arc<AtomicBool>,
}

struct Adapter {
    end: End,
    held: Held,
    /// `None` until it has taken some settings, and after it has refused some.
    set_up: Option<(SerialLine, Arc<Control>)>,
    unmarker: Unmarker,
    /// Disconnects when the thread that sends has ended.
    sending: Option<mpsc::Receiver<()>>,
}

impl Adapters {
    pub fn open(devices: Pair<PathBuf>, must_end: Arc<AtomicBool>) -> anyhow::Result<Self> {
        let Pair([first, second]) =
            Pair::from_fn(|end| fs::metadata(&devices[end]).ok().map(|file| file.rdev()).filter(|&number| number != 0));
        ensure!(first.is_none() || first != second, "both names are the same device; the test needs two adapters");
        let adapters = Pair::try_from_fn(|end| match Held::open(&devices[end]) {
            Ok(held) => Ok(Adapter { end, held, set_up: None, unmarker: Unmarker::default(), sending: None }),
            Err(error) => {
                let cure = if let OpenError::InUse = error { "; if that is a node, stop it first" } else { "" };
                Err(anyhow!("cannot open {}: {error}{cure}", devices[end].display()))
            }
        })?;
        Ok(Self { adapters, must_end })
    }
}

impl Bench for Adapters {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn set_up(&mut self, end: End, line: &SerialLine) -> Result<Support, Stop> {
        let adapter = &mut self.adapters[end];
        if adapter.set_up.as_ref().is_some_and(|(present, _)| present == line) {
            return Ok(Support::Taken);
        }
        adapter.finish_sending()?;
        (adapter.set_up, adapter.unmarker) = (None, Unmarker::default());
        match adapter.held.set_up(line) {
            Ok(control) => adapter.set_up = Some((line.clone(), Arc::new(control))),
            Err(OpenError::Unsupported { .. }) => return Ok(Support::Refused),
            Err(error) => return Err(adapter.failed(error)),
        }
        Ok(Support::Taken)
    }

    /// A thread does it, because switching by RTS blocks until the line is free, and the other end must be able to
    /// answer before that.
    fn send(&mut self, end: End, lead: Lead, bytes: Vec<u8>) -> Result<(), Stop> {
        let adapter = &mut self.adapters[end];
        adapter.finish_sending()?;
        let Some((_, control)) = adapter.set_up.clone() else { return Ok(()) };
        let (is_running, sending) = mpsc::channel();
        adapter.sending = Some(sending);
        let send = move || {
            let _ = control.transmit(bytes.len(), |transmitter| {
                if lead == Lead::Break {
                    transmitter.send_break()?;
                }
                control.write(&bytes)
            });
            drop(is_running);
        };
        thread::Builder::new().spawn(send).map(drop).map_err(|error| adapter.failed(error))
    }

    fn receive(&mut self, until: Instant) -> Result<Pair<Vec<Marked>>, Stop> {
        if self.must_end.load(Ordering::Relaxed) {
            return Err(Stop::Interrupted);
        }
        let wait = until.saturating_duration_since(Instant::now()).min(LONGEST_WAIT);
        let mut watched = self.adapters.0.each_ref().map(|adapter| PollFd::new(&adapter.held, PollFlags::IN));
        // A wait that fails only ends early, and the reads then show what is wrong.
        let _ = poll(&mut watched, Some(&Timespec::try_from(wait).unwrap_or_default()));
        Pair::try_from_fn(|end| self.adapters[end].read())
    }
}

impl Adapter {
    fn read(&mut self) -> Result<Vec<Marked>, Stop> {
        let mut buffer = [0; 1024];
        let bytes = match rustix::io::read(&self.held, &mut buffer) {
            Err(Errno::AGAIN | Errno::INTR) => return Ok(Vec::new()),
            Ok(0) | Err(Errno::IO) => return Err(self.failed(OpenError::Missing)),
            Err(error) => return Err(self.failed(io::Error::from(error))),
            Ok(len) => &buffer[..len],
        };
        let is_marked = self.set_up.as_ref().is_some_and(|(line, _)| line.breaks.marks == Marks::On);
        Ok(if is_marked { self.unmarker.push(bytes) } else { vec![Marked::Bytes(bytes.to_vec())] })
    }

    fn finish_sending(&mut self) -> Result<(), Stop> {
        match self.sending.take().map(|sending| sending.recv_timeout(STALL)) {
            Some(Err(RecvTimeoutError::Timeout)) => Err(self.failed("the device does not send what it is given")),
            _ => Ok(()),
        }
    }

    fn failed(&self, cause: impl Display) -> Stop {
        Stop::Failed { end: self.end, cause: cause.to_string() }
    }
}

/// A break or a raised RTS must not outlast the test.
impl Drop for Adapter {
    fn drop(&mut self) {
        let _ = self.finish_sending();
    }
}
