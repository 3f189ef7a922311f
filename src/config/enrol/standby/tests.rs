//! The primary plans from configs that other nodes have sent, and looks again after each push.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::Plan;
use crate::config::SiteCopy;
use crate::config::enrol::meaning;
use crate::wire::NodeId;

const SITE_ID: NodeId = NodeId(2);
const STANDBY_ID: NodeId = NodeId(9);

const PRIMARY: &str = "
[node]
id = 1
state_dir = '/nonexistent'
[[port]]
name = 'scada'
protocol = 'modbus-tcp'
listen = '192.0.2.1:502'
[[link]]
name = 'wan'
type = 'udp'
listen = '0.0.0.0:5151'
[[peer]]
id = 2
link = 'wan'
key_file = 'well.key'
stations = [11]
[[peer]]
id = 9
link = 'wan'
key_file = 'spare.key'
standby_for = 1
standby_address = '192.0.2.9:5151'
standby_salt = 'salt'
revision = 3
";

const STANDBY: &str = "
[node]
id = 9
standby_for = 1
[[link]]
name = 'wan'
type = 'udp'
listen = '0.0.0.0:5151'
[[peer]]
id = 1
link = 'wan'
address = '192.0.2.1:5151'
key_file = 'centre.key'
manage = true
";

const SITE: &str = "
[node]
id = 2
[[port]]
name = 'bus'
protocol = 'modbus-rtu'
device = '/dev/ttyUSB0'
[[link]]
name = 'wan'
type = 'udp'
listen = '0.0.0.0:5151'
[[peer]]
id = 1
link = 'wan'
address = '192.0.2.1:5151'
key_file = 'centre.key'
manage = true
";

const ODD_LINES: &[&str] = &[
    "",
    "[",
    "id = 9",
    "id = -1",
    "name = 7",
    "peer = 1",
    "via = 1",
    "revision = 7",
    "revision = 'late'",
    "state_dir = ''",
    "key_salt = 'old'",
    "standby_for = 1",
    "backup = 1",
    "backup = { via = 9 }",
    "backup = { link = 'wan', address = '192.0.2.2:5151' }",
    "[[port]]",
    "[[port]]\nname = 'scada'\nprotocol = 'dcn'\ndevice = '/dev/ttyUSB1'",
    "[[peer]]",
    "[[peer]]\nid = 2\nlink = 'wan'\nkey_file = 'other.key'",
    "[[peer]]\nid = 8\nlink = 'wan'\nkey_file = 'centre.key'\nkey_salt = 'old'\nstandby_for = 1",
];

/// `text` with up to two odd lines, each of which is added or takes the place of another.
fn changed(text: &'static str) -> impl Strategy<Value = String> {
    prop::collection::vec((any::<Index>(), 0..2usize, select(ODD_LINES)), 0..3).prop_map(move |changes| {
        let mut lines: Vec<_> = text.lines().chain([""]).collect();
        for (place, replaced, line) in changes {
            let at = place.index(lines.len());
            lines.splice(at..at + replaced, [line]);
        }
        lines.join("\n")
    })
}

fn plan_with(standby: &str) -> Plan {
    Plan::new(PRIMARY, &meaning(PRIMARY).unwrap()).with_standby(&SiteCopy::of(standby))
}

/// The config of the node `id` after a push, if it needs one and can be given it.
fn pushed(plan: &Plan, id: NodeId, text: &str) -> Option<String> {
    Some(plan.update(id, text).ok()??.text)
}

#[test]
fn a_new_standby_and_a_site_each_get_an_entry_for_the_other() {
    let plan = plan_with(STANDBY);
    for (id, text, other) in [(STANDBY_ID, STANDBY, SITE_ID), (SITE_ID, SITE, STANDBY_ID)] {
        assert!(meaning(&pushed(&plan, id, text).unwrap()).unwrap().peer(other).is_some());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn one_push_is_enough_whatever_the_configs_hold(standby in changed(STANDBY), site in changed(SITE)) {
        let plan = plan_with(&standby);
        for (id, text) in [(STANDBY_ID, &standby), (SITE_ID, &site)] {
            let again = pushed(&plan, id, text).and_then(|text| pushed(&plan, id, &text));
            prop_assert_eq!(again, None);
        }
    }
}
