//! Modbus requests that reach a bus as S-Bus telegrams.
//!
//! The checker has its own copy of the map. It takes a telegram for the request that it serves, and the PCD's answer
//! for the reply that this makes. So a converted request is held to the same rules as any other.

use std::ops::Range;
use std::time::Instant;

use farbus::config::{Access, Config, UnsafeRepeats};
use farbus::protocol::conversion::{Pcd, Registers};
use farbus::wire::modbus::{self, data};
use farbus::wire::sbus::media::{Item, Medium, Operation};
use farbus::wire::sbus::{Command, Reply, Station};
use farbus::wire::{BusId, NodeId};
use foldhash::HashMap;

use super::answers::Hearing;
use super::history::Given;
use super::meaning::{exception, is_read};
use super::runs::Run;
use super::{Attachment, Promise, Promises, Rules};
use crate::sim::{Answer, Network, Request};

/// A Modbus request on its bus.
type Key = (BusId, Request);
/// The converter's node, the S-Bus and the PCD.
type Unit = (NodeId, BusId, Pcd);

#[derive(Default)]
pub struct Conversions {
    /// By Modbus and unit.
    units: HashMap<(BusId, u8), Unit>,
    requests: HashMap<Key, Conversion>,
    /// By S-Bus and telegram, the requests that it serves. The last is the one that was sent last.
    causes: HashMap<(BusId, Command), Vec<Key>>,
    /// The last telegram at each place, if it serves a Modbus request.
    last: HashMap<Attachment, Command>,
    converted: Converted,
}

/// How often PCDs have answered a converter.
#[derive(Clone, Copy, Debug, Default)]
pub struct Converted {
    pub writes: u64,
    /// Reads of one telegram.
    pub reads: u64,
    /// Reads of several telegrams, each counted at its last.
    pub long_reads: u64,
}

impl Converted {
    pub fn add(&mut self, other: Self) {
        self.writes += other.writes;
        self.reads += other.reads;
        self.long_reads += other.long_reads;
    }

    fn count(&mut self, conversion: &Conversion, answered: &Command) {
        match &conversion.telegrams[..] {
            _ if !answered.is_read() => self.writes += 1,
            [_] => self.reads += 1,
            [.., (last, _)] if last == answered => self.long_reads += 1,
            _ => {}
        }
    }
}

impl Network {
    /// `None` if no node has a converter.
    pub fn converted(&self) -> Option<Converted> {
        let Conversions { units, converted, .. } = &self.promises.conversions;
        (!units.is_empty()).then_some(*converted)
    }
}

/// A PCD's answer to one telegram, and when it last gave that.
type Part = (Instant, Reply);

struct Conversion {
    pcd: Pcd,
    /// Each telegram, with the PCD's last answer to it.
    telegrams: Vec<(Command, Option<Part>)>,
    /// Earlier answers to all the telegrams. A cache may still join the outdated part of one to a newer read of the rest.
    outdated: Vec<Vec<Part>>,
}

impl Conversions {
    pub fn configure(&mut self, config: &Config) {
        self.units.retain(|_, (node, ..)| *node != config.id);
        for converter in &config.converters {
            for (unit, pcd) in &converter.units {
                self.units.insert((converter.bus, unit.0 as u8), (config.id, converter.to_bus, pcd.clone()));
            }
        }
        // A site goes on reading for a cache, by the new map.
        let mut known: Vec<_> = self.requests.keys().cloned().collect();
        known.retain(|key| self.unit(key.0, &key.1).is_some_and(|((.., pcd), _)| *pcd != self.requests[key].pcd));
        known.iter().for_each(|(bus, request)| self.asked(*bus, request));
    }

    pub(super) fn asked(&mut self, bus: BusId, request: &Request) {
        let Some(((_, to_bus, pcd), message)) = self.unit(bus, request) else { return };
        let (to_bus, pcd, key) = (*to_bus, pcd.clone(), (bus, request.clone()));
        let commands = telegrams(&pcd, message).unwrap_or_default();
        if self.requests.get(&key).is_none_or(|known| known.pcd != pcd) {
            let telegrams = commands.iter().map(|command| (command.clone(), None)).collect();
            if self.requests.insert(key.clone(), Conversion { pcd, telegrams, outdated: Vec::new() }).is_some() {
                self.causes.values_mut().for_each(|causes| causes.retain(|cause| *cause != key));
            }
        }
        for command in commands {
            let causes = self.causes.entry((to_bus, command)).or_default();
            causes.retain(|cause| *cause != key);
            causes.push(key.clone());
        }
    }

