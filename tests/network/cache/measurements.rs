//! Values that change at every read: how fresh they stay, what they cost, and the alarms beside them.

use std::time::Instant;

use farbus::engine::testing::Safeguard;
use farbus::sim::air::Overlap;

use super::*;

/// A block of 16 registers starts with an alarm and a set point, and ends with a measurement.
const ALARM: u16 = 9000;
const SET_POINT: u16 = 9001;
const FLOW: u16 = 9015;
const CELLULAR: Duration = ms(75);

fn measuring(registers: &'static [u16]) -> Slave {
    Slave { measurements: registers, answer_time: ms(5), ..Slave::default() }
}

fn one_site(keys: &str, registers: &'static [u16]) -> Network {
    let mut net = Network::start([centre(DATA).with(keys), site(DATA)]);
    net.add_slaves(FAR, [2, 3], &measuring(registers));
    net.delay(CELLULAR);
    net
}

fn block(net: &mut Network, station: u8) -> Vec<u32> {
    let (reply, _) = ask(net, &read_many(station, ALARM, 16));
    let Some(Meaning::Answer(Answer::Sbus(Reply::Data(data)))) = net.meaning(NEAR, &reply) else { panic!() };
    data.as_chunks().0.iter().map(|bytes| u32::from_be_bytes(*bytes)).collect()
}

/// Runs `scan` once in each `period`, by the clock, and returns what it has found.
fn every<T>(net: &mut Network, period: Duration, times: u32, mut scan: impl FnMut(&mut Network) -> T) -> Vec<T> {
    let start = net.now();
    let turn = |turn| {
        let found = scan(net);
        net.run((start + period * turn).saturating_duration_since(net.now()));
        found
    };
    (1..=times).map(turn).collect()
}

fn bytes_so_far(net: &Network) -> usize {
    net.datagrams().iter().map(|datagram| datagram.bytes.len() + 28).sum()
}

fn mean(times: &[Duration]) -> Duration {
    times.iter().sum::<Duration>() / times.len() as u32
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Cellular,
    Radio(Overlap),
}

/// A master reads a block and one more register at each site, and writes a set point every five seconds.
#[derive(Clone, Copy, Debug)]
struct Plant {
    link: Link,
    sites: u8,
    /// Zero for a master that never pauses.
    period: Duration,
    measurements: &'static [u16],
    /// The nodes do without this.
    disabled: Option<Safeguard>,
}

#[derive(Debug, Default)]
struct Figures {
    scan: Duration,
    alarm: Duration,
    slowest_alarm: Duration,
    age: Duration,
    oldest: Duration,
    /// Bytes on a cellular link, and packets on a radio.
    load: f64,
}

impl Plant {
    const BUSY: Self = Self { link: Link::Cellular, sites: 8, period: ms(0), measurements: &[FLOW], disabled: None };

    fn start(self, keys: &str) -> Network {
        let is_radio = self.link != Link::Cellular;
        let on_link = |id| if is_radio { node(id).radio() } else { node(id).udp() };
        let with_peer = |layout: Layout, id| if is_radio { layout.radio_peer(id) } else { layout.peer(id) };
        let add = |centre, id| with_peer(centre, id).with(format!("stations = [{id}]"));
        let centre = self.stations().map(u16::from).fold(on_link(1), add).port(NEAR, DATA).with(keys);
        let sites = self.stations().map(|id| with_peer(on_link(id.into()), 1).port(&Crowd::bus(id), DATA));
        let mut net = Network::of([centre].into_iter().chain(sites));
        net.delay(CELLULAR);
        net.settle();
        net.run(secs(30));
        if let Link::Radio(overlap @ Overlap::Collides) = self.link {
            net.air.settings.overlap = overlap;
            net.hide_all_but(1);
        }
        self.stations().for_each(|id| net.add_slaves(&Crowd::bus(id), [id], &measuring(self.measurements)));
        if let Some(safeguard) = self.disabled {
            (1..=self.sites + 1).for_each(|id| net.disable(id.into(), safeguard));
        }
        net
    }

    fn stations(self) -> std::ops::RangeInclusive<u8> {
        2..=self.sites + 1
    }

