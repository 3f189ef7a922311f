//! `farbus xbee` against a simulated radio.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use farbus::config::{Config, Keys, LinkKind, RadioConfig, SerialLine};
use farbus::io::tty;
use farbus::io::xbee::Setting::{self, *};
use farbus::sim::live::Pty;
use farbus::sim::xbee::{CommandMode, Xbee};
use farbus::wire::NodeId;
use farbus::wire::radio::Fragment;
use farbus::wire::xbee::{Addressing, Frame};

use crate::rig::farbus;

const GUARD: Duration = Duration::from_millis(50);

fn digimesh(changes: &[(Setting, u64)]) -> Xbee {
    Xbee::digimesh(GUARD, changes)
}

/// Plays `radio` until the command ends, and returns its output or its complaint.
fn run_on(pty: &Pty, radio: &mut Xbee, arguments: &str) -> Result<String, String> {
    let mut command = farbus(["xbee"].into_iter().chain(arguments.split(' ')));
    command.args(["--guard-time", &format!("{GUARD:?}"), "--device"]).arg(pty.path());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        let bytes = pty.wire().receive(Instant::now() + GUARD / 10).unwrap();
        let baud = rustix::termios::tcgetattr(pty.wire()).unwrap().output_speed();
        pty.wire().send(&radio.step(Instant::now(), baud, &bytes)).unwrap();
    }
    assert!(!radio.in_command_mode(), "the radio was left in command mode");
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn run(radio: &mut Xbee, arguments: &str) -> Result<String, String> {
    run_on(&Pty::open().unwrap(), radio, arguments)
}

/// What a node makes of the output, appended to its config.
fn link(output: &str) -> RadioConfig {
    let config = Config::parse(&format!("[node]\nid = 1\n{output}"), Path::new("farbus.toml"), Keys::Skip).unwrap();
    let LinkKind::Xbee(radio) = config.links[0].kind.clone() else { panic!("no radio in {output}") };
    radio
}

#[track_caller]
fn assert_refused(mut radio: Xbee, arguments: &str, complaint: &str) -> Xbee {
    let before = radio.saved.clone();
    let error = run(&mut radio, arguments).unwrap_err();
    assert!(error.contains(complaint), "{error}");
    assert_eq!(radio.saved, before);
    radio
}

#[test]
fn show_finds_the_speed_prints_a_link_that_fits_and_changes_nothing() {
    let settings = [(Bd, 7), (Np, 65), (Mt, 1), (Nn, 2), (Nh, 3), (Ap, 1)];
    let mut radio = digimesh(&settings);
    let output = run(&mut radio, "show").unwrap();
    let link = link(&output);
    assert_eq!((link.line.baud, link.max_packet), (115_200, 65));
    assert_eq!((link.packet_time.as_millis(), link.mesh_delay.as_millis()), (36, 216));
    assert!(output.contains("# ID 7FFF") && output.contains("API mode, and farbus needs"), "{output}");
    assert_eq!([radio.active, radio.saved], [digimesh(&settings).active, digimesh(&settings).saved]);
}

#[test]
fn setup_saves_sierras_settings_while_data_arrives() {
    let mut radio = digimesh(&[(Bd, 7), (Ch, 0x10), (Dh, 0x0013_A200), (Dl, 0x4000_0001), (Ap, 2)]);
    let fragment = Fragment::split(NodeId(2), NodeId(1), 0, b"\r12\r", 73).next().unwrap().emit();
    radio.chatter = [fragment, b"/0100:OK:XX\r".into(), b"ERROR\r".into(), b"BEEF\r".into(), b"42".into()].into();
    let link = link(&run(&mut radio, "setup").unwrap());
    assert_eq!(radio.saved, digimesh(&[(Id, 0x7373)]).saved);
    assert_eq!(radio.active, radio.saved);
    assert_eq!((link.line.baud, link.max_packet), (9600, 73));
    assert_eq!((link.packet_time.as_millis(), link.mesh_delay.as_millis()), (72, 1512));
}

#[test]
fn setup_takes_other_settings() {
    let mut radio = digimesh(&[]);
    let output = run(&mut radio, "setup --id 0x1a2b --channel 1A --dh 1 --dl 2 --baud 38400").unwrap();
    assert_eq!(radio.saved, digimesh(&[(Id, 0x1A2B), (Ch, 0x1A), (Dh, 1), (Dl, 2), (Bd, 5)]).saved);
    assert_eq!(link(&output).line.baud, 38_400);
    assert!(output.contains("not the broadcast"), "{output}");
}

#[test]
fn a_radio_that_hops_is_set_up_without_a_channel() {
    let mut radio = assert_refused(Xbee::hopping(GUARD), "setup --channel C", "leave out --channel");
    assert_eq!(link(&run(&mut radio, "setup").unwrap()).max_packet, 256);
    assert_eq!(radio.saved[&Id], 0x7373);
}

#[test]
fn a_refused_value_undoes_the_other_changes() {
    let radio = assert_refused(digimesh(&[]), "setup --channel 1F", "answers ERROR to ATCH1F; nothing was changed");
    assert_eq!(radio.active, radio.saved);
}

#[test]
fn a_change_that_does_not_read_back_is_not_saved() {
    let mut radio = digimesh(&[(Ch, 0x10)]);
    radio.stuck = Some(Id);
    assert_refused(radio, "setup", "ID was set to 7373 and reads back as 7FFF; nothing was saved");
}

#[test]
fn no_radio_at_the_given_speed_is_an_error() {
    assert_refused(digimesh(&[]), "setup --current-baud 19200", "no radio answers");
}

