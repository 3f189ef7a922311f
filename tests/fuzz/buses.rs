//! What comes from a bus. No framer may panic, loop, invent a frame or stay confused after a silence.

use farbus::wire::marks::{Marked, Unmarker};
use farbus::wire::modbus::{ascii, rtu, tcp};
use farbus::wire::sbus::media::Operation;
use farbus::wire::sbus::{self, Due, Frame, Framing, Masters, Telegram, ether, morse};
use farbus::wire::{Activity, Family, PartialFrame, dcn, dnp3, iec101, modbus, railbus, raw};

use crate::choices::Rng;
use crate::examples;
use crate::runner::{Fate, damage, fuzz, noise, pick, pieces};
use crate::sim::read;

const CASES: u64 = 5000;
const XMODEM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);

/// One to three frames, damaged.
fn stream(rng: &mut Rng, mut frame: impl FnMut(&mut Rng) -> Vec<u8>) -> Vec<u8> {
    let frames = (0..rng.usize(1..=3)).flat_map(|_| frame(rng)).collect();
    damage(rng, frames)
}

/// Pushes a stream in pieces, with a silence now and then and at the end, and collects the frames.
fn frames<F, T>(
    rng: &mut Rng,
    stream: &[u8],
    framer: &mut F,
    push: impl Fn(&mut F, &[u8]),
    next: impl Fn(&mut F, Activity) -> Option<T>,
) -> Vec<T> {
    let mut found = Vec::new();
    for piece in pieces(rng, stream).into_iter().chain([&[][..]]) {
        push(framer, piece);
        let activity = if piece.is_empty() || rng.u8(..30) == 0 { Activity::Silent } else { Activity::Ongoing };
        while let Some(frame) = next(framer, activity) {
            found.push(frame);
            assert!(found.len() <= stream.len(), "more frames than bytes in {stream:02X?}");
        }
    }
    found
}

fn contains(stream: &[u8], part: &[u8]) -> bool {
    stream.windows(part.len()).any(|window| window == part)
}

/// Makes the last two bytes a matching CRC, so that the damage before them is looked at.
fn mend_crc(bytes: &mut [u8]) {
    if let Some((content, crc)) = bytes.split_last_chunk_mut() {
        *crc = XMODEM.checksum(content).to_be_bytes();
    }
}

fn sbus_framer(rng: &mut Rng, framing: Framing) -> Fate {
    let masters = pick(rng, &[Masters::OnlyUs, Masters::Others]);
    let due = examples::command(rng).expected().filter(|_| rng.bool()).map(|expected| Due { expected, masters });
    let stream = stream(rng, |rng| {
        let mut frame = framing.emit(&examples::telegram(rng));
        if rng.u8(..4) == 0 {
            frame = damage(rng, frame);
            mend_crc(&mut frame);
        }
        [pick(rng, &[&[][..], &[], &[0], &[0xFF], &[0xB5, 0x10, 9, 1]]), &frame].concat()
    });
    let mut framer = sbus::Framer::new(framing);
    if rng.u8(..4) == 0 {
        framer.push_break();
    }
    let heard = frames(rng, &stream, &mut framer, sbus::Framer::push, |framer, activity| framer.next(due, activity));
    let mut intact = 0;
    for heard in heard {
        if let Frame::Intact(telegram) = heard.frame {
            assert!(contains(&stream, &framing.emit(&telegram)), "{telegram} is not in {stream:02X?}");
            intact += 1;
        }
    }
    let good = Telegram::Command(read(2, 1));
    framer.push(&framing.emit(&good));
    assert_eq!(framer.next(None, Activity::Silent).map(|heard| heard.frame), Some(Frame::Intact(good)));
    Fate::of(intact > 0)
}

#[test]
fn sbus_data_mode() {
    fuzz(CASES, |rng| sbus_framer(rng, Framing::Data));
}

#[test]
fn sbus_break_mode() {
    fuzz(CASES, |rng| sbus_framer(rng, Framing::Break));
}

#[test]
fn ether_sbus() {
    fuzz(CASES, |rng| {
        let good = ether::Datagram { sequence: ether::Sequence(rng.u16(..)), telegram: examples::telegram(rng) };
        assert_eq!(ether::Datagram::parse(&good.emit()).as_ref(), Ok(&good));
        let mut bytes = damage(rng, good.emit());
        let length = bytes.len() as u32;
        if let Some(field) = bytes.first_chunk_mut().filter(|_| rng.u8(..4) > 0) {
            *field = length.to_be_bytes();
            mend_crc(&mut bytes);
        }
        let Ok(parsed) = ether::Datagram::parse(&bytes) else { return Fate::Refused };
        // The version byte is not kept, and the CRC covers it.
        let kept = 5..bytes.len() - 2;
        assert_eq!(parsed.emit()[kept.clone()], bytes[kept]);
        Fate::Accepted
    });
}

