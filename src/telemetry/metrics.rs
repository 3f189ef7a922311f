//! Every series that a node exports, with its help text.
//!
//! A recorder cannot forget a series, so each page gets a fresh one. Only the histogram, whose
//! buckets cannot be set from outside, has one that lasts.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::time::{Duration, Instant};

use metrics::{Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use strum::IntoEnumIterator;

use super::ledger::{self, Counts, Ledger};
use super::stations::Station;
use super::status::StationState;
use crate::config::{Config, Name};
use crate::engine::{Health, LinkState, PathRole, PeerState, PortState, Snapshot};
use crate::wire::link::HealthReport;

static METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

/// From a LAN to a radio mesh with retries.
const BUCKETS: [f64; 10] = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

pub fn render(now: Instant, ledger: &Ledger, snapshot: &Snapshot) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let node = Series { recorder: &recorder, labels: Vec::new() };
    let build = node.with("version", env!("CARGO_PKG_VERSION"));
    build.gauge("farbus_build_info", "Always 1; the label is the release.", 1.0);
    let identity = node.with("id", ledger.id).with("name", ledger.name.as_ref().map_or("", Name::as_str));
    identity.gauge("farbus_node_info", "Always 1; the labels are from the config's [node] table.", 1.0);
    node.seconds("farbus_uptime_seconds", "Time since the node started.", snapshot.uptime);
    node.counters("farbus_config_reloads_total", "Reloads of the config.", "result", &ledger.reloads);

    for state in &snapshot.ports {
        let Some(counts) = ledger.ports.get(&state.name) else { continue };
        let series = node.with("port", &state.name);
        port(&series, state, counts);
        for (label, counts) in &counts.stations {
            let last_answer = counts.last_answer.map_or(snapshot.uptime, |then| now.duration_since(then));
            station(&series.with("station", label), counts, last_answer);
        }
    }
    for state in &snapshot.links {
        let Some(counts) = ledger.links.get(&state.name) else { continue };
        link(&node.with("link", &state.name), state, counts);
    }
    for state in &snapshot.peers {
        let Some(counts) = ledger.peers.get(&state.name) else { continue };
        peer(&node.with("peer", &state.name), state, counts, snapshot.uptime);
    }
    recorder.handle().render()
}

fn port(series: &Series, state: &PortState, counts: &ledger::Port) {
    series.flag("farbus_port_up", "1 while the port's device or socket is open.", state.health == Health::Up);
    series.size("farbus_port_queued_requests", "Requests that wait for the port.", state.queued);
    series.counters("farbus_frames_total", "Intact frames on the port.", "direction", &counts.flow.units);
    series.counters("farbus_frame_bytes_total", "Bytes in intact frames.", "direction", &counts.flow.bytes);
    series.counters("farbus_frames_dropped_total", "Frames that went no further.", "reason", &counts.dropped);
    let Some(spool) = state.spool else { return };
    series.size("farbus_spool_entries", "SLAVE+ writes that wait for delivery.", spool.pending);
    series.size("farbus_spool_set_aside_entries", "SLAVE+ writes that wait for the operator.", spool.set_aside);
    series.seconds("farbus_spool_oldest_age_seconds", "Age of the oldest undelivered write, or 0.", spool.oldest);
    series.counter("farbus_spool_damaged_records_total", "Damaged records that were skipped.", counts.damaged_records);
}

fn station(series: &Series, counts: &Station, last_answer: Duration) {
    series.counters("farbus_station_requests_total", "Requests, by how they ended.", "outcome", &counts.outcomes);
    series.counter(
        "farbus_wire_link_fail_total",
        "Requests met by silence through all repeats.",
        counts.wire_link_fails,
    );
    series.seconds("farbus_station_last_answer_age_seconds", "Time since the last answer, or the start.", last_answer);
    if counts.state != StationState::Unknown {
        series.with("peer", counts.peer.as_ref().map_or("", Name::as_str)).flag(
            "farbus_station_up",
            "1 after an answer; 0 after WIRE_LINK_FAIL or three requests in a row without one.",
            counts.state == StationState::Answering,
        );
    }
}

fn link(series: &Series, state: &LinkState, counts: &ledger::Link) {
    series.flag("farbus_link_up", "1 while the link's socket or radio is open.", state.health == Health::Up);
    series.size("farbus_link_queued_packets", "Packets that wait for the radio.", state.queued);
    series.counters("farbus_packets_total", "Packets sent, and packets accepted.", "direction", &counts.flow.units);
    series.counters("farbus_packet_bytes_total", "Bytes in those packets.", "direction", &counts.flow.bytes);
    series.counters("farbus_packets_dropped_total", "Packets that went no further.", "reason", &counts.dropped);
    series.counter("farbus_retransmissions_total", "Requests that were sent again.", counts.retransmissions);
    if let Some(airtime) = &counts.airtime {
        series.gauge(
            "farbus_link_duty_ratio",
            "Share of the last minute that the radio spent sending.",
            airtime.duty(),
        );
    }
}