    /// Forgets the requests that are no longer `known`.
    pub(super) fn sweep(&mut self, is_known: impl Fn(&Key) -> bool) {
        self.requests.retain(|key, _| is_known(key));
        self.causes.values_mut().for_each(|causes| causes.retain(&is_known));
        self.causes.retain(|_, causes| !causes.is_empty());
    }

    /// Whether a converter may give `answer` without a word from the PCD, to a master that has `access`.
    pub(super) fn is_refusal(&self, bus: BusId, access: Access, request: &Request, answer: &Answer) -> bool {
        let Some(((.., pcd), message)) = self.unit(bus, request) else { return false };
        match telegrams(pcd, message) {
            Err(code) => exception(request, answer) == Some(code),
            // A site refuses the telegram with a NAK.
            Ok(_) => exception(request, answer) == Some(0x04) && access == Access::ReadOnly && !is_read(request),
        }
    }

    /// The station that a request for `station` on `bus` reaches in the end.
    pub(super) fn device(&self, bus: BusId, station: Option<u8>) -> Option<u8> {
        station.map(|number| self.units.get(&(bus, number)).map_or(number, |(.., pcd)| pcd.station.0 as u8))
    }

    fn unit<'a>(&self, bus: BusId, request: &'a Request) -> Option<(&Unit, &'a [u8])> {
        let Request::Modbus(message) = request else { return None };
        Some((self.units.get(&(bus, message[0]))?, message))
    }
}

impl Promises {
    /// Whether `node` has the converter. No other node knows that a unit and a station are one PCD.
    pub(super) fn converts(&self, node: u16) -> bool {
        self.conversions.units.values().any(|(at, ..)| at.0 == node || self.pairs.are_partners(at.0, node))
    }

    /// Judges `request` as the Modbus request that it serves, and returns whether there is one.
    pub(super) fn commanded_by_conversion(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        request: &Request,
    ) -> bool {
        let (Request::Sbus(command), false) = (request, self.conversions.units.is_empty()) else { return false };
        self.conversions.last.remove(&place);
        let Some(causes) = self.conversions.causes.get(&(rules.bus, command.clone())).cloned() else { return false };
        let last_sent = |key: &Key| self.histories.get(key)?.series.iter().map(|series| series.last_number).max();
        let key = causes.last().unwrap();
        self.conversions.last.insert(place, command.clone());
        if last_sent(&(rules.bus, request.clone())) > last_sent(key) {
            return false;
        }
        // A read that is one of several, or that serves several, shows only that one of their masters still waits.
        if !command.is_read() || (causes.len(), self.conversions.requests[key].telegrams.len()) == (1, 1) {
            self.commanded(time, place, &as_modbus(rules, key.0), &key.1);
        } else {
            let mut is_wanted = false;
            for key in &causes {
                let mut series = self.histories.get(key).into_iter().flat_map(|history| &history.series);
                is_wanted |= series
                    .any(|series| time.start <= series.expires.max(series.excused_until.unwrap_or(series.expires)));
                is_wanted |= self.cache.commanded(time.start, place, &as_modbus(rules, key.0), &key.1);
            }
            if !is_wanted {
                self.waivers.broken(Promise::NeverTwiceOrStale, format!("{command} is stale"));
            }
            self.devices.entry(place).or_default().run = Some(Run::new(rules.node, request.clone(), time, 0));
        }
        true
    }

