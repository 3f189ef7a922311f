//! The event loop: it feeds the engine, and carries out what the engine decides.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::time::{Interval, MissedTickBehavior, Sleep};

use super::driver::{self, AddressBook, Drivers, Hitch, Report, Resolver};
use super::exchanges::Exchanges;
use super::handle::{Handle, LinkCheck, LoopRequest, Sighting};
use super::stall::StallWatch;
use super::state_dir;
use super::survey::Survey;
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::interface::{DriverConfig, DriverInput, Input, Output, Verdict};
use crate::engine::net::management::interface::ManagementInput;
use crate::engine::ticket::Ticket;
use crate::telemetry::Telemetry;
use crate::wire::NodeId;

const REQUESTS: usize = 16;
/// How far a monitor may fall behind before it misses events.
const SIGHTINGS: usize = 1024;
/// A device that takes longer to open does not hold up the start.
const START_PATIENCE: Duration = Duration::from_secs(3);
/// The longest that a reload waits for a device to answer a SLAVE+ write.
const RELOAD_PATIENCE: Duration = Duration::from_secs(5);

pub struct Node {
    id: NodeId,
    state_dir: PathBuf,
    engine: Engine,
    telemetry: Telemetry,
    drivers: Drivers,
    resolver: Resolver,
    address_book: AddressBook,
    /// What the drivers have said, and the engine has not been told yet.
    reports: Vec<Report>,
    stalls: StallWatch,
    requests: mpsc::Receiver<LoopRequest>,
    sightings: broadcast::Sender<Sighting>,
    orders: HashMap<Ticket, oneshot::Sender<Verdict>>,
    tickets: u64,
    exchanges: Exchanges,
    reloads: VecDeque<Reload>,
    /// Set for the engine's deadline.
    alarm: Pin<Box<Sleep>>,
    samples: Interval,
    survey: Survey,
}

/// A config that waits until the engine is ready for it.
struct Reload {
    config: Box<Config>,
    check: LinkCheck,
    caller: oneshot::Sender<Result<(), String>>,
    latest: Instant,
}

impl Node {
    /// Spawns the loop and its drivers on the current runtime. Returns once every port and link has been tried.
    pub async fn start(config: Config) -> io::Result<Handle> {
        let seed = getrandom::u64().map_err(|error| io::Error::other(format!("no random numbers: {error}")))?;
        let (request, requests) = mpsc::channel(REQUESTS);
        let mut node = Self {
            id: config.id,
            engine: Engine::new(Instant::now(), &config, seed),
            telemetry: Telemetry::new(&config),
            drivers: Drivers::new(&config.state_dir),
            address_book: AddressBook::open(&config),
            state_dir: config.state_dir,
            resolver: Resolver::default(),
            reports: Vec::new(),
            stalls: StallWatch::new(),
            requests,
            sightings: broadcast::Sender::new(SIGHTINGS),
            orders: HashMap::new(),
            tickets: 0,
            exchanges: Exchanges::default(),
            reloads: VecDeque::new(),
            alarm: Box::pin(tokio::time::sleep(Duration::ZERO)),
            samples: tokio::time::interval(Telemetry::SAMPLE_INTERVAL),
            survey: Survey::default(),
        };
        node.samples.set_missed_tick_behavior(MissedTickBehavior::Delay);
        if let Some(run) = state_dir::take_earlier_run(&node.state_dir) {
            node.engine.follow_run_that(run);
        }
        if let Err(error) = node.try_drivers().await {
            node.drivers.stop().await;
            return Err(error);
        }
        let handle = Handle { requests: request, sightings: node.sightings.clone(), page_turn: Arc::default() };
        tokio::spawn(node.run());
        Ok(handle)
    }

    /// Nothing is sent yet: a second node with the same config must not connect to the first one's peers.
    async fn try_drivers(&mut self) -> io::Result<()> {
        self.input(Input::WallClock(SystemTime::now().into()));
        self.drivers.follow(&self.engine);
        let tried = poll_fn(|cx| {
            // The links are last in the list and open first, so that no port can take the address of one.
            (0..self.drivers.count()).rev().for_each(|index| self.drivers.poll(index, cx, &mut self.reports));
            if self.drivers.have_all_tried() { Poll::Ready(()) } else { Poll::Pending }
        });
        let _ = tokio::time::timeout(START_PATIENCE, tried).await;
        for report in &self.reports {
            if let Report::SpoolLocked(path) = report {
                let cause = format!("another process has locked {}; is this node running already?", path.display());
                return Err(io::Error::new(io::ErrorKind::ResourceBusy, cause));
            }
        }
        // What is heard before the node is ready counts as heard before its start.
        self.reports.retain(|report| {
            use DriverInput::{Break, Bytes, Datagram, Packet};
            !matches!(report, Report::Input(Input::Driver(_, Bytes(_) | Break | Datagram(..) | Packet(..))))
        });
        self.recall_peers();
        self.take_reports();
        Ok(())
    }

