//! A Railbus relay module with six inputs and six relays, after In-Circuit's description.

use std::time::{Duration, Instant};

use super::Device;
use super::outbox::Outbox;
use crate::wire::Activity;
use crate::wire::railbus::{
    ADDRESS_REGISTER, Checksum, DEFAULT_BAUD, Framer, Kind, Packet, SETTINGS_REGISTER, SPEED_REGISTER, notice,
};

const ANSWER_DELAY: Duration = Duration::from_millis(2);
const EEPROM_TIME: Duration = Duration::from_millis(150);

const RELAYS_REGISTER: u8 = 0x00;
/// Like register 0, but kept in EEPROM, which takes time.
const STORED_RELAYS_REGISTER: u8 = 0x01;
const RESET_REGISTER: u8 = 0xFA;
const RESET_KEY: u32 = 0x1F2E_3D4C;
const RELAY_MASK: u32 = 0x3F;
/// Inputs 1, 3 and 5 are live.
const INPUTS: u32 = 0x15 << 16;
const IDENTITY: u32 = u32::from_be_bytes(*b"R66\0");
const NO_CRNL: u32 = 1 << 31;
const NO_ACKS: u32 = 1 << 30;
const SPEEDS: [u32; 5] = [9600, 19200, 38400, 57600, 115_200];

const DONE_BEFORE: u32 = 0x03;
const FORBIDDEN: u32 = 0x07;
const BUSY: u32 = 0x08;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Write {
    register: u8,
    value: u32,
}

/// A module that runs a write once however often it is repeated, until another write or a sync.
/// It remembers the speed that it is given, but hears and answers at any.
#[derive(Debug)]
pub struct RelayModule {
    address: u8,
    relays: u32,
    stored_relays: u32,
    baud: u32,
    settings: u32,
    /// The latest write, and when it is or was finished.
    latest: Option<(Write, Instant)>,
    framer: Framer,
    outbox: Outbox,
    writes: u64,
}

impl RelayModule {
    pub fn new(address: u8) -> Self {
        Self {
            address,
            relays: 0,
            stored_relays: 0,
            baud: DEFAULT_BAUD,
            settings: 0,
            latest: None,
            framer: Framer::default(),
            outbox: Outbox::default(),
            writes: 0,
        }
    }

    fn obey(&mut self, now: Instant, request: &Packet) {
        let replies = match request.kind {
            Kind::Read { register } => vec![(ANSWER_DELAY, self.read(register))],
            Kind::Write { register, value } => self.write(now, Write { register, value }),
            Kind::Sync { register } => vec![(ANSWER_DELAY, Kind::Notice { register, code: self.sync(now) })],
            _ => Vec::new(),
        };
        for (delay, kind) in replies {
            // From the request's address: a change of address is acknowledged under the old one.
            self.send(now + delay, request.module, kind, request.checksum);
        }
    }

    fn send(&mut self, due: Instant, address: u8, kind: Kind, checksum: Checksum) {
        let reports_success = matches!(
            kind,
            Kind::Written { .. } | Kind::Notice { code: notice::RECEIVED | notice::EXECUTING | DONE_BEFORE, .. }
        );
        if reports_success && self.settings & NO_ACKS != 0 {
            return;
        }
        if let Some(packet) = Packet::new(address, kind, checksum) {
            let bytes = if self.settings & NO_CRNL == 0 { packet.bytes() } else { packet.bytes().trim_ascii_end() };
            self.outbox.put(due, bytes.to_vec());
        }
    }

    fn content(&self, register: u8) -> Option<u32> {
        match register {
            RELAYS_REGISTER => Some(self.relays),
            STORED_RELAYS_REGISTER => Some(self.stored_relays),
            SPEED_REGISTER => Some(self.baud),
            SETTINGS_REGISTER => Some(self.settings),
            ADDRESS_REGISTER => Some(IDENTITY | u32::from(self.address)),
            _ => None,
        }
    }

    fn read(&self, register: u8) -> Kind {
        match (register, self.content(register)) {
            (RELAYS_REGISTER, Some(relays)) => Kind::Value { register, value: INPUTS | relays },
            (_, Some(value)) => Kind::Value { register, value },
            (RESET_REGISTER, None) => Kind::Notice { register, code: FORBIDDEN },
            (_, None) => Kind::Unknown { register },
        }
    }

    fn sync(&mut self, now: Instant) -> u32 {
        if self.latest.is_some_and(|(_, finished)| now < finished) {
            return BUSY;
        }
        self.latest = None;
        notice::SYNCED
    }

    fn write(&mut self, now: Instant, write: Write) -> Vec<(Duration, Kind)> {
        let Write { register, value } = write;
        let notice = |code| (ANSWER_DELAY, Kind::Notice { register, code });
        match self.latest {
            Some((latest, finished)) if now < finished => {
                return vec![notice(if latest == write { notice::EXECUTING } else { BUSY })];
            }
            Some((latest, _)) if latest == write => return vec![notice(DONE_BEFORE)],
            _ => {}
        }
        if let Err(refusal) = self.store(write) {
            return vec![(ANSWER_DELAY, refusal)];
        }
        self.writes += 1;
        let written = Kind::Written { register, value: self.content(register).unwrap_or(value) };
        if register == STORED_RELAYS_REGISTER {
            self.latest = Some((write, now + EEPROM_TIME));
            vec![notice(notice::RECEIVED), (EEPROM_TIME, written)]
        } else {
            self.latest = Some((write, now));
            vec![(ANSWER_DELAY, written)]
        }
    }

