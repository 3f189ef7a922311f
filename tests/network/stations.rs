//! A dead station must cost its neighbours little, whoever asks.

use farbus::engine::PortEvent;

use crate::sim::*;

#[test]
fn a_master_that_moves_on_still_reads_the_station_beside_a_dead_one() {
    for (protocol, sends) in [(DATA, 1), (DATA, 3), (BREAK, 1), (BREAK, 3)] {
        let plan = Master { sends, ..Master::new([3, 2], Work::Reads(1), 40).fixed() };
        let mut net = Network::start([centre(protocol).with(plan.keys()), site(protocol)]);
        net.add_pcds(FAR, [2]);
        net.delay(ms(40));
        assert_eq!(net.poll(NEAR, plan.clone()).good, 20, "{protocol}, {sends} sends");
        net.add_pcds(FAR, [3]);
        net.poll_all(NEAR, plan);
    }
}

#[test]
fn a_station_that_has_failed_gets_one_try_for_each_request_until_it_answers() {
    for bus in POLLED {
        let (mut net, read) = (pair(bus.name), (bus.read)(2));
        let tries = |net: &mut Network| {
            net.send(NEAR, &read);
            net.listen(FAR, secs(5)).len()
        };
        assert_eq!([tries(&mut net), tries(&mut net)], [4, 1]);
        net.exchange(NEAR, FAR, &read, &(bus.value)(2, 7));
        assert_eq!(tries(&mut net), 4);
    }
}

#[test]
fn a_site_that_waits_longer_than_the_master_reads_the_live_station_or_says_why_not() {
    for bus in POLLED {
        let centre = node(1).udp().peer(2).with("stations = ['2-4']").port(NEAR, bus.name);
        let keys = "master_timeout = '375ms'\nmaster_sends = 1";
        let mut net = Network::start([centre.with(keys), site(bus.name).with("timeout = '750ms'")]);
        let live = net.bytes(FAR, &(bus.read)(2));
        let mut asked = Vec::new();
        for _ in 0..8 {
            for station in [3, 4, 2] {
                net.send(NEAR, &(bus.read)(station));
                let mut is_asked = false;
                for _ in 0..75 {
                    if net.listen(FAR, ms(5)).contains(&live) {
                        is_asked = true;
                        net.start_sending(FAR, &(bus.value)(2, 7));
                    }
                }
                asked.extend((station == 2).then_some(is_asked));
            }
        }
        let reports = net.port_events(2, |event| matches!(event, PortEvent::HeldUp { .. }));
        if [MODBUS, ASCII, RAILBUS].contains(&bus.name) {
            assert_eq!((&asked[2..], reports), (&[true; 6][..], 0), "{}", bus.name);
        } else {
            assert!(reports > 0, "{}: {asked:?}", bus.name);
        }
    }
}

#[test]
fn an_ether_client_still_reads_the_station_beside_a_dead_one() {
    let centre = node(1).udp().peer(2).with("stations = [2, 3]").ether("scada").with("listen = '0.0.0.0:5050'");
    let (mut net, client) = (Network::start([centre, site(DATA)]), address(100));
    net.add_pcds(FAR, [2]);
    let mut answered = Vec::new();
    for round in 0..100 {
        net.client_asks(client, 1, 2 * round, &read(3, round));
        net.client_asks(client, 1, 2 * round + 1, &read(2, round));
        net.run(ms(500));
        answered.push(net.client_replies(client).iter().any(|(sequence, _)| *sequence == 2 * round + 1));
    }
    assert!(answered[5..].iter().all(|&answered| answered), "{answered:?}");

    net.add_pcds(FAR, [3]);
    net.client_asks(client, 1, 1000, &read(3, 1));
    net.run(secs(2));
    assert!(net.client_replies(client).contains(&(1000, value(300_001))));
}

#[test]
fn one_masters_dead_station_leaves_another_master_its_share() {
    let asker = |id, wire| node(id).udp().peer(2).with("stations = [2, 3]").port(wire, DATA);
    let mut net = Network::start([asker(1, NEAR), asker(3, THIRD), node(2).udp().peer(1).peer(3).port(FAR, DATA)]);
    net.add_pcds(FAR, [2, 3]);
    net.switch_off(FAR, 3);
    net.add_master(THIRD, Master::new([3], Work::Reads(1), u64::MAX));
    net.run(secs(3));
    let score = net.poll_all(NEAR, Master::new([2], Work::Reads(1), 100));
    assert!(score.slowest < ms(500), "{score:?}");
}

#[test]
fn a_blocked_port_does_not_starve_a_clients_station_on_another_port_of_that_site() {
    let centre = node(1).udp().peer(2).with("stations = ['2-9']").ether("scada").with("listen = '0.0.0.0:5050'");
    let site = site(DATA).with("stations = [2]").port(THIRD, DATA).with("stations = ['3-9']\nbaud = 9600");
    for blocked in [1, 7] {
        let (mut net, client) = (Network::start([centre.clone(), site.clone()]), address(100));
        net.add_pcds(FAR, [2]);
        net.delay(ms(20));
        net.add_noise(THIRD, &[0x55; 9], ms(10), secs(60));
        net.run(ms(500));
        for round in 0..80 {
            net.client_asks(client, 1, 2 * round, &read(3 + round as u8 % blocked, round));
            net.run(ms(375));
            net.client_asks(client, 1, 2 * round + 1, &read(2, round));
            net.run(ms(100));
            assert_eq!(net.client_replies(client), [(2 * round + 1, value(200_000 + u32::from(round)))]);
        }
    }
}

#[test]
fn a_dead_site_takes_no_room_from_a_clients_live_one() {
    let centre = node(1).udp().peer(2).with("stations = [2]").peer(3).with("stations = ['10-200']");
    let centre = centre.ether("scada").with("listen = '0.0.0.0:5050'");
    for dead in [1, 16, 190] {
        let (mut net, client) = (Network::of([centre.clone(), site(DATA)]), address(100));
        net.add_pcds(FAR, [2]);
        net.run(secs(2));
        (0..400).for_each(|number| net.client_asks(client, 1, number, &read(10 + (number % dead) as u8, number)));
        net.client_asks(client, 1, 1000, &read(2, 1));
        net.run(ms(100));
        assert_eq!(net.client_replies(client), [(1000, value(200_001))], "{dead} dead stations");
    }
}
