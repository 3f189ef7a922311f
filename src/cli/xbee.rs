//! `farbus xbee`

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use strum::IntoEnumIterator as _;

use crate::config::MAX_MESH_DELAY;
use crate::io::xbee::{Error, Firmware, Radio, SPEEDS, Setting};
use crate::wire::radio::{MAX_FRAGMENT, MIN_FRAGMENT};
use crate::wire::xbee::OLD_FORM;

/// The factory's speed, then the others by how often they are chosen.
const SEARCH: [u32; 9] = [9600, 115_200, 57_600, 38_400, 19_200, 230_400, 4800, 2400, 1200];
const DEFAULT_CHANNEL: u128 = 0xC;
const BROADCAST_LOW: u128 = 0xFFFF;
const TRANSPARENT: u128 = 0;
const API_ESCAPED: u128 = 2;
/// The AO with which received packets come in their short form.
const SHORT_FORM: u128 = 0;
/// From here on, the serial line is not what limits the link.
const FAST: u32 = 115_200;
const MAX_PACKET_MS: u128 = 10_000;
/// What one transmission of a broadcast takes at 2.4 GHz.
const SLOT_MS: u128 = 18;

const OLD_FIRMWARE: &str = "this radio has the 802.15.4 firmware, with which farbus hears nothing in API mode. Load the \
                            DigiMesh firmware with Digi's XCTU, or run `farbus xbee setup` without --api";
const ZIGBEE_FIRMWARE: &str = "this radio has the Zigbee firmware, which farbus cannot set up. Load the DigiMesh \
                               firmware with Digi's XCTU, or use an S2C or XBee 3 if there is none for this model";

/// The settings that the radio has, with their values.
type Settings = BTreeMap<Setting, u128>;

/// Read or set up an XBee radio
///
/// Stop the node that uses the radio first.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: XbeeCommand,
}

#[derive(clap::Subcommand)]
enum XbeeCommand {
    /// Print the radio's settings, and the link table that fits them
    Show(RadioPort),
    /// Set the radio up for farbus, verify and save that, and print the link table
    ///
    /// The defaults are Sierra Radio's recommendations. Without --api, the radio is put in transparent mode.
    Setup {
        #[command(flatten)]
        place: RadioPort,
        #[command(flatten)]
        wanted: Wanted,
    },
}

#[derive(clap::Args)]
struct RadioPort {
    /// The radio's serial device
    #[arg(short, long, value_name = "PATH")]
    device: PathBuf,
    /// Try this speed alone; at a wrong one, the search puts `+++` on the air
    #[arg(long, value_name = "BAUD", value_parser = clap::value_parser!(u32).range(110..=1_000_000))]
    current_baud: Option<u32>,
    /// The silence that the radio wants around `+++` (GT)
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = guard_time)]
    guard_time: Duration,
}

#[derive(clap::Args)]
struct Wanted {
    /// The network id (ID), the same on all radios
    #[arg(long, value_name = "HEX", default_value = "7373", value_parser = hex::<0xFFFF>)]
    id: u128,
    /// The channel (CH), the same on all radios [default: C, if the model has channels]
    #[arg(long, value_name = "HEX", value_parser = hex::<0xFF>, alias = "ch")]
    channel: Option<u128>,
    /// The hopping pattern of a sub-GHz radio (HP), the same on all radios [default: as it is]
    #[arg(long, value_name = "HEX", value_parser = hex::<0xFF>)]
    hp: Option<u128>,
    /// The channel mask of a sub-GHz radio (CM), the same on all radios [default: as it is]
    #[arg(long, value_name = "HEX", value_parser = hex::<{ u128::MAX }>)]
    cm: Option<u128>,
    /// The high half of the destination (DH)
    #[arg(long, value_name = "HEX", default_value = "0", value_parser = hex::<0xFFFF_FFFF>)]
    dh: u128,
    /// The low half of the destination (DL); 0 and FFFF is every radio
    #[arg(long, value_name = "HEX", default_value = "FFFF", value_parser = hex::<0xFFFF_FFFF>)]
    dl: u128,
    /// The serial speed to set (BD); 115200 is the best, and the default with --api
    #[arg(long = "baud", value_name = "BAUD", default_value = "9600", value_parser = speed_code)]
    #[arg(default_value_if("api", "true", "115200"))]
    speed_code: usize,
    /// Put the radio in API mode with escaping (AP 2), for a link with `api = true`
    #[arg(long)]
    api: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (XbeeCommand::Show(place) | XbeeCommand::Setup { place, .. }) = &self.action;
        let (baud, settings) = self.visit(place).with_context(|| place.device.display().to_string())?;
        Ok(report(&mut io::stdout().lock(), &path::absolute(&place.device)?, baud, &settings)?)
    }

    fn visit(&self, place: &RadioPort) -> anyhow::Result<(u32, Settings)> {
        let speeds = place.current_baud.as_ref().map_or(&SEARCH[..], std::slice::from_ref);
        let trying = |baud| note(&format!("looking for the radio at {baud} baud"));
        let mut radio = Radio::find(&place.device, speeds, place.guard_time, trying)?;
        let settings = read(&mut radio).and_then(|found| match &self.action {
            XbeeCommand::Show(_) => Ok(found),
            XbeeCommand::Setup { wanted, .. } => set_up(&mut radio, found, wanted),
        });
        // Failing this, the radio leaves command mode by itself after ten seconds.
        let _ = radio.leave();
        Ok((radio.baud(), settings?))
    }
}

