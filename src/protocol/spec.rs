//! A value of a port's `protocol`, with its keys and defaults.

use std::fmt;
use std::time::Duration;

use super::Framing;
use crate::settings::{Fault, Table};
use crate::wire::Family;

/// A family and a framing.
pub struct Protocol {
    pub name: &'static str,
    /// How messages speak of such a port: "a DCN port".
    pub title: &'static str,
    pub family: Family,
    /// The keys that it takes beyond those of its shape and its transport.
    pub keys: &'static [&'static str],
    /// Reads those of its `keys` that the frames depend on.
    pub framing: fn(&Table) -> Result<Framing, Fault>,
    /// `None` unless its frames are those of a serial line. Such frames travel over TCP too.
    pub on_line: Option<LineDefaults>,
    /// `None` unless it is made for a network.
    pub on_network: Option<NetworkDefaults>,
}

pub struct LineDefaults {
    /// The sizes of character that can hold its frames. The first is the default.
    pub data_bits: &'static [DataBits],
    pub parity: Parity,
    pub timing: fn(Speed) -> Timing,
}

#[derive(Clone, Copy)]
pub struct NetworkDefaults {
    pub socket: Socket,
    pub timing: fn() -> Timing,
    /// What messages call the device that `connect` leads to: "PCD".
    pub device: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Socket {
    Udp,
    Tcp,
}

impl Protocol {
    pub fn fits_seven_bits(&self) -> bool {
        self.on_line.as_ref().is_some_and(|line| line.data_bits.contains(&DataBits::Seven))
    }

    /// What messages call a device.
    pub fn device(&self) -> &'static str {
        self.on_network.as_ref().map_or("device", |network| network.device)
    }
}

impl PartialEq for Protocol {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Protocol {}

impl fmt::Debug for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DataBits {
    Seven = 7,
    #[default]
    Eight = 8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Parity {
    #[default]
    None,
    Even,
    Odd,
}

#[derive(Clone, Copy, Debug)]
pub struct Speed {
    pub baud: u32,
    /// The time of one character on the line.
    pub character: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// From the end of our command to the start of the reply.
    pub timeout: Duration,
    pub repeats: u8,
    /// How long a request lives that is not part of a master's series.
    pub suppress: Duration,
    /// Quiet time before we transmit.
    pub turnaround: Duration,
    /// Extra wait for a late reply before the next request.
    pub guard: Duration,
    /// Silence that ends a frame of unknown length.
    pub gap: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self { timeout: ms(300), repeats: 3, suppress: ms(11_500), turnaround: ms(1), guard: ms(100), gap: ms(40) }
    }
}

impl Timing {
    /// For frames whose life counts from their turn. Their senders retry, and a control must not run late.
    pub fn for_bursts(speed: Speed) -> Self {
        Self { suppress: Duration::from_secs(3), ..Self::for_speed(speed) }
    }

    /// The defaults for the same frames over TCP. A serial server needs time to pass on the request and the reply,
    /// the guard allows for one lost segment, and there is no transmitter that must switch off.
    pub(crate) fn over_tcp(self) -> Self {
        let timeout = Duration::from_secs(1).max(2 * self.timeout);
        Self { timeout, guard: Duration::from_millis(250), turnaround: Duration::ZERO, ..self }
    }

    /// The defaults for a line. Below 9600 baud they are those that Saia recommends.
    pub fn for_speed(speed: Speed) -> Self {
        let (timeout, turnaround) = match speed.baud {
            9600.. => (300, 1),
            4800.. => (750, 2),
            2400.. => (1500, 2),
            1200.. => (3000, 3),
            600.. => (4500, 5),
            300.. => (7500, 20),
            150.. => (15_000, 20),
            _ => (15_000, 27),
        };
        let default = Self::default();
        Self {
            timeout: Duration::from_millis(timeout),
            turnaround: Duration::from_millis(turnaround),
            gap: default.gap.max(4 * speed.character),
            ..default
        }
    }
}

#[deprecated = "renamed"]
pub type Transport = Socket;
