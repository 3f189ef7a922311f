//! The self-test on models of adapters and wires.

mod harmless;
mod model;
mod uart;

use std::path::Path;
use std::time::Duration;

use self::model::{Adapter, Cable, LISTEN, Model, Switch};
use super::bench::{End, Stop};
use super::findings::{Findings, Marking};
use super::procedure::SPEEDS;
use crate::config::{Config, Echo, Keys, Level};

const SOUND: Adapter = Adapter::SOUND;

/// Every test also holds the self-test to its minute, and its keys to what a config takes.
fn test(adapters: [Adapter; 2], cable: Cable) -> Findings {
    let mut model = Model::new(adapters, cable);
    let findings = model.run().unwrap();
    assert!(model.elapsed < Duration::from_secs(60), "{:?}", model.elapsed);
    for end in End::BOTH {
        let port = "[node]\nid = 1\n[[port]]\nname = 'p'\ndevice = '/dev/p'\nprotocol = 'sbus-break'\n";
        Config::parse(&(port.to_owned() + &findings.keys(end).join("\n")), Path::new("a.toml"), Keys::Skip).unwrap();
    }
    findings
}

/// Without their comments.
fn keys(findings: &Findings) -> [String; 2] {
    let bare = |line: &String| line.split("  #").next().unwrap().to_owned();
    End::BOTH.map(|end| findings.keys(end).iter().map(bare).collect::<Vec<_>>().join(", "))
}

#[track_caller]
fn assert_says(findings: &Findings, texts: &[&str]) {
    let report = findings.to_string();
    let is_there =
        |text| report.lines().any(|line| line.split_whitespace().collect::<Vec<_>>().join(" ").contains(text));
    for text in texts {
        assert!(is_there(text), "no {text:?} in\n{report}");
    }
}

#[test]
fn the_manual_shows_a_true_report() {
    let findings = test([SOUND, Adapter { echo: Echo::Heard, ..SOUND }], Cable::Sound);
    assert!(include_str!("../../../../docs/serial.md").contains(&format!("\n\n{findings}```")), "{findings}");
}

#[test]
fn sound_adapters_need_no_keys() {
    let findings = test([SOUND, SOUND], Cable::Sound);
    assert!(findings.works_both_ways());
    assert_eq!(keys(&findings), ["", ""]);
}

