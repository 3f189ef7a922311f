//! Does what a peer that is marked `manage` asks. The engine has checked who asks.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use super::job::{Job, NextOutput, Overflow};
use crate::config::Name;
use crate::io::exchanges::Asked;
use crate::io::handle::{Handle, Stopped};
use crate::io::keeper::{Keeper, Push, given_keys};
use crate::io::task::blocking;
use crate::wire::NodeId;
use crate::wire::invitation::Secret;
use crate::wire::management::{JobId, PushId, Request, Response};

/// Beyond this, the command that was asked about least recently is ended.
const MAX_JOBS: usize = 8;
pub const LONGEST_TRIAL: Duration = Duration::from_secs(3600);

/// Says whether a peer may run `farbus` with these arguments.
pub type Vet = fn(&[String]) -> Result<Admission, String>;

/// What a command that may run for a peer is like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub overflow: Overflow,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Shows,
    Changes,
}

pub async fn serve(node: Handle, keeper: Keeper, state_dir: PathBuf, vet: Vet) -> Result<(), Stopped> {
    let mut requests = node.attend_to_managers().await?;
    let mut jobs = Jobs { running: VecDeque::new(), state_dir, vet };
    while let Some(Asked { received, from, request }) = requests.recv().await {
        let (manager, request) = (received.from, Request::parse(&request));
        let effect = request.as_ref().map_or(Effect::Shows, |request| effect_of(request, vet));
        let task = match request {
            None => Task::Respond(Response::Refused(format!("{} does not know this request", release()))),
            _ if effect == Effect::Changes && !keeper.may_be_changed_by(manager) => {
                Task::Respond(Response::Refused("a standby centre may change nothing; do that at the primary".into()))
            }
            Some(Request::Config) => Task::Respond(match keeper.kept() {
                kept if kept.has_lost_push() => Response::Fallback(kept.text.clone()),
                kept => Response::Config(kept.text.clone()),
            }),
            Some(Request::Keys(keys)) => Task::Keys(keys),
            Some(Request::Run(id, arguments)) => jobs.start(from, id, &arguments),
            Some(Request::More(id)) => jobs.more(from, id),
            Some(Request::Stop(id)) => {
                jobs.take(&from, id);
                Task::Respond(Response::Done)
            }
            Some(Request::Push { id, text, seconds }) => Task::Push(Push {
                id,
                from,
                manager,
                text,
                within: Duration::from_secs(seconds.into()).min(LONGEST_TRIAL),
            }),
            Some(Request::Confirm(id)) => Task::Confirm(id),
        };
        let (node, keeper) = (node.clone(), keeper.clone());
        tokio::spawn(async move {
            let response = match task {
                Task::Respond(response) => response,
                Task::Await(output) => output.await.map_or_else(|_| ended(), Response::Output),
                Task::Push(push) => keeper.push(push).await?,
                Task::Confirm(id) => keeper.confirm(id).await?,
                Task::Keys(keys) => blocking(move || given_keys::store(&keeper.kept(), manager, &keys)).await,
            };
            let bytes = blocking(move || response.emit()).await;
            node.respond(received, bytes).await
        });
    }
    Ok(())
}

fn effect_of(request: &Request, vet: Vet) -> Effect {
    match request {
        // A command that may not run at all is refused when it is to start.
        Request::Run(_, arguments) => vet(arguments).map_or(Effect::Shows, |admission| admission.effect),
        Request::More(_) | Request::Stop(_) | Request::Config => Effect::Shows,
        Request::Push { .. } | Request::Confirm(_) | Request::Keys(_) => Effect::Changes,
    }
}

/// What is left to do for a request.
enum Task {
    Respond(Response),
    Await(NextOutput),
    Push(Push),
    Confirm(PushId),
    Keys(Vec<(NodeId, Secret)>),
}

struct Jobs {
    /// Each command with its manager. The one that was asked about last is at the back.
    running: VecDeque<(Name, JobId, Job)>,
    state_dir: PathBuf,
    vet: Vet,
}

impl Jobs {
    fn start(&mut self, from: Name, id: JobId, arguments: &[String]) -> Task {
        let start = |Admission { overflow, .. }| {
            Job::start(arguments, &self.state_dir, overflow).map_err(|error| format!("cannot run it: {error}"))
        };
        match (self.vet)(arguments).and_then(start) {
            Ok(job) => {
                tracing::info!("peer {from} runs: farbus {}", crate::text::printable(&arguments.join(" ")));
                self.running.retain(|(.., job)| !job.is_over());
                if self.running.len() == MAX_JOBS {
                    self.running.pop_front();
                }
                self.running.push_back((from.clone(), id, job));
                self.more(from, id)
            }
            Err(why) => Task::Respond(Response::Refused(format!("{}: {why}", release()))),
        }
    }

    fn more(&mut self, from: Name, id: JobId) -> Task {
        let Some(job) = self.take(&from, id) else { return Task::Respond(ended()) };
        let output = job.next_output();
        self.running.push_back((from, id, job));
        Task::Await(output)
    }

    fn take(&mut self, from: &Name, id: JobId) -> Option<Job> {
        let at = self.running.iter().position(|(owner, known, _)| (owner, *known) == (from, id))?;
        self.running.remove(at).map(|(.., job)| job)
    }
}

fn ended() -> Response {
    Response::Refused("the command was ended: the node has restarted, or has too many under way".into())
}

fn release() -> &'static str {
    concat!("farbus ", env!("CARGO_PKG_VERSION"))
}