    fn store(&mut self, Write { register, value }: Write) -> Result<(), Kind> {
        match register {
            RELAYS_REGISTER => self.relays = value & RELAY_MASK,
            STORED_RELAYS_REGISTER => (self.relays, self.stored_relays) = (value & RELAY_MASK, value & RELAY_MASK),
            RESET_REGISTER if value == RESET_KEY => (self.relays, self.stored_relays) = (0, 0),
            SPEED_REGISTER if value == 0 => self.baud = DEFAULT_BAUD,
            SPEED_REGISTER if SPEEDS.contains(&value) => self.baud = value,
            RESET_REGISTER | SPEED_REGISTER => return Err(Kind::Notice { register, code: notice::INVALID }),
            SETTINGS_REGISTER => self.settings = value & (NO_CRNL | NO_ACKS),
            ADDRESS_REGISTER => [.., self.address] = value.to_be_bytes(),
            _ => return Err(Kind::Unknown { register }),
        }
        Ok(())
    }
}

impl Device for RelayModule {
    fn hear(&mut self, now: Instant, bytes: &[u8]) {
        self.framer.push(bytes);
        // A request is complete at its last character, so silence never has to end one.
        while let Some(packet) = self.framer.next(Activity::Ongoing) {
            if let Some(packet) = packet.ok().filter(|packet| packet.module == self.address) {
                self.obey(now, &packet);
            }
        }
    }

    fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.outbox.take(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.outbox.deadline()
    }

    fn writes(&self) -> u64 {
        self.writes
    }
}

#[cfg(test)]
mod tests {
    use super::super::exchange;
    use super::*;

    /// Sends each request a second after the last, and returns how many writes ran.
    #[track_caller]
    fn converse(steps: &[(&str, &str)]) -> u64 {
        let (mut module, mut now) = (RelayModule::new(0x93), Instant::now());
        for (request, answer) in steps {
            now += Duration::from_secs(1);
            let said: Vec<u8> =
                exchange(&mut module, now, request.as_bytes()).into_iter().flat_map(|(_, bytes)| bytes).collect();
            assert_eq!(String::from_utf8_lossy(&said), *answer, "{request}");
        }
        module.writes()
    }

    #[test]
    fn relays_are_written_and_read() {
        let writes = converse(&[
            ("RP93W000000002A00", "RP93I000000002A00\r\n"),
            ("RP93R0000", "RP93K000015002A00\r\n"),
            ("RP94W000000000100", ""),
            ("RP94I000000000100RP93R4200", "RP93N4200\r\n"),
        ]);
        assert_eq!(writes, 1);
    }

    #[test]
    fn a_repeated_write_runs_once_until_a_sync() {
        let writes = converse(&[
            ("RP93W000000001000", "RP93I000000001000\r\n"),
            ("RP93W000000001000", "RP93n000000000300\r\n"),
            ("RP93S0000", "RP93n000000001000\r\n"),
            ("RP93W000000001000", "RP93I000000001000\r\n"),
        ]);
        assert_eq!(writes, 2);
    }

    #[test]
    fn a_stored_write_is_announced_and_keeps_the_module_busy() {
        let writes = converse(&[(
            "RP93W010000001000RP93W010000001000RP93W000000000100RP93S0000",
            "RP93n010000000100\r\nRP93n010000000200\r\nRP93n000000000800\r\nRP93n000000000800\r\nRP93I010000001000\r\n",
        )]);
        assert_eq!(writes, 1);
    }

    #[test]
    fn system_registers_refuse_bad_values() {
        let writes = converse(&[
            ("RP93WFD0000000700", "RP93nFD0000000900\r\n"),
            ("RP93WFD0000E10000", "RP93IFD0000E10000\r\n"),
            ("RP93RFA00", "RP93nFA0000000700\r\n"),
            ("RP93W000000000100", "RP93I000000000100\r\n"),
            ("RP93WFA0000000100", "RP93nFA0000000900\r\n"),
            ("RP93WFA1F2E3D4C00", "RP93IFA1F2E3D4C00\r\n"),
            ("RP93R0000", "RP93K000015000000\r\n"),
        ]);
        assert_eq!(writes, 3);
    }

    #[test]
    fn a_new_address_is_acknowledged_under_the_old_one() {
        let steps =
            [("RP93WFF0000000500", "RP93IFF5236360500\r\n"), ("RP93RFF00", ""), ("RP05RFF00", "RP05KFF5236360500\r\n")];
        assert_eq!(converse(&steps), 1);
    }

    #[test]
    fn settings_drop_terminators_and_acknowledgements_but_not_refusals() {
        let writes = converse(&[
            ("RP93WFEC000000000", ""),
            ("RP93W010000000100", ""),
            ("RP93W420000000100", "RP93N4200"),
            ("RP93R0100", "RP93K010000000100"),
        ]);
        assert_eq!(writes, 2);
    }

    #[test]
    fn a_real_checksum_is_checked_and_answered_with_one() {
        let mut module = RelayModule::new(0xFF);
        assert_eq!(exchange(&mut module, Instant::now(), b"RPFFR009F"), []);
        let said = exchange(&mut module, Instant::now(), b"RPFFR009E");
        assert_eq!(Packet::parse(&said[0].1).unwrap().checksum, Checksum::Real);
    }
}