#[test]
fn sbus_commands_and_morse_payloads() {
    fuzz(CASES, |rng| {
        let payload = examples::payload(rng, Family::Sbus);
        let payload = damage(rng, payload);
        if let Some(reply) = morse::parse_reply(&payload) {
            assert_eq!(morse::parse_reply(&morse::emit_reply(&reply)), Some(reply));
        }
        let Some(command) = morse::parse_command(sbus::Station(rng.u8(..)), &payload) else { return Fate::Refused };
        assert_eq!(morse::emit_command(&command)[1..], payload[1..]);
        assert!(!command.to_string().contains(char::is_control));
        let operation = Operation::parse(command.body());
        let writes = matches!(operation, Some(Operation::Write { .. } | Operation::WriteClock(_)));
        assert!(!(writes && command.is_read()), "`read_only` would pass {command}");
        if let Some(rebuilt) = operation.as_ref().and_then(|operation| operation.command(command.station())) {
            assert_eq!(Operation::parse(rebuilt.body()), operation);
        }
        Fate::Accepted
    });
}

#[test]
fn dcn_lines() {
    fuzz(CASES, |rng| {
        let (stream, mut framer) = (stream(rng, examples::dcn_line), dcn::Framer::default());
        let lines = frames(rng, &stream, &mut framer, dcn::Framer::push, dcn::Framer::next);
        for line in lines.iter().flatten() {
            assert!(line.bytes.len() <= dcn::MAX_LINE && contains(&stream, &line.bytes), "{line:?}");
            assert_eq!(dcn::Line::parse(&line.bytes), *line, "the far node reads it otherwise");
            assert!(line.payload().len() <= line.bytes.len());
        }
        framer.push(b"/0002:PING:XX\r\n");
        assert_eq!(framer.next(Activity::Ongoing), Some(Ok(dcn::Line::parse(b"/0002:PING:XX\r\n"))));
        Fate::of(lines.iter().all(Result::is_ok))
    });
}

#[test]
fn railbus_packets() {
    fuzz(CASES, |rng| {
        let (stream, mut framer) = (stream(rng, examples::railbus_packet), railbus::Framer::default());
        let packets = frames(rng, &stream, &mut framer, railbus::Framer::push, railbus::Framer::next);
        for packet in packets.iter().flatten() {
            assert!(contains(&stream, packet.bytes()), "{packet} is not in {stream:02X?}");
            assert_eq!(railbus::Packet::parse(packet.bytes()).as_ref(), Ok(packet), "the far node reads it otherwise");
            assert!(!packet.to_string().contains(char::is_control));
        }
        assert!(railbus::Packet::parse(&stream).ok().is_none_or(|packet| packet.bytes() == stream));
        framer.push(b"RP02R0000");
        assert_eq!(framer.next(Activity::Ongoing), Some(railbus::Packet::parse(b"RP02R0000")));
        Fate::of(packets.iter().all(Result::is_ok))
    });
}

#[test]
fn modbus_rtu() {
    fuzz(CASES, |rng| {
        let due = modbus::Request::parse(&examples::modbus_message(rng));
        let (stream, mut framer) =
            (stream(rng, |rng| rtu::emit(&examples::modbus_message(rng))), rtu::Framer::default());
        let cuts = frames(rng, &stream, &mut framer, rtu::Framer::push, |framer, now| framer.next(due.as_ref(), now));
        for frame in cuts.iter().flat_map(|cut| &cut.frame) {
            assert!(contains(&stream, &rtu::emit(frame.message())), "{frame:?} is not in {stream:02X?}");
            let rtu::Frame::Request(request) = frame else { continue };
            let writes = matches!(modbus::data::Operation::parse(request), Some(modbus::data::Operation::Write { .. }));
            assert!(!(writes && request.is_read()), "`read_only` would pass {request}");
        }
        assert_eq!(framer.pending(), PartialFrame::Nothing);
        Fate::of(cuts.iter().all(|cut| cut.frame.is_ok()))
    });
}