    fn recall_peers(&mut self) {
        for (driver, config) in self.engine.drivers() {
            let DriverConfig::Link(link) = config else { continue };
            let input = |(peer, flow)| Report::Input(Input::Driver(driver, DriverInput::LastHeard(peer, flow)));
            self.reports.extend(self.address_book.on_link(&link.name).into_iter().map(input));
        }
    }

    async fn run(mut self) {
        // The runtime looks for new input only when this task yields, so a flood on one socket must not keep it running.
        while poll_fn(|cx| self.turn(cx)).await.is_continue() {
            tokio::task::yield_now().await;
        }
        self.engine.shut_down(Instant::now());
        self.flush();
        self.drivers.stop().await;
        state_dir::note_stop(&self.state_dir, self.engine.as_earlier_run());
    }

    /// Gives every source one chance, so that a flood on one starves no other. It is pending if none had anything.
    ///
    /// The buses go first and the timers last. After a stall of this process, an answer from the
    /// link must find that the master has moved on, and silence must not be taken for the line's.
    fn turn(&mut self, cx: &mut Context) -> Poll<ControlFlow<()>> {
        let mut is_busy = self.withdraw_abandoned();
        for index in 0..self.drivers.count() {
            self.drivers.poll(index, cx, &mut self.reports);
            if !self.reports.is_empty() && !self.drivers.is_serial_bus(index) {
                self.put_buses_first();
            }
            is_busy |= self.take_reports();
        }
        if !is_busy {
            self.stalls.poll_quiet(cx, Instant::now());
        }
        self.resolver.poll(cx, &mut self.reports);
        is_busy |= self.take_reports();
        if let Poll::Ready(request) = self.requests.poll_recv(cx) {
            if request.is_none_or(|request| self.take_request(request).is_break()) {
                return Poll::Ready(ControlFlow::Break(()));
            }
            is_busy = true;
        }
        is_busy |= self.reload_if_ready();
        if self.samples.poll_tick(cx).is_ready() {
            self.begin_sample();
            is_busy = true;
        }
        let sample_peers = |now, peers: &[_]| self.telemetry.sample_peers(now, peers);
        if let Poll::Ready(snapshot) = self.survey.poll(cx, &self.engine, sample_peers) {
            self.telemetry.finish_sample(Instant::now(), &snapshot);
            self.flush();
        }
        if self.poll_alarm(cx).is_ready() {
            self.put_buses_first();
            self.take_reports();
            self.engine.handle_timeout(Instant::now());
            self.flush();
            is_busy = true;
        }
        if is_busy { Poll::Ready(ControlFlow::Continue(())) } else { Poll::Pending }
    }

    /// The runtime notices new input only between turns, and a stall can fall in one.
    fn put_buses_first(&mut self) {
        let unread = self.drivers.catch_up(self.stalls.stamp(Instant::now()));
        // A connection's bytes must keep their order, so what a driver has just read from one stays ahead.
        let is_of_a_connection =
            |report: &Report| matches!(report, Report::Input(Input::Driver(_, input)) if input.connection().is_some());
        let at = self.reports.iter().rposition(is_of_a_connection).map_or(0, |last| last + 1);
        self.reports.splice(at..at, unread);
    }

    fn poll_alarm(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(deadline) = self.engine.deadline() else { return Poll::Pending };
        self.alarm.as_mut().reset(deadline.into());
        self.alarm.as_mut().poll(cx)
    }

    /// Returns whether there were any.
    fn take_reports(&mut self) -> bool {
        let has_reports = !self.reports.is_empty();
        for report in std::mem::take(&mut self.reports) {
            match report {
                Report::Input(input) => self.input(input),
                Report::Notice(notice) => self.telemetry.notice(Instant::now(), notice),
                // After a reload this is one more failing spool, and its driver has said so.
                Report::SpoolLocked(_) => {}
            }
        }
        has_reports
    }

