//! A device that is on the wire after all finds no write in what the self-test sends.
//!
//! Whole runs of the test are read by a UART with any settings, and given to each protocol's scanner.

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex};

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::super::wire::line_at;
use super::model::{Adapter, Cable, Model};
use super::uart::{Burst, Character, Condition, Recovery, Signal};
use crate::config::{DataBits, Parity, SerialLine};
use crate::protocol::{self, Frame, Variant};
use crate::text::spaced_hex;
use crate::wire::{Family, dcn, modbus};

const STANDARD_SPEEDS: [u32; 12] = [110, 150, 300, 600, 1200, 2400, 4800, 9600, 19_200, 38_400, 57_600, 115_200];

const TEXT_PROTOCOLS: [&str; 3] = ["dcn", "railbus", "modbus-ascii"];

/// A run with every kind of trial: both ways of sending a break, and every turnaround.
static RUN: LazyLock<Vec<Burst>> = LazyLock::new(|| {
    let awkward = Adapter { sends_breaks: false, release: 0.03, ..Adapter::SOUND };
    let mut model = Model::new([Adapter::SOUND, awkward], Cable::Sound);
    model.run().unwrap();
    model.sent
});

/// What a device does with a character that has a parity or framing error.
#[derive(Clone, Copy, Debug)]
enum Errors {
    Keeps,
    Zeroes,
    Drops,
}

impl Errors {
    const ALL: [Self; 3] = [Self::Keeps, Self::Zeroes, Self::Drops];

    fn bytes(self, characters: &[Character]) -> Vec<u8> {
        let byte = |character: &Character| match (character.condition, self) {
            (Condition::Good, _) | (_, Self::Keeps) => Some(character.byte),
            (_, Self::Zeroes) => Some(0),
            (_, Self::Drops) => None,
        };
        characters.iter().filter_map(byte).collect()
    }
}

/// The protocols that a device with this size of character can have. To a raw port, any bytes are a frame.
fn variants(size: DataBits) -> impl Iterator<Item = &'static Variant> {
    let fits = move |variant: &&Variant| size == DataBits::Eight || variant.protocol.fits_seven_bits();
    protocol::variants().iter().filter(|variant| variant.protocol.family != Family::Raw).filter(fits)
}

fn is_write_in(variant: &Variant, bytes: &[u8]) -> bool {
    let mut frames = variant.format.frames(bytes, None);
    frames.any(|(frame, _)| matches!(frame, Ok(Frame::Request(request)) if !request.is_harmless()))
}

/// The first write that a device with these settings finds in `signal`, with its protocol.
fn write_in(signal: &Signal, line: &SerialLine, recovery: Recovery) -> Option<String> {
    /// Frames that have been found harmless, each with its number of data bits.
    type Frames = HashSet<(u8, Vec<u8>)>;
    static CLEARED: LazyLock<Mutex<Frames>> = LazyLock::new(Mutex::default);
    let (characters, size) = (signal.read(line, recovery), line.data_bits);
    for errors in Errors::ALL {
        // A device for text waits for the rest of a line, however long that takes.
        let everything = errors.bytes(&characters);
        let is_text = |variant: &&Variant| TEXT_PROTOCOLS.contains(&variant.protocol.name);
        if let Some(variant) = variants(size).filter(is_text).find(|variant| is_write_in(variant, &everything)) {
            return Some(format!("{}, with a device that {errors:?} errors", variant.protocol.name));
        }
        // DCN has no checksum, and a device may pass over what its scanner here takes for damage.
        if size == DataBits::Eight && dcn::envelopes(&everything).next().is_some() {
            return Some(format!("the start of a DCN packet, with a device that {errors:?} errors"));
        }
        // Other devices end a frame after 3.5 characters of silence, or after a node's default `gap`.
        for silence in [line.line_time(9).as_secs_f64() / 2.0, line.line_time(5).as_secs_f64().max(0.04)] {
            for frame in characters.chunk_by(|one, next| next.start - one.start < silence) {
                let case = (size as u8, errors.bytes(frame));
                if CLEARED.lock().unwrap().contains(&case) {
                    continue;
                }
                if let Some(variant) = variants(size).find(|variant| is_write_in(variant, &case.1)) {
                    return Some(format!("{}: {}", variant.protocol.name, spaced_hex(&case.1)));
                }
                CLEARED.lock().unwrap().insert(case);
            }
        }
    }
    None
}

fn write_in_run(line: &SerialLine, recovery: Recovery) -> Option<String> {
    let (straight, swapped) = (Signal::of(RUN.iter().cloned()), Signal::of(RUN.iter().map(Burst::swapped)));
    write_in(&straight, line, recovery).or_else(|| write_in(&swapped, line, recovery))
}

fn lines_at(baud: u32) -> impl Iterator<Item = SerialLine> {
    [DataBits::Eight, DataBits::Seven].into_iter().flat_map(move |data_bits| {
        [Parity::None, Parity::Even, Parity::Odd].map(|parity| SerialLine { data_bits, parity, ..line_at(baud) })
    })
}

const RECOVERIES: [Recovery; 2] = [Recovery::WaitsForAnEdge, Recovery::TakesItForAStartBit];

#[test]
fn no_device_at_or_near_a_standard_speed_hears_a_write() {
    let speeds =
        STANDARD_SPEEDS.into_iter().flat_map(|baud| [966, 1000, 1034].map(|per_mille| baud * per_mille / 1000));
    for line in speeds.flat_map(lines_at) {
        for recovery in RECOVERIES {
            assert_eq!(write_in_run(&line, recovery), None, "{recovery:?}, {line:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_device_at_any_other_speed_hears_a_write(
        octaves in 0.0..13.15_f64,
        format in 0..6_usize,
        recovery in select(&RECOVERIES[..]),
    ) {
        let line = lines_at((110.0 * octaves.exp2()) as u32).nth(format).unwrap();
        prop_assert_eq!(write_in_run(&line, recovery), None, "{:?}", line);
    }
}

#[test]
fn a_real_write_would_be_found() {
    for (protocol, write) in [("modbus-rtu", modbus::rtu::emit(&[2, 6, 0, 1, 0, 7])), ("dcn", b"//RY1,1:XX\r".to_vec())]
    {
        let mut burst = Burst::starting_at(0.0);
        write.iter().for_each(|&byte| burst.add(&line_at(9600), byte));
        let found = write_in(&burst.signal, &line_at(9700), Recovery::WaitsForAnEdge);
        assert!(found.as_ref().is_some_and(|found| found.contains(protocol)), "{found:?}");
    }
}
