//! How long the pages of a large centre hold up its polls.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fmt, hint, thread};

use farbus::wire::sbus::Framing;

use crate::rig::sbus::read;
use crate::rig::{Pair, Setup, get};

const PEERS: u16 = 2500;
/// The pause between two fetches.
const PAUSE: Duration = Duration::from_millis(200);
/// The busy thread spins for about as long as the largest page takes.
const SPIN: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
enum Work {
    Fetch(&'static str),
    /// Shows what the machine's scheduler adds to a poll while any thread is busy.
    Spin,
}

impl Work {
    /// Returns the page's size.
    fn run(self, address: SocketAddr) -> usize {
        let Self::Fetch(path) = self else {
            let start = Instant::now();
            while start.elapsed() < SPIN {
                hint::spin_loop();
            }
            return 0;
        };
        get(address, path).expect("the page").1.len()
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fetch(path) => write!(f, "`{path}`"),
            Self::Spin => f.write_str("none, but a busy thread"),
        }
    }
}

/// One peer is polled without a pause. The others have yet to dial in.
pub fn table(each: Duration) {
    let idle: String = (3..=PEERS + 1).map(|id| format!("[[peer]]\nid = {id}\nlink = 'wan'\n")).collect();
    let (near_port, far_port) = (&format!("turnaround = '0ms'\n{idle}"), "turnaround = '0ms'\ntimeout = '10s'");
    let pair = Pair::start(Setup { near_port, far_port, ..Setup::default() });
    println!("\nReads at a centre with {PEERS} peers, while a page is fetched again and again:\n");
    println!("| page | size | fetched in | slowest poll during a fetch, median | and at worst |");
    println!("|---|--:|--:|--:|--:|");
    for work in [Work::Fetch("/healthz"), Work::Fetch("/metrics"), Work::Fetch("/status.json"), Work::Spin] {
        let (start, address) = (Instant::now(), pair.near.http);
        let (mut fetches, mut slowest, mut size) = (Vec::new(), Vec::new(), 0);
        while start.elapsed() < each {
            let began = Instant::now();
            let fetch = thread::spawn(move || work.run(address));
            let mut worst = poll(&pair);
            while !fetch.is_finished() {
                worst = worst.max(poll(&pair));
            }
            size = fetch.join().unwrap();
            fetches.push(began.elapsed());
            slowest.push(worst);
            thread::sleep(PAUSE);
        }
        let [(fetch, _), (median, worst)] = [fetches, slowest].map(|mut times| {
            times.sort();
            (times[times.len() / 2].as_secs_f64() * 1e3, times[times.len() - 1].as_secs_f64() * 1e3)
        });
        println!("| {work} | {} kB | {fetch:.0} ms | {median:.1} ms | {worst:.1} ms |", size / 1000);
    }
}

fn poll(pair: &Pair) -> Duration {
    let (exchange, began) = (read(Framing::Data, 2, 100), Instant::now());
    pair.exchange(&exchange);
    began.elapsed()
}
