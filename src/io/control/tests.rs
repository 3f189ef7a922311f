use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use tempfile::TempDir;
use tokio::sync::{broadcast, mpsc};
use tokio::task::{self, JoinHandle};

use super::socket::SOCKET;
use super::*;
use crate::engine::event::{Event, PeerEvent};
use crate::engine::interface::{Order, Verdict};
use crate::io::Handle;
use crate::io::handle::LoopRequest;
use crate::telemetry::monitor::Observation;
use crate::wire::BusId;
use crate::wire::sbus::{Command, Reply, Station};

/// Serves a stand-in for the event loop, which answers a query with the query's own bytes.
async fn start(state_dir: &Path) -> (JoinHandle<()>, Handle) {
    let (requests, mut received) = mpsc::channel(1);
    tokio::spawn(async move {
        while let Some(LoopRequest::Order(Order::Query(_, command), answer)) = received.recv().await {
            answer.send(Verdict::Reply(Reply::Data(command.body().to_vec()))).unwrap();
        }
    });
    let node = Handle { requests, sightings: broadcast::Sender::new(4), page_turn: Default::default() };
    let server = tokio::spawn(serve(state_dir.to_owned(), node.clone()));
    task::yield_now().await;
    (server, node)
}

async fn client<T: Send + 'static>(state_dir: &Path, act: impl FnOnce(&Path) -> T + Send + 'static) -> T {
    let state_dir = state_dir.to_owned();
    task::spawn_blocking(move || act(&state_dir)).await.unwrap()
}

/// With the longest command that there is.
fn query(state_dir: &Path) -> Result<(), Error> {
    let body = [0xFE; crate::wire::sbus::MAX_BODY];
    let verdict = order(state_dir, Order::Query(BusId::SBUS, Command::new(Station(2), &body).unwrap()))?;
    assert_eq!(verdict, Verdict::Reply(Reply::Data(body.to_vec())));
    Ok(())
}

#[tokio::test]
async fn the_socket_is_for_user_and_group_and_goes_with_the_node() {
    let dir = TempDir::new().unwrap();
    let longer_than_an_address = dir.path().join("deep".repeat(50));
    for state_dir in [dir.path(), &longer_than_an_address] {
        let (server, _) = start(state_dir).await;
        assert_eq!(fs::metadata(state_dir.join(SOCKET)).unwrap().permissions().mode() & 0o777, 0o660);
        client(state_dir, query).await.unwrap();
        server.abort();
        server.await.unwrap_err();
        assert!(!state_dir.join(SOCKET).exists());
        assert!(matches!(query(state_dir), Err(Error::NotRunning(_))));
    }
}

#[tokio::test]
async fn the_socket_of_a_killed_node_is_replaced_and_a_live_one_is_not() {
    let dir = TempDir::new().unwrap();
    drop(UnixListener::bind(dir.path().join(SOCKET)).unwrap());
    assert!(matches!(query(dir.path()), Err(Error::NotRunning(_))));
    let _first = start(dir.path()).await;
    let (second, _) = start(dir.path()).await;
    second.abort();
    second.await.unwrap_err();
    client(dir.path(), query).await.unwrap();
}

#[tokio::test]
async fn a_client_too_many_is_told_so() {
    let dir = TempDir::new().unwrap();
    let _node = start(dir.path()).await;
    client(dir.path(), |dir| {
        let _watches: Vec<_> = (0..server::MAX_CLIENTS).map(|_| watch(dir).unwrap()).collect();
        assert!(matches!(query(dir), Err(Error::Busy)));
    })
    .await;
}

#[tokio::test]
async fn a_request_that_is_endless_or_invalid_is_refused() {
    let dir = TempDir::new().unwrap();
    let _node = start(dir.path()).await;
    client(dir.path(), |dir| {
        let empty_command = b"{\"Order\":{\"Query\":[0,[2]]}}\n".to_vec();
        for request in [vec![b' '; server::MAX_REQUEST as usize], b"\xFF\n".to_vec(), empty_command] {
            let mut stream = UnixStream::connect(dir.join(SOCKET)).unwrap();
            stream.write_all(&request).unwrap();
            assert_eq!(BufReader::new(stream).lines().nth(1).unwrap().unwrap(), "\"NotUnderstood\"");
        }
        query(dir).unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_slow_monitor_is_told_how_many_events_it_missed() {
    let dir = TempDir::new().unwrap();
    let (_server, node) = start(dir.path()).await;
    let mut watch = client(dir.path(), watch).await.unwrap();
    for _ in 0..10 {
        node.sightings.send(Arc::new((SystemTime::now(), Event::Peer("far".parse().unwrap(), PeerEvent::Up)))).unwrap();
    }
    let seen = client(dir.path(), move |_| [watch.wait().unwrap(), watch.wait().unwrap()]).await;
    assert!(matches!(seen, [Observation::Missed(6), Observation::Line(_)]), "{seen:?}");
}
