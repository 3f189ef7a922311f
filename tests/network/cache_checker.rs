//! The checker must catch a breach of each of the cache's terms. Each test has a twin without the breach.

use farbus::engine::testing::Safeguard;

use crate::sim::*;

const FLAG: u16 = 9100;
const DATUM: u16 = 9200;

/// The node has `told`, and the checker goes by `judged`.
fn scanned(told: &str, judged: &str, disabled: Option<Safeguard>, writes: u8) -> Network {
    let mut net = Network::start([centre(DATA).with(told), site(DATA)]);
    net.judge_as(NEAR, &centre(DATA).with(judged));
    net.delay(ms(100));
    if let Some(term) = disabled {
        net.disable(1, term);
    }
    net.add_pcds(FAR, [2]);
    net.add_master(NEAR, Master::new([2], Work::Scan(&[FLAG, DATUM], writes), u64::MAX));
    net.run(secs(5));
    net
}

fn lose_the_link(told: &str) {
    let mut net = scanned(told, "cache = '5s'", None, 0);
    net.cut(1, 2);
    net.change(FAR, 2, &[FLAG]);
    net.run(secs(30));
    assert!(net.hits(1) > 100);
}

#[test]
fn a_cut_link_breaks_no_term() {
    lose_the_link("cache = '5s'");
}

#[test]
#[should_panic(expected = "\"bounded age\" is broken")]
fn an_answer_that_is_too_old_is_caught() {
    lose_the_link("cache = '20s'");
}

fn stop_polling(told: &str) {
    let mut net = scanned(told, "cache = '8s'", None, 0);
    net.stop_master(NEAR);
    assert!(net.listen(FAR, secs(30)).len() > 10);
}

#[test]
fn a_master_that_stops_breaks_no_term() {
    stop_polling("cache = '8s'");
}

#[test]
#[should_panic(expected = "promise 2 broken")]
fn a_site_that_asks_after_its_lease_is_caught() {
    stop_polling("cache = '30s'");
}

fn scan_a_register_that_clears(told: &str) {
    let net = scanned(told, &format!("cache = '30s'\ncache_except = ['2:R{FLAG}']"), None, 0);
    assert!(net.hits(1) > 5);
}

#[test]
fn a_read_that_is_left_out_breaks_no_term() {
    scan_a_register_that_clears(&format!("cache = '30s'\ncache_except = ['2:R{FLAG}']"));
}

#[test]
#[should_panic(expected = "broken")]
fn a_site_that_repeats_a_read_which_is_not_harmless_is_caught() {
    scan_a_register_that_clears("cache = '30s'");
}

fn write_and_read(disabled: Option<Safeguard>) {
    let mut net = scanned("cache = '30s'", "cache = '30s'", disabled, 2);
    net.run(secs(30));
    assert!(net.writes(FAR) > 5 && net.hits(1) > 100);
}

#[test]
fn writes_between_reads_break_no_term() {
    write_and_read(None);
}

#[test]
#[should_panic(expected = "\"read your writes\" is broken")]
fn an_answer_from_before_a_write_is_caught() {
    write_and_read(Some(Safeguard::ReadYourWrites));
}

/// The read of the flag goes through, and can overtake the push of the datum.
fn raise_flags(disabled: Option<Safeguard>) {
    let mut net = scanned(&format!("cache = '3s'\ncache_except = ['2:R{FLAG}']"), "cache = '3s'", disabled, 0);
    for round in 0..10 {
        net.change(FAR, 2, &[DATUM, FLAG]);
        net.run(ms(3000 + 137 * round));
    }
    assert!(net.hits(1) > 100);
}

#[test]
fn flags_and_their_data_break_no_term() {
    raise_flags(None);
}

#[test]
#[should_panic(expected = "\"in order\" is broken")]
fn data_that_is_older_than_its_flag_is_caught() {
    raise_flags(Some(Safeguard::InOrder));
}

/// One change of a still value, or a value that changes at every read.
fn change_values(disabled: Option<Safeguard>, measurements: &'static [u16]) {
    let mut net = scanned("cache = '30s'", "cache = '30s'", disabled, 0);
    net.trust_links();
    net.add_slaves(FAR, [2], &Slave { measurements, ..Slave::default() });
    net.change(FAR, 2, &[DATUM]);
    net.run(secs(if measurements.is_empty() { 4 } else { 12 }));
    assert!(net.hits(1) > 100);
}

#[test]
fn changes_and_measurements_break_no_term() {
    change_values(None, &[]);
    change_values(None, &[FLAG]);
}

#[test]
#[should_panic(expected = "\"fresh\" is broken")]
fn a_change_that_waits_for_the_next_renewal_is_caught() {
    change_values(Some(Safeguard::Fresh), &[]);
}

#[test]
#[should_panic(expected = "\"fresh\" is broken")]
fn a_measurement_that_stands_still_in_the_cache_is_caught() {
    change_values(Some(Safeguard::Fresh), &[DATUM]);
}

#[test]
#[should_panic(expected = "\"fresh\" is broken")]
fn a_site_that_reads_too_seldom_is_caught() {
    let mut net = scanned("cache = '30s'\ncache_interval = '10s'", "cache = '30s'", None, 0);
    net.trust_links();
    net.run(secs(10));
}

fn lose_the_device(disabled: Option<Safeguard>) {
    let mut net = scanned("cache = '30s'", "cache = '30s'", disabled, 0);
    net.trust_links();
    net.switch_off(FAR, 2);
    net.run(secs(20));
    assert!(net.score(NEAR).failed > 10);
}

#[test]
fn a_device_that_dies_breaks_no_term() {
    lose_the_device(None);
}

#[test]
#[should_panic(expected = "\"dead is silent\" is broken")]
fn a_dead_devices_value_is_caught() {
    lose_the_device(Some(Safeguard::DeadIsSilent));
}