    fn take_request(&mut self, request: LoopRequest) -> ControlFlow<()> {
        let now = Instant::now();
        match request {
            // The page of a large centre takes longer than a poll may wait, so only the copy is made on this thread.
            LoopRequest::Page(page) => {
                let reading = self.telemetry.read(now, self.engine.snapshot(now));
                tokio::task::spawn_blocking(move || page.render(&reading));
            }
            LoopRequest::Faults(caller) => answer(caller, self.telemetry.faults(now)),
            LoopRequest::InvalidReplies(bus, within, caller) => {
                answer(caller, self.telemetry.invalid_replies(now, bus, within));
            }
            LoopRequest::Order(_, caller) if caller.is_closed() => {}
            LoopRequest::Order(order, caller) => {
                self.tickets += 1;
                self.orders.insert(Ticket(self.tickets), caller);
                self.input(Input::Order(Ticket(self.tickets), order));
            }
            LoopRequest::Reconfigure(config, check, caller) => {
                self.reloads.push_back(Reload { config, check, caller, latest: now + RELOAD_PATIENCE });
            }
            LoopRequest::Notice(notice) => self.telemetry.notice(now, notice),
            LoopRequest::Lend(port, caller) => {
                answer(caller, self.drivers.lend(port, &mut self.reports));
                self.take_reports();
            }
            LoopRequest::Manage(peer, request, caller) => {
                let (input, updates) = self.exchanges.ask(peer, request);
                self.input(Input::Management(input));
                answer(caller, updates);
            }
            LoopRequest::AttendToManagers(caller) => answer(caller, self.exchanges.attend()),
            LoopRequest::Respond(received, response) => {
                self.input(Input::Management(ManagementInput::Respond(received, response)));
            }
            LoopRequest::Announce(digest) => self.input(Input::Management(ManagementInput::Announce(digest))),
            LoopRequest::ReportPeers(to) => self.exchanges.report_peers(to),
            LoopRequest::Pulse(caller) => answer(caller, ()),
            LoopRequest::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }

    /// Takes back the requests of the commands that have ended. It comes first in a turn, since only a turn
    /// can send them. Returns whether there were any.
    fn withdraw_abandoned(&mut self) -> bool {
        let orders = self.orders.extract_if(|_, caller| caller.is_closed()).map(|(ticket, _)| Input::Withdraw(ticket));
        let inputs: Vec<_> = orders.chain(self.exchanges.abandoned().into_iter().map(Input::Management)).collect();
        let has_inputs = !inputs.is_empty();
        inputs.into_iter().for_each(|input| self.input(input));
        has_inputs
    }

    /// Returns whether a reload was made or refused.
    fn reload_if_ready(&mut self) -> bool {
        let is_ready = |reload: &Reload| self.engine.is_ready_for(&reload.config) || Instant::now() >= reload.latest;
        let ready = if self.reloads.front().is_some_and(is_ready) { self.reloads.pop_front() } else { None };
        let Some(Reload { config, check, caller, .. }) = ready else { return false };
        answer(caller, self.reload(Instant::now(), &config, check));
        true
    }

    fn reload(&mut self, now: Instant, config: &Config, check: LinkCheck) -> Result<(), String> {
        for (key, is_same) in [("id", config.id == self.id), ("state_dir", config.state_dir == self.state_dir)] {
            if !is_same {
                return Err(format!("a change of `{key}` needs a restart"));
            }
        }
        // A remote site whose link is gone cannot be told to take the change back.
        for (_, running) in self.engine.drivers() {
            if let (DriverConfig::Link(old), LinkCheck::Try) = (running, check)
                && let Some(new) = config.links.iter().find(|new| new.name == old.name)
            {
                driver::try_link(old, new).map_err(|cause| format!("link \"{}\": {cause}", new.name))?;
            }
        }
        self.telemetry.reconfigure(config);
        self.engine.reconfigure(now, config);
        self.survey.start_over();
        // Goodbyes leave through the old drivers.
        self.flush();
        self.drivers.follow(&self.engine);
        Ok(())
    }

    fn begin_sample(&mut self) {
        self.input(Input::WallClock(SystemTime::now().into()));
        self.survey.begin();
    }

    fn input(&mut self, input: Input) {
        let stamp = self.stalls.stamp(Instant::now());
        if let Input::Driver(_, DriverInput::Connected(_)) = input {
            self.stalls.note_connection(stamp.latest);
        }
        self.engine.handle(stamp, input);
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(output) = self.engine.poll_output() {
            if let Err(Hitch(driver, input)) = self.carry_out(output) {
                self.engine.handle(Instant::now(), Input::Driver(driver, input));
            }
        }
        let now = Instant::now();
        while let Some(event) = self.engine.poll_event() {
            self.telemetry.record(now, &event);
            if self.sightings.receiver_count() > 0 {
                let _ = self.sightings.send(Arc::new((SystemTime::now(), event)));
            }
        }
        for note in self.telemetry.take_notes() {
            self.engine.handle(Instant::now(), note);
            self.flush();
        }
    }

    fn carry_out(&mut self, output: Output) -> Result<(), Hitch> {
        match output {
            Output::Write(driver, lead, bytes) => self.drivers.write(driver, lead, bytes)?,
            Output::Datagram(driver, to, bytes) | Output::Stream(driver, to, bytes) => {
                self.drivers.send(driver, to, &bytes)?
            }
            Output::Connect(driver, to) => self.drivers.connect(driver, to),
            Output::DeliverWithin(driver, to, limit) => self.drivers.deliver_within(driver, to, limit),
            Output::Reading(driver, from, reading) => self.drivers.set_reading(driver, from, reading),
            Output::HangUp(driver, on) => self.drivers.hang_up(driver, on),
            Output::Packet(driver, flow, bytes) => self.drivers.send_in(driver, flow, &bytes)?,
            Output::Remember(link, peer, flow) => self.address_book.note(link, peer, flow),
            Output::Store(driver, record) => self.drivers.store(driver, record),
            Output::Management(output) => {
                if let Some(input) = self.exchanges.carry_out(output) {
                    self.engine.handle(Instant::now(), Input::Management(input));
                }
            }
            Output::Resolve(host) => self.resolver.look_up(host),
            Output::Verdict(ticket, verdict) => {
                if let Some(caller) = self.orders.remove(&ticket) {
                    answer(caller, verdict);
                }
            }
        }
        Ok(())
    }
}

/// A caller that has gone away needs no answer.
fn answer<T>(caller: oneshot::Sender<T>, value: T) {
    let _ = caller.send(value);
}
