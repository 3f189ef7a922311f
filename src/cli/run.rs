//! `farbus run`

use std::pin::pin;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{ConfigFile, block_on, interruption, remote};
use crate::config::{Keys, Stored};
use crate::io::history::Saving;
use crate::io::keeper::Keeper;
use crate::io::{Node, control, management, state_dir, systemd};
use crate::telemetry::logging;

/// Run a node
///
/// It runs until SIGTERM or SIGINT. SIGHUP makes it read its config again.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigFile,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let result = block_on(self.serve());
        logging::flush();
        result
    }

    async fn serve(self) -> anyhow::Result<()> {
        let mut interrupted = pin!(interruption()?);
        // With a handler, a limit on file size makes the spool's write fail instead of ending the process.
        let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let mut hang_up = signal(SignalKind::hangup())?;
        // An edit that does not load must not cut off a site that runs with a pushed config. The keeper reports it.
        let stored = self.config.stored(Keys::Read);
        let stored = stored.or_else(|error| Stored::last_working(&self.config.path, Keys::Read).ok_or(error))?;
        let config = stored.config.clone();
        logging::init();
        tracing::info!("farbus {} starts as node {}", env!("CARGO_PKG_VERSION"), config.id);

        // Each client of a listener takes a descriptor, and the usual soft limit is less than one port may have.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

        let state_dir = config.state_dir.clone();
        let node = Node::start(config).await?;
        // The control socket reports a folder that cannot be written.
        let _ = state_dir::mark_used(&state_dir);
        let (log, faults) = (Saving::log(&state_dir), Saving::faults(&state_dir, node.clone()));
        let keeper = Keeper::start(self.config.path.clone(), stored, node.clone());
        let managed = tokio::spawn(management::serve(node.clone(), keeper.clone(), state_dir.clone(), remote::vet));
        let control = tokio::spawn(control::serve_with(state_dir, node.clone(), Some(keeper.clone())));
        tokio::spawn(systemd::report_running(node.clone()));

        loop {
            tokio::select! {
                () = &mut interrupted => break,
                _ = hang_up.recv() => drop(keeper.reload().await?),
            }
        }
        systemd::report_stopping().await;
        control.abort();
        managed.abort();
        faults.finish().await;
        node.stop().await;
        tracing::info!("farbus has stopped");
        log.finish().await;
        Ok(())
    }
}
