//! Takes the engine's snapshot a few peers at a time, so that the polls of a large centre get their turns in between.
//!
//! Looking for faults among 2,500 peers in one go can hold up a poll for more than 30 ms.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::time::{Sleep, sleep};

use crate::engine::{Engine, PeerSnapshot, Snapshot};

const PEERS_A_TURN: usize = 128;
/// The pause between two turns is long enough for a poll on a LAN to get through.
const PAUSE: Duration = Duration::from_millis(1);

/// One snapshot serves every `T` that has asked by the time it is complete.
pub struct Survey<T> {
    askers: Vec<T>,
    peers: Vec<PeerSnapshot>,
    /// The place in the config of the next peer.
    next: usize,
    pause: Option<Pin<Box<Sleep>>>,
}

impl<T> Default for Survey<T> {
    fn default() -> Self {
        Self { askers: Vec::new(), peers: Vec::new(), next: 0, pause: None }
    }
}

impl<T> Survey<T> {
    pub fn ask(&mut self, asker: T) {
        self.askers.push(asker);
    }

    /// Begins again with the first peer, because a reload has changed their list.
    pub fn start_over(&mut self) {
        (self.peers, self.next) = (Vec::new(), 0);
    }

    /// Takes the next turn, and is ready after the last. While nobody asks, it is pending and arranges no wake-up.
    ///
    /// `look` is shown the peers of each turn at once, before their state can change.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        engine: &Engine,
        mut look: impl FnMut(Instant, &[PeerSnapshot]),
    ) -> Poll<(Snapshot, Vec<T>)> {
        while !self.askers.is_empty() {
            if let Some(pause) = &mut self.pause {
                ready!(pause.as_mut().poll(cx));
            }
            let (now, end) = (Instant::now(), engine.peer_count().min(self.next + PEERS_A_TURN));
            let known = self.peers.len();
            self.peers.extend(engine.peer_snapshots(now, mem::replace(&mut self.next, end)..end));
            look(now, &self.peers[known..]);
            if end == engine.peer_count() {
                let Self { askers, peers, .. } = mem::take(self);
                return Poll::Ready((engine.snapshot_with(now, peers), askers));
            }
            self.pause = Some(Box::pin(sleep(PAUSE)));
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
        survey.ask("early");
        assert!(survey.poll(&mut Context::from_waker(Waker::noop()), &engine, |_, _| {}).is_pending());
        engine.reconfigure(Instant::now(), &config((100..700).rev()));
        survey.start_over();
        survey.ask("late");
        let (snapshot, askers) = poll_fn(|cx| survey.poll(cx, &engine, |_, _| {})).await;
        assert!(snapshot.peers.iter().map(|peer| peer.id.0).eq((100..700).rev()));
        assert_eq!(askers, ["early", "late"]);
    }

    #[tokio::test]
    async fn each_peer_is_looked_at_once_and_only_a_few_in_one_turn() {
        let (engine, mut survey) = (Engine::new(Instant::now(), &config(2..600), 1), Survey::default());
        let mut turns: Vec<Vec<u16>> = Vec::new();
        survey.ask(());
        poll_fn(|cx| survey.poll(cx, &engine, |_, peers| turns.push(peers.iter().map(|peer| peer.id.0).collect())))
            .await;
        assert!(turns.iter().all(|turn| turn.len() <= PEERS_A_TURN));
        assert!(turns.into_iter().flatten().eq(2..600));
    }
}
