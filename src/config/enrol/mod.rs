//! What the commands for a fleet write: the configs of a centre, its sites and its standby, and their entries at
//! each other.

pub mod centre;
pub mod entry;
pub(crate) mod listing;
pub(crate) mod numbering;
pub(crate) mod ports;
pub(crate) mod replacement;
pub mod site;
pub(crate) mod standby;

use std::path::Path;

use toml_edit::{Table, TableLike, Value};

use super::edit::{self, Document, Section, Setting, put};
use super::{Config, DEFAULT_PATH, Keys};
use crate::protocol::{self, Protocol, Shape};
use crate::wire::Family;
use crate::wire::invitation::Settings;

const UDP: &str = "wan";
const RADIO: &str = "radio";

/// Keys that describe one box or its hardware. No invitation carries them.
const OF_THE_BOX: &[&str] = &[
    "name",
    "type",
    "protocol",
    "device",
    "listen",
    "connect",
    "interface",
    "dscp",
    "key_file",
    "insecure",
    "rts_cts",
    "low_latency",
    "reopen_after",
    "break_method",
    "break_marks",
    "read_only",
    "mode",
    "spool_limit",
];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Edit(#[from] edit::Error),
    #[error(transparent)]
    Numbering(#[from] numbering::Error),
    /// The options do not fit the config or the invitation.
    #[error("{0}")]
    Unfit(String),
}

fn unfit(why: impl Into<String>) -> Error {
    Error::Unfit(why.into())
}

/// What another box's config means.
pub(crate) fn meaning(text: &str) -> Result<Config, Error> {
    Config::parse(text, Path::new(DEFAULT_PATH), Keys::Skip).map_err(|remark| unfit(remark.message))
}

pub fn protocol_named(name: &str) -> Result<&'static Protocol, Error> {
    protocol::named(&name.trim().to_lowercase()).ok_or_else(|| {
        let names: Vec<_> = protocol::all().map(|protocol| protocol.name).collect();
        unfit(format!("there is no protocol \"{name}\"; this release has {}", names.join(", ")))
    })
}

fn is_serial(protocol: &Protocol) -> bool {
    protocol.on_line.is_some()
}

fn is_polled(protocol: &Protocol) -> bool {
    matches!(protocol.family.rules().shape(), Shape::Polled(_))
}

/// Raw frames do not show which of them are writes, so `log_writes` would log every poll.
fn has_known_writes(protocol: &Protocol) -> bool {
    protocol.family != Family::Raw
}

fn table<const N: usize>(settings: [(&str, Option<Value>); N]) -> Table {
    settings.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

fn value(value: impl Into<Value>) -> Option<Value> {
    Some(value.into())
}

fn number(number: impl Into<i64>) -> Option<Value> {
    value(number.into())
}

/// The settings of `table` that are `wanted` and hold for another box as well.
fn settings_of(table: &dyn TableLike, wanted: impl Fn(&str) -> bool) -> Settings {
    let shared = table.iter().filter(|(key, _)| wanted(key) && !OF_THE_BOX.contains(key));
    shared.filter_map(|(key, item)| Some((key.to_owned(), bare(item.as_value()?)))).collect()
}

/// The `wanted` keys of `table`, without their comments.
fn copy_of(table: &dyn TableLike, wanted: impl Fn(&str) -> bool) -> Table {
    let values = table.iter().filter(|(key, _)| wanted(key));
    values.filter_map(|(key, item)| Some((key, edit::value_of(&bare(&item.clone().into_value().ok()?))))).collect()
}

/// What `table` says, however it is written.
fn settings_in(table: &dyn TableLike) -> toml::Table {
    copy_of(table, |_| true).to_string().parse().unwrap_or_default()
}

/// Gives `table` the keys of `new`, and no others.
fn rewrite(table: &mut dyn TableLike, new: &Table) {
    table.clear();
    new.iter().for_each(|(key, item)| drop(table.insert(key, item.clone())));
}

/// The text of `value`, without the comments in and around it.
fn bare(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(bare).collect::<Vec<_>>().join(", ")),
        other => other.clone().decorated("", "").to_string(),
    }
}

fn with(mut table: Table, settings: &Settings) -> Table {
    for (key, text) in settings.iter().filter(|(key, _)| !OF_THE_BOX.contains(&key.as_str())) {
        put(&mut table, key, edit::value_of(text));
    }
    table
}

fn document(comment: &str, node: Table, tables: Vec<(Section, Table)>, changes: &[Setting]) -> Result<Document, Error> {
    let mut text = format!("# {comment}\n# Every key is described in farbus.toml(5).\n\n[node]\n{node}");
    text.extend(tables.iter().map(|(section, table)| format!("\n[[{section}]]\n{table}")));
    let mut document = Document::parse(&text)?;
    changes.iter().try_for_each(|change| document.set(change))?;
    Ok(document)
}