#[test]
fn modbus_ascii() {
    fuzz(CASES, |rng| {
        let due = modbus::Request::parse(&examples::modbus_message(rng));
        let stream = stream(rng, |rng| {
            let message = examples::modbus_message(rng);
            ascii::emit(&if rng.u8(..4) == 0 { damage(rng, message) } else { message })
        });
        let mut framer = ascii::Framer::default();
        let cuts = frames(rng, &stream, &mut framer, ascii::Framer::push, |framer, now| framer.next(due.as_ref(), now));
        for cut in &cuts {
            assert!(cut.bytes.len() <= ascii::MAX_FRAME && contains(&stream, &cut.bytes), "{cut:?}");
            assert!(cut.frame.iter().all(|frame| ascii::emit(frame.message()).eq_ignore_ascii_case(&cut.bytes)));
        }
        assert_eq!(framer.pending(), PartialFrame::Nothing);
        Fate::of(cuts.iter().all(|cut| cut.frame.is_ok()))
    });
}

#[test]
fn modbus_tcp() {
    fuzz(CASES, |rng| {
        let packet =
            |rng: &mut Rng| tcp::Packet { transaction: rng.u16(..), message: &examples::modbus_message(rng) }.emit();
        let stream = stream(rng, packet);
        let mut rest = &stream[..];
        while let Ok(Some(len)) = tcp::first_len(rest) {
            let bytes = rest.split_off(..len).unwrap();
            assert!(tcp::Packet::parse(bytes).ok().is_none_or(|packet| packet.emit() == bytes));
        }
        assert!(rest.len() < 260 || tcp::first_len(rest).is_err(), "a connection would hold {rest:02X?}");
        Fate::of(rest.is_empty())
    });
}

#[test]
fn dnp3_frames() {
    fuzz(CASES, |rng| {
        let (stream, mut framer) = (stream(rng, |rng| examples::dnp3_frame(rng).emit()), dnp3::Framer::default());
        let cuts = frames(rng, &stream, &mut framer, dnp3::Framer::push, dnp3::Framer::next);
        for frame in cuts.iter().flat_map(|cut| &cut.frame) {
            assert!(contains(&stream, &frame.emit()), "{frame} is not in {stream:02X?}");
            assert_eq!(dnp3::Frame::from_content(&frame.content()).as_ref(), Some(frame));
        }
        assert_eq!(framer.pending(), PartialFrame::Nothing);
        Fate::of(cuts.iter().all(|cut| cut.frame.is_ok()))
    });
}

#[test]
fn iec101_frames() {
    fuzz(CASES, |rng| {
        let size = pick(rng, &[iec101::AddressSize::One, iec101::AddressSize::Two]);
        let stream = stream(rng, |rng| examples::iec101_frame(rng).emit(size).unwrap());
        let mut framer = iec101::Framer::new(size);
        let cuts = frames(rng, &stream, &mut framer, iec101::Framer::push, iec101::Framer::next);
        for frame in cuts.iter().flat_map(|cut| &cut.frame) {
            assert!(contains(&stream, &frame.emit(size).unwrap()), "{frame} is not in {stream:02X?}");
            assert_eq!(iec101::Frame::from_payload(&frame.payload()).as_ref(), Some(frame));
        }
        assert_eq!(framer.pending(), PartialFrame::Nothing);
        Fate::of(cuts.iter().all(|cut| cut.frame.is_ok()))
    });
}

#[test]
fn raw_frames() {
    fuzz(CASES, |rng| {
        let stream = stream(rng, |rng| noise(rng, 3000));
        let found = frames(rng, &stream, &mut raw::Framer::default(), raw::Framer::push, raw::Framer::next);
        assert!(found.concat() == stream && found.iter().all(|frame| (1..=raw::MAX_FRAME).contains(&frame.len())));
        Fate::of(found.len() == 1)
    });
}

#[test]
fn break_marks() {
    let flatten = |marked: Vec<Marked>| {
        marked.into_iter().flat_map(|marked| match marked {
            Marked::Bytes(bytes) => bytes.into_iter().map(Some).collect(),
            Marked::Break => vec![None],
        })
    };
    fuzz(CASES, move |rng| {
        let stream = stream(rng, |rng| [vec![0xFF, 0, 0], noise(rng, 40)].concat());
        let whole: Vec<_> = flatten(Unmarker::default().push(&stream)).collect();
        let mut unmarker = Unmarker::default();
        let cut: Vec<_> = pieces(rng, &stream).into_iter().flat_map(|piece| flatten(unmarker.push(piece))).collect();
        assert_eq!(cut, whole, "{stream:02X?}");
        Fate::of(whole.contains(&None))
    });
}
