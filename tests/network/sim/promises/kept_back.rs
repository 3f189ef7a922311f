//! The frames that a node makes when `read_only` keeps a request of DNP3 or IEC 101 from its station.

use farbus::wire::{Activity, Family, dnp3};

use crate::sim::Request;

/// Whether `made` is the documented stand-in for `asked`, the refusal of it, or `asked` without its restart bit.
pub fn is_made_for(family: Family, asked: &Request, made: &Request) -> bool {
    match (family, asked, made) {
        (Family::Iec101, Request::Iec101(asked), Request::Iec101(made)) => {
            let is_command = asked[0] & 0x1F == 0x13 && !matches!(asked.get(2), Some(100 | 102));
            let (head, address) = made.split_at(made.len().min(5));
            is_command
                && head == [asked[0], asked[1], 102, 1, 5]
                && asked.get(5..).is_some_and(|rest| rest.starts_with(address))
        }
        (Family::Dnp3, Request::Post(asked), Request::Post(made)) => {
            let Some((asked, made)) = frame(asked).zip(frame(made)) else { return false };
            let is_link_test = asked.control & 0xCF == 0xC3
                && (made.control, made.destination, made.source)
                    == (asked.control - 1, asked.destination, asked.source)
                && made.data().is_empty();
            let is_refusal = matches!(*asked.data(), [transport, number, 0x02..=0x80, ..]
                if made.data() == [0xC0 | transport, 0xC0 | number & 0x0F, 0x81, 0, 1])
                && (made.control, made.destination, made.source) == (0x44, asked.source, asked.destination);
            let hides_restart = matches!(*asked.data(), [transport, number, function @ 0x81..=0x82, first, ref rest @ ..]
                if made.data() == [&[transport, number, function, first & 0x7F], rest].concat())
                && (made.control, made.destination, made.source) == (asked.control, asked.destination, asked.source);
            is_link_test || is_refusal || hides_restart
        }
        _ => false,
    }
}

/// Whether `reply` is the node's own to a request that has no frame count bit and is no read.
pub fn is_unnumbered_refusal(asked: &[u8], reply: &[u8]) -> bool {
    match asked[0] & 0x1F {
        1 | 3 => reply == [0x00, asked[1]],
        5 | 6 | 0x0C..=0x0F => reply == [0x0F, asked[1]],
        _ => false,
    }
}

fn frame(bytes: &[u8]) -> Option<dnp3::Frame> {
    let mut framer = dnp3::Framer::default();
    framer.push(bytes);
    framer.next(Activity::Silent)?.frame.ok()
}
