//! Changes a config's text, and keeps its comments and its layout.

use std::fmt;
use std::str::FromStr;

use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, Table, TableLike, Value};

use super::enrol::numbering::{self, Numbering};
use crate::wire::NodeId;

/// The keys whose value is a list of texts.
const LISTS: [&str; 4] = ["allow", "cache_except", "floats", "int16"];
/// The keys whose value is text even where it looks like a number.
const TEXTS: [&str; 3] = ["name", "link", "key_salt"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the config cannot be changed: {0}")]
    Syntax(String),
    #[error("write it as TABLE.KEY=VALUE or TABLE.NAME.KEY=VALUE, where TABLE is node, metrics, port, link or peer")]
    Form,
    #[error("there is no {0} \"{1}\"; the config has {2}")]
    NoSuchTable(Section, String, String),
    #[error("say which {0}, as in {0}.NAME.{1}; the config has {2}")]
    WhichTable(Section, String, String),
    #[error("the config has no {0}")]
    NoTable(Section),
    #[error(transparent)]
    Numbering(#[from] numbering::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Section {
    Node,
    Metrics,
    Port,
    Link,
    Peer,
}

/// `port.pcd.baud=19200`
#[derive(Clone, Debug)]
pub struct Setting {
    section: Section,
    /// May be left out where there is only one such table.
    name: Option<String>,
    key: String,
    /// `None` removes the key.
    value: Option<Value>,
}

impl FromStr for Setting {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (place, value) = text.split_once('=').ok_or(Error::Form)?;
        let (section, rest) = place.trim().split_once('.').ok_or(Error::Form)?;
        let (name, key) = rest.rsplit_once('.').map_or((None, rest), |(name, key)| (Some(name.to_owned()), key));
        let section = section.parse().map_err(|_| Error::Form)?;
        if name.is_some() && matches!(section, Section::Node | Section::Metrics) {
            return Err(Error::Form);
        }
        let value = match value.trim() {
            "" => None,
            list if key == "stations" && !list.starts_with('{') => Some(station_list(list).into()),
            pairs if key == numbering::PORT_KEY => Some(Numbering::parse(pairs)?.table().into()),
            list if LISTS.contains(&key) && !value_of(list).is_array() => Some(text_list(list).into()),
            text if TEXTS.contains(&key) && !text.starts_with(['"', '\'']) => Some(text.into()),
            other => Some(value_of(other)),
        };
        Ok(Self { section, name, key: key.into(), value })
    }
}

impl Setting {
    /// As on the command line, where a key without a table is a port's.
    pub(crate) fn typed(text: &str) -> Result<Self, Error> {
        let is_bare = text.split_once('=').is_some_and(|(place, _)| !place.contains('.'));
        if is_bare { format!("port.{}", text.trim_start()).parse() } else { text.parse() }
    }

    /// The same, but for the port with this name if it names none.
    pub(crate) fn for_port(&self, port: &str) -> Self {
        let name = self.name.clone().or_else(|| (self.section == Section::Port).then(|| port.to_owned()));
        Self { name, ..self.clone() }
    }

    pub(crate) fn of_port(key: &str, value: impl Into<Value>) -> Self {
        Self { section: Section::Port, name: None, key: key.into(), value: Some(value.into()) }
    }
}

/// `192.0.2.7, 10.0.0.0/8` as the config has it: `["192.0.2.7", "10.0.0.0/8"]`.
fn text_list(text: &str) -> Array {
    let items = text.split([',', ';', ' ', '[', ']']).map(|item| item.trim_matches(['"', '\'']));
    items.filter(|item| !item.is_empty()).collect()
}

/// What is not TOML is text.
pub fn value_of(text: &str) -> Value {
    text.parse().unwrap_or_else(|_| text.into())
}

/// `2,10-19` as the config has it: `[2, "10-19"]`.
pub fn station_list(text: &str) -> Array {
    let joined = text.split('-').map(str::trim).collect::<Vec<_>>().join("-");
    let items = joined.split([',', ';', ' ', '[', ']']).map(|item| item.trim_matches(['"', '\'']));
    let item = |item: &str| item.parse::<u16>().map_or_else(|_| Value::from(item), |number| i64::from(number).into());
    items.filter(|item| !item.is_empty()).map(item).collect()
}

