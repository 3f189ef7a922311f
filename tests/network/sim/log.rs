//! The log of the observed nodes. Each test has a thread, and so a log, of its own.

use std::cell::RefCell;
use std::io;
use std::sync::Once;

thread_local!(static LOG: RefCell<Vec<u8>> = RefCell::default());

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn start() {
    static STARTED: Once = Once::new();
    let log = tracing_subscriber::fmt().without_time().with_level(false).with_target(false).with_writer(|| ThreadLog);
    STARTED.call_once(|| tracing::subscriber::set_global_default(log.finish()).unwrap());
}

/// Takes the log so far, and returns its lines that have `words`.
pub fn logged(words: &str) -> Vec<String> {
    let log = String::from_utf8(LOG.take()).unwrap();
    log.lines().filter(|line| line.contains(words)).map(|line| line.trim().into()).collect()
}
