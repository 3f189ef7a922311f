//! What has been counted for one link.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::recurrence::Recurrence;
use crate::config::Name;
use crate::engine::event::{LinkEvent, Mismatch, PacketDrop, RadioEvent};
use crate::telemetry::counts::{Counts, Flow};
use crate::wire::NodeId;
use crate::wire::xbee::Delivery;

/// No more unknown nodes than this are remembered, since anyone can make up an id.
const MAX_UNKNOWN_NODES: usize = 8;

#[derive(Clone, Default)]
pub struct Link {
    pub flow: Flow,
    pub dropped: Counts<PacketDrop>,
    pub retransmissions: u64,
    /// The time that a radio has spent sending, or `None` on UDP.
    pub airtime: Option<Airtime>,
    /// How often a neighbour was sent fragments that it had asked for.
    pub repairs: u64,
    /// What a radio in API mode has reported, or `None` if none has.
    pub api: Option<ApiRadio>,
    /// The nodes that begin handshakes but are no peers here, with the address of their first one.
    pub unknown_nodes: BTreeMap<NodeId, (Option<SocketAddr>, Recurrence)>,
    /// The writes that were not relayed because of `read_only`, and the neighbour that the latest came from.
    pub refused_writes: Option<(Option<Name>, Recurrence)>,
}

impl Link {
    pub(super) fn record(&mut self, now: Instant, event: &LinkEvent) {
        match event {
            LinkEvent::Packet { direction, bytes, .. } => self.flow.add(*direction, bytes),
            LinkEvent::Dropped { reason, peer } => {
                self.dropped.add(*reason, 1);
                if *reason == PacketDrop::ReadOnly {
                    let earlier = self.refused_writes.take().map(|(_, seen)| seen);
                    self.refused_writes = Some((peer.clone(), Recurrence::after(earlier, now)));
                }
            }
            LinkEvent::Refused { from, source, why: Mismatch::UnknownId } => {
                self.hear_unknown_node(now, *from, *source)
            }
            LinkEvent::Refused { .. } => {}
            LinkEvent::Retransmitted => self.retransmissions += 1,
            LinkEvent::Airtime(time) => self.airtime.get_or_insert_default().total += *time,
            LinkEvent::FragmentsRepeated => self.repairs += 1,
            LinkEvent::Radio(event) => self.api.get_or_insert_default().record(*event),
            LinkEvent::HeldByDuty => {}
        }
    }

    fn hear_unknown_node(&mut self, now: Instant, id: NodeId, source: Option<SocketAddr>) {
        self.unknown_nodes.retain(|_, (_, seen)| seen.is_recent(now));
        if let Some((_, seen)) = self.unknown_nodes.get_mut(&id) {
            *seen = Recurrence::after(Some(*seen), now);
        } else if self.unknown_nodes.len() < MAX_UNKNOWN_NODES {
            self.unknown_nodes.insert(id, (source, Recurrence::after(None, now)));
        }
    }
}

#[derive(Clone, Default)]
pub struct ApiRadio {
    pub deliveries: Counts<DeliveryResult>,
    pub resets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum DeliveryResult {
    Success,
    NoAck,
    NoRoute,
    ChannelBusy,
    Other,
}

impl ApiRadio {
    fn record(&mut self, event: RadioEvent) {
        match event {
            RadioEvent::Sent(delivery) => self.deliveries.add(delivery.into(), 1),
            RadioEvent::NoStatus => self.deliveries.add(DeliveryResult::Other, 1),
            RadioEvent::Reset => self.resets += 1,
            RadioEvent::Ready | RadioEvent::Silent | RadioEvent::WrongMode | RadioEvent::OldFrames => {}
        }
    }
}

impl From<Delivery> for DeliveryResult {
    fn from(delivery: Delivery) -> Self {
        match delivery {
            Delivery::Success => Self::Success,
            Delivery::NoMacAck | Delivery::NoNetworkAck => Self::NoAck,
            Delivery::AddressNotFound | Delivery::NoRoute => Self::NoRoute,
            Delivery::ChannelBusy => Self::ChannelBusy,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Default)]
pub struct Airtime {
    pub total: Duration,
    /// The total at each sample of the last minute.
    pub(super) earlier: VecDeque<(Instant, Duration)>,
}

impl Airtime {
    /// The share of the last minute that the radio spent sending.
    pub fn duty(&self) -> f64 {
        match (self.earlier.front(), self.earlier.back()) {
            (Some(&(from, before)), Some(&(to, after))) if to > from => (after - before).div_duration_f64(to - from),
            _ => 0.0,
        }
    }
}
