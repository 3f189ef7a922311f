//! `farbus demo`

mod plant;
mod screen;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use tokio::time;

use super::{block_on, interruption};
use crate::io::task::blocking;
use crate::sim::device::Model;
use crate::sim::live::{Master, Poll, Target, repeated_scan, script};
use crate::wire::sbus::Framing;
use plant::{DemoPlant, DemoSettings, Link, Reads};
use screen::Screen;

/// Watch a master poll simulated devices through two real nodes and a bad link
///
/// Needs no hardware, config or root, and sends nothing beyond this machine. The master knows the
/// right answer to each poll, and the far bus is watched for writes that run twice. The exit status
/// is 1 if an answer was wrong, a write ran twice, or nothing was answered.
#[derive(clap::Args)]
pub struct Args {
    /// The bus
    #[arg(long, default_value = "sbus")]
    protocol: Protocol,
    /// The S-Bus mode [default: data]
    #[arg(long)]
    mode: Option<Mode>,
    /// Repeat the same reads, and let the master's node answer them from its cache
    #[arg(long)]
    cache: bool,
    /// What joins the two nodes
    #[arg(long, default_value = "udp")]
    link: Link,
    /// The share of packets that the link loses in each direction, as 20%, 20 or 0.2
    #[arg(long, value_name = "PERCENT", default_value = "20%", value_parser = share)]
    loss: f64,
    /// The link's delay, in each direction; on a radio, on top of the airtime
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = wait)]
    delay: Duration,
    /// The least time from one poll to the next
    #[arg(long, value_name = "TIME", default_value = "400ms", value_parser = wait)]
    interval: Duration,
    /// How long to poll
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = length)]
    duration: Duration,
    /// Poll until Ctrl-C, to try the status page and the other commands
    #[arg(short, long, conflicts_with = "duration")]
    keep_running: bool,
    /// Where to serve the status page and the metrics; port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Protocol {
    Sbus,
    Dcn,
    Railbus,
    #[value(alias = "modbus-rtu")]
    Modbus,
    ModbusAscii,
    /// A Modbus master, and PCDs
    ModbusToSbus,
    Dnp3,
    Iec101,
    Raw,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    Data,
    Break,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let model = match (self.protocol, self.mode) {
            (Protocol::Sbus | Protocol::ModbusToSbus, None | Some(Mode::Data)) => Model::Pcd(Framing::Data),
            (Protocol::Sbus | Protocol::ModbusToSbus, Some(Mode::Break)) => Model::Pcd(Framing::Break),
            (Protocol::Dcn, None) => Model::Gpio,
            (Protocol::Railbus, None) => Model::Relay,
            (Protocol::Modbus, None) => Model::Meter,
            (Protocol::ModbusAscii, None) => Model::AsciiMeter,
            (Protocol::Dnp3, None) => Model::Outstation,
            (Protocol::Iec101, None) => Model::Rtu,
            (Protocol::Raw, None) => Model::Instrument,
            (_, Some(_)) => bail!("--mode is for S-Bus; leave it out with this --protocol"),
        };
        let has_cache = matches!(model, Model::Pcd(_) | Model::Relay | Model::Meter | Model::AsciiMeter);
        ensure!(
            has_cache || !self.cache,
            "--cache is for S-Bus, Modbus and Railbus; leave it out with this --protocol"
        );
        let reads = if self.cache { Reads::Cached } else { Reads::Plain };
        let target = match (self.protocol, model) {
            (Protocol::ModbusToSbus, Model::Pcd(framing)) => Target::ConvertedPcd(framing),
            _ => Target::Device(model),
        };
        block_on(self.show(DemoSettings { model, target, reads, link: self.link, loss: self.loss, delay: self.delay }))
    }

    async fn show(&self, settings: DemoSettings) -> anyhow::Result<()> {
        let interrupted = interruption()?;
        let (mut plant, master) = DemoPlant::build(settings, self.listen).await?;
        let mut screen = Screen::new(settings);
        screen.introduce(&plant, (!self.keep_running).then_some(self.duration))?;
        let polled = tokio::select! {
            polled = self.poll(settings, &mut plant, master, &mut screen) => polled,
            () = interrupted => Ok(()),
        };
        plant.stop().await;
        polled?;
        let score = screen.conclude()?;
        ensure!(score.wrong + score.ran_twice == 0, "an answer was wrong or a write ran twice; please report this bug");
        ensure!(score.right > 0 || score.polls() == 0, "no poll was answered; try less --loss");
        Ok(())
    }

    async fn poll(
        &self,
        settings: DemoSettings,
        plant: &mut DemoPlant,
        mut master: Master,
        screen: &mut Screen,
    ) -> anyhow::Result<()> {
        // On a link too bad for a handshake, the polls that fail are the show.
        let _ = time::timeout(settings.patience().timeout, plant.connected()).await;
        screen.begin(plant.packets())?;
        let start = Instant::now();
        let polls: Box<dyn Iterator<Item = Poll>> = match settings.reads {
            Reads::Plain => Box::new(script(settings.target, &plant::STATIONS)),
            Reads::Cached => Box::new(repeated_scan(settings.target, &plant::STATIONS)),
        };
        for poll in polls {
            let next = Instant::now() + self.interval;
            let asking = blocking(move || (master.ask(&poll), poll, master));
            let (outcome, poll, asker) = asking.await;
            master = asker;
            screen.row(&poll, &outcome?, plant.source(), master.score(), plant.packets())?;
            if !self.keep_running && next.max(Instant::now()) - start >= self.duration {
                break;
            }
            time::sleep_until(next.into()).await;
        }
        Ok(())
    }
}

/// `20%`, `20` and `0.2` are the same share.
fn share(text: &str) -> Result<f64, &'static str> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
        None => text.parse().map(|number: f64| if number < 1.0 { number } else { number / 100.0 }),
    };
    share.ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a share from 0% to 100%, like 20%")
}

fn wait(text: &str) -> Result<Duration, &'static str> {
    let wait = humantime::parse_duration(text).ok().filter(|&wait| wait <= Duration::from_secs(10));
    wait.ok_or("give a time from 0ms to 10s with its unit, like 20ms")
}

fn length(text: &str) -> Result<Duration, &'static str> {
    let length = humantime::parse_duration(text).ok().filter(|length| !length.is_zero());
    length.ok_or("give a time with its unit, like 30s or 5min; --keep-running has no end")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_a_percentage_or_a_fraction() {
        for (text, expected) in [("20%", 0.2), ("20", 0.2), ("0.2", 0.2), ("0.5%", 0.005), ("1", 0.01), ("0", 0.0)] {
            assert_eq!(share(text), Ok(expected), "{text}");
        }
        for text in ["101", "-1%", "NaN", "inf", "%", "", "a fifth"] {
            assert!(share(text).is_err(), "{text}");
        }
    }
}
