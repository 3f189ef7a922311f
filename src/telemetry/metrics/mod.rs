//! Every series that a node exports, with its help text.
//!
//! A recorder cannot forget a series, so each page gets fresh ones.

mod durations;
mod families;
mod link;
mod port;

use std::fmt::Display;
use std::thread;
use std::time::{Duration, Instant};

pub use durations::Durations;
use families::Families;
use link::{link, peer};
use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use port::{port, station};

use super::counts::Counts;
use super::faults::Faults;
use super::ledger::Ledger;
use super::status::FaultStatus;
use crate::config::Name;
use crate::engine::Snapshot;

static METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);
/// About half a millisecond's work.
const AT_A_TIME: usize = 16;

pub fn render(now: Instant, ledger: &Ledger, faults: &Faults, snapshot: &Snapshot) -> String {
    let mut families = Families::default();
    let standing: Vec<_> = faults.recent(now, ledger).into_iter().filter(|fault| fault.standing).collect();
    families.add(&record(|node| overview(node, ledger, snapshot, standing.len())));
    // In one recorder, which makes one series of faults that have the same labels.
    families.add(&record(|node| standing.iter().for_each(|status| fault(node, status))));
    for (state, counts) in snapshot.ports.iter().filter_map(|state| Some((state, ledger.ports.get(&state.name)?))) {
        families.add(&record(|node| port(&node.with("port", &state.name), state, counts)));
        for some in Vec::from_iter(&counts.stations).chunks(AT_A_TIME) {
            families.add(&record(|node| {
                for (label, counts) in some {
                    let last_answer = counts.last_answer.map_or(snapshot.uptime, |then| now.duration_since(then));
                    station(&node.with("port", &state.name).with("station", label), counts, last_answer);
                }
            }));
        }
    }
    for some in snapshot.peers.chunks(AT_A_TIME) {
        let peers = || some.iter().filter_map(|state| Some((state, ledger.peers.get(&state.name)?)));
        families.add(&record(|node| {
            for (state, counts) in peers() {
                peer(&node.with("peer", &state.name), state, counts, now, snapshot.uptime);
            }
        }));
        families.add(&durations::render(peers().map(|(state, counts)| (&state.name, &counts.durations))));
    }
    families.into_page()
}

/// The page of what `write` records.
fn record(write: impl FnOnce(&Series)) -> String {
    give_way();
    let recorder = PrometheusBuilder::new().build_recorder();
    write(&Series { recorder: &recorder, labels: Vec::new() });
    recorder.handle().render()
}

fn fault(node: &Series, fault: &FaultStatus) {
    let series = node.with("subject", &fault.subject).with("kind", &fault.kind).with("area", fault.area);
    let series = series.with("severity", fault.severity).with("peer", fault.peer.as_ref().map_or("", Name::as_str));
    series.gauge("farbus_fault", "1 for each fault that stands.", 1.0);
}

fn overview(node: &Series, ledger: &Ledger, snapshot: &Snapshot, faults: usize) {
    let build = node.with("version", env!("CARGO_PKG_VERSION"));
    build.gauge("farbus_build_info", "Always 1; the label is the release.", 1.0);
    let identity = node.with("id", ledger.id).with("name", ledger.name.as_ref().map_or("", Name::as_str));
    identity.gauge("farbus_node_info", "Always 1; the labels are from the config's [node] table.", 1.0);
    node.seconds("farbus_uptime_seconds", "Time since the node started.", snapshot.uptime);
    node.counters("farbus_config_reloads_total", "Reloads of the config.", "result", &ledger.reloads);
    let help = "0 from a refused reload until one succeeds.";
    node.flag("farbus_config_last_reload_successful", help, ledger.config.last_reload_successful);
    let help = "Log lines that were not read in time, or could not be written.";
    node.counter("farbus_log_lines_dropped_total", help, super::logging::lines_dropped());
    node.size("farbus_faults", "Faults that stand.", faults);
    for state in &snapshot.links {
        let Some(counts) = ledger.links.get(&state.name) else { continue };
        link(&node.with("link", &state.name), state, counts);
    }
}

/// A thread that never asks the kernel for anything keeps its core for milliseconds, and a poll may be waiting for that.
fn give_way() {
    thread::yield_now();
}

/// Writes series that have some labels in common.
struct Series<'a> {
    recorder: &'a PrometheusRecorder,
    labels: Vec<Label>,
}

impl Series<'_> {
    fn with(&self, name: &'static str, value: impl Display) -> Self {
        // The exporter takes a backslash before another, or before a quote, for an escape already made.
        let label = Label::new(name, value.to_string().replace('\\', r"\\"));
        Self { recorder: self.recorder, labels: self.labels.iter().cloned().chain([label]).collect() }
    }

    fn key(&self, name: &'static str) -> Key {
        Key::from_parts(name, self.labels.clone())
    }

    fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&self.key(name), &METADATA).absolute(value);
    }

    fn counters<K>(&self, name: &'static str, help: &'static str, label: &'static str, counts: &Counts<K>)
    where
        K: Copy + PartialEq + Into<&'static str>,
    {
        for (value, count) in counts.labelled() {
            self.with(label, value).counter(name, help, count);
        }
    }

    fn gauge(&self, name: &'static str, help: &'static str, value: f64) {
        self.recorder.describe_gauge(name.into(), None, help.into());
        self.recorder.register_gauge(&self.key(name), &METADATA).set(value);
    }

    fn flag(&self, name: &'static str, help: &'static str, holds: bool) {
        self.gauge(name, help, holds.into());
    }

    fn size(&self, name: &'static str, help: &'static str, size: usize) {
        self.gauge(name, help, size as f64);
    }

    fn seconds(&self, name: &'static str, help: &'static str, time: Duration) {
        self.gauge(name, help, time.as_secs_f64());
    }
}
