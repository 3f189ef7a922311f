use std::array;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use farbus::config::{PathConfig, Security};

use crate::support::*;

fn keyed() -> Security {
    Security::Keyed(array::from_fn(|index| 0xA0 + index as u8).into())
}

#[test]
fn a_key_file_works_however_it_was_saved() {
    let (folder, marked) = (Folder::new(), format!("\u{FEFF}{KEY}\r\n"));
    let texts = [format!("{KEY}\n"), format!(" {KEY} \r\n\r\n"), KEY.to_uppercase(), marked.clone()];
    for content in texts.map(Vec::from).into_iter().chain([utf16(&marked, u16::to_le_bytes)]) {
        folder.write("wan.key", content);
        let config = folder.load(CENTRE).unwrap();
        assert_eq!((&config.links[0].security, &config.warnings[..]), (&keyed(), &[][..]));
    }
}

#[test]
fn a_peer_may_have_a_key_of_its_own() {
    let folder = Folder::new();
    folder.write("site.key", "07".repeat(32));
    let config = folder.load(with(PEER, "key_file = 'site.key'\n[[peer]]\nid = 3\nlink = 'wan'")).unwrap();
    for (peer, security) in config.peers.iter().zip([Security::Keyed([7; 32].into()), keyed()]) {
        assert!(matches!(&peer.paths[0], PathConfig::Direct(hop) if hop.security == security), "{}", peer.name);
    }
}

#[test]
fn a_file_without_a_key_is_named_and_not_quoted() {
    let folder = Folder::new();
    for content in ["", &KEY[..62], &format!("{KEY}00"), &format!("{KEY}\n{KEY}"), &KEY.replace('f', "g")] {
        folder.write("wan.key", content);
        let error = folder.load(CENTRE).unwrap_err().to_string();
        assert!(error.contains(":13: `key_file`") && error.contains("wan.key does not hold a key"), "{error}");
        assert!(!error.contains(&KEY[..8]), "{error}");
    }
}

#[test]
fn a_missing_file_comes_with_the_way_to_make_one() {
    let error = Folder::new().load(edited("wan.key", "other.key")).unwrap_err().to_string();
    assert!(error.contains("other.key: ") && error.contains("farbus keygen"), "{error}");
}

#[test]
fn a_key_that_others_can_read_gets_a_warning() {
    let folder = Folder::new();
    fs::set_permissions(folder.path().join("wan.key"), Permissions::from_mode(0o644)).unwrap();
    assert!(folder.load(CENTRE).unwrap().warnings[0].message.contains("chmod o="));
}

#[test]
fn a_link_cannot_be_both_keyed_and_insecure() {
    assert!(parse(&with(LINK, "insecure = true")).unwrap_err().message.contains("not both"));
    assert!(parse(&edited(LINK, "insecure = false")).unwrap_err().message.contains("`key_file` is missing"));
    assert_eq!(parse(&edited(LINK, "insecure = true")).unwrap().links[0].security, Security::Insecure);
}

#[test]
fn a_key_is_never_repeated_wherever_it_is_pasted() {
    let folder = Folder::new();
    let forms = ["key_file = 'K'", "key_file = '0xK'", "key_file = K", "key = 'K'", "K", "K = 1", "insecure = 'K'"];
    for form in forms.into_iter().chain(["insecure = 'the key of the pump house is K'"]) {
        let error = folder.load(edited(LINK, &form.replace('K', KEY))).unwrap_err().to_string();
        assert!(error.contains(":13: ") && !error.contains(&KEY[..8]), "{error}");
    }
    let debug = format!("{:?}", folder.load(CENTRE).unwrap());
    assert!(!debug.contains("160, 161") && !debug.contains(&KEY[..8]), "{debug}");
}