fn read(radio: &mut Radio) -> anyhow::Result<Settings> {
    let present = |setting| radio.get(setting).map(|value| Some((setting, value?))).transpose();
    Ok(Setting::iter().filter_map(present).collect::<Result<_, _>>()?)
}

/// Saves last, so that a radio that goes astray comes back with a power cycle.
fn set_up(radio: &mut Radio, mut settings: Settings, wanted: &Wanted) -> anyhow::Result<Settings> {
    check_firmware(radio, &settings, wanted)?;
    let mut changes = Settings::from([
        (Setting::Id, wanted.id),
        (Setting::Dh, wanted.dh),
        (Setting::Dl, wanted.dl),
        (Setting::Bd, wanted.speed_code as u128),
        (Setting::Ap, if wanted.api { API_ESCAPED } else { TRANSPARENT }),
    ]);
    if wanted.api && settings.contains_key(&Setting::Ao) {
        changes.insert(Setting::Ao, SHORT_FORM);
    }
    for (setting, option, value) in [(Setting::Hp, "--hp", wanted.hp), (Setting::Cm, "--cm", wanted.cm)] {
        ensure!(value.is_none() || settings.contains_key(&setting), "this radio has no {setting}; leave out {option}");
        changes.extend(value.map(|value| (setting, value)));
    }
    if settings.contains_key(&Setting::Ch) {
        changes.insert(Setting::Ch, wanted.channel.unwrap_or(DEFAULT_CHANNEL));
    } else if wanted.channel.is_some() {
        bail!("this radio has no CH (sub-GHz radios hop by HP and CM instead); leave out --channel");
    }
    if let Err(error) = changes.iter().try_for_each(|(&setting, &value)| radio.set(setting, value)) {
        // Those that were accepted are in effect, or would be on leaving command mode.
        let mut old = settings.iter().filter(|(setting, _)| changes.contains_key(setting));
        let state = match old.try_for_each(|(&setting, &value)| radio.set(setting, value)) {
            Ok(()) => "nothing was changed",
            Err(_) => UNSAVED,
        };
        bail!("{error}; {state}");
    }
    verify(radio, &changes, SPEEDS[wanted.speed_code]).map_err(|error| anyhow::anyhow!("{error}; {UNSAVED}"))?;
    note("the settings are verified and saved");
    settings.extend(changes);
    Ok(settings)
}

/// Refuses a radio that would take the settings and then hear nothing.
fn check_firmware(radio: &mut Radio, settings: &Settings, wanted: &Wanted) -> anyhow::Result<()> {
    // A Zigbee radio chooses its channel itself, and so refuses even the one that it is on.
    let firmware = match settings.get(&Setting::Ch).map(|&channel| radio.set(Setting::Ch, channel)) {
        Some(Err(Error::Refused(_))) => Firmware::Zigbee,
        Some(Err(error)) => return Err(error.into()),
        Some(Ok(())) | None => Firmware::of(settings),
    };
    match firmware {
        Firmware::Zigbee => bail!("{ZIGBEE_FIRMWARE}; nothing was changed"),
        Firmware::Old802154 if wanted.api => bail!("{OLD_FIRMWARE}; nothing was changed"),
        Firmware::Old802154 | Firmware::Usual => Ok(()),
    }
}

const UNSAVED: &str = "nothing was saved, so switching the radio off and on brings back its old settings";

fn verify(radio: &mut Radio, changes: &Settings, baud: u32) -> anyhow::Result<()> {
    radio.apply(baud)?;
    for (&setting, &value) in changes {
        let found = radio.get(setting)?;
        let shown = found.map_or("ERROR".into(), |found| format!("{found:X}"));
        ensure!(found == Some(value), "{setting} was set to {value:X} and reads back as {shown}");
    }
    Ok(radio.save()?)
}

