//! Metrics and status.

use super::*;
use crate::telemetry::samples::HISTORY;
use crate::telemetry::status::StationState;
use crate::wire::link::{Failure, HealthReport, Message, Signal};

/// With every optional series.
fn busy() -> Bench {
    let mut bench = Bench::new();
    let report = HealthReport { ports: 2, ports_up: 1, spool_entries: 4, loss_percent: 25, ..Default::default() };
    bench.snapshot.peers[0].report = Some((report, 3000 * MS));
    bench.poll(2, Ending::Answered);
    bench.drop_frame(FrameDrop::BadCrc);
    bench.port("bus", PortEvent::WireLinkFail { station: station(3) });
    bench.poll(3, Ending::Failed(Failure::Silent));
    bench.sample(1);
    bench
}

#[test]
fn series_are_there_before_anything_happens() {
    let mut bench = Bench::new();
    bench.snapshot.peers[0] =
        PeerSnapshot { health: Health::Down, round_trip: None, silent_for: None, ..bench.snapshot.peers[0].clone() };
    bench.expect_series(
        r#"
        farbus_port_up{port="bus"} 1
        farbus_spool_entries{port="bus"} 0
        farbus_frames_dropped_total{port="dcn",reason="late_reply"} 0
        farbus_packets_dropped_total{link="wan",reason="bad_auth"} 0
        farbus_link_duty_ratio{link="radio"} 0
        farbus_peer_up{peer="pump"} 0
        farbus_peer_round_trip_seconds{peer="pump"} NaN
        farbus_peer_last_heard_age_seconds{peer="pump"} 9
        farbus_peer_path_active{peer="pump",path="backup"} 0
        farbus_transaction_duration_seconds_count{peer="pump"} 0
        "#,
    );
}