#[test]
fn a_device_in_use_is_named() {
    let pty = Pty::open().unwrap();
    let _holder = tty::open_blocking(&SerialLine::new(pty.path().into(), 9600), GUARD).unwrap();
    let error = run_on(&pty, &mut digimesh(&[]), "show").unwrap_err();
    assert!(error.contains(&format!("{}: the device is in use", pty.path().display())), "{error}");
}

#[test]
fn a_sub_ghz_radio_keeps_its_whole_mask_and_gives_its_own_hop_time() {
    let mut radio = Xbee::sx(GUARD);
    let output = run(&mut radio, "show").unwrap();
    assert!(output.contains(&format!("# CM {} ", "5".repeat(25))), "{output}");
    assert_eq!((link(&output).packet_time.as_millis(), link(&output).mesh_delay.as_millis()), (446, 7 * 446));

    run(&mut radio, &format!("setup --hp 5 --cm 1{}", "F".repeat(25))).unwrap();
    assert_eq!((radio.saved[&Hp], radio.wide_mask), (5, Some((1 << 101) - 1)));
}

#[test]
fn a_sub_ghz_radio_is_not_given_the_times_of_another_band() {
    let output = run(&mut Xbee::hopping(GUARD), "show").unwrap();
    assert!(output.contains("does not state its hop time") && !output.contains("packet_time ="), "{output}");
}

#[test]
fn a_radio_that_does_not_hop_takes_no_pattern() {
    assert_refused(digimesh(&[]), "setup --hp 1", "this radio has no HP; leave out --hp");
}

#[test]
fn setup_for_api_mode_sets_escaping_and_a_fast_line() {
    let mut radio = digimesh(&[(Ao, 1)]);
    let output = run(&mut radio, "setup --api").unwrap();
    assert_eq!(radio.saved, digimesh(&[(Id, 0x7373), (Ap, 2), (Bd, 7)]).saved);
    assert!(output.contains("baud = 115200\napi = true\n") && !output.contains("farbus xbee setup"), "{output}");
}

/// Its id, like every radio's address, has bytes that need escaping.
fn without_command_mode(mode: u64) -> Xbee {
    let mut radio = digimesh(&[(Ap, mode), (Id, 0x7E7D)]);
    let packet = Frame::Received { from: radio.address(), addressing: Addressing::Unicast, data: b"~OK\r".into() };
    radio.chatter = [if mode == 2 { packet.emit() } else { packet.emit_unescaped() }].into();
    radio.command_mode = CommandMode::OnlyWhenTransparent;
    radio
}

#[test]
fn firmware_without_command_mode_is_read_and_set_up_in_frames() {
    for mode in [1, 2] {
        let mut radio = without_command_mode(mode);
        let output = run(&mut radio, "show --current-baud 9600").unwrap();
        assert!(output.contains("# ID 7E7D") && output.contains("# SH 13A200"), "{output}");
        assert_eq!(output.contains("api = true"), mode == 2);

        run(&mut radio, "setup --current-baud 9600 --api --id 1113").unwrap();
        assert_eq!(radio.saved, digimesh(&[(Id, 0x1113), (Ap, 2), (Bd, 7)]).saved);
        run(&mut radio, "setup --current-baud 115200").unwrap();
        assert_eq!(radio.saved, digimesh(&[(Id, 0x7373)]).saved);
    }
}

#[test]
fn a_value_that_is_refused_in_a_frame_undoes_the_other_changes() {
    let arguments = "setup --current-baud 9600 --api --channel 1F";
    let radio = assert_refused(without_command_mode(2), arguments, "ERROR to ATCH1F; nothing was changed");
    assert_eq!(radio.active, radio.saved);
}

fn with_802_15_4_firmware() -> Xbee {
    let mut radio = digimesh(&[(Vr, 0x2003)]);
    radio.saved.remove(&Ao);
    radio.reset();
    radio
}

#[test]
fn the_802_15_4_firmware_is_named_and_set_up_only_for_transparent_mode() {
    let mut radio = assert_refused(with_802_15_4_firmware(), "setup --api", "802.15.4 firmware");
    assert!(run(&mut radio, "setup").unwrap().contains("Load the DigiMesh firmware"));
    assert_eq!(radio.saved[&Id], 0x7373);
}

#[test]
fn the_zigbee_firmware_is_known_by_its_version_or_by_the_channel_that_it_refuses() {
    for settings in [&[(Hv, 0x2E46), (Vr, 0x4060)][..], &[(Hv, 0x4247), (Vr, 0x100D)], &[(Ch, 0)]] {
        assert_refused(digimesh(settings), "setup", "Zigbee firmware");
    }
    for versions in [[(Hv, 0x2E46), (Vr, 0x9002)], [(Hv, 0x4247), (Vr, 0x300D)], [(Hv, 0x1746), (Vr, 0x8073)]] {
        assert!(!run(&mut digimesh(&versions), "setup --api").unwrap().contains("DigiMesh"));
    }
}

#[test]
fn an_xbee_3_is_taken_off_the_frames_of_802_15_4() {
    let mut radio = digimesh(&[(Hv, 0x4247), (Vr, 0x200D), (Ap, 2), (Ao, 2)]);
    assert!(run(&mut radio, "show").unwrap().contains("802.15.4 form"));
    assert!(!run(&mut radio, "setup --api").unwrap().contains("802.15.4"));
    assert_eq!(radio.saved[&Ao], 0);
}