#[derive(Clone, Default)]
pub struct Document(DocumentMut);

impl Document {
    pub fn parse(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(|error: toml_edit::TomlError| Error::Syntax(error.message().into()))
    }

    pub fn set(&mut self, Setting { section, name, key, value }: &Setting) -> Result<(), Error> {
        let table = match section {
            Section::Node | Section::Metrics => self.single(*section),
            _ => Some(self.choose(*section, name.as_deref(), key)?),
        };
        match (table.ok_or(Error::Form)?, value) {
            (table, Some(value)) => match only_list(table, key).filter(|_| value.is_array()) {
                Some((lists, bus)) => put(lists, &bus, value.clone()),
                None => put(table, key, value.clone()),
            },
            (table, None) => drop(table.remove(key)),
        }
        Ok(())
    }

    /// `[node]` or `[metrics]`, which is made if it is missing.
    pub fn single(&mut self, section: Section) -> Option<&mut dyn TableLike> {
        self.0.entry(section.into()).or_insert_with(toml_edit::table).as_table_like_mut()
    }

    pub(crate) fn node(&self) -> Option<&dyn TableLike> {
        self.section(Section::Node)
    }

    /// `[node]` or `[metrics]`.
    pub(crate) fn section(&self, section: Section) -> Option<&dyn TableLike> {
        self.0.get(section.into())?.as_table_like()
    }

    fn choose(&mut self, section: Section, name: Option<&str>, key: &str) -> Result<&mut dyn TableLike, Error> {
        let mut tables = self.tables_mut(section);
        let names: Vec<_> = tables.iter().map(|table| name_of(&**table)).collect();
        let listed = if names.is_empty() { "none".into() } else { names.join(", ") };
        let at = match name {
            Some(name) => names.iter().position(|known| known == name),
            None => (names.len() == 1).then_some(0),
        };
        at.map(|at| tables.swap_remove(at)).ok_or_else(|| match name {
            Some(name) => Error::NoSuchTable(section, name.into(), listed),
            None if names.is_empty() => Error::NoTable(section),
            None => Error::WhichTable(section, key.into(), listed),
        })
    }