    /// Each site has an alarm about every 20 s.
    fn run(self, keys: &str) -> Figures {
        let (mut net, mut rng) = (self.start(keys), fastrand::Rng::with_seed(7));
        let (start, time) = (net.now() + secs(40), secs(160));
        let (mut next_write, mut next_alarm, mut load_before) = (net.now(), start, None);
        let (mut raised, mut alarms, mut ages, mut scans) = (Vec::<(u8, u32, Instant)>::new(), vec![], vec![], 0);
        let load = |net: &Network| net.air.tally().packets as usize + bytes_so_far(net);
        while net.now() < start + time {
            let began = net.now();
            load_before = load_before.or_else(|| (began >= start).then(|| load(&net)));
            // The alarms of this scan are planned ahead, so that they come at any moment of it.
            while next_alarm < began + secs(15) {
                let station = rng.u8(self.stations());
                raised.push((station, net.change_at(next_alarm, &Crowd::bus(station), station, ALARM), next_alarm));
                next_alarm += (secs(20) / u32::from(self.sites)).mul_f64(0.5 + rng.f64());
            }
            for station in self.stations() {
                if net.now() >= next_write {
                    next_write = net.now() + ms(4990);
                    ask(&mut net, &write_to(rng.u8(self.stations()), SET_POINT, &[rng.u32(..)]));
                }
                let values = block(&mut net, station);
                let is_seen =
                    |&mut (at, number, raised): &mut _| at == station && raised <= net.now() && values[0] >= number;
                alarms.extend(raised.extract_if(.., is_seen).map(|(.., raised)| net.now() - raised));
                if began >= start && !self.measurements.is_empty() {
                    ages.push(net.age_of(values[15]));
                }
                ask(&mut net, &read(station, DATUM));
            }
            scans += u32::from(began >= start);
            net.run((began + self.period).saturating_duration_since(net.now()));
        }
        let figures = Figures {
            scan: time / scans,
            alarm: mean(&alarms),
            slowest_alarm: alarms.iter().copied().max().unwrap(),
            age: if ages.is_empty() { ms(0) } else { mean(&ages) },
            oldest: ages.iter().copied().max().unwrap_or_default(),
            load: (load(&net) - load_before.unwrap()) as f64 / time.as_secs_f64(),
        };
        println!("{self:?} {keys}\n    {figures:.2?}");
        figures
    }

    /// Without the cache, and with it.
    fn compare(self) -> [Figures; 2] {
        ["", CACHE].map(|keys| self.run(keys))
    }
}

#[test]
fn a_meter_that_is_read_every_second_shows_its_alarm_about_as_soon_as_by_polling() {
    let [plain, cached] = Plant { sites: 1, period: secs(1), ..Plant::BUSY }.compare();
    assert!(cached.alarm < plain.alarm * 3 / 2 && cached.load < plain.load * 0.5);
    assert!(cached.age < ms(500) && cached.oldest < secs(2));
}

#[test]
fn a_busy_plant_shows_its_changes_sooner_than_by_polling_over_cellular() {
    let [plain, cached] = Plant::BUSY.compare();
    assert!(cached.alarm < plain.alarm.mul_f64(0.7) && cached.slowest_alarm < secs(3));
    assert!(cached.load < plain.load * 1.2 && cached.oldest < plain.scan && cached.scan < plain.scan / 3);
}

#[test]
fn a_busy_plant_shows_its_changes_sooner_than_by_polling_over_a_radio() {
    // Sites that cannot hear each other collide, and then an alarm takes about as long as by polling.
    for (overlap, share) in [(Overlap::Harmless, 0.8), (Overlap::Collides, 1.2)] {
        let [plain, cached] = Plant { link: Link::Radio(overlap), ..Plant::BUSY }.compare();
        assert!(cached.alarm < plain.alarm.mul_f64(share) && cached.load < plain.load);
        assert!(cached.age < plain.scan && cached.scan < plain.scan / 3);
    }
}

#[test]
fn a_plant_without_measurements_costs_a_fraction_of_polling() {
    for link in [Link::Cellular, Link::Radio(Overlap::Harmless)] {
        let [plain, cached] = Plant { link, measurements: &[], ..Plant::BUSY }.compare();
        assert!(cached.alarm < plain.alarm.mul_f64(0.7) && cached.load < plain.load * 0.8);
    }
}

