//! Every series that a node exports, with its help text.
//!
//! A recorder cannot be told to forget a series. So each page is made by a new one, from the ledger's
//! counts, and a port or peer that a reload has removed is gone from the next page.

mod link;
mod port;
mod series;

use std::time::Instant;

use link::{link, peer};
use metrics_exporter_prometheus::PrometheusBuilder;
use port::{port, station};
use series::{TimeSeries, write_histograms};

use super::faults::{FaultStatus, Faults};
use super::ledger::Ledger;
use crate::config::Name;
use crate::engine::snapshot::Snapshot;

pub fn render(now: Instant, ledger: &Ledger, faults: &Faults, snapshot: &Snapshot) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    let node = TimeSeries::new(&recorder);
    let standing: Vec<_> = faults.recent(now, ledger).into_iter().filter(|fault| fault.standing).collect();
    overview(&node, ledger, snapshot, standing.len());
    for status in &standing {
        fault(&node, status);
    }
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
    let mut durations = Vec::new();
    for state in &snapshot.peers {
        let Some(counts) = ledger.peers.get(&state.name) else { continue };
        let series = node.with("peer", &state.name);
        peer(&series, state, counts, now, snapshot.uptime);
        durations.push((series, &counts.durations));
    }
    let mut page = recorder.handle().render();
    let help = "Time from a master's request to its answer, or to its delivery if no answer is due.";
    write_histograms(&mut page, "farbus_transaction_duration_seconds", help, &durations);
    page
}

fn fault(node: &TimeSeries, fault: &FaultStatus) {
    let series = node.with("subject", &fault.subject).with("kind", &fault.kind).with("area", fault.area);
    let series = series.with("severity", fault.severity).with("peer", fault.peer.as_ref().map_or("", Name::as_str));
    series.gauge("farbus_fault", "1 for each fault that stands.", 1.0);
}

fn overview(node: &TimeSeries, ledger: &Ledger, snapshot: &Snapshot, faults: usize) {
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
    if let Some(partner) = ledger.centres.partner(snapshot) {
        let series = node.with("peer", &partner.name).with("role", partner.role);
        series.flag("farbus_partner_up", "1 while the other centre of a pair answers.", partner.up);
        let help = "0 while the standby or a site lacks what the primary has for it.";
        partner.in_step.into_iter().for_each(|is_in_step| series.flag("farbus_standby_in_step", help, is_in_step));
    }
    node.size("farbus_faults", "Faults that stand.", faults);
}
