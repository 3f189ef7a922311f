//! A peer that this node manages, as a command reaches it through the running node.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::cli::{ConfigFile, peer_called};
use crate::config::{Config, DEFAULT_PATH, Keys, Name};
use crate::engine::net::management::interface::{MAX_MANAGEMENT_MESSAGE, ManagementFailure, Progress};
use crate::io::control;
use crate::text::printable;
use crate::wire::management::{JobId, PushId, Request, Response};

/// How long the peer may be down before a command gives up.
const PATIENCE: Duration = Duration::from_secs(15);
/// How long a command that has begun rides out an outage.
const PATIENCE_ONCE_BEGUN: Duration = Duration::from_secs(60);
/// How long the peer gets to come back after it has undone a push.
const RETURN: Duration = Duration::from_secs(30);
const CONFIRM_EVERY: Duration = Duration::from_secs(1);
/// No config that can be pushed is longer.
const MAX_TEXT: usize = 1 << 20;

#[derive(Clone)]
pub struct ManagedPeer {
    pub name: Name,
    state_dir: PathBuf,
    bar: ProgressBar,
}

impl ManagedPeer {
    pub fn find(config: &ConfigFile, name: &Name) -> anyhow::Result<Self> {
        let name = peer_called(&config.load(Keys::Skip)?, name)?.name.clone();
        let style = ProgressStyle::with_template("{spinner} {prefix} {msg} ({elapsed})")?;
        let bar = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
        Ok(Self { name, state_dir: config.state_dir()?, bar })
    }

    /// Hands each batch of standard output and standard error to `show`, and returns the exit status.
    pub fn run(
        &self,
        job: JobId,
        arguments: Vec<String>,
        mut show: impl FnMut(&str, &str) -> io::Result<()>,
    ) -> anyhow::Result<u8> {
        let _shown = self.show_progress();
        let (mut request, mut patience) = (Request::Run(job, arguments), PATIENCE);
        loop {
            let output = match self.ask(&request, patience)?.map_err(|failure| self.failed(failure))? {
                Response::Output(output) => output,
                other => return Err(self.unwanted(other)),
            };
            self.bar.suspend(|| show(&output.stdout, &output.stderr))?;
            if let Some(progress) = output.progress {
                self.bar.set_prefix(printable(&format!("{}: {progress};", self.name)));
            }
            if let Some(exit) = output.exit {
                return Ok(exit);
            }
            (request, patience) = (Request::More(job), PATIENCE_ONCE_BEGUN);
        }
    }

    pub fn stop(&self, job: JobId) {
        self.bar.finish_and_clear();
        let _ = self.ask(&Request::Stop(job), Duration::ZERO);
    }

    /// The config that it runs with.
    pub fn config_text(&self) -> anyhow::Result<String> {
        let (mut text, mut complaint) = (String::new(), String::new());
        let exit = self.run(JobId(fastrand::u32(..)), vec!["config".into(), "show".into()], |stdout, stderr| {
            text.push_str(stdout);
            complaint.push_str(stderr);
            let is_bounded = text.len() + complaint.len() <= MAX_TEXT;
            is_bounded.then_some(()).ok_or_else(|| io::Error::other("the peer's config is too long"))
        })?;
        ensure!(exit == 0, "peer \"{}\" cannot show its config: {}", self.name, complaint.trim());
        Ok(text)
    }

    /// Succeeds once the peer has stored the config for good.
    pub fn push(&self, text: String, within: Duration) -> anyhow::Result<()> {
        ensure!(text.len() <= MAX_TEXT, "a pushed config has at most 1 MiB");
        let _shown = self.show_progress();
        // A peer that is down would otherwise be waited for as long as the trial lasts.
        let id = PushId(getrandom::u64().context("the system gives no random numbers")?);
        self.ask(&Request::Confirm(id), PATIENCE)?.map_err(|failure| self.failed(failure))?;

        let (push, began) =
            (Request::Push { id, text: text.clone(), seconds: within.as_secs().try_into()? }, Instant::now());
        let deadline = match self.ask(&push, within + RETURN)? {
            Ok(Response::OnTrial { warnings }) => {
                for warning in warnings {
                    self.bar.suspend(|| writeln!(io::stderr(), "warning: {}", printable(&warning)))?;
                }
                Instant::now() + within + RETURN
            }
            Ok(Response::Refused(why)) if is_too_old(&why, &text) => {
                bail!(
                    "nothing was changed: peer \"{}\" is too old for this config; upgrade farbus there. It says: {why}",
                    self.name
                )
            }
            Ok(other) => return Err(self.unwanted(other).context("nothing was changed")),
            Err(failure) if failure.leaves_doubt() => (began + within + RETURN).max(Instant::now() + PATIENCE),
            Err(failure) => return Err(self.failed(failure).context("nothing was changed")),
        };
        self.bar.set_prefix(format!("{}: confirming;", self.name));
        self.confirm(id, deadline)
    }

