//! What is logged, how often, and what the list of faults says.

use super::*;
use crate::telemetry::Part;
use crate::telemetry::faults::{Kind, MAX_OVER, QUIET};
use crate::telemetry::stations::FORGOTTEN;
use crate::telemetry::status::Area;
use crate::wire::dnp3::{self, application, control};

#[test]
fn a_noisy_wire_is_logged_once_until_it_has_been_quiet() {
    let mut bench = Bench::new();
    for _ in 0..1000 {
        bench.now += QUIET / 2;
        bench.drop_frame(FrameDrop::BadCrc);
    }
    bench.expect_log(&["<4>port bus: dropped a frame: its checksum does not match."]);
    bench.now += QUIET;
    bench.drop_frame(FrameDrop::BadCrc);
    bench.expect_log(&["<4>port bus: dropped a frame"]);
    let [fault] = &bench.status().faults[..] else { panic!("not one fault") };
    assert_eq!((fault.area, fault.count, fault.standing), (Area::Wire, 1001, false));
}

#[test]
fn what_a_healthy_link_does_is_no_fault() {
    let mut bench = Bench::new();
    bench.poll(2, Ending::Answered);
    bench.drop_frame(FrameDrop::Suppressed);
    bench.link("wan", LinkEvent::Retransmitted);
    bench.link("wan", LinkEvent::Dropped { reason: PacketDrop::Replay, peer: None });
    bench.sample(100);
    bench.expect_log(&[]);
    assert_eq!(bench.status().faults, []);
}