    /// Notes the replies that a PCD's `answer` to `cause`, or else to the node's last telegram, makes.
    /// Returns whether it has been judged as the answer to a Modbus request.
    pub(super) fn answered_by_conversion(
        &mut self,
        time: Range<Instant>,
        place: Attachment,
        rules: &Rules,
        cause: Option<&Request>,
        answer: &Answer,
    ) -> bool {
        let (command, reply) = match (cause, self.conversions.last.get(&place), answer) {
            (Some(Request::Sbus(command)), _, Answer::Sbus(reply)) | (None, Some(command), Answer::Sbus(reply)) => {
                (command.clone(), reply)
            }
            _ => return false,
        };
        let Some(causes) = self.conversions.causes.get(&(rules.bus, command.clone())).cloned() else { return false };
        let telegram = Request::Sbus(command.clone());
        let run = self.devices.get(&place).and_then(|side| side.run.as_ref());
        let running = run.map(|run| run.request.clone());
        let is_direct = running.as_ref() == Some(&telegram);
        // A node makes no reply from a read's late answer, once it has had another or has gone on to the next telegram.
        let is_awaited = run.is_some_and(|run| {
            run.hearing != Hearing::Certain && (is_direct || causes.iter().any(|key| key.1 == run.request))
        });
        if command.is_read() && !is_awaited || !command.is_read() && is_direct {
            return false;
        }
        let (last, mut is_judged) = (causes.last().cloned(), false);
        for key in causes.into_iter().filter(|key| command.is_read() || Some(key) == last.as_ref()) {
            let (conversion, Request::Modbus(message)) = (self.conversions.requests.get_mut(&key).unwrap(), &key.1)
            else {
                continue;
            };
            let has_changed = conversion.note(&command, (time.end, reply.clone()));
            for (at, outdated) in conversion.outdated_replies(message) {
                self.cache.confirmed(at, key.0, &key.1, &Answer::Modbus(outdated));
            }
            let made = match reply {
                Reply::Nak(_) => Some((time.end, vec![message[0], message[1] | 0x80, 0x04])),
                _ => conversion.parts().and_then(|parts| conversion.reply(message, &parts)),
            };
            let Some((at, made)) = made else { continue };
            if Some(&key) == last.as_ref() && !matches!(reply, Reply::Nak(_)) {
                self.conversions.converted.count(conversion, &command);
            }
            let (rules, answer) = (as_modbus(rules, key.0), Answer::Modbus(made));
            if !command.is_read() || running.as_ref() == Some(&key.1) {
                self.answered(time.clone(), place, &rules, Some(&key.1), &answer);
                is_judged = true;
            } else if let Some(history) = self.histories.get_mut(&key) {
                // A round of the telegrams is one answer, or the checker could not tell a measurement.
                if has_changed || conversion.telegrams.last().is_some_and(|(last, _)| *last == command) {
                    self.cache.answered(at, &rules, &key.1, &answer);
                } else {
                    self.cache.confirmed(at, key.0, &key.1, &answer);
                }
                history.answers.push(Given { at, place, answer, owner: None });
            }
        }
        // An S-Bus master or a site's cache may have made the same read.
        if let Some(history) = self.histories.get_mut(&(rules.bus, telegram.clone())).filter(|_| is_judged) {
            history.answers.push(Given { at: time.end, place, answer: answer.clone(), owner: None });
            self.cache.answered(time.end, rules, &telegram, answer);
        }
        is_judged
    }
}

/// The rules of a PCD's port for the requests on `bus`. S-Bus repeats a write to a silent station.
fn as_modbus(rules: &Rules, bus: BusId) -> Rules {
    Rules { bus, unsafe_repeats: UnsafeRepeats::On, ..*rules }
}

impl Conversion {
    fn parts(&self) -> Option<Vec<Part>> {
        self.telegrams.iter().map(|(_, part)| part.clone()).collect()
    }

    /// Takes the PCD's answer to `command`, and returns whether it differs from the last one.
    fn note(&mut self, command: &Command, part: Part) -> bool {
        let Some(place) = self.telegrams.iter().position(|(telegram, _)| telegram == command) else { return false };
        let has_changed = self.telegrams[place].1.as_ref().is_none_or(|(_, last)| *last != part.1);
        // An outdated answer can grow no younger once its oldest part has changed.
        self.outdated.retain(|parts| {
            let oldest = parts.iter().zip(&self.telegrams).min_by_key(|((at, _), _)| *at);
            oldest.is_some_and(|((_, reply), (_, last))| last.as_ref().is_some_and(|(_, last)| last == reply))
        });
        if has_changed && self.telegrams.len() > 1 {
            self.outdated.extend(self.parts());
        }
        for parts in self.outdated.iter_mut().filter(|parts| parts[place].1 == part.1) {
            parts[place].0 = part.0;
        }
        self.telegrams[place].1 = Some(part);
        has_changed
    }

    fn outdated_replies(&self, message: &[u8]) -> impl Iterator<Item = (Instant, Vec<u8>)> {
        self.outdated.iter().filter_map(move |parts| self.reply(message, parts))
    }

