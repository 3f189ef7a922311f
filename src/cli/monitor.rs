//! `farbus monitor`

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, ensure};
use tokio::time;

use super::{ConfigFile, block_on, interruption, named};
use crate::config::{Config, Keys, Name};
use crate::io::control::{self, Watch};
use crate::io::task::blocking;
use crate::telemetry::monitor::{Capture, Filter, Observation};

/// How long output that nobody reads may hold up Ctrl-C.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Show the frames and packets of the running node as they pass, with their meaning
///
/// Each filter can be given several times. A line is shown if it passes every kind of filter. A
/// monitor that falls behind misses lines and says so; the node never waits for it.
#[derive(clap::Args)]
pub struct Args {
    /// Only what happens on this port
    #[arg(long = "port", value_name = "NAME")]
    ports: Vec<Name>,
    /// Only this peer's packets, and the frames for its stations
    #[arg(long = "peer", value_name = "NAME")]
    peers: Vec<Name>,
    /// Only what concerns this station
    #[arg(long = "station", value_name = "ADDRESS", value_delimiter = ',')]
    stations: Vec<String>,
    /// Also write the frames to this file, for Wireshark; not those of DCN or Railbus
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// End after this many lines
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.config.load(Keys::Skip)?;
        let filter = self.filter(&config)?;
        // Connecting first leaves an earlier capture alone when no node runs.
        let watch = control::watch(&config.state_dir)?;
        let end = watch.ender()?;
        block_on(async {
            let interrupted = interruption()?;
            let mut showing = std::pin::pin!(blocking(move || self.show(watch, &filter)));
            tokio::select! {
                shown = &mut showing => return shown,
                () = interrupted => end(),
            }
            let _ = time::timeout(LAST_WORDS, showing).await;
            Ok(())
        })
    }

    fn filter(&self, config: &Config) -> anyhow::Result<Filter> {
        for port in &self.ports {
            named("port", port, &config.port_names().collect::<Vec<_>>(), |(name, _)| name)?;
        }
        for peer in &self.peers {
            named("peer", peer, &config.peers, |peer| &peer.name)?;
        }
        let mut stations = Vec::new();
        for text in &self.stations {
            let mut meant = Filter::stations_called(text);
            meant.retain(|station| config.buses().any(|bus| bus.family() == station.family));
            ensure!(!meant.is_empty(), "\"{text}\" is not a station on any bus of this node");
            stations.extend(meant);
        }
        Ok(Filter::new(config, &self.ports, &self.peers, stations))
    }

    fn show(&self, mut watch: Watch, filter: &Filter) -> anyhow::Result<()> {
        let unwritable = |path: &Path| format!("cannot write {}", path.display());
        let mut capture = match &self.pcap {
            Some(path) => Some((File::create(path).and_then(Capture::new).with_context(|| unwritable(path))?, path)),
            None => None,
        };
        writeln!(io::stderr(), "watching; times are UTC; end with Ctrl-C")?;
        let mut shown = 0;
        while self.count != Some(shown) {
            match watch.wait()? {
                Observation::Line(line) if filter.admits(&line) => {
                    if let Some((capture, path)) = &mut capture {
                        capture.add(&line).with_context(|| unwritable(path))?;
                    }
                    writeln!(io::stdout(), "{line}")?;
                    shown += 1;
                }
                Observation::Line(_) => {}
                Observation::Missed(count) => {
                    if let Some((capture, _)) = &mut capture {
                        capture.forget_commands();
                    }
                    writeln!(io::stdout(), "... missed {count} events: this monitor was too slow")?;
                }
            }
        }
        Ok(())
    }
}
