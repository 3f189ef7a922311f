//! A [`Status`] for a terminal.

use std::fmt::{self, Display, Formatter};

use super::counts::Tally;
use super::faults::FaultStatus;
use super::status::{DataStatus, LinkStatus, PartnerStatus, PeerStatus, PortStatus, Report, StationStatus, Status};
use crate::text::{printable, span};

impl Display for Status {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let name = self.name.as_ref().map(|name| format!(" \"{name}\"")).unwrap_or_default();
        let title = format!("node {}{name}, farbus {}", self.id, self.version);
        writeln!(f, "{}, running for {}", printable(&title), span(self.uptime_seconds))?;
        if let Some(verdict) = &self.verdict {
            writeln!(f, "{}", printable(&verdict.text))?;
        }
        self.config.iter().filter_map(|config| config.origin.note()).try_for_each(|note| writeln!(f, "{note}"))?;
        if let Some(PartnerStatus { name, role, up, in_step }) = &self.partner {
            let step = in_step.map_or("", |is_in_step| if is_in_step { ", and in step" } else { ", and out of step" });
            writeln!(f, "the {role} \"{}\" is {}{step}", printable(name.as_str()), state(*up))?;
        }

        let (standing, over): (Vec<_>, Vec<_>) = self.faults.iter().partition(|fault| fault.standing);
        table(f, FAULT, standing.into_iter().map(fault))?;
        let reports = self.peers.iter().filter_map(|peer| Some(report(peer, peer.report.as_ref()?)));
        table(f, PORT, self.ports.iter().map(port))?;
        table(f, CACHE, self.ports.iter().filter_map(cache))?;
        table(f, LINK, self.links.iter().map(link))?;
        table(f, RADIO, self.links.iter().filter_map(radio))?;
        table(f, PEER, self.peers.iter().map(peer))?;
        table(
            f,
            SIGNAL,
            self.peers.iter().filter_map(|peer| Some([peer.name.to_string(), peer.signal_dbm?.to_string()])),
        )?;
        table(f, REPORT, reports)?;
        table(f, STATION, self.stations.iter().map(station))?;
        table(f, EARLIER, over.into_iter().map(earlier))
    }
}

