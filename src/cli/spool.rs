//! `farbus spool`

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context as _, bail, ensure};
use serde_json::json;

use super::bus::unwanted;
use super::config_file::state_dir_for_peer;
use super::{ConfigFile, named};
use crate::config::{Keys, Name};
use crate::engine::interface::{Order, Refusal, SpoolOrder, Verdict};
use crate::engine::spool::Entry;
use crate::io::control;
use crate::io::spool::{self, SpoolFile};
use crate::wire::link::WriteId;
use crate::wire::spool::{Change, EntryId, Objection, Record, WallTime};

/// A longer list would keep a radio busy for minutes.
const LISTED_FOR_A_PEER: usize = 200;

/// List, retry or drop the SLAVE+ writes that wait in the spool
///
/// This goes through the running node, or works on the file when no node has it.
#[derive(clap::Args)]
#[command(mut_arg("path", |config| config.global(true)))]
pub struct Args {
    #[command(subcommand)]
    action: Option<SpoolCommand>,
    /// Only the spool of this port; needed to change one of several
    #[arg(long, value_name = "NAME", global = true)]
    port: Option<Name>,
    /// List as JSON
    #[arg(long, global = true)]
    json: bool,
    /// With --at, list every entry, and not only the oldest that wait and that were set aside
    #[arg(long, global = true)]
    all: bool,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Subcommand)]
enum SpoolCommand {
    /// Show every entry, oldest first (the default)
    List,
    /// Put entries that were set aside at the end of the queue
    Retry {
        /// Numbers from the list
        #[arg(value_name = "ENTRY", required_unless_present = "refused")]
        entries: Vec<u64>,
        /// Every entry that a device has refused
        #[arg(long, conflicts_with = "entries")]
        refused: bool,
    },
    /// Delete entries for good
    Drop {
        /// Numbers from the list
        #[arg(value_name = "ENTRY", required_unless_present = "set_aside")]
        entries: Vec<u64>,
        /// Every entry that was set aside
        #[arg(long, conflicts_with = "entries")]
        set_aside: bool,
    },
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.config.load(Keys::Skip)?;
        // A port that was renamed or removed may have left entries behind.
        let mut ports = BTreeSet::from_iter(spool::ports_with_entries(&config.state_dir));
        ports.extend(config.ports.iter().filter(|port| port.has_spool()).map(|port| port.name.clone()));
        let mut ports = Vec::from_iter(ports);
        ensure!(!ports.is_empty(), "there is no spool: no port has mode = \"slave-plus\"");
        if let Some(port) = &self.port {
            ports = vec![named("SLAVE+ port", port, &ports, |port| port)?.clone()];
        }
        let spools = ports.into_iter().map(|port| Spool::find(&config.state_dir, port));
        let spools = spools.collect::<anyhow::Result<Vec<_>>>()?;

