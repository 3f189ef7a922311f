//! A master scans a whole plant over cellular links: `cargo bench --bench plant`.
//!
//! The nodes and the tunnels are real processes. The master, the PCDs, the time that bytes take on a
//! wire and the network are simulated. The table goes to standard output as Markdown.

mod cable;
mod master;
#[path = "../../binary/rig/mod.rs"]
mod rig;
mod station;
mod way;

use std::process::ExitCode;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use clap::Parser;
use farbus::sim::impairment::Impairment;
use master::{Findings, Master};
use station::{Process, Values};
use way::{Contender, Way};

const CELLULAR_DELAY: Duration = Duration::from_millis(75);
/// In which the links measure their round trips, and the cache learns the reads.
const WARM_UP_SCANS: u32 = 3;

/// A plant's scan through farbus, beside a plain cable and socat
#[derive(Parser)]
struct Options {
    /// How long each row runs
    #[arg(long, default_value = "2min", value_parser = humantime::parse_duration)]
    each: Duration,
    /// How many sites, each with one PCD
    #[arg(long, default_value = "8", value_parser = clap::value_parser!(u8).range(1..=100))]
    sites: u8,
    /// The losses in each direction, in percent
    #[arg(long, value_delimiter = ',', default_value = "0,10", value_parser = clap::value_parser!(u8).range(..100))]
    loss: Vec<u8>,
    /// What the stations' registers do between their changes
    #[arg(long, default_value_t = Values::Measured)]
    values: Values,
    /// Cargo passes this for `cargo bench`, and not for `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let options = Options::parse();
    println!(
        "| through | loss | a scan | a change is seen after | age of a measurement | a write | link bytes a second | failed | wrong | run twice |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    row(&options, Contender::Cable, 0);
    let mut broken = 0;
    for &loss in &options.loss {
        row(&options, Contender::Socat, loss);
        broken += row(&options, Contender::Farbus, loss) + row(&options, Contender::Cache, loss);
    }
    if broken > 0 {
        eprintln!("farbus gave {broken} wrong answers or second runs");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Returns the wrong answers and second runs.
fn row(options: &Options, contender: Contender, loss: u8) -> u64 {
    let (processes, clean) =
        (Process::all(options.sites, options.values), Impairment { delay: CELLULAR_DELAY, ..Default::default() });
    let way = Way::new(contender, &processes, clean);
    let mut master = Master::new(way.wire.clone(), &processes);
    (0..WARM_UP_SCANS).for_each(|_| master.scan());
    master.findings = Findings { wrong: master.findings.wrong, ..Findings::default() };

    way.impair(Impairment { loss: f64::from(loss) / 100.0, ..clean });
    let (began, bytes_before) = (Instant::now(), way.link_bytes());
    while began.elapsed() < options.each {
        master.scan();
    }
    let (took, Findings { scans, changes_seen, ages, writes, wrong, failed }) = (began.elapsed(), master.findings);
    let (bytes, twice) = (way.link_bytes() - bytes_before, way.second_runs.load(Ordering::Relaxed));
    println!(
        "| {contender} | {loss}% | {:.2} s | {} | {} | {} | {:.0} | {failed} | {wrong} | {twice} |",
        took.as_secs_f64() / f64::from(scans),
        mean(&changes_seen),
        mean(&ages),
        mean(&writes),
        bytes as f64 / took.as_secs_f64(),
    );
    u64::from(wrong) + twice
}

fn mean(times: &[Duration]) -> String {
    let mean = times.iter().sum::<Duration>().checked_div(times.len() as u32);
    mean.map_or_else(|| "-".into(), |mean| format!("{:.2} s", mean.as_secs_f64()))
}