/// Prints nothing if there are no rows.
fn table<const N: usize>(f: &mut Formatter, head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> fmt::Result {
    let rows: Vec<_> = rows.map(|row| row.map(|cell| printable(&cell))).collect();
    if rows.is_empty() {
        return Ok(());
    }
    let head = head.map(String::from);
    let lines = || [&head].into_iter().chain(&rows);
    let widths: [_; N] = std::array::from_fn(|i| lines().map(|row| row[i].chars().count()).max().unwrap_or(0));
    writeln!(f)?;
    for row in lines() {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(f, "{}", line.trim_end())?;
    }
    Ok(())
}

const PORT: [&str; 8] = ["PORT", "STATE", "PROTOCOL", "IN", "OUT", "QUEUED", "SPOOL", "DROPPED"];

fn port(port: &PortStatus) -> [String; 8] {
    let spool = port.spool.as_ref().map(|spool| format!("{} waiting, {} set aside", spool.pending, spool.set_aside));
    [
        port.name.to_string(),
        state(port.up),
        port.master.as_ref().map_or(port.protocol.clone(), |master| format!("{}, {master}", port.protocol)),
        or_dash(port.frames.get("in")),
        or_dash(port.frames.get("out")),
        port.queued.to_string(),
        or_dash(spool),
        drops(&port.dropped),
    ]
}

const CACHE: [&str; 5] = ["CACHE", "WATCHED", "OLDEST", "HITS", "MISSES"];

fn cache(port: &PortStatus) -> Option<[String; 5]> {
    let cache = port.cache.as_ref()?;
    let oldest = format!("{:.1} s", cache.oldest_seconds);
    Some([port.name.to_string(), cache.watched.to_string(), oldest, cache.hits.to_string(), drops(&cache.misses)])
}

const LINK: [&str; 8] = ["LINK", "STATE", "IN", "OUT", "RESENT", "QUEUED", "ON AIR", "DROPPED"];

fn link(link: &LinkStatus) -> [String; 8] {
    [
        link.name.to_string(),
        state(link.up),
        or_dash(link.packets.get("in")),
        or_dash(link.packets.get("out")),
        link.retransmissions.to_string(),
        link.queued.to_string(),
        or_dash(link.duty.map(percent)),
        drops(&link.dropped),
    ]
}

const RADIO: [&str; 4] = ["RADIO", "DUTY CYCLE", "BUDGET", "DELIVERIES"];

fn radio(link: &LinkStatus) -> Option<[String; 4]> {
    let (duty, deliveries) = (link.duty_cycle, link.deliveries.as_ref());
    (duty.is_some() || deliveries.is_some()).then(|| {
        [
            link.name.to_string(),
            or_dash(duty.map(|duty| format!("{}%", (duty.limit * 1e6).round() / 1e4))),
            or_dash(duty.map(|duty| format!("{:.1} s of air time", duty.budget_seconds))),
            or_dash(deliveries.map(drops)),
        ]
    })
}

const SIGNAL: [&str; 2] = ["SIGNAL OF", "STRENGTH"];

const PEER: [&str; 9] = ["PEER", "STATE", "ID", "PATH", "ROUND TRIP", "LOSS", "HEARD", "ADDRESS", "DATA"];

fn peer(peer: &PeerStatus) -> [String; 9] {
    [
        peer.name.to_string(),
        if peer.starting { "starting".into() } else { state(peer.up) },
        peer.id.to_string(),
        <&str>::from(peer.path).into(),
        or_dash(peer.round_trip_seconds.filter(|_| peer.up).map(|seconds| format!("{:.1} ms", seconds * 1000.0))),
        or_dash(peer.up.then(|| percent(peer.loss))),
        ago(peer.last_heard_seconds),
        or_dash(peer.address),
        or_dash(peer.data.as_ref().map(data)),
    ]
}

fn data(data: &DataStatus) -> String {
    let decimals = usize::from(data.megabytes_a_month < 10.0);
    format!("{:.decimals$} MB a month, going by {}", data.megabytes_a_month, span(data.measured_seconds))
}

const REPORT: [&str; 8] = ["REPORT OF", "AGE", "RUNNING", "PORTS UP", "BAD FRAMES", "WIRE_LINK_FAIL", "LOSS", "SPOOL"];

fn report(peer: &PeerStatus, Report { age_seconds, health }: &Report) -> [String; 8] {
    [
        peer.name.to_string(),
        span(*age_seconds),
        span(health.uptime_seconds.into()),
        format!("{} of {}", health.ports_up, health.ports),
        health.bad_frames.to_string(),
        health.wire_link_fails.to_string(),
        format!("{}%", health.loss_percent),
        format!("{} waiting, {} set aside", health.spool_entries, health.spool_set_aside),
    ]
}

const STATION: [&str; 7] = ["STATION", "STATE", "PORT", "PEER", "REQUESTS", "MISSED", "LAST ANSWER"];

fn station(station: &StationStatus) -> [String; 7] {
    let missed: u64 = ["silent", "abandoned", "failed"].iter().filter_map(|&key| station.outcomes.get(key)).sum();
    [
        station.station.clone(),
        station.state.to_string(),
        station.port.to_string(),
        or_dash(station.peer.as_ref()),
        station.outcomes.values().sum::<u64>().to_string(),
        missed.to_string(),
        ago(station.last_answer_seconds),
    ]
}

const FAULT: [&str; 4] = ["FAULT", "WHEN", "TIMES", "WHAT"];

fn fault(fault: &FaultStatus) -> [String; 4] {
    let when = format!("for {}", span(fault.age_seconds));
    [fault.area.to_string(), when, fault.count.to_string(), format!("{}: {}", fault.subject, fault.text)]
}

const EARLIER: [&str; 5] = ["EARLIER", "WHEN", "LASTED", "TIMES", "WHAT IT WAS"];

fn earlier(over: &FaultStatus) -> [String; 5] {
    let [area, _, times, what] = fault(over);
    let lasted = over.lasted_seconds.map(span);
    let lasted = lasted.map(|time| if over.outlasted_run { format!("{time} or more, until a restart") } else { time });
    [area, ago(Some(over.age_seconds)), or_dash(lasted), times, what]
}

fn state(up: bool) -> String {
    if up { "up" } else { "DOWN" }.into()
}

fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

fn drops(tally: &Tally) -> String {
    let seen = tally.iter().filter(|(_, count)| **count > 0).map(|(reason, count)| format!("{count} {reason}"));
    or_dash(seen.reduce(|list, next| format!("{list}, {next}")))
}

fn ago(seconds: Option<u64>) -> String {
    seconds.map_or("never".into(), |seconds| format!("{} ago", span(seconds)))
}
