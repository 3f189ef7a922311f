//! `init`, `keygen`, `check`, `completions` and `man`.

use std::fs;

use farbus::config::PROFILES;

use crate::support::*;

/// The exit status, the output and the error output.
fn run(folder: &Folder, arguments: &str) -> (i32, String, String) {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_farbus"));
    let output = command.args(arguments.split(' ')).current_dir(folder.path()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn init_keygen_and_check_lead_to_a_valid_config() {
    let folder = Folder::new();
    let (status, _, steps) = run(&folder, "init site-radio");
    assert!(status == 0 && steps.contains("farbus keygen > radio.key"), "{steps}");
    assert_eq!(run(&folder, "check -c farbus.toml").0, 1);
    assert_eq!(run(&folder, "check -c farbus.toml --without-keys").0, 0);

    folder.write("radio.key", run(&folder, "keygen").1);
    let (status, summary, warnings) = run(&folder, "check --config farbus.toml");
    assert_eq!((status, summary.lines().last(), &*warnings), (0, Some("farbus.toml is valid"), ""));
}

#[test]
fn a_centre_is_told_to_give_its_sites_an_address_only_if_it_has_one() {
    let steps = |link: &str| run(&Folder::new(), &format!("init centre --device /dev/null {link}")).2;
    let (by_udp, by_radio) = (steps("--listen 0.0.0.0:6000"), steps("--radio /dev/zero"));
    assert!(by_udp.contains("--stations LIST --address HOST:6000 "), "{by_udp}");
    assert!(by_radio.contains("--stations LIST --config "), "{by_radio}");
}

#[test]
fn no_two_keys_are_alike() {
    let folder = Folder::new();
    assert_ne!(run(&folder, "keygen"), run(&folder, "keygen"));
}

#[test]
fn init_replaces_a_file_only_by_force() {
    let folder = Folder::new();
    let path = folder.write("farbus.toml", CENTRE);
    let (status, _, error) = run(&folder, "init gateway");
    assert!(status == 1 && error.contains("--force"), "{error}");
    assert_eq!(fs::read_to_string(&path).unwrap(), CENTRE);
    assert_eq!(run(&folder, "init gateway --force").0, 0);
    assert_eq!(fs::read_to_string(&path).unwrap(), run(&folder, "init gateway -o -").1);
}

#[test]
fn an_unknown_profile_gets_the_list() {
    let (status, _, error) = run(&Folder::new(), "init modbus");
    assert!(status == 1 && PROFILES.iter().all(|profile| error.contains(profile.summary())), "{error}");
}

#[test]
fn check_says_what_the_node_would_do() {
    let folder = Folder::new();
    folder.write("a.toml", with(PORT, "check_numbers = false"));
    let (status, summary, warnings) = run(&folder, "check -c a.toml");
    let expected = r#"node 1: state in /var/lib/farbus, metrics on http://127.0.0.1:9464/metrics
port "master": sbus-data on /dev/ttyUSB0 at 9600 baud, any sbus station sent to this node
link "wan": UDP on 0.0.0.0:5151, keyed
peer 2 "pump-house": over "wan" at pump.example.net:5151, sbus stations [2, 10-19]
a.toml is valid, with 1 warning
"#;
    assert_eq!((status, &*summary), (0, expected));
    assert!(warnings.starts_with("warning: a.toml:8: `check_numbers`"), "{warnings}");
}

#[test]
fn check_fails_with_one_line() {
    let folder = Folder::new();
    folder.write("a.toml", with(PORT, "buad = 9600"));
    let error = "farbus: a.toml:8: `buad`: [[port]] has no such key; did you mean `baud`?\n";
    assert_eq!(run(&folder, "check -c a.toml"), (1, String::new(), error.into()));
    assert!(run(&folder, "check -c b.toml").2.starts_with("farbus: cannot read b.toml: "));
}

#[test]
fn check_marks_a_syntax_error_in_its_line() {
    let folder = Folder::new();
    folder.write("a.toml", with(PORT, "timeout = 300ms"));
    let (status, _, error) = run(&folder, "check -c a.toml");
    assert!(status == 1 && error.starts_with("farbus: a.toml:8: "), "{error}");
    assert!(error.ends_with("\n8 | timeout = 300ms\n  |           ^^^^^\n"), "{error}");
}

#[test]
fn completions_and_man_pages_cover_the_subcommands() {
    let folder = Folder::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&folder, &format!("completions {shell}")).1.contains("without-keys"), "{shell}");
    }
    assert_eq!(run(&folder, "man pages").0, 0);
    let page = |name| fs::read_to_string(folder.path().join("pages").join(name)).unwrap();
    assert!(page("farbus-xbee-setup.1").contains("channel"));
    let config_page = page("farbus.toml.5");
    assert!(config_page.contains("\\fBspool_limit\\fR") && !config_page.contains(['|', '`']), "{config_page}");
}
