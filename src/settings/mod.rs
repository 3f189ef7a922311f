//! Walks parsed TOML and keeps track of where each value stands, for messages.
//!
//! The config and each protocol read their own keys through [`Table`] and [`Value`].

mod hints;
mod remark;

use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use remark::Excerpt;
pub use remark::{Remark, concealed};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// A longer hint is left out. A hint repeats the value, which may be of any length.
const LONGEST_HINT: usize = 300;

/// Whether loading a config opens its key files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    Read,
    /// Every key is taken to be all zeros, which serves commands that open no link, and the simulator.
    Skip,
}

/// A message about the text at a byte offset. [`Source::locate`] turns it into a [`Remark`] about a line.
#[derive(Debug)]
pub struct Fault {
    at: usize,
    message: String,
    excerpt: Option<Excerpt>,
}

/// A config file that is being read, and the warnings about it so far.
pub struct Source<'a> {
    text: &'a str,
    pub path: &'a Path,
    pub keys: Keys,
    warnings: RefCell<Vec<Fault>>,
    /// Settings that look unfinished but may be meant, which only `farbus check` mentions.
    doubts: RefCell<Vec<Fault>>,
    /// The offset of each line's end. A centre may have a remark for each of thousands of peers.
    line_ends: OnceCell<Vec<usize>>,
}

impl<'a> Source<'a> {
    pub fn new(text: &'a str, path: &'a Path, keys: Keys) -> Self {
        Self { text, path, keys, warnings: RefCell::default(), doubts: RefCell::default(), line_ends: OnceCell::new() }
    }

    pub fn parse(&self) -> Result<DeTable<'a>, Fault> {
        DeTable::parse(self.text).map(Spanned::into_inner).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let start = self.text.get(..span.start).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
            let (before, rest) = self.text.split_at(start);
            let line = rest.lines().next().unwrap_or_default();
            let hint = hints::of_syntax_error(before, rest, error.message()).filter(|hint| hint.len() <= LONGEST_HINT);
            let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
            let quoted: String = concealed(line.trim()).chars().take(80).collect();
            Fault {
                at: span.start,
                message: format!("`{quoted}`: {}{hint}", error.message().trim()),
                excerpt: Some(Excerpt::new(line, span.start - start..span.end - start)),
            }
        })
    }

    fn line(&self, at: usize) -> usize {
        let ends = self.line_ends.get_or_init(|| self.text.match_indices('\n').map(|(end, _)| end).collect());
        1 + ends.partition_point(|&end| end < at)
    }

    pub fn locate(&self, fault: Fault) -> Remark {
        let Fault { at, message, excerpt } = fault;
        Remark { file: self.path.to_owned(), line: self.line(at), message: concealed(&message), excerpt }
    }

    pub fn take_doubts(&self) -> Vec<Remark> {
        self.doubts.take().into_iter().map(|fault| self.locate(fault)).collect()
    }

    pub fn into_warnings(self) -> Vec<Remark> {
        self.warnings.take().into_iter().map(|fault| self.locate(fault)).collect()
    }
}

#[derive(Clone)]
pub struct Table<'a> {
    source: &'a Source<'a>,
    entries: &'a DeTable<'a>,
    title: String,
    at: usize,
}

impl<'a> Table<'a> {
    pub fn root(entries: &'a DeTable<'a>, source: &'a Source<'a>) -> Result<Self, Fault> {
        let root = Self::root_of_any_keys(entries, source);
        root.allow(&[&["version", "node", "metrics", "port", "link", "peer"]])?;
        Ok(root)
    }

    pub fn root_of_any_keys(entries: &'a DeTable<'a>, source: &'a Source<'a>) -> Self {
        Self { source, entries, title: "the file".into(), at: 0 }
    }

