//! `standby_for` at a site, at a primary and at a standby.

use farbus::config::{Access, Role};
use farbus::wire::NodeId;

use crate::support::*;

fn peer(id: u16, lines: &str) -> String {
    format!("\n[[peer]]\nid = {id}\nlink = 'wan'\n{lines}\n")
}

fn standby_of(primary: u16, peers: &str) -> String {
    with(NODE, &format!("standby_for = {primary}")) + peers
}

#[test]
fn each_centre_knows_its_partner() {
    let primary = parse(&(CENTRE.to_owned() + &peer(9, "standby_for = 1"))).unwrap();
    assert_eq!(primary.role, Role::Primary { standby: NodeId(9) });
    assert_eq!(primary.peers[1].standby_for, Some(NodeId(1)));
    let standby = parse(&standby_of(9, &peer(9, ""))).unwrap();
    assert_eq!(standby.role, Role::Standby { primary: NodeId(9) });
    for config in [primary, standby] {
        assert!(config.doubts.iter().all(|doubt| !doubt.message.contains("stations")), "{:?}", config.doubts);
    }
}

#[test]
fn at_a_site_the_standby_has_the_rights_of_its_primary() {
    let site = parse(&(with(PEER, "read_only = true") + &peer(9, "standby_for = 2"))).unwrap();
    assert_eq!(site.role, Role::Unpaired);
    assert_eq!((site.peers[1].standby_for, site.peers[1].access), (Some(NodeId(2)), Access::ReadOnly));
}

#[test]
fn what_makes_no_pair_is_refused() {
    let with_peers = |peers: &[String]| CENTRE.to_owned() + &peers.concat();
    for (text, words) in [
        (standby_of(1, ""), "this node's own id"),
        (standby_of(9, ""), "no [[peer]] with id 9"),
        (standby_of(2, ""), "send each other no requests"),
        (standby_of(9, &(peer(9, "") + &peer(8, "standby_for = 1"))), "cannot have one of its own"),
        (standby_of(9, &(peer(9, "") + &peer(8, "standby_for = 9"))), "node 1 is the standby of node 9"),
        (with_peers(&[peer(9, "standby_for = 9")]), "this peer's own id"),
        (with_peers(&[peer(9, "standby_for = 7")]), "no [[peer]] with id 7"),
        (with_peers(&[peer(9, "standby_for = 1\nstations = [3]")]), "send each other no requests"),
        (with_peers(&[peer(9, "standby_for = 2\nstations = [3]")]), "has its primary's"),
        (with_peers(&[peer(9, "standby_for = 2\nread_only = true")]), "has its primary's"),
        (with_peers(&[peer(9, "standby_for = 2"), peer(8, "standby_for = 2")]), "can have only one"),
        (with_peers(&[peer(9, "standby_for = 2"), peer(8, "standby_for = 9")]), "node 9 is a standby itself"),
    ] {
        let refusal = parse(&text).unwrap_err().message;
        assert!(refusal.contains(words), "{refusal}");
    }
}