#[test]
fn wire_link_fail_is_logged_once_for_each_outage_of_each_station() {
    let mut bench = Bench::new();
    let fail = |bench: &mut Bench, number| bench.port("bus", PortEvent::WireLinkFail { station: station(number) });
    for number in [2, 3, 2, 3, 2] {
        fail(&mut bench, number);
    }
    bench.poll(2, Ending::Answered);
    bench.poll(2, Ending::Answered);
    fail(&mut bench, 2);
    bench.expect_log(&[
        "<4>port bus, station 2: WIRE_LINK_FAIL",
        "<4>port bus, station 3: WIRE_LINK_FAIL",
        "<6>port bus, station 2: answers again",
        "<4>port bus, station 2: WIRE_LINK_FAIL",
    ]);
    bench.expect_series(r#"farbus_wire_link_fail_total{port="bus",station="2"} 4"#);
}

#[test]
fn a_station_that_fails_at_every_other_poll_is_counted_and_does_not_fill_the_log() {
    let mut bench = Bench::new();
    for _ in 0..1000 {
        bench.port("bus", PortEvent::WireLinkFail { station: station(2) });
        bench.sample(1);
        bench.poll(2, Ending::Answered);
    }
    bench.port("bus", PortEvent::WireLinkFail { station: station(2) });
    bench.sample(12);
    bench.poll(2, Ending::Answered);
    let log = bench.take_log();
    let counts = log.lines().filter_map(|line| line.split_once("this came ")?.1.split(' ').next()?.parse::<u64>().ok());
    assert_eq!((log.lines().count(), 5 + counts.sum::<u64>()), (14, 1001), "{log}");
    assert!(log.contains("and now stands: WIRE_LINK_FAIL") && log.ends_with("answers again, after 60 s\n"), "{log}");
}

#[test]
fn an_incident_that_was_only_counted_has_its_count_logged_when_it_has_stopped() {
    let mut bench = Bench::new();
    (0..4).for_each(|_| bench.peer(PeerEvent::Restarted));
    bench.sample(500);
    bench.expect_log(&[
        "<4>peer pump: has restarted",
        "<4>peer pump: this came 3 more times in 10 min, and has stopped",
    ]);
}

#[test]
fn each_outage_keeps_how_long_it_lasted_unless_the_next_follows_at_once() {
    let mut bench = Bench::new();
    for (minutes, pause) in [(120, QUIET), (1, QUIET / 2), (2, QUIET)] {
        bench.peer(PeerEvent::Down);
        bench.now += Duration::from_secs(60 * minutes);
        bench.peer(PeerEvent::Up);
        bench.now += pause;
    }
    let status = bench.status();
    let outages: Vec<_> = status.faults.iter().map(|fault| (fault.count, fault.lasted_seconds)).collect();
    assert_eq!(outages, [(2, Some(180)), (1, Some(7200))]);
    assert!(status.to_string().contains("link     28 min ago  2 h     1      peer pump: down"), "{status}");
    assert!(bench.take_log().contains("peer pump: up, after 2 h"));
}

#[test]
fn a_silent_station_that_nobody_asks_any_more_stops_being_a_fault() {
    let mut bench = Bench::new();
    bench.port("bus", PortEvent::WireLinkFail { station: station(99) });
    bench.sample(100);
    bench.expect_log(&["<4>port bus, station 99: WIRE_LINK_FAIL"]);
    bench.now += FORGOTTEN;
    bench.sample(2);
    bench.expect_log(&["<6>port bus, station 99: is no longer asked"]);
    assert!(!bench.metrics().contains("farbus_station_up"));
}

#[test]
fn an_impatient_master_is_explained() {
    let mut bench = Bench::new();
    bench.poll(2, Ending::Abandoned);
    bench.poll(2, Ending::Abandoned);
    bench.expect_log(&["<4>port bus, station 2: master gave up before the reply, and sent something else after 60 ms"]);
    assert!(bench.status().faults[0].text.contains("raise the master's timeout"));
}

#[test]
fn the_master_is_not_blamed_for_a_silent_station_or_a_dead_peer() {
    let mut bench = Bench::new();
    bench.port("bus", PortEvent::WireLinkFail { station: station(2) });
    bench.poll(2, Ending::Abandoned);
    bench.peer(PeerEvent::Down);
    bench.poll(3, Ending::Abandoned);
    bench.expect_log(&["<4>port bus, station 2: WIRE_LINK_FAIL", "<4>peer pump: down"]);
}

#[test]
fn a_backup_that_answers_first_at_the_start_is_a_fault_only_if_it_stays_in_use() {
    let mut bench = Bench::new();
    bench.peer(PeerEvent::Switched(PathRole::Backup));
    bench.expect_log(&[]);
    bench.snapshot.peers[0].path = PathRole::Backup;
    bench.sample(5);
    bench.peer(PeerEvent::Switched(PathRole::Main));
    bench.expect_log(&["<4>peer pump: on its backup path", "<6>peer pump: requests take the main path again"]);
}

#[test]
fn a_peer_that_never_answers_becomes_a_fault_without_an_event() {
    let mut bench = Bench::new();
    bench.snapshot.peers[0].health = Health::Down;
    bench.sample(3);
    bench.expect_log(&[]);
    bench.sample(100);
    bench.peer(PeerEvent::Up);
    assert!(!bench.status().faults[0].standing);
    bench.peer(PeerEvent::Down);
    bench.sample(100);
    bench.expect_log(&["<4>peer pump: does not answer", "<6>peer pump: up", "<4>peer pump: down"]);
}

#[test]
fn loss_is_a_fault_only_when_it_lasts_and_does_not_flap() {
    let mut bench = Bench::new();
    for (loss, samples, logged) in [
        (0.5, 3, &[][..]),
        (0.0, 3, &[]),
        (0.2, 20, &["<4>peer pump: more than one packet in ten is lost"]),
        (0.08, 20, &[]),
        (0.2, 20, &[]),
        (0.0, 20, &["<6>peer pump: loss is low again"]),
    ] {
        bench.snapshot.peers[0].loss = loss;
        bench.sample(samples);
        bench.expect_log(logged);
    }
}

#[test]
fn a_standing_fault_is_not_crowded_out_and_does_not_expire() {
    let mut bench = Bench::new();
    bench.notice(Notice::Failing(Part::Port(name("dcn")), "it is unplugged".into()));
    for number in 0..200 {
        bench.now += MS;
        bench.poll(number, Ending::Abandoned);
    }
    let faults = bench.status().faults;
    assert_eq!(faults.len(), 1 + MAX_OVER);
    assert_eq!([&faults[0].subject, &faults[1].subject], ["port dcn", "port bus, station 199"]);
    bench.now += Duration::from_secs(8 * 86_400);
    assert_eq!(bench.status().faults.len(), 1);
}

#[test]
fn a_refused_reload_stands_until_one_is_applied_and_its_text_stays_text() {
    let mut bench = Bench::new();
    bench.notice(Notice::ReloadRefused("a\n<3>b\u{1b}[2J".into()));
    assert!(bench.status().faults[0].standing);
    bench.notice(Notice::Reloaded);
    bench.expect_log(&[
        r"<4>config: reload refused, and the old config keeps running: a\n<3>b\u{1b}[2J",
        "<6>config: reloaded",
    ]);
    assert!(!bench.status().faults[0].standing);
}

#[test]
fn a_warning_about_the_config_is_logged_when_it_is_new_and_not_at_every_reload() {
    let mut bench = Bench::new();
    let open =
        CONFIG.replace("port = [", r#"port = [{ name = "tcp", listen = "0.0.0.0:502", protocol = "modbus-tcp" },"#);
    for text in [&open, &open, &format!("\n{open}"), CONFIG, &open] {
        bench.reload(text);
    }
    assert_eq!(bench.take_log().matches("list the clients in `allow`").count(), 2);
}

#[test]
fn frames_and_their_bytes_have_levels_of_their_own() {
    for (level, wanted) in [
        (LevelFilter::INFO, &[][..]),
        (LevelFilter::DEBUG, &["<7>port bus      drop it repeats a request"]),
        (LevelFilter::TRACE, &["<7>port bus      drop it repeats a request", "<7>B5 00"]),
    ] {
        let mut bench = Bench::logging(level, Style::Journal);
        bench.drop_frame(FrameDrop::Suppressed);
        bench.expect_log(wanted);
    }
}

#[test]
fn outside_the_journal_a_line_has_its_time_and_only_a_terminal_gets_colour() {
    for (style, rest) in
        [(Style::Plain, " INFO peer pump: up\n"), (Style::Coloured, "\x1b[32m INFO\x1b[0m peer pump: up\n")]
    {
        let mut bench = Bench::logging(LevelFilter::INFO, style);
        bench.peer(PeerEvent::Up);
        let log = bench.take_log();
        let (time, line) = log.split_once(' ').unwrap();
        assert!(humantime::parse_rfc3339(time).is_ok(), "{time}");
        assert_eq!(line, rest);
    }
}

#[test]
fn a_dnp3_outstation_that_is_read_and_never_speaks_is_a_fault_until_it_does() {
    let mut bench = Bench::new();
    bench.reload(&CONFIG.replace(r#"["BB", "*"]"#, "[1024]").replace("dcn", "dnp3"));
    let frame = |bench: &mut Bench, direction, control, [to, from]: [u16; 2], function| {
        let frame = dnp3::Frame::new(control, Address(to), Address(from), &[0xC0, 0xC0, function]).unwrap();
        let frame = BusFrame::of_request(Family::Dnp3, &crate::protocol::dnp3::request(&frame));
        bench.port("dnp3", PortEvent::Frame { own_number: None, direction, station: None, frame, bytes: Vec::new() });
    };
    let station = StationId { family: Family::Dnp3, address: Address(1024) };
    for _ in 0..5 {
        for to in [1024, 2000] {
            frame(&mut bench, Direction::In, control::FROM_MASTER | control::DATA, [to, 1], application::READ);
        }
        bench.port(
            "dnp3",
            PortEvent::Transaction { station, peer: Some(name("pump")), ending: Ending::Delivered, took: MS },
        );
        bench.sample(1);
    }
    bench.expect_log(&["<4>port dnp3, station 2000: the master asks for it", "<4>peer pump: reads for station 1024"]);
    frame(&mut bench, Direction::Out, control::DATA, [1, 1024], application::RESPONSE);
    bench.sample(1);
    bench.expect_log(&["<6>peer pump: requests no longer time out"]);
    bench.expect_series(r#"farbus_station_up{port="dnp3",station="1024",peer="pump"} 1"#);
    bench.expect_series(
        r#"farbus_fault{subject="port dnp3, station 2000",kind="unrouted",area="node",severity="critical",peer=""} 1"#,
    );
}

#[test]
fn a_link_on_loopback_is_named_and_not_the_firewall() {
    let mut bench = Bench::new();
    bench.snapshot.peers[0].health = Health::Down;
    bench.sample(10);
    bench.expect_log(&["<4>peer pump: does not answer. Link wan listens on 127.0.0.1:0, a loopback address"]);
    assert!(!bench.status().faults[0].text.contains("firewall"));
}

#[test]
fn kinds_keep_the_names_that_alert_rules_match() {
    let names = [Kind::Unreadable, Kind::SecondBox, Kind::UnknownNode].map(<&str>::from);
    assert_eq!(names, ["garbled", "second_caller", "unknown_caller"]);
}
