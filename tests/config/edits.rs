//! Changing a user's file by command.

use farbus::config::edit::{Document, Setting};
use farbus::config::enrol::entry::{Neighbour, Route};
use farbus::config::{Authority, Key, Security};
use farbus::wire::{BusId, NodeId};

use crate::support::*;

fn changed(text: &str, settings: &[&str]) -> Result<String, String> {
    let mut document = Document::parse(text).unwrap();
    let set = |setting: &&str| document.set(&setting.parse::<Setting>()?);
    settings.iter().try_for_each(set).map_err(|error| error.to_string())?;
    Ok(document.to_string())
}

fn with_a_site(text: &str) -> String {
    let (mut document, config) = (Document::parse(text).unwrap(), parse(text).unwrap());
    let mut centre = Neighbour { document: &mut document, config: &config };
    centre.enter(NodeId(3), &"well".parse().unwrap(), &Route::Link("wan".parse().unwrap()));
    centre.set_key(NodeId(3), "well.key", None);
    centre.set_stations(NodeId(3), BusId::SBUS, farbus::config::edit::station_list("3, 20 - 29;030"));
    document.to_string()
}

#[test]
fn a_setting_changes_its_value_and_nothing_around_it() {
    let text = with(PORT, "baud   = 9600   # as on the label\necho = true");
    let settings =
        ["port.baud=19200", "port.master.echo=", "peer.pump-house.stations=2,4-6", "node.name=12", "link.rekey=1h"];
    let expected = with(PORT, "baud   = 19200   # as on the label")
        .replace("\"10-19\"", "\"4-6\"")
        .replace(NODE, "id = 1\nname = \"12\"")
        .replace(LINK, &format!("{LINK}\nrekey = \"1h\""));
    assert_eq!(changed(&text, &settings), Ok(expected));
    assert!(parse(&changed(CENTRE, &["metrics.listen=off"]).unwrap()).unwrap().http.is_none());
}

#[test]
fn a_numbering_is_set_as_people_type_it() {
    let expected = Ok(with(PORT, "renumber = { 11 = 1, 12 = 2 }"));
    for typed in ["11=1,12=2", "12 = 2; 11 = 01", "11-12=1-2", "11–12 = 1–2", "{ 11 = 1, \"12\" = 2 }", "0x0B=1 12=2,"]
    {
        assert_eq!(changed(CENTRE, &[&format!("port.renumber={typed}")]), expected, "{typed}");
    }
    for (typed, complaint) in [
        ("11", "is not like 11=1"),
        ("11=1,12", "is not like 11=1"),
        ("11:1", "is not like 11=1"),
        ("11->1", "is not like 11=1"),
        ("11=1=2", "is not like 11=1"),
        ("11=", "is not like 11=1"),
        ("11-19=1", "ambiguous"),
        ("11=1,11=2", "ambiguous"),
    ] {
        assert!(changed(CENTRE, &[&format!("port.renumber={typed}")]).unwrap_err().contains(complaint), "{typed}");
    }
}

