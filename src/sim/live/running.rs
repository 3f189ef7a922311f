//! Drives a simulated medium by the real clock.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

/// Something that reacts to input and to time, and never blocks.
pub trait Medium: Send + 'static {
    /// The descriptors whose input calls for a turn. Asked once.
    fn inputs(&self) -> Vec<BorrowedFd<'_>>;

    /// Takes what has arrived and sends what is due. Returns when the next turn is due.
    fn turn(&mut self, now: Instant) -> io::Result<Option<Instant>>;
}

/// A medium on a thread of its own, which ends when this is dropped.
#[derive(Debug)]
pub struct Running<M> {
    medium: Arc<Mutex<M>>,
    /// Closing the pipe wakes the thread and ends it.
    alive: Option<io::PipeWriter>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl<M: Medium> Running<M> {
    pub fn start(medium: M) -> io::Result<Self> {
        let (ended, alive) = io::pipe()?;
        let inputs = medium.inputs().iter().map(BorrowedFd::try_clone_to_owned).collect::<io::Result<Vec<_>>>()?;
        let medium = Arc::new(Mutex::new(medium));
        let shared = Arc::clone(&medium);
        let thread = thread::Builder::new().name("simulator".into()).spawn(move || drive(&shared, &ended, &inputs))?;
        Ok(Self { medium, alive: Some(alive), thread: Some(thread) })
    }

    /// The medium stands still for as long as this is held.
    pub fn lock(&self) -> MutexGuard<'_, M> {
        lock(&self.medium)
    }

    /// Hands over, once, the error that has stopped the medium.
    pub fn check(&mut self) -> io::Result<()> {
        match self.thread.take_if(|thread| thread.is_finished()) {
            Some(thread) => thread.join().unwrap_or_else(|_| Err(io::Error::other("the simulator panicked"))),
            None => Ok(()),
        }
    }
}

impl<M> Drop for Running<M> {
    fn drop(&mut self) {
        self.alive = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn drive(medium: &Mutex<impl Medium>, ended: &io::PipeReader, inputs: &[OwnedFd]) -> io::Result<()> {
    loop {
        let deadline = lock(medium).turn(Instant::now())?;
        let watched = [ended.as_fd()].into_iter().chain(inputs.iter().map(AsFd::as_fd));
        if wait(watched, deadline)? == Some(0) {
            return Ok(());
        }
    }
}

/// A test that fails while it holds a lock must not fail a second time in its clean-up.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The place of the first descriptor that has input or has hung up. May return early with `None`.
pub(super) fn wait<'a>(
    inputs: impl IntoIterator<Item = BorrowedFd<'a>>,
    deadline: Option<Instant>,
) -> io::Result<Option<usize>> {
    let mut inputs: Vec<_> = inputs.into_iter().map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
    let timeout = deadline.and_then(|end| Timespec::try_from(end.saturating_duration_since(Instant::now())).ok());
    match rustix::event::poll(&mut inputs, timeout.as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(inputs.iter().position(|input| !input.revents().is_empty())),
        Err(errno) => Err(errno.into()),
    }
}
