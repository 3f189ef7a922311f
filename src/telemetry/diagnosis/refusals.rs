//! Refusals that go on. Each stands for as long as the samples find it.

use std::time::Instant;

use strum::IntoEnumIterator;

use super::port::{of_frame, site_of};
use crate::config::Name;
use crate::engine::event::FrameDrop;
use crate::telemetry::faults::{Area, Finding, Kind};
use crate::telemetry::ledger::{Port, Refused};
use crate::telemetry::stations::Station;
use crate::telemetry::subject::Subject;
use crate::telemetry::writes::{reply_text, without_station};
use crate::wire::Family;

const MOST_NAMED: usize = 4;

pub fn diagnose(now: Instant, name: &Name, port: &Port) -> Vec<Finding> {
    let mut findings: Vec<_> = FrameDrop::iter().filter_map(|reason| by_port(now, name, port, reason)).collect();
    for (&label, station) in &port.stations {
        let Some((kind, text)) = port.bus.and_then(|bus| by_station(now, bus.family(), station)) else { continue };
        findings.push(Finding { subject: Subject::Station(name.clone(), label), kind, area: Area::Device, text });
    }
    findings
}

fn by_port(now: Instant, name: &Name, port: &Port, reason: FrameDrop) -> Option<Finding> {
    let refusals = port.refusals.going_on(now).filter(|refusal| refusal.reason == reason);
    let whose = listed(refusals.map(|refusal| {
        let sender = refusal.sender.as_ref().map_or("its master".into(), ToString::to_string);
        sender + &refusal.station.map(|station| format!(" (station {station})")).unwrap_or_default()
    }))?;
    let (area, advice) = of_frame(reason, port)?;
    let text = format!("keeps refusing a frame from {whose}: {reason}. {advice}");
    Some(Finding { subject: Subject::Port(name.clone()), kind: Kind::Frame(reason), area, text })
}

fn by_station(now: Instant, family: Family, station: &Station) -> Option<(Kind, String)> {
    let (refusals, at) = (&station.refusals, site_of(station.peer.as_ref()));
    let words = |refused: &Refused| {
        let request = family.rules().describe(&refused.request);
        format!("\"{}\" gets {}", without_station(&request), reply_text(family, &refused.reply))
    };
    let advice = match family {
        Family::Modbus => {
            "Compare the unit, the function and the addresses with the device's manual. Addresses count from 0, \
             and have no leading 3 or 4 for their table."
        }
        Family::Sbus => "Check that the PCD has those addresses, and that no password or reduced protocol bars them.",
        _ => "Compare the request with the device's manual.",
    };
    if let Some(read) = refusals.every_read(now) {
        return Some((Kind::RefusesEveryRead, format!("the device{at} refuses every read: {}. {advice}", words(read))));
    }
    let reads = listed(refusals.some_reads(now).map(words));
    let reads = reads.map(|reads| format!("the device{at} refuses some reads at every try: {reads}. {advice}"));
    let or_site = if station.peer.is_some() { ", and look for `read_only` in the site's config" } else { "" };
    let writes = refusals.every_write(now).map(|write| {
        format!("every write{at} is refused: {}. Compare it with the device's manual{or_site}.", words(write))
    });
    let in_data = refusals.in_data(now).map(|why| {
        format!(
            "the device{at} keeps refusing requests with {why}, as `farbus monitor` shows. \
             Compare them with the device's manual{or_site}."
        )
    });
    let texts = [reads, writes, in_data].into_iter().flatten();
    Some((Kind::Refuses, texts.reduce(|first, next| format!("{first} Also, {next}"))?))
}

/// It is `None` if there are no items.
fn listed(mut items: impl Iterator<Item = String>) -> Option<String> {
    let named = items.by_ref().take(MOST_NAMED).reduce(|list, next| format!("{list}, {next}"))?;
    Some(match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    })
}
