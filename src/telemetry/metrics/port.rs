//! The series of ports and stations.

use std::time::Duration;

use super::series::TimeSeries;
use crate::config::Name;
use crate::engine::snapshot::{Health, PortSnapshot};
use crate::telemetry::ledger;
use crate::telemetry::stations::{Station, StationState};

pub(super) fn port(series: &TimeSeries, state: &PortSnapshot, counts: &ledger::Port) {
    series.flag("farbus_port_up", "1 while the port's device or socket is open.", state.health == Health::Up);
    series.size("farbus_port_queued_requests", "Requests that wait for the port.", state.queued);
    series.counters("farbus_frames_total", "Intact frames on the port.", "direction", &counts.flow.units);
    series.counters("farbus_frame_bytes_total", "Bytes in intact frames.", "direction", &counts.flow.bytes);
    series.counters("farbus_frames_dropped_total", "Frames that went no further.", "reason", &counts.dropped);
    if let Some(master) = state.master {
        series.size(
            "farbus_master_sends",
            "Sends in the last series that the master sent in vain.",
            master.sends.into(),
        );
    }
    if let Some(timeout) = state.master.and_then(|master| master.timeout) {
        series.seconds("farbus_master_timeout_seconds", "The master's timeout, as measured in that series.", timeout);
    }
    if let Some(cache) = state.cache {
        let (reads, help) = ("farbus_cache_reads_total", "Reads on a port with a cache: hits, and the rest by cause.");
        series.with("result", "hit").counter(reads, help, counts.cache_hits);
        series.counters(reads, help, "result", &counts.cache_misses);
        series.size("farbus_cache_watched_reads", "Reads that sites make for this port's cache.", cache.watched);
        series.seconds("farbus_cache_oldest_age_seconds", "Age of the oldest answer in the cache, or 0.", cache.oldest);
    }
    let Some(spool) = state.spool else { return };
    series.size("farbus_spool_entries", "SLAVE+ writes that wait for delivery.", spool.pending);
    series.size("farbus_spool_set_aside_entries", "SLAVE+ writes that wait for the operator.", spool.set_aside);
    series.seconds("farbus_spool_oldest_age_seconds", "Age of the oldest undelivered write, or 0.", spool.oldest);
    series.counter("farbus_spool_damaged_records_total", "Damaged records that were skipped.", counts.damaged_records);
}

pub(super) fn station(series: &TimeSeries, counts: &Station, last_answer: Duration) {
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
            "1 after an answer; 0 after WIRE_LINK_FAIL, a gateway's 0A or 0B, or three requests in a row without one.",
            counts.state == StationState::Answering,
        );
    }
}
