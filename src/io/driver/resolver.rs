//! Looks up host names, off the event loop and a few at a time.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::task::{Context, Poll};

use tokio::task::JoinSet;

use super::{Report, notice};
use crate::config::Host;
use crate::engine::host::canonical;
use crate::engine::interface::Input;
use crate::telemetry::{Notice, Part};

/// How many look-ups run at once. Each takes a thread for as long as a dead name server keeps it.
const AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Resolver {
    hosts: HashMap<Host, Lookup>,
    waiting: VecDeque<Host>,
    running: JoinSet<(Host, io::Result<Vec<SocketAddr>>)>,
}

#[derive(Default)]
struct Lookup {
    is_wanted: bool,
    /// The last thing said about it, which is not said again.
    condition: Option<Notice>,
}

impl Resolver {
    pub fn look_up(&mut self, host: Host) {
        if !std::mem::replace(&mut self.hosts.entry(host.clone()).or_default().is_wanted, true) {
            self.waiting.push_back(host);
            self.start_more();
        }
    }

    /// Adds the next answer to `reports`, and what is new about its host.
    pub fn poll(&mut self, cx: &mut Context, reports: &mut Vec<Report>) {
        let Poll::Ready(Some(Ok((host, found)))) = self.running.poll_join_next(cx) else { return };
        self.start_more();
        let condition = notice(Part::LookUp(host.clone()), found.as_ref().map(drop).map_err(io::Error::to_string));
        let before = self.hosts.insert(host.clone(), Lookup { is_wanted: false, condition: Some(condition.clone()) });
        let news = Some(condition).filter(|now| before.and_then(|before| before.condition).as_ref() != Some(now));
        reports.extend(news.map(Report::Notice));
        reports.push(Report::Input(Input::Resolved(host, found.unwrap_or_default())));
    }

    fn start_more(&mut self) {
        while self.running.len() < AT_ONCE
            && let Some(host) = self.waiting.pop_front()
        {
            self.running.spawn_blocking(move || {
                let found = match &host {
                    Host::Address(address) => Ok(vec![*address]),
                    Host::Named { name, port } => {
                        (name.as_str(), *port).to_socket_addrs().map(|found| found.map(canonical).collect())
                    }
                };
                (host, found)
            });
        }
    }
}
