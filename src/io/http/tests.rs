use tokio::net::TcpStream;
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinHandle;

use super::*;
use crate::io::handle::{LoopRequest, PageRequest};
use crate::telemetry::Status;

const METRICS: &str = "farbus_port_up 1\n";
const STATUS: &str = r#"{"id":7,"name":null,"version":"1","uptime_seconds":3,"ports":[],"links":[],"peers":[],"stations":[],"faults":[]}"#;

/// A stand-in for the event loop, and its task.
fn node() -> (Handle, JoinHandle<()>) {
    let (requests, mut received) = mpsc::channel(1);
    let task = tokio::spawn(async move {
        while let Some(request) = received.recv().await {
            match request {
                LoopRequest::Page(PageRequest::Metrics(answer)) => drop(answer.send(METRICS.into())),
                LoopRequest::Page(PageRequest::Status(answer)) => {
                    drop(answer.send(serde_json::from_str::<Status>(STATUS).unwrap()))
                }
                LoopRequest::Pulse(answer) => drop(answer.send(())),
                _ => panic!("a page must change nothing"),
            }
        }
    });
    (Handle { requests, sightings: broadcast::Sender::new(1), page_turn: Default::default() }, task)
}

async fn listen(node: Handle) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(accept(listener, node));
    address
}

async fn send(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

async fn get(address: SocketAddr, path: &str) -> String {
    send(address, &format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n")).await
}

fn code(response: &str) -> &str {
    response.split(' ').nth(1).unwrap()
}

#[tokio::test]
async fn each_page_comes_with_its_type_and_length() {
    let address = listen(node().0).await;
    for (path, media_type, wanted) in [
        ("/", "text/html", PAGE),
        ("/metrics", "text/plain; version=0.0.4", METRICS),
        ("/status.json?t=1", "application/json", STATUS),
        ("/healthz", "text/plain", "ok\n"),
    ] {
        let response = get(address, path).await;
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert_eq!((code(head), body), ("200", wanted));
        assert!(head.contains(&format!("Content-Type: {media_type}")), "{head}");
        assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
        assert_eq!(send(address, &format!("HEAD {path} HTTP/1.0\r\n\r\n")).await, format!("{head}\r\n\r\n"));
    }
}

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong() {
    let address = listen(node().0).await;
    for (request, wanted) in [
        ("GET /metric HTTP/1.1\r\n\r\n".into(), "404"),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi".into(), "405"),
        ("\u{16}\u{3}\u{1}".into(), "400"),
        (format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(MAX_HEAD)), "431"),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(MAX_HEADERS + 1)), "431"),
    ] {
        assert_eq!(code(&send(address, &request).await), wanted);
    }
}

#[tokio::test]
async fn a_request_may_come_a_byte_at_a_time() {
    let (mut client, server) = tokio::io::duplex(1);
    tokio::spawn(attend(server, node().0, LIFETIME));
    client.write_all(b"GET /metrics HTTP/1.1\r\nHost: node\r\n\r\n").await.unwrap();
    let mut response = String::new();
    client.read_to_string(&mut response).await.unwrap();
    assert!(response.ends_with(METRICS), "{response}");
}

#[tokio::test]
async fn health_fails_when_the_event_loop_has_stopped_or_hangs() {
    let (stopped, task) = node();
    task.abort();
    let (requests, _never_read) = mpsc::channel(1);
    let hanging = Handle { requests, ..stopped.clone() };
    for node in [stopped, hanging] {
        assert_eq!(code(&get(listen(node).await, "/healthz").await), "503");
    }
}

#[tokio::test]
async fn a_client_that_does_not_finish_its_request_is_sent_away() {
    assert_eq!(code(&send(listen(node().0).await, "GET / HTTP/1.1\r\n").await), "408");
}

#[tokio::test]
async fn a_client_that_does_not_read_is_cut_off() {
    let (mut client, server) = tokio::io::duplex(64);
    client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    attend(server, node().0, Duration::from_millis(50)).await;
    assert!(client.read_to_end(&mut Vec::new()).await.unwrap() <= 64);
}

#[tokio::test]
async fn idle_connections_make_room_for_a_scrape() {
    let address = listen(node().0).await;
    let mut idle = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        idle.push(TcpStream::connect(address).await.unwrap());
    }
    assert!(get(address, "/metrics").await.ends_with(METRICS));
    // One that had merely timed out would have been sent a 408.
    assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn an_address_in_use_is_taken_once_it_is_free() {
    let occupant = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = occupant.local_addr().unwrap();
    tokio::spawn(serve(address, node().0));
    sleep(Duration::from_millis(10)).await;
    drop(occupant);
    let listening = async {
        while TcpStream::connect(address).await.is_err() {
            sleep(RETRY / 10).await;
        }
    };
    timeout(LIFETIME, listening).await.unwrap();
    assert_eq!(code(&get(address, "/healthz").await), "200");
}