#[test]
fn sites_that_do_not_push_are_pulled_at_the_cost_of_polling() {
    for measurements in [&[][..], &[FLOW]] {
        let [plain, cached] = Plant { measurements, disabled: Some(Safeguard::Pushes), ..Plant::BUSY }.compare();
        assert!(cached.load < plain.load * 1.2 && cached.scan < plain.scan / 3 && cached.alarm < plain.alarm * 3 / 2);
    }
}

#[test]
fn a_measurement_is_fresh_and_no_dearer_than_polling_whatever_the_masters_period() {
    for (period, start) in [ms(300), ms(1000), ms(1700), ms(3000), ms(10_000)].into_iter().zip([0, 130, 410, 650, 980])
    {
        let run = |keys| {
            let mut net = one_site(keys, &[FLOW]);
            net.trust_links();
            net.run(ms(start));
            let age = |net: &mut Network| {
                let flow = block(net, 2)[15];
                net.age_of(flow)
            };
            let first = every(&mut net, period, 15, age);
            assert!(first.iter().all(|age| *age < ms(1500) + period), "every {period:?}: {first:.1?}");
            net.forget();
            (every(&mut net, period, 60, age), bytes_so_far(&net), net.hits(1))
        };
        let ((_, plain, _), (ages, cached, hits)) = (run(""), run(CACHE));
        let oldest = if period < secs(1) { ms(1400) } else { ms(700) };
        assert!(hits == 60 && ages.iter().all(|age| *age < oldest), "every {period:?}: {hits} hits, {ages:.1?}");
        assert!(cached < plain * 11 / 10, "every {period:?}: {cached} bytes, and {plain} without");
    }
}

#[test]
fn each_measurement_arrives_just_before_its_read() {
    for (stations, period) in [(1, 10), (2, 2), (4, 3), (8, 5), (2, 10)] {
        let centre = node(1).udp().peer(2).with("stations = ['2-9']").port(NEAR, DATA).with(CACHE);
        let mut net = Network::start([centre, site(DATA)]);
        net.add_slaves(FAR, 2..2 + stations, &measuring(&[FLOW]));
        net.delay(CELLULAR);
        let age = |net: &mut Network, station| {
            let flow = get(net, station, FLOW);
            net.age_of(flow)
        };
        let scan = |net: &mut Network| (2..2 + stations).map(|station| age(net, station)).collect::<Vec<_>>();
        let ages = every(&mut net, secs(period), 60, scan).split_off(30).concat();
        assert!(ages.iter().all(|age| *age < secs(1)), "{stations} stations every {period} s: {ages:.1?}");
    }
}

#[test]
fn measurements_follow_a_master_that_speeds_up_and_a_link_that_slows_down() {
    for (before, after, delay) in
        [(secs(15), ms(500), CELLULAR), (secs(5), ms(500), CELLULAR), (secs(3), secs(3), ms(250))]
    {
        let mut net = one_site(CACHE, &[FLOW]);
        let age = |net: &mut Network| {
            let flow = get(net, 2, FLOW);
            net.age_of(flow)
        };
        every(&mut net, before, 12, age);
        net.delay(delay);
        let settling = if delay == CELLULAR { 10 } else { 50 };
        let ages = every(&mut net, after, settling + 20, age).split_off(settling as usize);
        assert!(ages.iter().all(|age| *age < ms(1500)), "{before:?}, then {after:?}: {ages:.1?}");
    }
}

#[test]
fn a_value_is_served_again_after_a_short_refusal() {
    let mut net = Network::start([centre(MODBUS).with(CACHE), site(MODBUS)]);
    let request = rtu("02 03 0020 0001");
    let poll = |net: &mut Network, reply: &str, times| {
        for _ in 0..times {
            net.send(NEAR, &request);
            for _ in 0..20 {
                for _ in net.listen(FAR, ms(20)) {
                    net.send(FAR, &rtu(reply));
                }
            }
        }
    };
    poll(&mut net, "02 03 02 0007", 10);
    poll(&mut net, "02 83 06", 3);
    poll(&mut net, "02 03 02 0007", 10);
    net.forget();
    poll(&mut net, "02 03 02 0008", 20);
    assert!(net.hits(1) >= 18, "{} hits", net.hits(1));
}