    fn confirm(&self, id: PushId, deadline: Instant) -> anyhow::Result<()> {
        let (name, mut doubt) = (&self.name, "it could not be confirmed over the new config in time".to_owned());
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            match self.ask(&Request::Confirm(id), left)? {
                Ok(Response::Done) => return Ok(()),
                Ok(Response::Undone) => bail!("peer \"{name}\" is back on its old config: {doubt}"),
                Ok(Response::Unproven(why)) => doubt = why,
                Ok(other) => return Err(self.unwanted(other).context("the push was undone")),
                Err(_) => {}
            }
            thread::sleep(CONFIRM_EVERY);
        }
        bail!(
            "peer \"{name}\" has not answered since the push, which it undoes unless a confirmation has reached it; \
             `farbus config show --at {name}` will tell"
        )
    }

    /// Until the result is dropped.
    fn show_progress(&self) -> impl Drop {
        struct Shown(ProgressBar);
        impl Drop for Shown {
            fn drop(&mut self) {
                self.0.finish_and_clear();
            }
        }
        self.bar.set_prefix(format!("{}:", self.name));
        self.bar.set_message("connecting");
        self.bar.reset();
        self.bar.enable_steady_tick(Duration::from_millis(200));
        Shown(self.bar.clone())
    }

    fn ask(&self, request: &Request, patience: Duration) -> anyhow::Result<Result<Response, ManagementFailure>> {
        let bytes = request.emit();
        if bytes.len() > MAX_MANAGEMENT_MESSAGE {
            return Ok(Err(ManagementFailure::TooLarge));
        }
        let result = control::manage(&self.state_dir, self.name.clone(), &bytes, patience, |progress| {
            self.bar.set_message(match progress {
                Progress::Sent { bytes, of } if bytes == of => "waiting".into(),
                Progress::Sent { bytes, of } => format!("sent {bytes} of {of} bytes"),
                Progress::Fetched { bytes, of } => format!("received {bytes} of {of} bytes"),
            });
        })?;
        let unknown = || format!("peer \"{}\" gives an answer that this release does not know", self.name);
        match result {
            Ok(bytes) => Response::parse(&bytes).with_context(unknown).map(Ok),
            Err(failure) => Ok(Err(failure)),
        }
    }

    fn failed(&self, failure: ManagementFailure) -> anyhow::Error {
        anyhow!("peer \"{}\" {failure}", self.name)
    }

    fn unwanted(&self, response: Response) -> anyhow::Error {
        match response {
            Response::Refused(why) => anyhow!("peer \"{}\" refuses: {why}", self.name),
            _ => anyhow!("peer \"{}\" gives an answer that does not fit", self.name),
        }
    }
}

/// Whether a peer has refused `text` for a key or a value that it does not know, and this release does.
fn is_too_old(refusal: &str, text: &str) -> bool {
    ["has no such key", "expected one of"].iter().any(|words| refusal.contains(words))
        && Config::parse(text, Path::new(DEFAULT_PATH), Keys::Skip).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_too_old_only_if_it_does_not_know_what_this_release_does() {
        let port = "[node]\nid = 2\n[[port]]\nname = 'p'\ndevice = '/dev/p'\nprotocol = 'modbus-ascii'\n";
        let unknown_key = "`data_bits`: [[port]] has no such key; its keys are name, protocol";
        assert!(is_too_old("`protocol`: expected one of \"sbus-data\", not \"modbus-ascii\"", port));
        assert!(is_too_old(unknown_key, &format!("{port}data_bits = 8")));
        assert!(!is_too_old(unknown_key, &format!("{port}databits = 8")));
        assert!(!is_too_old("a push cannot change `state_dir`", port));
    }
}