        match (self.action.unwrap_or(SpoolCommand::List), &spools[..]) {
            (SpoolCommand::List, _) if self.json => Ok(writeln!(io::stdout(), "{:#}", as_json(&spools))?),
            (SpoolCommand::List, _) => {
                let most = if self.all || state_dir_for_peer().is_none() { usize::MAX } else { LISTED_FOR_A_PEER };
                Ok(spools.iter().try_for_each(|spool| spool.list(most))?)
            }
            (SpoolCommand::Retry { entries, refused }, [spool]) => {
                let ids = spool.choose(&entries, |objection| refused && matches!(objection, Objection::Refused(_)))?;
                spool.edit(Edit::Retry, &ids)
            }
            (SpoolCommand::Drop { entries, set_aside }, [spool]) => {
                spool.edit(Edit::Drop, &spool.choose(&entries, |_| set_aside)?)
            }
            _ => {
                let ports: Vec<_> = spools.iter().map(|spool| spool.port.as_str()).collect();
                bail!("say which spool with --port: {}", ports.join(", "))
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edit {
    Retry,
    Drop,
}

#[derive(Clone, Copy)]
enum Keeper {
    Node,
    File,
}

struct Spool<'a> {
    state_dir: &'a Path,
    port: Name,
    keeper: Keeper,
    /// In the order of their ids.
    entries: Vec<Entry>,
}

impl<'a> Spool<'a> {
    fn find(state_dir: &'a Path, port: Name) -> anyhow::Result<Self> {
        let (keeper, entries) = match control::order(state_dir, Order::Spool(port.clone(), SpoolOrder::List)) {
            Ok(Verdict::Entries(entries)) => (Keeper::Node, entries),
            Ok(Verdict::Refused(Refusal::NoSuchSpool | Refusal::DiskFailed)) | Err(control::Error::NotRunning(_)) => {
                let reading = spool::peek(&spool::path(state_dir, &port))?;
                if reading.damaged > 0 {
                    writeln!(io::stderr(), "warning: port \"{port}\": damaged records skipped: {}", reading.damaged)?;
                }
                (Keeper::File, reading.contents.entries().cloned().collect())
            }
            other => return Err(unwanted(other?)),
        };
        Ok(Self { state_dir, port, keeper, entries })
    }

    /// Lists the oldest entries, `most` at most. Those that were set aside get up to half of that room.
    fn list(&self, most: usize) -> io::Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        let set_aside = self.entries.iter().filter(|entry| entry.objection.is_some()).count();
        let note = match self.keeper {
            Keeper::Node => "",
            Keeper::File => " (no node is delivering them)",
        };
        writeln!(
            out,
            "port \"{}\": {} waiting, {set_aside} set aside{note}",
            self.port,
            self.entries.len() - set_aside
        )?;
        let (aside, waiting): (Vec<_>, Vec<_>) = self.entries.iter().partition(|entry| entry.objection.is_some());
        let of_waiting = waiting.len().min(most - set_aside.min(most / 2));
        let mut listed: Vec<_> = waiting[..of_waiting].iter().chain(aside.iter().take(most - of_waiting)).collect();
        listed.sort_by_key(|entry| entry.id);
        for Entry { id, write, objection } in &listed {
            let state = if objection.is_some() { "set aside" } else { "waiting" };
            let why = objection.map(|objection| format!(" ({objection})")).unwrap_or_default();
            writeln!(out, "{id:>6}  {}  {state:<9}  {}{why}", timestamp(write.stored_at), write.command)?;
        }
        if let more @ 1.. = self.entries.len() - listed.len() {
            writeln!(out, "... and {more} later entries, which --all lists")?;
        }
        out.flush()
    }

    fn get(&self, id: EntryId) -> Option<&Entry> {
        self.entries.get(self.entries.binary_search_by_key(&id, |entry| entry.id).ok()?)
    }

    /// The entries with these numbers, and those whose objection is `wanted`, oldest first.
    fn choose(&self, numbers: &[u64], wanted: impl Fn(Objection) -> bool) -> anyhow::Result<BTreeSet<EntryId>> {
        let mut ids: BTreeSet<_> = numbers.iter().copied().map(EntryId).collect();
        if let Some(missing) = ids.iter().find(|id| self.get(**id).is_none()) {
            bail!("the spool of port \"{}\" has no entry {missing}; nothing was changed", self.port);
        }
        ids.extend(self.entries.iter().filter(|entry| entry.objection.is_some_and(&wanted)).map(|entry| entry.id));
        Ok(ids)
    }

    fn edit(&self, edit: Edit, ids: &BTreeSet<EntryId>) -> anyhow::Result<()> {
        let waits = |id: &&EntryId| self.get(**id).is_some_and(|entry| entry.objection.is_none());
        if let (Edit::Retry, Some(id)) = (edit, ids.iter().find(waits)) {
            bail!("entry {id} was not set aside, and still waits for delivery; nothing was changed");
        }
        match self.keeper {
            Keeper::Node => self.edit_through_node(edit, ids)?,
            Keeper::File => self.edit_file(edit, ids)?,
        }
        let done = if edit == Edit::Retry { "queued again" } else { "dropped" };
        Ok(writeln!(io::stdout(), "{} {} {done}", ids.len(), if ids.len() == 1 { "entry" } else { "entries" })?)
    }

    fn edit_through_node(&self, edit: Edit, ids: &BTreeSet<EntryId>) -> anyhow::Result<()> {
        for (done, &id) in ids.iter().enumerate() {
            let order = if edit == Edit::Retry { SpoolOrder::Retry(id) } else { SpoolOrder::Drop(id) };
            let changed = match control::order(self.state_dir, Order::Spool(self.port.clone(), order)) {
                Ok(Verdict::Done) => Ok(()),
                other => Err(other.map_or_else(Into::into, unwanted)),
            };
            changed.with_context(|| format!("stopped at entry {id}, with {done} of {} changed", ids.len()))?;
        }
        Ok(())
    }

    fn edit_file(&self, edit: Edit, ids: &BTreeSet<EntryId>) -> anyhow::Result<()> {
        let mut file = SpoolFile::open(self.state_dir, &self.port)?;
        let mut contents = file.contents().clone();
        ensure!(contents.entries().eq(&self.entries), "the spool has just changed; list it again");
        let mut change = || match edit {
            Edit::Retry => getrandom::u64().map(|new| Change::Retried(contents.next_id(), WriteId(new.to_be_bytes()))),
            Edit::Drop => Ok(Change::Dropped),
        };
        let records = ids.iter().map(|&id| change().map(|change| Record::Changed(id, change)));
        let results = file.store(&records.collect::<Result<Vec<_>, _>>()?);
        let done = results.iter().flatten().count();
        results.into_iter().collect::<Result<(), _>>().with_context(|| format!("only {done} of {} changed", ids.len()))
    }
}

fn as_json(spools: &[Spool]) -> serde_json::Value {
    let entries = spools.iter().flat_map(|spool| spool.entries.iter().map(|entry| (&spool.port, entry)));
    let entries = entries.map(|(port, Entry { id, write, objection })| {
        json!({
            "port": port,
            "entry": id,
            "stored_at": timestamp(write.stored_at),
            "station": write.command.station(),
            "command": hex::encode_upper(write.command.body()),
            "meaning": write.command.to_string(),
            "set_aside": objection.map(|objection| objection.to_string()),
        })
    });
    entries.collect()
}

fn timestamp(time: WallTime) -> String {
    /// The last second that RFC 3339 can name. The clock that dated an entry may have been anywhere.
    const LAST: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(time.0.min(LAST))).to_string()
}
