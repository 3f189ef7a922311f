//! The series of links and peers.

use std::time::{Duration, Instant};

use strum::IntoEnumIterator;

use super::series::TimeSeries;
use crate::engine::event::PathRole;
use crate::engine::snapshot::{Health, LinkSnapshot, PeerSnapshot};
use crate::telemetry::ledger;
use crate::wire::link::HealthReport;

pub(super) fn link(series: &TimeSeries, state: &LinkSnapshot, counts: &ledger::Link) {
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
        series.counter(
            "farbus_fragment_repairs_total",
            "Times that missing fragments were sent again.",
            counts.repairs,
        );
    }
    if let Some(duty) = state.duty {
        series.gauge("farbus_link_duty_limit_ratio", "The link's duty cycle.", duty.limit);
        series.seconds("farbus_link_duty_budget_seconds", "Air time that could be spent at once.", duty.budget);
    }
    if let Some(api) = &counts.api {
        series.counters(
            "farbus_radio_deliveries_total",
            "What the radio says of each fragment.",
            "result",
            &api.deliveries,
        );
        series.counter("farbus_radio_resets_total", "Restarts of the radio.", api.resets);
    }
}

pub(super) fn peer(series: &TimeSeries, state: &PeerSnapshot, counts: &ledger::Peer, now: Instant, uptime: Duration) {
    let round_trip = state.round_trip.map_or(f64::NAN, |time| time.as_secs_f64());
    let last_heard = state.silent_for.unwrap_or(uptime);
    series.flag("farbus_peer_up", "1 once a request could be sent to the peer.", state.health == Health::Up);
    let is_starting = state.health == Health::Down && counts.is_starting(now);
    series.flag("farbus_peer_starting", "1 while the peer has yet to connect, and is not overdue.", is_starting);
    series.gauge("farbus_peer_round_trip_seconds", "Smoothed round trip; NaN until it is measured.", round_trip);
    series.gauge("farbus_peer_loss_ratio", "Estimated share of the peer's recent packets that were lost.", state.loss);
    series.seconds(
        "farbus_peer_last_heard_age_seconds",
        "Time since the peer's last packet, or the start.",
        last_heard,
    );
    series.size("farbus_peer_queued_requests", "Requests to the peer that have not ended.", state.queued);
    series.counter("farbus_peer_restarts_total", "Restarts of the peer that this node noticed.", counts.restarts);
    let help = "Bytes to and from the peer over UDP, with their IP and UDP headers.";
    series.counters("farbus_peer_bytes_total", help, "direction", &counts.data.bytes);
    if let Some(signal) = state.signal {
        series.gauge("farbus_peer_signal_dbm", "The last reading of the peer's signal.", signal.0.into());
    }
    for path in PathRole::iter() {
        let series = series.with("path", <&str>::from(path));
        series.flag("farbus_peer_path_active", "1 for the path that requests take.", path == state.path);
        if let Some(health) = state.health_of(path) {
            series.flag("farbus_path_up", "1 while the peer answers on this path.", health == Health::Up);
        }
    }
    if let Some(abilities) = state.abilities {
        series.with("version", abilities.release).gauge("farbus_peer_info", "Always 1; the label is its release.", 1.0);
    }
    if let Some((health, age)) = &state.report {
        report(series, health, *age);
    }
}

fn report(series: &TimeSeries, health: &HealthReport, age: Duration) {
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