#[test]
fn each_adapter_gets_its_own_direction_and_echo() {
    let by_rts = |level, has_kernel_mode| Adapter { switch: Switch::Rts(level), has_kernel_mode, ..SOUND };
    let kinds = [
        (SOUND, ""),
        (Adapter { has_kernel_mode: true, ..SOUND }, ""),
        (Adapter { echo: Echo::Heard, ..SOUND }, "echo = true"),
        (by_rts(Level::High, false), r#"rs485 = "rts""#),
        (by_rts(Level::High, true), r#"rs485 = "kernel""#),
        (by_rts(Level::Low, false), r#"rs485 = "rts", rts_on_send = "low""#),
        (
            Adapter { echo: Echo::Heard, ..by_rts(Level::Low, true) },
            r#"rs485 = "kernel", rts_on_send = "low", echo = true"#,
        ),
    ];
    for (first, first_keys) in &kinds {
        for (second, second_keys) in &kinds {
            let findings = test([first.clone(), second.clone()], Cable::Sound);
            assert!(findings.works_both_ways(), "{findings}");
            assert_eq!(keys(&findings), [*first_keys, *second_keys]);
        }
    }
}

#[test]
fn an_adapter_that_cannot_send_a_break_gets_the_slow_zero_even_among_strays() {
    for hears_strays in [false, true] {
        let findings =
            test([Adapter { sends_breaks: false, ..SOUND }, Adapter { hears_strays, ..SOUND }], Cable::Sound);
        assert_eq!(keys(&findings), [r#"break_method = "slow-zero""#, ""]);
    }
}

#[test]
fn the_report_says_what_break_marks_would_do() {
    for (marking, row) in [
        (Marking::Always, "break marks ok none"),
        (Marking::Sometimes, "break marks only sometimes none"),
        (Marking::Destructive, "break marks destroy frames none"),
    ] {
        assert_says(&test([SOUND, Adapter { marking, ..SOUND }], Cable::Sound), &[row]);
    }
}

#[test]
fn an_adapter_that_frees_the_line_late_needs_a_turnaround_at_the_other_end() {
    let findings = test([Adapter { release: 0.008, ..SOUND }, SOUND], Cable::Sound);
    assert_says(&findings, &["turnaround 1 ms 10 ms", "adapter 1 is slow to free the line"]);
    assert_eq!(keys(&findings), ["", r#"turnaround = "10ms""#]);
    assert_says(&test([SOUND, Adapter { release: 0.1, ..SOUND }], Cable::Sound), &["turnaround more than 50 ms 1 ms"]);
}

#[test]
fn a_setting_that_fails_is_told_from_one_that_is_refused() {
    let findings = test([Adapter { fastest: 38_400, ..SOUND }, Adapter { takes_parity: false, ..SOUND }], Cable::Sound);
    let refused = "8E1 refused by adapter 2 refused by adapter 2";
    assert_says(&findings, &["38400 baud ok ok", "57600 baud lost ok", refused, "8N2 ok ok", "Do not use a setting"]);
}

#[test]
fn a_faulty_wire_is_named_and_no_adapter_is_passed() {
    let uart = Adapter { has_kernel_mode: true, ..SOUND };
    for (cable, texts) in [
        (Cable::Missing, ["wire lost lost", "Nothing arrives"]),
        (Cable::Swapped, ["wire damaged damaged", "Swap A and B"]),
        (
            Cable::OnlyFrom(End::Second),
            ["9600 baud not tried ok", "transmitter of adapter 1 to the receiver of adapter 2"],
        ),
    ] {
        let findings = test([uart.clone(), uart.clone()], cable);
        assert_says(&findings, &texts);
        assert!(!findings.works_both_ways() && !findings.to_string().contains("keys"), "{findings}");
    }
}

#[test]
fn an_echo_does_not_pass_for_a_wire() {
    let echoing = Adapter { echo: Echo::Heard, ..SOUND };
    assert_says(&test([echoing.clone(), echoing], Cable::Missing), &["wire lost lost", "echo yes yes"]);
}

#[test]
fn nothing_is_sent_where_any_adapter_can_hear_a_master_at_any_speed() {
    for baud in SPEEDS {
        for switch in [Switch::Itself, Switch::Rts(Level::High), Switch::Rts(Level::Low)] {
            for end in End::BOTH {
                let mut model = Model::new([Adapter { switch, ..SOUND }, Adapter { switch, ..SOUND }], Cable::Missing);
                model.add_master(&[end], baud, [2.0, 7.0].into_iter());
                assert!(matches!(model.run(), Err(Stop::Traffic { end: at, .. }) if at == end), "at {baud}");
                assert!(model.sent.is_empty());
            }
        }
    }
}

#[test]
fn a_master_that_starts_during_the_test_stops_it() {
    let mut undisturbed = Model::new([SOUND, SOUND], Cable::Sound);
    undisturbed.run().unwrap();
    let starts = (0..).map(|step| LISTEN.as_secs_f64() + f64::from(step) * 0.173);
    for start in starts.take_while(|start| start + 1.0 < undisturbed.elapsed.as_secs_f64()) {
        for baud in [1200, 9600, 38_400] {
            let mut model = Model::new([SOUND, SOUND], Cable::Sound);
            model.add_master(&End::BOTH, baud, (0..40).map(|poll| start + f64::from(poll) * 0.25));
            assert!(matches!(model.run(), Err(Stop::Traffic { .. })), "from {start} s at {baud}");
            let last = model.sent.last().map_or(0.0, |burst| burst.time.start);
            assert!(last < start + 2.0, "from {start} s at {baud}, the test sent until {last} s");
        }
    }
}