#[test]
fn events_and_reports_become_series_of_their_own_node() {
    let mut bench = busy();
    bench.poll(2, Ending::Answered);
    let (direction, content) = (Direction::Out, PacketContent::Initiation);
    bench.link("wan", LinkEvent::Packet { direction, peer: name("pump"), address: None, content, bytes: vec![0; 27] });
    bench.expect_series(
        r#"
        farbus_frames_dropped_total{port="bus",reason="bad_crc"} 1
        farbus_packets_total{link="wan",direction="out"} 1
        farbus_packet_bytes_total{link="wan",direction="out"} 27
        farbus_station_requests_total{port="bus",station="2",outcome="answered"} 2
        farbus_station_requests_total{port="bus",station="3",outcome="silent"} 1
        farbus_station_up{port="bus",station="2",peer="pump"} 1
        farbus_station_up{port="bus",station="3",peer="pump"} 0
        farbus_transaction_duration_seconds_bucket{peer="pump",le="0.05"} 0
        farbus_transaction_duration_seconds_bucket{peer="pump",le="0.1"} 2
        farbus_transaction_duration_seconds_count{peer="pump"} 2
        farbus_remote_ports_down{peer="pump"} 1
        farbus_remote_loss_ratio{peer="pump"} 0.25
        "#,
    );
    Bench::new().expect_series(r#"farbus_transaction_duration_seconds_count{peer="pump"} 0"#);
}

fn datagram(bench: &mut Bench, direction: Direction, address: Option<&str>, content: PacketContent) {
    let address = address.map(|address| address.parse().unwrap());
    bench.link("wan", LinkEvent::Packet { direction, peer: name("pump"), address, content, bytes: vec![0; 72] });
}

#[test]
fn a_peers_bytes_have_the_headers_of_their_ip_version_and_a_radio_has_no_carrier() {
    let mut bench = Bench::new();
    datagram(&mut bench, Direction::In, None, PacketContent::Response);
    assert_eq!(bench.status().peers[0].data, None);
    datagram(&mut bench, Direction::In, Some("192.0.2.1:1"), PacketContent::Response);
    datagram(&mut bench, Direction::In, Some("[::ffff:192.0.2.1]:1"), PacketContent::Response);
    datagram(&mut bench, Direction::Out, Some("[2001:db8::1]:1"), PacketContent::Initiation);
    bench.expect_series(
        r#"
        farbus_peer_bytes_total{peer="pump",direction="in"} 200
        farbus_peer_bytes_total{peer="pump",direction="out"} 120
        "#,
    );
}

#[test]
fn relayed_bytes_count_for_the_relay_and_for_the_site_behind_it() {
    let mut bench = Bench::new();
    bench.reload(&CONFIG.replace("peer = [", r#"peer = [{ id = 3, name = "well", via = 2 }, "#));
    for peer in [name("well"), name("pump")] {
        let content = PacketContent::Message { peer, message: Message::Signal(Signal::AskHealth) };
        datagram(&mut bench, Direction::Out, Some("192.0.2.1:1"), content);
    }
    bench.expect_series(
        r#"
        farbus_peer_bytes_total{peer="pump",direction="out"} 200
        farbus_peer_bytes_total{peer="well",direction="out"} 100
        "#,
    );
}

#[test]
fn the_data_of_a_month_goes_by_the_last_day_or_two() {
    let mut bench = Bench::new();
    for (datagrams_an_hour, wanted) in [(1000, "72 MB a month"), (100, "7.2 MB a month")] {
        for _ in 0..60 {
            for _ in 0..datagrams_an_hour {
                datagram(&mut bench, Direction::In, Some("192.0.2.1:1"), PacketContent::Response);
            }
            bench.now += Duration::from_secs(3600);
        }
        let table = bench.status().to_string();
        assert!(table.contains(wanted), "{table}");
    }
}

#[test]
fn a_station_is_unanswered_after_three_misses_in_a_row() {
    let mut bench = Bench::new();
    for (ending, state) in [
        (Ending::Delivered, StationState::Unknown),
        (Ending::Answered, StationState::Answering),
        (Ending::Abandoned, StationState::Answering),
        (Ending::Failed(Failure::Expired), StationState::Answering),
        (Ending::Abandoned, StationState::Unanswered),
        (Ending::Answered, StationState::Answering),
        (Ending::Abandoned, StationState::Answering),
        (Ending::Abandoned, StationState::Answering),
        (Ending::Abandoned, StationState::Unanswered),
        (Ending::Delivered, StationState::Unknown),
    ] {
        bench.poll(2, ending);
        assert_eq!(bench.status().stations[0].state, state, "after {ending:?}");
    }
}

#[test]
fn a_station_that_never_answered_is_still_known_by_its_peer() {
    let mut bench = Bench::new();
    (0..3).for_each(|_| bench.poll(2, Ending::Abandoned));
    bench.expect_series(r#"farbus_station_up{port="bus",station="2",peer="pump"} 0"#);
}

#[test]
fn a_packet_from_a_dcn_station_is_its_last_answer() {
    let mut bench = Bench::new();
    let station = StationId { family: Family::Dcn, address: Address::from_chars(*b"07") };
    bench.port("dcn", PortEvent::Asked { station, asker: None, ending: Ending::Delivered });
    for (packet, last_answer) in [(b"/0007:PING:XX\r", None), (b"/0700:PONG:XX\r", Some(0))] {
        let frame =
            BusFrame::of_request(Family::Dcn, &crate::protocol::dcn::request(&crate::wire::dcn::Line::parse(packet)));
        bench.port(
            "dcn",
            PortEvent::Frame { own_number: None, direction: Direction::In, station: None, frame, bytes: packet.into() },
        );
        assert_eq!(bench.status().stations[0].last_answer_seconds, last_answer);
    }
}

#[test]
fn no_address_from_the_wire_becomes_a_label() {
    let mut bench = Bench::new();
    for address in 0..=u16::MAX {
        let station = StationId { family: Family::Dcn, address: Address(address) };
        bench.port("dcn", PortEvent::Asked { station, asker: None, ending: Ending::Answered });
    }
    let labels: Vec<_> = bench.status().stations.into_iter().map(|station| station.station).collect();
    let wanted: Vec<_> = (0..100).map(|number| number.to_string()).chain(["BB".into(), "other".into()]).collect();
    assert_eq!(labels, wanted);
}

#[test]
fn quotes_and_backslashes_in_a_name_survive() {
    let mut bench = Bench::new();
    bench.reload(&CONFIG.replace(r#""pump""#, r#"'a\"b\\c\'"#));
    bench.expect_series(
        r#"
        farbus_peer_up{peer="a\\\"b\\\\c\\"} 1
        farbus_transaction_duration_seconds_count{peer="a\\\"b\\\\c\\"} 0
        "#,
    );
}

#[test]
fn a_reload_keeps_what_stays_and_forgets_what_goes() {
    let mut bench = Bench::new();
    bench.poll(2, Ending::Answered);
    bench.drop_frame(FrameDrop::Suppressed);
    bench.peer(PeerEvent::Down);
    bench.reload(&CONFIG.replace(r#"name = "radio""#, r#"name = "lora""#));
    bench.expect_series(
        r#"
        farbus_frames_dropped_total{port="bus",reason="suppressed"} 1
        farbus_transaction_duration_seconds_count{peer="pump"} 1
        farbus_link_up{link="lora"} 1
        "#,
    );
    assert_eq!(bench.status().faults.len(), 1);
    bench.reload(&CONFIG.replace("pump", "well"));
    assert!(!bench.metrics().contains("pump"));
    assert_eq!(bench.status().faults, []);
}

#[test]
fn a_histogram_has_every_bucket_and_outlives_the_removal_of_another_peer() {
    let mut bench = Bench::new();
    bench.reload(&CONFIG.replace("peer = [", r#"peer = [{ id = 3, name = "well", link = "wan" }, "#));
    bench.poll(2, Ending::Answered);
    bench.expect_series(r#"farbus_transaction_duration_seconds_count{peer="well"} 0"#);
    bench.reload(CONFIG);
    let page = bench.metrics();
    assert!(!page.contains("well"), "{page}");
    assert_eq!(page.matches("# TYPE farbus_transaction_duration_seconds histogram\n").count(), 1);
    let series: Vec<_> =
        page.lines().filter_map(|line| line.strip_prefix("farbus_transaction_duration_seconds_")).collect();
    let bucket = |count| move |bound| format!(r#"bucket{{peer="pump",le="{bound}"}} {count}"#);
    let below = ["0.01", "0.025", "0.05"].map(bucket(0));
    let above = ["0.1", "0.25", "0.5", "1", "2.5", "5", "10", "+Inf"].map(bucket(1));
    let totals = [r#"sum{peer="pump"} 0.06"#, r#"count{peer="pump"} 1"#].map(String::from);
    assert_eq!(series, [&below[..], &above, &totals].concat());
}

#[test]
fn duty_is_the_airtime_of_the_last_minute() {
    let mut bench = Bench::new();
    for airtime in [4000, 1250] {
        for _ in 0..20 {
            bench.link("radio", LinkEvent::Airtime(airtime * MS));
            bench.sample(1);
        }
    }
    let duties: Vec<_> = bench.status().links.iter().map(|link| link.duty).collect();
    assert_eq!(duties, [None, Some(0.25)]);
}

#[test]
fn the_history_is_bounded_and_has_a_gap_for_an_outage() {
    let mut bench = Bench::new();
    bench.sample(3 * HISTORY);
    bench.snapshot.peers[0].health = Health::Down;
    bench.sample(1);
    let history = bench.status().peers.remove(0).history;
    assert_eq!(history.round_trip_seconds[HISTORY - 2..], [Some(0.04), None]);
    assert_eq!(history.loss[HISTORY - 2..], [Some(0.0), None]);
}

#[test]
fn the_status_crosses_the_control_socket_unchanged() {
    let status = busy().status();
    assert_eq!(serde_json::from_str::<Status>(&serde_json::to_string(&status).unwrap()).unwrap(), status);
}

#[test]
fn the_status_reads_as_tables() {
    let text = busy().status().to_string();
    for table in [
        "PEER  STATE  ID  PATH  ROUND TRIP  LOSS  HEARD    ADDRESS  DATA\n\
         pump  up     2   main  40.0 ms     0%    0 s ago  -        -\n",
        "STATION  STATE      PORT  PEER  REQUESTS  MISSED  LAST ANSWER\n\
         2        answering  bus   pump  1         0       5 s ago\n\
         3        silent     bus   pump  1         1       never\n",
        "0 waiting, 0 set aside  1 bad_crc\n",
        "device  for 5 s  1      port bus, station 3: WIRE_LINK_FAIL",
    ] {
        assert!(text.contains(table), "no\n{table}\nin\n{text}");
    }
}