    pub fn tables(&self, section: Section) -> Vec<&dyn TableLike> {
        match self.0.get(section.into()) {
            Some(Item::ArrayOfTables(tables)) => tables.iter().map(|table| table as _).collect(),
            Some(Item::Value(Value::Array(tables))) => {
                tables.iter().filter_map(|table| Some(table.as_inline_table()? as _)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(crate) fn tables_mut(&mut self, section: Section) -> Vec<&mut dyn TableLike> {
        match self.0.get_mut(section.into()) {
            Some(Item::ArrayOfTables(tables)) => tables.iter_mut().map(|table| table as _).collect(),
            Some(Item::Value(Value::Array(tables))) => {
                tables.iter_mut().filter_map(|table| Some(table.as_inline_table_mut()? as _)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn named(&self, section: Section, name: &str) -> Option<&dyn TableLike> {
        self.tables(section).into_iter().find(|table| name_of(*table) == name)
    }

    pub(crate) fn named_mut(&mut self, section: Section, name: &str) -> Option<&mut dyn TableLike> {
        self.tables_mut(section).into_iter().find(|table| name_of(&**table) == name)
    }

    pub fn peer(&self, id: NodeId) -> Option<&dyn TableLike> {
        self.tables(Section::Peer).into_iter().find(|table| id_in(*table, "id") == Some(id))
    }

    pub fn peer_mut(&mut self, id: NodeId) -> Option<&mut dyn TableLike> {
        self.tables_mut(Section::Peer).into_iter().find(|table| id_in(&**table, "id") == Some(id))
    }

    /// Adds `table` after the others of its section, and in the form in which those are written.
    pub fn add(&mut self, section: Section, mut table: Table) {
        if self.tables(section).is_empty() {
            self.0.insert(section.into(), Item::ArrayOfTables(ArrayOfTables::new()));
            table.set_position(Some(isize::MAX));
        }
        // Comments at the end of the file belong to the table above them.
        let is_last = section == Section::Peer || self.tables(section).is_empty();
        let mut closing = String::new();
        if is_last && self.0.get(section.into()).is_some_and(Item::is_array_of_tables) {
            closing = self.0.trailing().as_str().unwrap_or_default().trim_end().to_owned();
            closing.extend((!closing.is_empty()).then_some('\n'));
            self.0.set_trailing("");
        }
        match self.0.get_mut(section.into()) {
            Some(Item::Value(Value::Array(tables))) => tables.push(table.into_inline_table()),
            Some(Item::ArrayOfTables(tables)) => {
                table.decor_mut().set_prefix(closing + "\n");
                tables.push(table);
            }
            _ => {}
        }
    }

    pub fn remove_peer(&mut self, id: NodeId) {
        self.retain(Section::Peer, |table| id_in(table, "id") != Some(id));
    }

    /// Removes the other tables of this section.
    pub(crate) fn retain(&mut self, section: Section, stays: impl Fn(&dyn TableLike) -> bool) {
        match self.0.get_mut(section.into()) {
            Some(Item::Value(Value::Array(tables))) => {
                tables.retain(|table| table.as_inline_table().is_none_or(|table| stays(table)));
            }
            Some(Item::ArrayOfTables(tables)) => {
                let mut comments = String::new();
                for table in tables.iter_mut() {
                    if !stays(table) {
                        comments += &comments_of_the_table_above(table);
                    } else if !comments.is_empty() {
                        let own = table.decor().prefix().and_then(|prefix| prefix.as_str()).unwrap_or("\n").to_owned();
                        table.decor_mut().set_prefix(std::mem::take(&mut comments) + &own);
                    }
                }
                tables.retain(|table| stays(table));
                self.0.set_trailing(comments + self.0.trailing().as_str().unwrap_or_default());
            }
            _ => {}
        }
    }

    /// Every `key_file`, as it is written.
    pub fn key_files(&self) -> Vec<&str> {
        let tables = [Section::Link, Section::Peer].into_iter().flat_map(|section| self.tables(section));
        tables
            .flat_map(|table| [Some(table), backup_of(table)])
            .filter_map(|table| text_in(table?, "key_file"))
            .collect()
    }
}

impl fmt::Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A peer's `stations` and their bus, if that is a table with one list.
fn only_list<'a>(table: &'a mut dyn TableLike, key: &str) -> Option<(&'a mut dyn TableLike, String)> {
    let lists = table.get_mut(key)?.as_table_like_mut().filter(|lists| key == "stations" && lists.len() == 1)?;
    let bus = lists.iter().next()?.0.to_owned();
    Some((lists, bus))
}

/// The comments ahead of `table` that a blank line sets apart from it.
fn comments_of_the_table_above(table: &Table) -> String {
    let prefix = table.decor().prefix().and_then(|prefix| prefix.as_str()).unwrap_or_default();
    prefix.rsplit_once("\n\n").map(|(above, _)| format!("{above}\n")).unwrap_or_default()
}

/// Sets a key, and keeps the comment beside it.
pub fn put(table: &mut dyn TableLike, key: &str, value: impl Into<Value>) {
    let mut value = value.into();
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => {
            value.decor_mut().clear();
            table.insert(key, Item::Value(value));
        }
    }
}

pub fn text_in<'a>(table: &'a dyn TableLike, key: &str) -> Option<&'a str> {
    table.get(key)?.as_str()
}

pub fn id_in(table: &dyn TableLike, key: &str) -> Option<NodeId> {
    table.get(key)?.as_integer()?.try_into().ok().map(NodeId)
}

pub fn backup_of(peer: &dyn TableLike) -> Option<&dyn TableLike> {
    peer.get("backup")?.as_table_like()
}

pub fn name_of(table: &dyn TableLike) -> String {
    let by_id = || id_in(table, "id").map(|id| super::Name::from(id).to_string());
    text_in(table, "name").map(str::to_owned).or_else(by_id).unwrap_or_default()
}
