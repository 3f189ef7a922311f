//! Sierra Radio's GPIO1 module on a DCN bus.
//!
//! The manuals give the UPDATE packet in full. They describe the other answers only in
//! words, so the wording of those is ours.

use std::time::{Duration, Instant};

use super::Device;
use super::outbox::Outbox;
use crate::wire::dcn::{self, Framer, Kind, Line, PartialLine};
use crate::wire::{Activity, Address, Family};

const ANSWER_DELAY: Duration = Duration::from_millis(5);
/// How long an LF may take to follow its CR.
const LINE_FEED_WAIT: Duration = Duration::from_millis(3);
const ROLLCALL_SLOT: Duration = Duration::from_millis(100);
const LINE_SPACING: Duration = Duration::from_millis(200);
const PULSE: Duration = Duration::from_millis(250);
const RELAYS: usize = 8;
/// Four digital inputs, four voltages and two temperatures.
const MEASUREMENTS: &str = "0101,12.00,13.80,0.00,5.00,68.00,71.50";
const HELP: [&str; 3] = [
    "PING ROLLCALL STATUS STATE HELP REBOOT REGISTER RELEASE",
    "SETADDR,address ECHO,text",
    "RY RY,bits RYn,0 RYn,1 RYn,T RYn,P",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Relay {
    Off,
    On,
    OnUntil(Instant),
}

impl Relay {
    fn from_digit(digit: u8) -> Option<Self> {
        match digit {
            b'0' => Some(Self::Off),
            b'1' => Some(Self::On),
            _ => None,
        }
    }

    fn is_on(self, now: Instant) -> bool {
        match self {
            Self::Off => false,
            Self::On => true,
            Self::OnUntil(end) => now < end,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "UPPERCASE")]
enum Registration {
    Released,
    Registered,
}

enum ModuleOutput {
    /// A payload for the asker, after an extra delay.
    Packet(Duration, Vec<u8>),
    Lines(Vec<String>),
}

/// A module with eight relays. It ignores commands that it does not know.
#[derive(Debug)]
pub struct GpioModule {
    address: Address,
    relays: [Relay; RELAYS],
    registration: Registration,
    framer: Framer,
    last_heard: Option<Instant>,
    outbox: Outbox,
    writes: u64,
}

impl GpioModule {
    /// An address has two digits, so anything above 99 means 99.
    pub fn new(address: u8) -> Self {
        Self {
            address: Address::from_number(Family::Dcn, address.into()).unwrap_or(Address::from_chars(*b"99")),
            relays: [Relay::Off; RELAYS],
            registration: Registration::Released,
            framer: Framer::default(),
            last_heard: None,
            outbox: Outbox::default(),
            writes: 0,
        }
    }

    /// Only a line with its CR is ended by silence: people type packets a key at a time.
    fn line_end(&self) -> Option<Instant> {
        self.last_heard.filter(|_| self.framer.pending() == PartialLine::LineFeed).map(|last| last + LINE_FEED_WAIT)
    }

    fn notice_silence(&mut self, now: Instant) {
        if self.line_end().is_some_and(|end| end <= now) {
            self.take_lines(Activity::Silent);
        }
    }

    fn take_lines(&mut self, activity: Activity) {
        let Some(now) = self.last_heard else { return };
        while let Some(line) = self.framer.next(activity) {
            if let Ok(line) = line {
                self.obey(now, &line);
            }
        }
    }

    fn obey(&mut self, now: Instant, line: &Line) {
        let asker = match line.kind {
            Kind::Addressed { from, to } if to == self.address => from,
            Kind::Broadcast => dcn::MASTER,
            Kind::Addressed { .. } | Kind::Text => return,
        };
        match self.execute(now, line.payload()) {
            Some(ModuleOutput::Packet(delay, payload)) => {
                let (from, to) = (self.address.0.to_be_bytes(), asker.0.to_be_bytes());
                self.outbox.put(now + ANSWER_DELAY + delay, [b"/", &from[..], &to, b":", &payload, b":XX\r"].concat());
            }
            Some(ModuleOutput::Lines(lines)) => {
                for (line, place) in lines.into_iter().zip(0..) {
                    self.outbox.put(now + ANSWER_DELAY + LINE_SPACING * place, (line + "\r\n").into_bytes());
                }
            }
            None => {}
        }
    }

    fn execute(&mut self, now: Instant, payload: &[u8]) -> Option<ModuleOutput> {
        let mut fields = payload.splitn(2, |&byte| byte == b',').map(<[u8]>::trim_ascii);
        let (word, argument) = (fields.next()?.to_ascii_uppercase(), fields.next().unwrap_or_default());
        let address = self.address.text(Family::Dcn);
        let identity = |delay| ModuleOutput::Packet(delay, format!("PONG,SIMULATED,{address},GPIO1").into_bytes());
        Some(match &word[..] {
            b"PING" => identity(Duration::ZERO),
            b"ROLLCALL" => identity(ROLLCALL_SLOT * self.address.number(Family::Dcn).unwrap_or(100).into()),
            b"ECHO" => ModuleOutput::Packet(Duration::ZERO, argument.to_vec()),
            b"HELP" => ModuleOutput::Lines(HELP.map(String::from).into()),
            b"STATUS" => ModuleOutput::Lines(vec![
                format!("Simulated GPIO1 at address {address}"),
                format!("Relays {}", self.relay_digits(now)),
                self.registration.to_string(),
            ]),
            b"STATE" => self.update(now),
            _ => {
                self.change(now, &word, argument)?;
                self.writes += 1;
                self.update(now)
            }
        })
    }

    /// `None`, with nothing changed, unless this is a valid command.
    fn change(&mut self, now: Instant, word: &[u8], argument: &[u8]) -> Option<()> {
        match (word, argument) {
            (b"REGISTER", _) => self.registration = Registration::Registered,
            (b"RELEASE", _) => self.registration = Registration::Released,
            (b"REBOOT", _) => (self.relays, self.registration) = ([Relay::Off; RELAYS], Registration::Released),
            (b"SETADDR", &[ones]) if dcn::is_address_char(ones) => self.address = Address::from_chars([b'0', ones]),
            (b"SETADDR", &[tens, ones]) if dcn::is_address_char(tens) && dcn::is_address_char(ones) => {
                self.address = Address::from_chars([tens, ones]);
            }
            (b"RY", []) => self.relays = [Relay::Off; RELAYS],
            (b"RY", digits) => {
                let relays: Option<Vec<_>> = digits.iter().copied().map(Relay::from_digit).collect();
                self.relays = relays?.try_into().ok()?;
            }
            (&[b'R', b'Y', number @ b'1'..=b'8'], &[action]) => {
                let relay = self.relays.get_mut(usize::from(number - b'1'))?;
                *relay = match action.to_ascii_uppercase() {
                    b'T' if relay.is_on(now) => Relay::Off,
                    b'T' => Relay::On,
                    b'P' => Relay::OnUntil(now + PULSE),
                    digit => Relay::from_digit(digit)?,
                };
            }
            _ => return None,
        }
        Some(())
    }

    fn relay_digits(&self, now: Instant) -> String {
        self.relays.iter().map(|relay| if relay.is_on(now) { '1' } else { '0' }).collect()
    }

    fn update(&self, now: Instant) -> ModuleOutput {
        ModuleOutput::Packet(
            Duration::ZERO,
            format!("UPDATE,GPIO1,{},{MEASUREMENTS}", self.relay_digits(now)).into_bytes(),
        )
    }
}

impl Device for GpioModule {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.notice_silence(now);
        self.last_heard = Some(now);
        self.framer.push(bytes);
        self.take_lines(Activity::Ongoing);
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.notice_silence(now);
        self.outbox.take(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.line_end().into_iter().chain(self.outbox.deadline()).min()
    }

    fn writes(&self) -> u64 {
        self.writes
    }
}

#[cfg(test)]
mod tests {
    use super::super::exchange;
    use super::*;

    fn ask(module: &mut GpioModule, now: Instant, packet: &str) -> String {
        exchange(module, now, packet.as_bytes())
            .into_iter()
            .map(|(_, bytes)| String::from_utf8(bytes).unwrap())
            .collect()
    }

    fn update(relays: &str) -> String {
        format!("/0300:UPDATE,GPIO1,{relays},{MEASUREMENTS}:XX\r")
    }

    #[test]
    fn relay_commands_are_answered_with_the_new_state() {
        let (mut module, now) = (GpioModule::new(3), Instant::now());
        let steps = [
            ("RY3,1", "00100000"),
            ("ry1 , t", "10100000"),
            ("RY1,T", "00100000"),
            ("RY,01000001", "01000001"),
            ("RY", "00000000"),
            ("RY8,1", "00000001"),
            ("REBOOT", "00000000"),
            ("RY2,P", "01000000"),
        ];
        for (command, relays) in steps {
            assert_eq!(ask(&mut module, now, &format!("/0003:{command}:XX\r")), update(relays), "{command}");
        }
        assert_eq!(ask(&mut module, now + PULSE, "/0003:state:XX\r\n"), update("00000000"));
        assert_eq!(module.writes(), 8);
    }

    #[test]
    fn other_addresses_and_bad_commands_get_silence() {
        let mut module = GpioModule::new(3);
        for packet in ["/0004:RY1,1:XX\r", "/0003:RY9,1:XX\r", "/0003:RY,012:XX\r", "/0003::XX\r", "PING\r"] {
            assert_eq!(ask(&mut module, Instant::now(), packet), "", "{packet}");
        }
        assert_eq!(module.writes(), 0);
    }

    #[test]
    fn rollcall_is_staggered_by_address() {
        let said = exchange(&mut GpioModule::new(5), Instant::now(), b"//ROLLCALL\r");
        assert_eq!(said, [(Duration::from_millis(505), b"/0500:PONG,SIMULATED,05,GPIO1:XX\r".to_vec())]);
    }

    #[test]
    fn status_and_help_are_plain_lines_with_pauses() {
        for packet in ["/0003:STATUS:XX\r", "//HELP:XX\r"] {
            let said = exchange(&mut GpioModule::new(3), Instant::now(), packet.as_bytes());
            let seen: Vec<_> = said.iter().map(|(delay, bytes)| (delay.as_millis(), Line::parse(bytes).kind)).collect();
            assert_eq!(seen, [(5, Kind::Text), (205, Kind::Text), (405, Kind::Text)]);
        }
    }

    #[test]
    fn status_shows_the_registration() {
        let (mut module, now) = (GpioModule::new(3), Instant::now());
        assert!(ask(&mut module, now, "//REGISTER\r//STATUS\r").ends_with("REGISTERED\r\n"));
        assert!(ask(&mut module, now, "//RELEASE\r//STATUS\r").ends_with("RELEASED\r\n"));
    }

    #[test]
    fn setaddr_moves_the_module() {
        let (mut module, now) = (GpioModule::new(3), Instant::now());
        assert!(ask(&mut module, now, "//SETADDR, 7\r").starts_with("/0700:UPDATE"));
        assert_eq!(ask(&mut module, now, "/0003:PING:XX\r"), "");
        assert_eq!(ask(&mut module, now, "/BB07:ECHO,Hello,there:XX\r"), "/07BB:Hello,there:XX\r");
    }

    #[test]
    fn a_packet_can_be_typed_slowly() {
        let (mut module, start) = (GpioModule::new(3), Instant::now());
        let keys = "/0003:RY1,1:XX\r".chars().zip(0..);
        let said: String =
            keys.map(|(key, second)| ask(&mut module, start + Duration::from_secs(second), &key.to_string())).collect();
        assert_eq!(said, update("10000000"));
    }
}
