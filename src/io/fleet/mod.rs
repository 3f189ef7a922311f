//! A centre's care for the configs of its sites: it keeps a copy of each, and keeps its standby and them in step.
//!
//! This runs on a thread of its own, since it reads and writes files and parses a config for each site.

mod site;
mod visit;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use site::Site;
pub use site::{Admitter, Outlook};
use tokio::sync::oneshot;
use visit::Outcome;

use super::Handle;
use crate::config::enrol::standby::Plan;
use crate::config::{Authority, Name, Role, SiteCopy, Stored};
use crate::engine::Manageability;
use crate::telemetry::{ConfigNotice, Notice};
use crate::text::first_few;
use crate::wire::NodeId;

/// How many sites are asked at once. On a radio, each takes air time from the polls.
const AT_ONCE: usize = 4;
/// What is out of step is reported once it has stayed the same for this long.
const SETTLED: Duration = Duration::from_secs(3);

enum News {
    Config(Arc<Stored>),
    Peer(Name, Manageability),
    /// A command has done with this peer, and may have changed its config.
    Released(Name),
    /// This peer keeps this config, which a command has pushed. The sender is dropped once there is a copy.
    Confirmed(Name, String, oneshot::Sender<()>),
    Visited(NodeId, Outcome),
    Admitters(oneshot::Sender<Vec<Admitter>>),
}

type Reserved = Arc<Mutex<HashSet<Name>>>;

/// A handle on that thread.
#[derive(Clone)]
pub struct Fleet {
    news: Sender<News>,
    reserved: Reserved,
}

/// While it lasts, only its holder changes that peer's config.
pub struct Reservation {
    fleet: Fleet,
    peer: Name,
}

impl Reservation {
    /// Returns once the centre has a copy of `text`, which the peer has confirmed that it keeps.
    pub async fn note_confirmed(&self, text: String) {
        let (noted, done) = oneshot::channel();
        self.fleet.tell(News::Confirmed(self.peer.clone(), text, noted));
        let _ = done.await;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.fleet.reserved().remove(&self.peer);
        self.fleet.tell(News::Released(self.peer.clone()));
    }
}

impl Fleet {
    pub fn start(node: Handle) -> Self {
        let (news, inbox) = mpsc::channel();
        let fleet = Self { news, reserved: Reserved::default() };
        let work = Work {
            fleet: fleet.clone(),
            node,
            plan: None,
            states: HashMap::new(),
            sites: BTreeMap::new(),
            report: Report::default(),
        };
        if let Err(error) = thread::Builder::new().name("fleet".into()).spawn(move || work.run(&inbox)) {
            tracing::warn!("no copies of the sites' configs are kept: {error}");
        }
        fleet
    }

    pub fn note_config(&self, stored: Arc<Stored>) {
        self.tell(News::Config(stored));
    }

    pub fn note_peer(&self, peer: Name, state: Manageability) {
        self.tell(News::Peer(peer, state));
    }

    /// `None` while somebody else has the peer.
    pub fn reserve(&self, peer: Name) -> Option<Reservation> {
        let is_free = self.reserved().insert(peer.clone());
        is_free.then(|| Reservation { fleet: self.clone(), peer })
    }

    /// The answer takes every config into account that the node has loaded so far.
    pub async fn admitters(&self) -> Option<Vec<Admitter>> {
        let (answer, answered) = oneshot::channel();
        self.tell(News::Admitters(answer));
        answered.await.ok()
    }

    fn reserved(&self) -> MutexGuard<'_, HashSet<Name>> {
        self.reserved.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The thread ends only with the node, so a failure needs no report.
    fn tell(&self, news: News) {
        let _ = self.news.send(news);
    }
}

struct Work {
    fleet: Fleet,
    node: Handle,
    plan: Option<Arc<Plan>>,
    /// The engine may report a peer before the config that has it arrives here.
    states: HashMap<Name, Manageability>,
    sites: BTreeMap<NodeId, Site>,
    report: Report,
}

/// What is out of step.
#[derive(Default)]
struct Report {
    text: Option<String>,
    /// When to pass `text` on, unless that has been done.
    due: Option<Instant>,
}

