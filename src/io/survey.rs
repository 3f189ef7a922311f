//! Takes the engine's snapshot a few peers at a time, so that the polls of a large centre get their turns in between.
//!
//! Looking for faults among 2,500 peers in one go can hold up a poll for more than 30 ms.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::time::{Sleep, sleep};

use crate::engine::Engine;
use crate::engine::snapshot::{PeerSnapshot, Snapshot};

const PEERS_A_TURN: usize = 128;
/// The pause between two turns is long enough for a poll on a LAN to get through.
const PAUSE: Duration = Duration::from_millis(1);

/// `None` while no snapshot is wanted.
#[derive(Default)]
pub struct Survey(Option<Turns>);

#[derive(Default)]
struct Turns {
    /// The peers that have had their turn, in the config's order.
    peers: Vec<PeerSnapshot>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Survey {
    /// Does nothing if a snapshot is being taken.
    pub fn begin(&mut self) {
        self.0.get_or_insert_default();
    }

    /// Begins again with the first peer, because a reload has changed their list.
    pub fn start_over(&mut self) {
        if let Some(turns) = &mut self.0 {
            turns.peers.clear();
        }
    }

    /// Takes the next turn, and is ready after the last. Until it has begun, it is pending and arranges no wake-up.
    ///
    /// `look` is shown the peers of each turn at once, before their state can change.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        engine: &Engine,
        mut look: impl FnMut(Instant, &[PeerSnapshot]),
    ) -> Poll<Snapshot> {
        while let Some(Turns { peers, pause }) = &mut self.0 {
            if let Some(pause) = pause {
                ready!(pause.as_mut().poll(cx));
            }
            let (now, known) = (Instant::now(), peers.len());
            let end = engine.peer_count().min(known + PEERS_A_TURN);
            peers.extend(engine.peer_snapshots(now, known..end));
            look(now, &peers[known..]);
            if end == engine.peer_count() {
                let snapshot = engine.snapshot_with(now, mem::take(peers));
                self.0 = None;
                return Poll::Ready(snapshot);
            }
            *pause = Some(Box::pin(sleep(PAUSE)));
        }
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::path::Path;
    use std::task::Waker;

    use super::*;
    use crate::config::{Config, Keys};

    fn config(peers: impl Iterator<Item = u16>) -> Config {
        let peers: String = peers.map(|id| format!("[[peer]]\nid = {id}\nlink = 'wan'\n")).collect();
        let link = "[[link]]\nname = 'wan'\ntype = 'udp'\nlisten = '127.0.0.1:7110'\ninsecure = true\n";
        Config::parse(&format!("[node]\nid = 1\n{link}{peers}"), Path::new("farbus.toml"), Keys::Skip).unwrap()
    }

    #[tokio::test]
    async fn a_reload_between_two_turns_leaves_each_peer_in_the_snapshot_once() {
        let (mut engine, mut survey) = (Engine::new(Instant::now(), &config(2..600), 1), Survey::default());
        survey.begin();
        assert!(survey.poll(&mut Context::from_waker(Waker::noop()), &engine, |_, _| {}).is_pending());
        engine.reconfigure(Instant::now(), &config((100..700).rev()));
        survey.start_over();
        survey.begin();
        let snapshot = poll_fn(|cx| survey.poll(cx, &engine, |_, _| {})).await;
        assert!(snapshot.peers.iter().map(|peer| peer.id.0).eq((100..700).rev()));
    }

    #[tokio::test]
    async fn each_peer_is_looked_at_once_and_only_a_few_in_one_turn() {
        let (engine, mut survey) = (Engine::new(Instant::now(), &config(2..600), 1), Survey::default());
        let mut turns: Vec<Vec<u16>> = Vec::new();
        survey.begin();
        poll_fn(|cx| survey.poll(cx, &engine, |_, peers| turns.push(peers.iter().map(|peer| peer.id.0).collect())))
            .await;
        assert!(turns.iter().all(|turn| turn.len() <= PEERS_A_TURN));
        assert!(turns.into_iter().flatten().eq(2..600));
    }
}