#[test]
fn a_scan_of_measurements_comes_from_the_cache_wherever_the_node_first_hears_it() {
    const FIVE: &[u16] = &[9000, 9010, 9020, 9030, 9040];
    for (first, period) in (0..FIVE.len()).zip([2000, 1000, 2000, 3500, 1300].map(ms)) {
        let mut net = one_site(CACHE, FIVE);
        FIVE[first..].iter().for_each(|&register| _ = get(&mut net, 2, register));
        let scan = |net: &mut Network| {
            let times: Vec<_> = FIVE.iter().map(|&register| get(net, 2, register)).collect();
            assert!(times.is_sorted(), "{times:?}");
        };
        every(&mut net, period, 25, scan);
        net.forget();
        every(&mut net, period, 40, scan);
        assert!(net.hits(1) > 190, "from read {first}, every {period:?}: {} hits", net.hits(1));
    }
}

#[test]
fn no_value_is_out_of_order_or_needlessly_old_for_masters_of_many_habits() {
    const SCAN: &[u16] = &[FLAG, 9300, DATUM, 9400];
    let mut rng = fastrand::Rng::with_seed(setting("FARBUS_SEED").unwrap_or(1));
    for _ in 0..12 {
        let mut net = one_site(CACHE, &[]);
        net.trust_links();
        let measurements = &[9300, 9400][..rng.usize(..=2)];
        net.add_slaves(FAR, [2, 3], &Slave { program: (&[DATUM, FLAG], 0.01), ..measuring(measurements) });
        let (period, skipped) = (ms(rng.u64(..4000)), rng.usize(..SCAN.len()));
        let plan = Master { period, skipped, work: Work::Scan(SCAN, rng.u8(..3)), ..scan(2..=rng.u8(2..=3), SCAN) };
        println!("{measurements:?} {plan:?}");
        net.add_master(NEAR, plan);
        net.run(secs(60));
        assert!(net.score(NEAR).failed == 0 && net.hits(1) as u64 > net.score(NEAR).good / 2, "{} hits", net.hits(1));
    }
}

#[test]
fn data_is_no_older_than_its_counter_wherever_the_node_first_hears_the_scan_and_however_the_master_pauses() {
    for (first, pauses) in
        [FLAG, DATUM].into_iter().flat_map(|first| [[100, 100], [0, 700], [700, 0], [0, 0]].map(|it| (first, it)))
    {
        let mut net = one_site(CACHE, &[]);
        get(&mut net, 2, first);
        for scan in 0..60 {
            if scan == 12 {
                net.add_slaves(FAR, [2], &measuring(BOTH));
            }
            let [flag, datum] = [(FLAG, pauses[0]), (DATUM, pauses[1])].map(|(register, pause)| {
                net.run(ms(pause));
                get(&mut net, 2, register)
            });
            assert!(datum >= flag || scan < 12, "first {first}, pauses {pauses:?}, scan {scan}");
        }
    }
}

#[test]
fn dead_stations_do_not_hold_back_a_live_ones_alarm() {
    let other = node(3).udp().peer(2).with("stations = [4, 5]").port(THIRD, DATA);
    let mut net = Network::start([centre(DATA).with(CACHE), site(DATA).with("timeout = '750ms'").caller(3), other]);
    net.add_pcds(FAR, [2]);
    net.add_master(THIRD, Master { timeout: ms(500), sends: 1, ..Master::new([4, 5], Work::Reads(1), u64::MAX) });
    for _ in 0..6 {
        every(&mut net, ms(200), 37, |net| BOTH.iter().for_each(|&register| _ = get(net, 2, register)));
        let number = net.change(FAR, 2, &[DATUM]);
        net.run(secs(4));
        assert_eq!(get(&mut net, 2, DATUM), number);
    }
    assert!(net.hits(1) > 300, "{}", net.hits(1));
}