impl Work {
    fn run(mut self, inbox: &Receiver<News>) {
        loop {
            let now = Instant::now();
            self.start_visits(now);
            if self.report(now).is_none() {
                return;
            }
            let waits =
                self.sites.values().filter_map(|site| site.next_visit(self.state_of(site))).chain(self.report.due);
            let wait = waits.filter(|due| *due > now).min().map_or(Duration::MAX, |due| due - now);
            match inbox.recv_timeout(wait) {
                Ok(first) => {
                    [first].into_iter().chain(inbox.try_iter()).for_each(|news| self.take(Instant::now(), news))
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn state_of(&self, site: &Site) -> Manageability {
        self.states.get(&site.name).copied().unwrap_or_default()
    }

    fn take(&mut self, now: Instant, news: News) {
        match news {
            News::Config(stored) => self.reconfigure(now, &stored),
            News::Peer(name, state) => {
                self.sites.values_mut().filter(|site| site.name == name).for_each(|site| site.note_state(now, state));
                self.states.insert(name, state);
            }
            News::Released(name) => {
                self.sites.values_mut().filter(|site| site.name == name).for_each(|site| site.note_command(now));
            }
            News::Confirmed(name, text, _noted) => {
                let Some(((&id, site), plan)) =
                    self.sites.iter_mut().find(|(_, it)| it.name == name).zip(self.plan.as_ref())
                else {
                    return;
                };
                let copy = site.note_copy(visit::keep_copy(plan.state_dir(), id, &name, &text)).cloned();
                self.follow_copy(now, id, copy);
            }
            News::Visited(id, outcome) => {
                let Some(site) = self.sites.get_mut(&id) else { return };
                let copy =
                    site.note_visit(now, self.states.get(&site.name).copied().unwrap_or_default(), outcome).cloned();
                self.follow_copy(now, id, copy);
            }
            News::Admitters(answer) => {
                let admitter =
                    |(id, site): (&NodeId, &Site)| site.admitter(*id, self.state_of(site), self.plan.as_ref()?);
                let _ = answer.send(self.sites.iter().filter_map(admitter).collect());
            }
        }
    }

    fn reconfigure(&mut self, now: Instant, stored: &Stored) {
        let (config, mut old) = (&stored.config, std::mem::take(&mut self.sites));
        // A standby's copies would be of no use, since it invites nobody.
        let peers = config.peers.iter().filter(|_| !matches!(config.role, Role::Standby { .. }));
        for peer in peers.filter(|peer| peer.authority == Authority::None) {
            if self.plan.is_some() && peer.own_key.is_some() && !old.contains_key(&peer.id) {
                // If this fails, the new site's config counts as unknown, which only makes commands warn more often.
                let _ = SiteCopy::note_unmet(&config.state_dir, peer.id);
            }
            let site = old.remove(&peer.id).filter(|site| site.name == peer.name).unwrap_or_else(|| {
                let mut site = Site::new(peer.name.clone(), SiteCopy::read(&config.state_dir, peer.id));
                site.note_state(now, self.state_of(&site));
                site
            });
            self.sites.insert(peer.id, site);
        }
        self.replan(now, Plan::new(&stored.text, config));
    }

    fn replan(&mut self, now: Instant, plan: Plan) {
        self.sites.iter_mut().for_each(|(id, site)| site.compare(now, *id, &plan));
        self.plan = Some(plan.into());
    }

    /// `copy` is that of the peer `id`, if it has changed.
    fn follow_copy(&mut self, now: Instant, id: NodeId, copy: Option<SiteCopy>) {
        let (Some(copy), Some(site), Some(plan)) = (copy, self.sites.get_mut(&id), self.plan.clone()) else { return };
        if plan.standby().is_some_and(|(standby, _)| standby == id) {
            self.replan(now, plan.with_standby(&copy));
        } else {
            site.compare(now, id, &plan);
        }
    }

    fn start_visits(&mut self, now: Instant) {
        let Some(plan) = &self.plan else { return };
        let mut under_way = self.sites.values().filter(|site| site.is_visited()).count();
        for (&id, site) in &mut self.sites {
            let state = self.states.get(&site.name).copied().unwrap_or_default();
            // Slow sites must not keep the standby waiting.
            let has_room = under_way < AT_ONCE || plan.standby().is_some_and(|(standby, _)| standby == id);
            let is_due = has_room && site.next_visit(state).is_some_and(|due| due <= now);
            if !is_due || !self.fleet.reserved().insert(site.name.clone()) {
                continue;
            }
            let (fleet, plan, name, keys) = (self.fleet.clone(), plan.clone(), site.name.clone(), site.begin_visit());
            let visit = move || {
                let outcome = visit::run(&plan, id, name.clone(), keys);
                fleet.reserved().remove(&name);
                fleet.tell(News::Visited(id, outcome));
            };
            if let Err(error) = thread::Builder::new().name("fleet".into()).spawn(visit) {
                self.fleet.reserved().remove(&site.name);
                self.fleet.tell(News::Visited(
                    id,
                    Outcome { copy: None, failure: Some(format!("cannot be asked: {error}")) },
                ));
            }
            under_way += 1;
        }
    }

    /// `None` once the node has stopped.
    fn report(&mut self, now: Instant) -> Option<()> {
        let Some(plan) = &self.plan else { return Some(()) };
        let lag = |(id, site): (&NodeId, &Site)| site.lag(*id, self.state_of(site), plan);
        let lags: Vec<_> = self.sites.iter().filter_map(lag).collect();
        let text = (!lags.is_empty()).then(|| first_few(&lags));
        if text != self.report.text {
            self.report = Report { due: Some(if text.is_some() { now + SETTLED } else { now }), text };
        }
        if self.report.due.take_if(|due| *due <= now).is_some() {
            self.node.notify_blocking(Notice::Config(ConfigNotice::OutOfStep(self.report.text.clone()))).ok()?;
        }
        Some(())
    }
}