    pub fn entries(&self) -> impl Iterator<Item = Value<'a>> {
        let source = self.source;
        self.entries.iter().map(move |(key, value)| Value {
            source,
            key: key.get_ref(),
            value: value.get_ref(),
            at: key.span().start,
        })
    }

    /// Refuses any key outside `groups`. Call it first: a misspelt key is better reported
    /// as that than as a missing one.
    pub fn allow(&self, groups: &[&[&str]]) -> Result<(), Fault> {
        self.allow_for(&self.title, groups)
    }

    /// As [`Self::allow`], once the table is known to describe `what`.
    pub fn allow_for(&self, what: &str, groups: &[&[&str]]) -> Result<(), Fault> {
        let mut known = groups.concat();
        let mut seen = HashSet::new();
        known.retain(|key| seen.insert(*key));
        let Some(unknown) = self.entries().filter(|value| !known.contains(&value.key)).min_by_key(|value| value.at)
        else {
            return Ok(());
        };
        let lower = unknown.key.to_lowercase();
        let meant = hints::own_name_of(&lower).filter(|key| known.contains(key)).unwrap_or(&lower);
        let nearest = known.iter().map(|key| (strsim::damerau_levenshtein(key, meant), key)).min();
        let home = hints::home_of(unknown.key).filter(|&home| home != self.title && what == self.title);
        Err(unknown.fault(match (nearest, home) {
            (_, Some(home)) => format!("{what} has no such key; it belongs under a line {home}"),
            (Some((..=2, key)), _) => format!("{what} has no such key; did you mean `{key}`?"),
            _ => format!("{what} has no such key; its keys are {}", known.join(", ")),
        }))
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.entries().find(|value| value.key == key)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<Value<'a>, Fault> {
        self.get(key).ok_or_else(|| self.fault(format!("`{key}` is missing; add {example}")))
    }

    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Value<'a>) -> Result<T, Fault>) -> Result<Option<T>, Fault> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// Returns `yes` if the key is true, `no` if it is false, and the type's default without it.
    pub fn switch<T: Default>(&self, key: &str, yes: T, no: T) -> Result<T, Fault> {
        Ok(self.read(key, Value::boolean)?.map_or_else(T::default, |on| if on { yes } else { no }))
    }

    /// Refuses any of `keys`, because of `reason`.
    pub fn forbid(&self, keys: &[&str], reason: &str) -> Result<(), Fault> {
        keys.iter().find_map(|key| self.get(key)).map_or(Ok(()), |value| Err(value.fault(reason)))
    }

    /// Returns the `[[key]]` tables.
    pub fn tables(&self, key: &str) -> Result<Vec<Table<'a>>, Fault> {
        let title = format!("[[{key}]]");
        match self.get(key) {
            None => Ok(Vec::new()),
            Some(value) if value.is_table() => Err(value.fault(format!("write {title}, with two pairs of brackets"))),
            Some(value) => value.list(&title)?.iter().map(|item| item.table(&title)).collect(),
        }
    }

    pub fn fault(&self, message: impl Display) -> Fault {
        Fault { at: self.at, message: format!("{}: {message}", self.title), excerpt: None }
    }

    pub fn warn(&self, message: impl Display) {
        self.source.warnings.borrow_mut().push(self.fault(message));
    }

    pub fn doubt(&self, message: impl Display) {
        self.source.doubts.borrow_mut().push(self.fault(message));
    }
}

#[derive(Clone)]
pub struct Value<'a> {
    pub source: &'a Source<'a>,
    pub key: &'a str,
    value: &'a DeValue<'a>,
    at: usize,
}

impl<'a> Value<'a> {
    pub fn fault(&self, message: impl Display) -> Fault {
        Fault { at: self.at, message: format!("`{}`: {message}", self.key), excerpt: None }
    }

    pub fn warn(&self, message: impl Display) {
        self.source.warnings.borrow_mut().push(self.fault(message));
    }

    pub fn doubt(&self, message: impl Display) {
        self.source.doubts.borrow_mut().push(self.fault(message));
    }