#[test]
fn a_station_that_is_watched_anew_is_not_served_from_before_a_write() {
    for write_after in (0..1500).step_by(100).map(ms) {
        let mut net = one_site("cache = '10s'\ncache_except = ['2:R9100']", &[]);
        net.add_slaves(FAR, [2], &Slave { answer_time: ms(100), ..Slave::default() });
        every(&mut net, ms(500), 3, |net| get(net, 2, DATUM));
        every(&mut net, ms(500), 18, |net| get(net, 2, FLAG));
        (9000..9010).cycle().take(20).for_each(|register| _ = get(&mut net, 2, register));
        ask(&mut net, &write_to(2, 9090, &[1]));
        net.run(write_after);
        ask(&mut net, &write_to(2, 9000, &[7]));
        assert_eq!(every(&mut net, ms(400), 10, |net| get(net, 2, 9000)), [7; 10], "{write_after:?}");
    }
}

#[test]
fn a_short_cache_costs_about_what_polling_would() {
    for (age, period, measurements) in
        [(3, 2000, &[FLOW][..]), (3, 2000, &[]), (2, 1000, &[FLOW]), (5, 2000, &[FLOW]), (5, 3500, &[]), (1, 700, &[])]
    {
        let bytes = |keys: &str| {
            let mut net = one_site(keys, measurements);
            every(&mut net, ms(period), 10, |net| get(net, 2, FLOW));
            net.forget();
            every(&mut net, ms(period), 50, |net| get(net, 2, FLOW));
            bytes_so_far(&net)
        };
        let (plain, cached) = (bytes(""), bytes(&format!("cache = '{age}s'")));
        assert!(
            cached < plain * 8 / 7,
            "{age} s, every {period} ms, {measurements:?}: {cached} bytes, and {plain} without"
        );
    }
}

#[test]
fn a_value_that_only_a_read_back_has_seen_does_not_stay() {
    // The pass is too long for the read-back to wait for it.
    let registers = || (9000..9020).map(|register| read(2, register));
    let mut net = one_site(CACHE, &[]);
    net.trust_links();
    every(&mut net, secs(2), 6, |net| registers().for_each(|request| _ = ask(net, &request)));
    let idle = get(&mut net, 2, 9019);
    ask(&mut net, &write_to(2, 9019, &[7]));
    assert_eq!(get(&mut net, 2, 9019), 7);
    net.set(FAR, 2, 9019, idle);
    net.run(secs(2));
    assert_eq!(get(&mut net, 2, 9019), idle);
}

#[test]
fn registers_of_four_bytes_are_served_and_a_log_is_not_even_fetched() {
    for (request, reply, is_served) in
        [("02 03 1389 0002", "02 03 08 00000001 00000002", true), ("02 03 0020 0001", "02 03 06 010203040506", false)]
    {
        let mut net = Network::start([centre(MODBUS).with(CACHE), site(MODBUS)]);
        let (request, reply, mut fetched) = (rtu(request), rtu(reply), 0);
        for _ in 0..8 {
            net.send(NEAR, &request);
            for _ in 0..20 {
                for _ in net.listen(FAR, ms(20)) {
                    net.send(FAR, &reply);
                    fetched += 1;
                }
            }
            net.expect(NEAR, &reply);
        }
        assert_eq!((net.hits(1) > 4, fetched == 8 && net.hits(1) == 0), (is_served, !is_served));
    }
}

#[test]
fn the_last_value_of_a_measurement_arrives_although_its_push_is_lost() {
    let mut net = one_site(CACHE, &[FLOW]);
    every(&mut net, ms(300), 40, |net| get(net, 2, FLOW));
    net.mute(2);
    net.add_pcds(FAR, [2]);
    let last = net.change(FAR, 2, &[FLOW]);
    net.run(ms(1100));
    net.restore();
    net.run(secs(2));
    assert_eq!(ask(&mut net, &read(2, FLOW)), (net.bytes(NEAR, &value(last)), true));
}

#[test]
fn a_reload_that_replaces_the_sites_port_ends_its_cached_values() {
    for disabled in [None, Some(Safeguard::Pushes)] {
        let mut net = cached(&format!("{CACHE}\ncache_interval = '10s'"));
        disabled.into_iter().for_each(|it| [1, 2].into_iter().for_each(|id| net.disable(id, it)));
        learn(&mut net, &read(2, FLAG));
        net.run(secs(2));
        let number = net.change(FAR, 2, &[FLAG]);
        net.reload(&site(DATA).with("baud = 19200"));
        net.run(3 * ONE_WAY + ms(20));
        assert_eq!(get(&mut net, 2, FLAG), number);
    }
}