    /// The reply to `message` from these answers to its telegrams, and the time of the oldest.
    fn reply(&self, message: &[u8], answers: &[Part]) -> Option<(Instant, Vec<u8>)> {
        let at = answers.iter().map(|(at, _)| *at).min()?;
        let data::Operation::Read { first, count } = data::Operation::parse(&modbus::Request::parse(message)?)? else {
            return (answers[0].1 == Reply::Ack).then(|| (at, message[..6].to_vec()));
        };
        let mut values = HashMap::default();
        for ((command, _), (_, answer)) in self.telegrams.iter().zip(answers) {
            let (Operation::Read { first, count }, Reply::Data(bytes)) = (Operation::parse(command.body())?, answer)
            else {
                return None;
            };
            values.extend(
                (first.index..=u16::MAX).map(|index| Item { index, ..first }).zip(first.medium.unpack(bytes, count)?),
            );
        }
        let word = |address: u16| {
            let item = item_at(first.table, address);
            let value = if has(&self.pcd.floats, item) { from_ffp(values[&item]).to_bits() } else { values[&item] };
            (if item.medium.is_binary() || address % 2 == 1 { value } else { value >> 16 }) as u16
        };
        let words: Vec<_> = (first.index..=u16::MAX).take(count).map(word).collect();
        Some((at, [&message[..2], &first.table.pack(&words)].concat()))
    }
}

fn item_at(table: data::Table, address: u16) -> Item {
    let (medium, index) = match (table, address) {
        (data::Table::HoldingRegisters, _) => (Medium::Register, address / 2),
        (data::Table::Coils, ..20_000) => (Medium::Flag, address),
        (data::Table::Coils, _) => (Medium::Output, address - 20_000),
        (data::Table::DiscreteInputs, _) => (Medium::Input, address),
        (data::Table::InputRegisters, ..10_000) => (Medium::Timer, address / 2),
        (data::Table::InputRegisters, _) => (Medium::Counter, (address - 10_000) / 2),
    };
    Item { medium, index }
}

fn has(registers: &Registers, item: Item) -> bool {
    item.medium == Medium::Register && registers.0.iter().any(|range| range.contains(&item.index))
}

/// The telegrams that serve `message`, or the code of the exception that refuses it.
fn telegrams(pcd: &Pcd, message: &[u8]) -> Result<Vec<Command>, u8> {
    let Some(operation) = modbus::Request::parse(message).as_ref().and_then(data::Operation::parse) else {
        let from_zero = [&message[..2], &[0, 0], message.get(4..).unwrap_or_default()].concat();
        return Err(match modbus::Request::parse(&from_zero).as_ref().and_then(data::Operation::parse) {
            Some(_) => 0x02,
            None if matches!(message[1], 0x01..=0x06 | 0x0F | 0x10) => 0x03,
            None => 0x01,
        });
    };
    let (first, count) = operation.span();
    let mut items: Vec<_> = (first.index..=u16::MAX).take(count).map(|address| item_at(first.table, address)).collect();
    items.dedup();
    let media = items.chunk_by(|a, b| a.medium == b.medium);
    let pieces: Vec<_> = media.flat_map(|all| all.chunks(pcd.max_items.min(all[0].medium.per_telegram()))).collect();
    let command = |operation: Operation| operation.command(Station(pcd.station.0 as u8)).unwrap();
    let data::Operation::Write { values: words, .. } = operation else {
        return Ok(pieces
            .iter()
            .map(|piece| command(Operation::Read { first: piece[0], count: piece.len() }))
            .collect());
    };
    let whole = |(pair, &item): (&[u16], _)| {
        let value = u32::from(pair[0]) * 0x1_0000 + u32::from(pair[1]);
        if has(&pcd.floats, item) { to_ffp(f32::from_bits(value)).ok_or(0x03_u8) } else { Ok(value) }
    };
    let values = match (first.table, first.index % 2, count) {
        (data::Table::Coils, ..) => words.iter().map(|&bit| bit.into()).collect(),
        (_, 1, 1) if has(&pcd.int16, items[0]) => vec![words[0] as i16 as u32],
        (_, 0, _) if count % 2 == 0 => words.chunks(2).zip(&items).map(whole).collect::<Result<_, _>>()?,
        _ => return Err(0x02),
    };
    if pieces.len() == 1 { Ok(vec![command(Operation::Write { first: items[0], values })]) } else { Err(0x03) }
}

fn from_ffp(word: u32) -> f32 {
    let size = f64::from(word >> 8) * 2.0_f64.powi((word & 0x7F) as i32 - 64 - 24);
    match word {
        1..0x8000_0000 => f32::NAN,
        _ if word & 0x80 == 0 => size as f32,
        _ => -size as f32,
    }
}

fn to_ffp(number: f32) -> Option<u32> {
    let size = f64::from(number.abs());
    let exponent = (0..=127).find(|exponent| size < 2.0_f64.powi(exponent - 64))?;
    let mantissa = (size * 2.0_f64.powi(24 + 64 - exponent)) as u32;
    Some(if exponent == 0 { 0 } else { mantissa << 8 | u32::from(number < 0.0) << 7 | exponent as u32 })
}
