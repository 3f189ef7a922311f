//! A SCADA system polls every site at once, on a TCP connection for each: `cargo bench --bench scada`, as root.
//!
//! The nodes, ser2net and the kernel's TCP are real. The SCADA system, the meters and the loss and delay of the network
//! are simulated. The table goes to standard output as Markdown.

mod client;
mod meter;
mod network;
#[path = "../../binary/rig/mod.rs"]
mod rig;
mod way;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, thread};

use clap::Parser;
use client::{Client, PERIOD, Verdict};
use farbus::wire::modbus::Unit;
use way::{Contender, Way};

/// In which the connections are made and the links measure their round trips.
const WARM_UP: Duration = Duration::from_secs(8);
const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
/// Set once the benchmark is in a network namespace of its own.
const ISOLATED: &str = "FARBUS_BENCH_ISOLATED";

/// A SCADA system's polls through farbus, beside ser2net
#[derive(Parser)]
struct Options {
    /// How long each row runs
    #[arg(long, default_value = "2min", value_parser = humantime::parse_duration)]
    each: Duration,
    /// How many sites, each with one meter
    #[arg(long, default_value = "24", value_parser = clap::value_parser!(u8).range(1..=100))]
    sites: u8,
    /// The losses in each direction, in percent
    #[arg(long, value_delimiter = ',', default_value = "0,10", value_parser = clap::value_parser!(u8).range(..100))]
    loss: Vec<u8>,
    /// Cargo passes this for `cargo bench`, and not for `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let options = Options::parse();
    if env::var_os(ISOLATED).is_none() {
        let error = Command::new("unshare").arg("--net").args(env::args_os()).env(ISOLATED, "1").exec();
        eprintln!("cannot start unshare: {error}");
        return ExitCode::FAILURE;
    }
    println!("| through | loss | a read | 99 in 100 reads within | a site in 30 days | requests | failed | wrong |");
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    let mut wrong = 0;
    for &loss in &options.loss {
        row(&options, Contender::Ser2net, loss);
        wrong += row(&options, Contender::Farbus, loss);
    }
    if wrong > 0 {
        eprintln!("farbus gave {wrong} wrong answers");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Returns the number of wrong answers.
fn row(options: &Options, contender: Contender, loss: u8) -> usize {
    let units: Vec<_> = (1..=options.sites).map(Unit).collect();
    let way = Way::new(contender, &units);
    let start = Instant::now() + WARM_UP;
    let end = start + options.each;
    let (requests, bytes) = thread::scope(|scope| {
        let clients = Vec::from_iter(units.iter().map(|&unit| {
            let client = Client::new(unit, contender.framing(), contender.address(unit));
            thread::sleep(PERIOD / options.sites.into());
            scope.spawn(move || client.poll_until(end))
        }));
        thread::sleep(start.saturating_duration_since(Instant::now()));
        way.network.lose(f64::from(loss) / 100.0);
        let before = way.network.bytes();
        thread::sleep(options.each);
        let bytes = way.network.bytes() - before;
        let requests = clients.into_iter().flat_map(|client| client.join().unwrap());
        (Vec::from_iter(requests.filter(|request| request.asked >= start)), bytes)
    });

    let count = |verdict| requests.iter().filter(|request| request.verdict == verdict).count();
    let mut reads = Vec::from_iter(requests.iter().filter_map(|request| request.read_time()));
    reads.sort();
    let seconds = |time: Option<Duration>| time.map_or("-".into(), |time| format!("{:.2} s", time.as_secs_f64()));
    println!(
        "| {contender} | {loss}% | {} | {} | {:.0} MB | {} | {} | {} |",
        seconds(reads.iter().sum::<Duration>().checked_div(reads.len() as u32)),
        seconds(reads.get(reads.len() * 99 / 100).copied()),
        bytes as f64 / f64::from(options.sites) * MONTH.div_duration_f64(options.each) / 1e6,
        requests.len(),
        count(Verdict::Failed),
        count(Verdict::Wrong),
    );
    count(Verdict::Wrong)
}