fn peer(series: &Series, state: &PeerState, counts: &ledger::Peer, uptime: Duration) {
    let round_trip = state.round_trip.map_or(f64::NAN, |time| time.as_secs_f64());
    let last_heard = state.silent_for.unwrap_or(uptime);
    series.flag("farbus_peer_up", "1 once a request could be sent to the peer.", state.health == Health::Up);
    series.gauge("farbus_peer_round_trip_seconds", "Smoothed round trip; NaN until it is measured.", round_trip);
    series.gauge("farbus_peer_loss_ratio", "Estimated share of the peer's recent packets that were lost.", state.loss);
    series.seconds(
        "farbus_peer_last_heard_age_seconds",
        "Time since the peer's last packet, or the start.",
        last_heard,
    );
    series.size("farbus_peer_queued_requests", "Requests to the peer that have not ended.", state.queued);
    series.counter("farbus_peer_restarts_total", "Restarts of the peer that this node noticed.", counts.restarts);
    for path in PathRole::iter() {
        let series = series.with("path", <&str>::from(path));
        series.flag("farbus_peer_path_active", "1 for the path that requests take.", path == state.path);
    }
    if let Some((health, age)) = &state.report {
        report(series, health, *age);
    }
}

fn report(series: &Series, health: &HealthReport, age: Duration) {
    let gauge = |name, help, value: u32| series.gauge(name, help, value.into());
    let counter = |name, help, value: u32| series.counter(name, help, value.into());
    let ports_down = health.ports.saturating_sub(health.ports_up);
    series.seconds("farbus_remote_report_age_seconds", "Age of the peer's latest health report.", age);
    gauge("farbus_remote_uptime_seconds", "The peer's uptime when it reported.", health.uptime_seconds);
    gauge("farbus_remote_ports", "The peer's ports.", health.ports.into());
    gauge("farbus_remote_ports_down", "The peer's ports that are not open.", ports_down.into());
    counter("farbus_remote_bad_frames_total", "Damaged frames on the peer's ports.", health.bad_frames);
    counter("farbus_remote_wire_link_fail_total", "WIRE_LINK_FAILs at the peer.", health.wire_link_fails);
    gauge("farbus_remote_spool_entries", "Writes that wait at the peer for delivery.", health.spool_entries);
    gauge("farbus_remote_spool_set_aside_entries", "Writes set aside at the peer.", health.spool_set_aside);
    gauge("farbus_remote_spool_oldest_age_seconds", "Age of the peer's oldest write.", health.spool_oldest_seconds);
    let loss = f64::from(health.loss_percent) / 100.0;
    series.gauge("farbus_remote_loss_ratio", "Share of this node's recent packets that the peer missed.", loss);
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

/// `farbus_transaction_duration_seconds`
pub struct Durations {
    recorder: PrometheusRecorder,
    peers: HashMap<Name, Histogram>,
    /// The recorder keeps each sample until it is told to fold them into the buckets.
    unfolded: usize,
}

impl Durations {
    const NAME: &str = "farbus_transaction_duration_seconds";

    pub fn new(config: &Config) -> Self {
        let recorder = PrometheusBuilder::new().set_buckets(&BUCKETS).expect("there are buckets").build_recorder();
        let help = "Time from a master's request to its answer, or to its delivery if no answer is due.";
        recorder.describe_histogram(Self::NAME.into(), None, help.into());
        let mut durations = Self { recorder, peers: HashMap::new(), unfolded: 0 };
        durations.register(config);
        durations
    }

    /// Only a new recorder is rid of a removed peer. To Prometheus that looks like a restart.
    pub fn reconfigure(&mut self, config: &Config) {
        let kept: HashSet<_> = config.peers.iter().map(|peer| &peer.name).collect();
        if self.peers.keys().all(|peer| kept.contains(peer)) {
            self.register(config);
        } else {
            *self = Self::new(config);
        }
    }

    fn register(&mut self, config: &Config) {
        let node = Series { recorder: &self.recorder, labels: Vec::new() };
        for peer in &config.peers {
            let key = node.with("peer", &peer.name).key(Self::NAME);
            self.peers.insert(peer.name.clone(), self.recorder.register_histogram(&key, &METADATA));
        }
    }

    pub fn record(&mut self, peer: &Name, took: Duration) {
        if let Some(histogram) = self.peers.get(peer) {
            histogram.record(took);
            self.unfolded += 1;
        }
    }

    pub fn fold(&mut self) {
        if std::mem::take(&mut self.unfolded) > 0 {
            self.recorder.handle().run_upkeep();
        }
    }

    pub fn render(&self) -> String {
        self.recorder.handle().render()
    }
}
