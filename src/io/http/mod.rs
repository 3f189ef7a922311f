//! The metrics listener: five read-only pages, one request a connection.
//!
//! It shares a thread with the bus, so every client is held to a size, a time and a number.

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::{self, AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::{Handle, Stopped};
use crate::io::task::blocking;
use crate::telemetry::{NotReady, PAGE};

const MAX_CONNECTIONS: usize = 32;
/// A request's head may be this long, which leaves room for the cookies that a browser sends to every port of a host.
const MAX_HEAD: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
/// The client has this long to send its request, and the event loop as long again to answer.
const PROMPTLY: Duration = Duration::from_secs(5);
/// A connection is closed after this long, which is enough for a page over a slow cellular link.
const LIFETIME: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);

const COMMON_HEADERS: &str = "Connection: close\r\n\
    Allow: GET, HEAD\r\n\
    Cache-Control: no-store\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Content-Security-Policy: default-src 'none'; connect-src 'self'; img-src data:; \
    style-src 'unsafe-inline'; script-src 'unsafe-inline'\r\n";

/// Serves until the future is dropped. An address that cannot be bound is logged once and retried.
pub async fn serve(address: SocketAddr, node: Handle) {
    let mut complaint = None;
    let listener = loop {
        match TcpListener::bind(address).await {
            Ok(listener) => break listener,
            Err(error) if complaint.replace(error.kind()) != Some(error.kind()) => {
                tracing::warn!("no metrics or status page: cannot listen on {address}: {error}; will keep trying");
            }
            Err(_) => {}
        }
        sleep(RETRY).await;
    };
    tracing::info!("status page on http://{}/", listener.local_addr().unwrap_or(address));
    accept(listener, node).await;
}

async fn accept(listener: TcpListener, node: Handle) {
    let mut tasks = JoinSet::new();
    let mut by_age = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process is most likely out of descriptors, which trying again at once would not cure.
            sleep(RETRY).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        by_age.retain(|task| !task.is_finished());
        // Refusing the newest instead would let idle connections shut Prometheus out.
        if by_age.len() == MAX_CONNECTIONS
            && let Some(oldest) = by_age.pop_front()
        {
            oldest.abort();
        }
        by_age.push_back(tasks.spawn(attend(stream, node.clone(), LIFETIME)));
        // Under a flood, this lets the aborted task close its socket before the next is accepted.
        task::yield_now().await;
    }
}

/// Serves one connection. A client that fails or is too slow is not logged, since anyone could fill the log that way.
async fn attend(mut stream: impl AsyncRead + AsyncWrite + Unpin, node: Handle, lifetime: Duration) {
    let _ = timeout(lifetime, respond(&mut stream, &node)).await;
}

async fn respond(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), node: &Handle) -> io::Result<()> {
    let request = timeout(PROMPTLY, read_request(stream)).await.unwrap_or(Err(Refusal::Slow));
    let page = match &request {
        Ok(request) => timeout(PROMPTLY, page(&request.path, node)).await.unwrap_or(Err(Refusal::Unavailable)),
        Err(refusal) => Err(refusal.clone()),
    };
    let (status, Page { media_type, body }) = match page {
        Ok(page) => ("200 OK", page),
        Err(refusal) => (refusal.status(), Page::text(format!("{refusal}\n"))),
    };
    let length = body.len();
    let head =
        format!("HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {length}\r\n{COMMON_HEADERS}\r\n");
    stream.write_all(head.as_bytes()).await?;
    if !request.is_ok_and(|request| request.method == Method::Head) {
        stream.write_all(body.as_bytes()).await?;
    }
    drop(body);
    stream.shutdown().await?;
    // Closing with input unread would reset the connection, and could take the answer with it.
    timeout(PROMPTLY, tokio::io::copy(&mut stream.take(4 * MAX_HEAD as u64), &mut tokio::io::sink())).await??;
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Get,
    Head,
}

struct Request {
    method: Method,
    path: String,
}

#[derive(Clone, Debug, thiserror::Error)]
enum Refusal {
    #[error("this is not an HTTP/1 request")]
    Malformed,
    #[error("there is /, /metrics, /status.json, /healthz and /readyz")]
    NotFound,
    #[error("these pages are read-only; use GET or HEAD")]
    Method,
    #[error("the request did not arrive within {PROMPTLY:?}")]
    Slow,
    #[error("a request has at most {MAX_HEAD} bytes and {MAX_HEADERS} headers")]
    TooLarge,
    #[error("the node's event loop does not answer")]
    Unavailable,
    #[error("not ready: {0}")]
    NotReady(#[from] NotReady),
}

impl Refusal {
    fn status(&self) -> &'static str {
        match self {
            Self::Malformed => "400 Bad Request",
            Self::NotFound => "404 Not Found",
            Self::Method => "405 Method Not Allowed",
            Self::Slow => "408 Request Timeout",
            Self::TooLarge => "431 Request Header Fields Too Large",
            Self::Unavailable | Self::NotReady(_) => "503 Service Unavailable",
        }
    }
}

impl From<Stopped> for Refusal {
    fn from(_: Stopped) -> Self {
        Self::Unavailable
    }
}

async fn read_request(stream: &mut (impl AsyncRead + Unpin)) -> Result<Request, Refusal> {
    let mut stream = stream.take(MAX_HEAD as u64);
    let mut head = Vec::with_capacity(1024);
    while let Ok(1..) = stream.read_buf(&mut head).await {
        if let Some(request) = parse(&head)? {
            return Ok(request);
        }
    }
    Err(if head.len() == MAX_HEAD { Refusal::TooLarge } else { Refusal::Malformed })
}

/// Returns `None` until the head is complete.
fn parse(head: &[u8]) -> Result<Option<Request>, Refusal> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(head) {
        Ok(httparse::Status::Complete(_)) => {}
        Ok(httparse::Status::Partial) => return Ok(None),
        Err(httparse::Error::TooManyHeaders) => return Err(Refusal::TooLarge),
        Err(_) => return Err(Refusal::Malformed),
    }
    let method = match request.method {
        Some("GET") => Method::Get,
        Some("HEAD") => Method::Head,
        _ => return Err(Refusal::Method),
    };
    let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
    Ok(Some(Request { method, path: path.into() }))
}

struct Page {
    media_type: &'static str,
    body: Cow<'static, str>,
}

impl Page {
    fn text(body: impl Into<Cow<'static, str>>) -> Self {
        Self { media_type: "text/plain; charset=utf-8", body: body.into() }
    }
}

async fn page(path: &str, node: &Handle) -> Result<Page, Refusal> {
    Ok(match path {
        "/" => Page { media_type: "text/html; charset=utf-8", body: PAGE.into() },
        "/metrics" => {
            Page { media_type: "text/plain; version=0.0.4; charset=utf-8", body: node.metrics().await?.into() }
        }
        "/status.json" => {
            let status = node.status().await?;
            let json = blocking(move || serde_json::to_string(&status).ok()).await;
            Page { media_type: "application/json", body: json.ok_or(Refusal::Unavailable)?.into() }
        }
        "/healthz" => node.pulse().await.map(|()| Page::text("ok\n"))?,
        "/readyz" => node.readiness().await?.map(|()| Page::text("ready\n"))?,
        _ => return Err(Refusal::NotFound),
    })
}
