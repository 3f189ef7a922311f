//! Logs to standard error, a line for each record.
//!
//! `FARBUS_LOG` sets the level: `warn` has faults, `info` their ends too, `debug` every frame and
//! packet in words, and `trace` their bytes. Whatever it says, the lines up to `info` also go to a [`backlog`], from
//! which they are saved for `farbus log`.

pub(crate) mod backlog;
mod queue;

use std::io::{self, IsTerminal};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};
use std::{env, fmt};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, MakeWriter};
use tracing_subscriber::layer::{Layer as _, SubscriberExt as _};
use tracing_subscriber::registry::LookupSpan;

use self::backlog::Recorder;
use self::queue::Queue;
use super::monitor::Narrator;
use crate::engine::event::Event;
use crate::text::printable;

/// The target of the lines on writes.
pub(super) const WRITES: &str = "writes";
const VARIABLE: &str = "FARBUS_LOG";
/// How long the process's end waits for the log's reader.
const FLUSH_PATIENCE: Duration = Duration::from_millis(250);

static QUEUE: OnceLock<Arc<Queue>> = OnceLock::new();

/// Does nothing if the process has a log already.
pub fn init() {
    let wanted = env::var(VARIABLE).ok().filter(|level| !level.is_empty());
    let level = wanted.as_deref().map_or(Ok(LevelFilter::INFO), str::parse);
    let style = Style::of_stderr();
    let gap = move |count| {
        style.line(Level::WARN, &format!("the log was not read in time, or could not be written; lines lost: {count}"))
    };
    let queue = Arc::clone(QUEUE.get_or_init(|| Queue::start(io::stderr(), gap)));
    let subscriber = subscriber(*level.as_ref().unwrap_or(&LevelFilter::INFO), style, queue);
    let subscriber = subscriber.with(Recorder.with_filter(LevelFilter::INFO));
    if tracing::subscriber::set_global_default(subscriber).is_ok() && level.is_err() {
        tracing::warn!("{VARIABLE} is not one of off, error, warn, info, debug and trace; using info");
    }
}

/// Gives the last lines a moment to leave, before the process ends.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.wait_until_written(FLUSH_PATIENCE);
    }
}

pub(super) fn lines_dropped() -> u64 {
    QUEUE.get().map_or(0, |queue| queue.dropped())
}

pub(super) fn subscriber<W>(
    level: LevelFilter,
    style: Style,
    writer: W,
) -> impl Subscriber + for<'a> LookupSpan<'a> + Send + Sync
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    // Reporting that standard error is closed, on standard error, would panic.
    let layer = tracing_subscriber::fmt::layer().log_internal_errors(false).with_writer(writer).event_format(style);
    // The lines on writes have been asked for in the config.
    let of_writes = if level == LevelFilter::OFF { level } else { LevelFilter::INFO };
    let filter = Targets::new().with_default(level).with_target(WRITES, of_writes);
    tracing_subscriber::registry().with(layer.with_filter(filter))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    /// The journal adds the time, and takes the priority from a prefix.
    Journal,
    Plain,
    Coloured,
}

impl Style {
    fn of_stderr() -> Self {
        // Programs whose output goes elsewhere inherit `JOURNAL_STREAM` too, so it must name this very stream.
        let stream = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
        if stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream)) {
            Self::Journal
        } else if io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) {
            Self::Coloured
        } else {
            Self::Plain
        }
    }

    fn line(self, level: Level, message: &str) -> String {
        let (priority, colour) = match level {
            Level::ERROR => (3, 31),
            Level::WARN => (4, 33),
            Level::INFO => (6, 32),
            _ => (7, 34),
        };
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        match self {
            Self::Journal => format!("<{priority}>{message}\n"),
            Self::Plain => format!("{time} {level:>5} {message}\n"),
            Self::Coloured => format!("{time} \x1b[{colour}m{level:>5}\x1b[0m {message}\n"),
        }
    }
}

impl<S, N> FormatEvent<S, N> for Style
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<S, N>, mut out: Writer, event: &tracing::Event) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        out.write_str(&self.line(*event.metadata().level(), &printable(&message)))
    }
}

/// Logs what the monitor would show, if the level asks for it.
#[derive(Default)]
pub(super) struct Traffic(Narrator);

impl Traffic {
    pub fn log(&mut self, event: &Event) {
        if !tracing::enabled!(Level::DEBUG) {
            return;
        }
        let Some(line) = self.0.describe(SystemTime::now(), event) else { return };
        tracing::debug!("{}", line.summary());
        if !line.bytes.is_empty() {
            tracing::trace!("{}", crate::text::spaced_hex(&line.bytes));
        }
    }
}
