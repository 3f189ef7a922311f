//! Earlier names of enum variants and functions. Those of types stand beside the types.

#![allow(non_upper_case_globals, non_snake_case)]

use crate::config::{SerialLine, Timing};
use crate::engine::Engine;
use crate::engine::event::{Mismatch, PacketContent};
use crate::engine::interface::{DriverConfig, DriverId, DriverInput, Input};
use crate::protocol::{self, BusFrame, Speed};
use crate::wire::NodeId;
use crate::wire::cache::Volatility;
use crate::wire::link::{Class, Kind, RequestId, Target, WriteId};
use crate::wire::sbus::{Framing, Telegram};
use crate::wire::{Family, dcn, railbus};

impl Kind {
    #[deprecated = "renamed"]
    pub const Greeting: Self = Self::Initiation;
    #[deprecated = "renamed"]
    pub const Welcome: Self = Self::Response;
}

impl PacketContent {
    #[deprecated = "renamed"]
    pub const Greeting: Self = Self::Initiation;
    #[deprecated = "renamed"]
    pub const Welcome: Self = Self::Response;
}

impl Class {
    #[deprecated = "renamed"]
    pub const fn Deposit(write: WriteId) -> Self {
        Self::StoredWrite(write)
    }
}

impl Target {
    #[deprecated = "renamed"]
    pub const fn Asker(request: RequestId) -> Self {
        Self::OriginOf(request)
    }
}

impl BusFrame {
    #[deprecated = "see `BusFrame::of`"]
    pub fn Sbus(telegram: Telegram) -> Self {
        Self::of(Family::Sbus, &protocol::sbus::frame(&telegram))
    }

    #[deprecated = "see `BusFrame::of`"]
    pub fn Dcn(line: dcn::Line) -> Self {
        Self::of_request(Family::Dcn, &protocol::dcn::request(&line))
    }

    #[deprecated = "see `BusFrame::of`"]
    pub fn Railbus(packet: railbus::Packet) -> Self {
        Self::of(Family::Railbus, &protocol::railbus::frame(&packet))
    }
}

impl Timing {
    #[deprecated = "see `PortConfig::new`"]
    pub fn for_line(line: &SerialLine, framing: Framing) -> Self {
        let speed = Speed { baud: line.baud, character: line.line_time(1) };
        if framing == Framing::Break { protocol::sbus::break_mode_timing(speed) } else { Self::for_speed(speed) }
    }
}

impl Input {
    #[deprecated = "renamed"]
    pub const fn Device(driver: DriverId, input: DriverInput) -> Self {
        Self::Driver(driver, input)
    }
}

impl Engine {
    #[deprecated = "renamed"]
    pub fn devices(&self) -> impl Iterator<Item = (DriverId, DriverConfig<'_>)> {
        self.drivers()
    }
}

impl Mismatch {
    #[deprecated = "renamed"]
    pub const fn Calls(id: NodeId) -> Self {
        Self::Addresses(id)
    }
}

impl Volatility {
    #[deprecated = "renamed"]
    pub const Restless: Self = Self::Measurement;
}

impl SerialLine {
    #[deprecated = "renamed"]
    pub fn wire_time(&self, chars: usize) -> std::time::Duration {
        self.line_time(chars)
    }
}