/// All of it is TOML, so it can be appended to a config.
fn report(out: &mut impl Write, device: &Path, baud: u32, settings: &Settings) -> io::Result<()> {
    for (&setting, value) in settings {
        writeln!(out, "# {setting} {value:<16X} {}", setting.meaning())?;
    }
    match Firmware::of(settings) {
        Firmware::Old802154 => writeln!(out, "# Note that {OLD_FIRMWARE}.")?,
        Firmware::Zigbee => writeln!(out, "# Note that {ZIGBEE_FIRMWARE}.")?,
        Firmware::Usual => {}
    }
    remarks(baud, settings).try_for_each(|remark| writeln!(out, "# {remark}"))?;
    writeln!(out, "\n[[link]]\nname = \"radio\"\ntype = \"xbee\"")?;
    writeln!(out, "device = {}\nbaud = {baud}", toml::Value::from(device.to_string_lossy().as_ref()))?;
    if settings.get(&Setting::Ap) == Some(&API_ESCAPED) {
        writeln!(out, "api = true")?;
    }
    if let Some(&limit) = settings.get(&Setting::Np) {
        writeln!(out, "max_packet = {}", limit.clamp(MIN_FRAGMENT as u128, MAX_FRAGMENT as u128))?;
    }
    if let Some(packet_ms) = broadcast_hop_ms(settings) {
        writeln!(out, "packet_time = \"{}ms\"", packet_ms.min(MAX_PACKET_MS))?;
        if let Some(hops) = count(settings, Setting::Nh) {
            // The guides of the sub-GHz models leave NN out.
            let slots = count(settings, Setting::Nn).filter(|_| !is_sub_ghz(settings)).unwrap_or(1);
            writeln!(out, "mesh_delay = \"{}ms\"", (slots * hops * packet_ms).min(MAX_MESH_DELAY.as_millis()))?;
        }
    }
    writeln!(out, "key_file = \"radio.key\"")
}

fn remarks(baud: u32, settings: &Settings) -> impl Iterator<Item = &'static str> {
    let get = |setting| settings.get(&setting).copied();
    let mode = get(Setting::Ap).unwrap_or(TRANSPARENT);
    let is_broadcast = (get(Setting::Dh), get(Setting::Dl)) == (Some(0), Some(BROADCAST_LOW));
    let remarks = [
        (
            !matches!(mode, TRANSPARENT | API_ESCAPED),
            "The radio is in API mode, and farbus needs that with escaping (AP 2): run `farbus xbee setup --api`.",
        ),
        (
            mode == API_ESCAPED && get(Setting::Ao) == Some(OLD_FORM.into()),
            "The radio gives out packets in the 802.15.4 form (AO 2), which farbus does not read: \
             run `farbus xbee setup --api`.",
        ),
        (
            mode == TRANSPARENT && !is_broadcast,
            "The destination is not the broadcast, so this radio reaches one other at most.",
        ),
        (baud < FAST, "Polls are quicker with the serial line at 115200: give `farbus xbee setup` --baud 115200."),
        (
            broadcast_hop_ms(settings).is_none() && is_sub_ghz(settings),
            "The radio does not state its hop time (%8). Set packet_time from its manual; the default is for 2.4 GHz.",
        ),
    ];
    remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark))
}

fn is_sub_ghz(settings: &Settings) -> bool {
    !settings.contains_key(&Setting::Ch) && [Setting::Hp, Setting::Cm].iter().any(|own| settings.contains_key(own))
}

fn broadcast_hop_ms(settings: &Settings) -> Option<u128> {
    let stated = count(settings, Setting::BroadcastHop).filter(|&stated| stated > 0);
    stated.or(count(settings, Setting::Mt).filter(|_| !is_sub_ghz(settings)).map(|repeats| (repeats + 1) * SLOT_MS))
}

/// Each is two bytes at most in the radio.
fn count(settings: &Settings, setting: Setting) -> Option<u128> {
    settings.get(&setting).map(|&count| count.min(0xFFFF))
}

fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn hex<const MOST: u128>(text: &str) -> Result<u128, String> {
    let value = u128::from_str_radix(text.trim_start_matches("0x"), 16).ok().filter(|&value| value <= MOST);
    value.ok_or_else(|| format!("expected hex digits, from 0 to {MOST:X}"))
}

fn speed_code(text: &str) -> Result<usize, String> {
    SPEEDS.iter().position(|speed| text.parse() == Ok(*speed)).ok_or_else(|| format!("expected one of {SPEEDS:?}"))
}

fn guard_time(text: &str) -> Result<Duration, &'static str> {
    let guard = humantime::parse_duration(text).ok().filter(|guard| guard.as_secs() < 30);
    guard.ok_or("expected a duration under 30s with its unit, like 1s")
}