#[test]
fn a_list_is_taken_as_people_type_it() {
    let listener =
        "[node]\nid = 1\n[[port]]\nname = 'p'\nprotocol = 'modbus-tcp'\nlisten = '0.0.0.0:502'\ncache = '5s'\n";
    for (typed, list) in [
        ("allow=192.0.2.7", r#"["192.0.2.7"]"#),
        ("allow=192.0.2.7, 10.0.0.0/8;::1", r#"["192.0.2.7", "10.0.0.0/8", "::1"]"#),
        ("allow=[192.0.2.7 '2001:db8::/32']", r#"["192.0.2.7", "2001:db8::/32"]"#),
        (r#"allow=["192.0.2.7"]"#, r#"["192.0.2.7"]"#),
        ("cache_except=7", r#"["7"]"#),
        ("cache_except=10-19,2:HR0-9", r#"["10-19", "2:HR0-9"]"#),
    ] {
        let text = changed(listener, &[&format!("port.{typed}")]).unwrap();
        assert!(text.contains(list) && parse(&text).is_ok(), "{text}");
    }
    let named = CENTRE.replace("stations = [2, \"10-19\"]", "stations = { sbus = [2] }");
    assert!(changed(&named, &["peer.stations=3,4"]).unwrap().contains("{ sbus = [3, 4] }"));
}

#[test]
fn sockets_that_overlap_are_warned_of() {
    let warnings = |link: &str, protocol: &str, port: &str| {
        let link = format!("[[link]]\nname = 'l'\ntype = 'udp'\nlisten = '{link}'\n");
        let port = format!("[[port]]\nname = 'p'\nprotocol = '{protocol}'\nlisten = '{port}'\n");
        let config = parse(&format!("[node]\nid = 1\n{link}{port}")).unwrap();
        config.warnings.iter().filter(|warning| warning.message.contains("cannot both listen")).count()
    };
    assert_eq!(warnings("127.0.0.1:5151", "ether-sbus", "0.0.0.0:5151"), 1);
    assert_eq!(warnings("[::]:5151", "ether-sbus", "10.0.0.1:5151"), 1);
    assert_eq!(warnings("0.0.0.0:5151", "modbus-tcp", "0.0.0.0:9464"), 1);
    assert_eq!(warnings("0.0.0.0:5151", "modbus-tcp", "0.0.0.0:5151"), 0);
    assert_eq!(warnings("0.0.0.0:5151", "ether-sbus", "[::1]:5151"), 0);
}

#[test]
fn a_setting_that_names_no_table_says_which_there_are() {
    let two = with(PEER, "[[peer]]\nid = 3\nvia = 2");
    assert!(changed(&two, &["peer.via=4"]).unwrap_err().ends_with("pump-house, node-3"));
    assert!(changed(&two, &["port.pcd.baud=1"]).unwrap_err().ends_with("has master"));
    assert_eq!(changed("[node]\nid = 1", &["port.baud=1"]).unwrap_err(), "the config has no port");
    assert!(changed(&two, &["baud=1"]).unwrap_err().contains("TABLE.KEY=VALUE"));
}

#[test]
fn a_site_is_added_after_the_last_comment_and_in_the_files_own_style() {
    let table =
        "\n[[peer]]\nid = 3\nname = \"well\"\nlink = \"wan\"\nkey_file = \"well.key\"\nstations = [3, \"20-29\", 30]\n";
    let commented = format!("# the water works\n{CENTRE}# read_only = true\n");
    assert_eq!(with_a_site(&commented), commented.clone() + table);

    let head = "node = { id = 1 }\nlink = [{ name = 'wan', type = 'udp', listen = '[::]:1' }]\n";
    for peers in ["", "peer = []\n", "peer = [\n  { id = 2, link = 'wan', key_file = 'k' }, # old\n]\n"] {
        let after = with_a_site(&format!("{head}{peers}"));
        assert!(parse(&after).unwrap().peers.last().unwrap().lists(BusId::SBUS, 30_u8.into()), "{after}");
        assert!(after.starts_with(head) && after.contains("# old") == peers.contains("# old"), "{after}");
    }
}

#[test]
fn a_link_needs_no_key_while_each_of_its_peers_has_one() {
    let keyless = edited(LINK, "");
    assert!(parse(&keyless).unwrap_err().message.contains("for peer \"pump-house\""));
    assert_eq!(parse(&(keyless + LINK)).unwrap().links[0].security, Security::OfEachPeer);
}

#[test]
fn a_manager_needs_a_key_that_no_other_peer_has() {
    let folder = Folder::new();
    let (manager, other) = (format!("manage = true\n{LINK}\n"), "[[peer]]\nid = 3\nlink = 'wan'\n");
    for lines in ["manage = true".into(), format!("{manager}{other}")] {
        assert!(folder.load(with(PEER, &lines)).unwrap_err().to_string().contains("`manage`: this needs a `key_file`"));
    }
    let peers = folder.load(with(PEER, &format!("{manager}{other}{LINK}\nkey_salt = 'a'"))).unwrap().peers;
    assert_eq!(peers[0].authority, Authority::Manager);
    // The relay derives what the centre once derived for the site, so this value must never change.
    assert_eq!(
        peers[1].own_key.as_ref().map(Key::reveal).unwrap(),
        "a8aefaf25a957100e6d13abca0c3169ce5fda9059090daf73550660b3fb6d504"
    );
}
