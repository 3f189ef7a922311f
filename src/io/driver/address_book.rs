//! Where the peers that dial in were last heard, kept on disk so that a restart finds them at once.
//!
//! It is only a hint: without it, each of those peers is found at its next keepalive.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::config::{Config, Name};
use crate::engine::interface::Flow;
use crate::io::task::blocking;
use crate::wire::NodeId;

const FILE: &str = "peer-addresses.json";
/// While addresses keep changing, the pause between two writes doubles, to spare an SD card.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

type Entries = BTreeMap<(Name, NodeId), Entry>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    link: Name,
    peer: NodeId,
    address: SocketAddr,
    dialled: Option<IpAddr>,
}

pub struct AddressBook(watch::Sender<Entries>);

impl AddressBook {
    /// Spawns the writer. A file that is missing or damaged is an empty book.
    pub fn open(config: &Config) -> Self {
        let path = config.state_dir.join(FILE);
        let peers: HashSet<_> = config.peers.iter().map(|peer| peer.id).collect();
        let stored = fs::read(&path).ok().and_then(|json| serde_json::from_slice::<Vec<Entry>>(&json).ok());
        let entries = stored.into_iter().flatten().filter(|entry| peers.contains(&entry.peer));
        let (book, changes) = watch::channel(entries.map(|entry| ((entry.link.clone(), entry.peer), entry)).collect());
        tokio::spawn(keep(path, changes));
        Self(book)
    }

    pub fn on_link(&self, link: &Name) -> Vec<(NodeId, Flow)> {
        let flow = |entry: &Entry| (entry.peer, Flow { local: entry.dialled, ..Flow::to(entry.address) });
        self.0.borrow().values().filter(|entry| entry.link == *link).map(flow).collect()
    }

    pub fn note(&self, link: Name, peer: NodeId, flow: Flow) {
        let entry = Entry { link: link.clone(), peer, address: flow.remote, dialled: flow.local };
        self.0.send_if_modified(|entries| entries.insert((link, peer), entry.clone()) != Some(entry));
    }
}

async fn keep(path: PathBuf, mut changes: watch::Receiver<Entries>) {
    let (mut pause, mut has_warned) = (SHORTEST_PAUSE, false);
    let mut quiet_since = tokio::time::Instant::now();
    while changes.changed().await.is_ok() {
        pause = if quiet_since.elapsed() > 4 * pause { SHORTEST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
        let (entries, target): (Vec<_>, _) = (changes.borrow_and_update().values().cloned().collect(), path.clone());
        if let Err(error) = blocking(move || write(&target, &entries)).await
            && !std::mem::replace(&mut has_warned, true)
        {
            tracing::warn!("cannot write {}: {error}. After a restart, peers must dial in again.", path.display());
        }
        sleep(pause).await;
        quiet_since = tokio::time::Instant::now();
    }
}

fn write(path: &Path, entries: &[Entry]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec_pretty(entries)?)?;
    file.sync_all()?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Keys;

    fn config(state_dir: &Path, peer: u16) -> Config {
        let text = format!(
            "node = {{ id = 1, state_dir = '{}' }}\n\
             link = [{{ name = 'wan', type = 'udp', listen = '[::]:0', insecure = true }}]\n\
             peer = [{{ id = {peer}, link = 'wan' }}]",
            state_dir.display()
        );
        Config::parse(&text, Path::new("farbus.toml"), Keys::Skip).unwrap()
    }

    #[tokio::test]
    async fn a_damaged_book_is_replaced_and_the_next_start_reads_the_peers_that_it_still_has() {
        let (folder, wan) = (tempfile::tempdir().unwrap(), "wan".parse::<Name>().unwrap());
        let recalled = |peer| AddressBook::open(&config(folder.path(), peer)).on_link(&wan);
        fs::write(folder.path().join(FILE), b"[{\"link\0").unwrap();
        assert_eq!(recalled(2), []);

        let flow = Flow { local: "2001:db8::1".parse().ok(), ..Flow::to("[2001:db8::2]:40000".parse().unwrap()) };
        let book = AddressBook::open(&config(folder.path(), 2));
        book.note(wan.clone(), NodeId(2), flow);
        let written = async {
            while recalled(2).is_empty() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), written).await.unwrap();
        assert_eq!((recalled(2), recalled(3)), (vec![(NodeId(2), flow)], vec![]));
    }
}