    pub fn expected(&self, what: impl Display) -> Fault {
        let found = match self.value {
            DeValue::String(text) => format!("\"{}\"", concealed(text).chars().take(60).collect::<String>()),
            DeValue::Integer(_) | DeValue::Float(_) | DeValue::Boolean(_) => self.literal(),
            other => format!("this {}", other.type_str()),
        };
        self.fault(format!("expected {what}, not {found}"))
    }

    fn literal(&self) -> String {
        match self.value {
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            other => other.as_bool().map(|flag| flag.to_string()).unwrap_or_default(),
        }
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    pub fn as_str(&self) -> Option<&'a str> {
        self.value.as_str()
    }

    pub fn table(&self, title: &str) -> Result<Table<'a>, Fault> {
        let entries = self.value.as_table().ok_or_else(|| self.expected(format!("a table, {title}")))?;
        Ok(Table { source: self.source, entries, title: title.into(), at: self.at })
    }

    pub fn list(&self, example: &str) -> Result<Vec<Self>, Fault> {
        let items = self.value.as_array().ok_or_else(|| self.expected(format!("a list like {example}")))?;
        Ok(items.iter().map(|item| Self { value: item.get_ref(), at: item.span().start, ..*self }).collect())
    }

    pub fn boolean(&self) -> Result<bool, Fault> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T, Fault> {
        let number =
            self.value.as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok());
        let quotes = if self.as_str().is_some() { " without quotes" } else { "" };
        number
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.expected(format!("a whole number from {} to {}{quotes}", range.start(), range.end())))
    }

    /// Reads text that `T` can parse. `what` describes such text in the error.
    pub fn parsed<T: FromStr>(&self, what: &str) -> Result<T, Fault> {
        self.as_str().and_then(|text| text.trim().parse().ok()).ok_or_else(|| self.expected(what))
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let chosen =
            choices.iter().find(|(word, _)| self.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case(word)));
        chosen.map(|&(_, choice)| choice).ok_or_else(|| {
            self.expected(format!(
                "one of {}",
                choices.iter().map(|(word, _)| format!("\"{word}\"")).collect::<Vec<_>>().join(", ")
            ))
        })
    }

    /// Reads a duration from `least` to `most`. The bounds are text, so that the error shows them as a user writes them.
    pub fn duration(&self, least: &str, most: &str) -> Result<Duration, Fault> {
        let text = self.as_str().map_or_else(|| self.literal(), |text| text.trim().to_owned());
        if text.parse::<f64>().is_ok_and(f64::is_finite) {
            return Err(self.fault(format!("{text} needs a unit; write \"{text}ms\" or \"{text}s\"")));
        }
        let parse = |text: &str| humantime::parse_duration(text).ok();
        parse(&text)
            .filter(|&duration| (parse(least)..=parse(most)).contains(&Some(duration)))
            .ok_or_else(|| self.expected(format!("a duration from \"{least}\" to \"{most}\"")))
    }

    /// Returns `None` for the word "off", and reads any other value with `read`.
    pub fn unless_off<T>(&self, read: impl FnOnce(&Self) -> Result<T, Fault>) -> Result<Option<T>, Fault> {
        if self.choice(&[("off", ())]).is_ok() {
            return Ok(None);
        }
        read(self).map(Some).map_err(|fault| Fault { message: fault.message + "; \"off\" turns it off", ..fault })
    }
}

/// Refuses two tables that have the same value for `key`.
pub fn distinct<T: Eq + Hash>(
    tables: &[Table],
    key: &str,
    values: impl Iterator<Item = Option<T>>,
) -> Result<(), Fault> {
    let mut seen = HashMap::new();
    for (table, value) in tables.iter().zip(values) {
        if let Some(first) = value.and_then(|value| seen.insert(value, table)) {
            let message = format!(
                "the {} on line {} has the same {key}; each needs its own",
                first.title,
                table.source.line(first.at)
            );
            return Err(table.get(key).map_or_else(|| table.fault(&message), |value| value.fault(&message)));
        }
    }
    Ok(())
}
