//! Runs a target on one seed after another, and damages input for it.

use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use crate::choices::Rng;
use crate::sim::setting;

/// Values at which lengths, escapes and varints change their meaning.
const TELLING: &[u8] = b"\x00\x01\x02\x06\x10\x15\x7F\x80\xB5\xC5\xFA\xFB\xFC\xFD\xFE\xFF\r\n/:RP\"'[]{}=-.";

/// What became of one case. A target that only ever sees one of these tests little.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Accepted,
    Refused,
}

impl Fate {
    pub fn of(is_accepted: bool) -> Self {
        if is_accepted { Self::Accepted } else { Self::Refused }
    }
}

/// Runs `cases` cases, or for `FARBUS_FUZZ_SECONDS`. Each depends on its seed alone.
pub fn fuzz(cases: u64, target: impl Fn(&mut Rng) -> Fate + 'static) {
    #[cfg(fuzzing)]
    if std::env::var_os("FARBUS_LIBFUZZER").is_some() {
        crate::guided::run(Box::new(move |rng| _ = target(rng)));
    }
    let end = setting("FARBUS_FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let first = setting("FARBUS_SEED").unwrap_or_else(|| end.map_or(0, |_| fastrand::u64(..1 << 62)));
    let (mut run, mut accepted) = (0, 0);
    while end.map_or(run < cases, |end| Instant::now() < end) {
        let seed = first + run;
        let fate = panic::catch_unwind(AssertUnwindSafe(|| target(&mut Rng::new(seed, &[]))));
        accepted +=
            u64::from(fate.unwrap_or_else(|_| panic!("to repeat this case: FARBUS_SEED={seed}")) == Fate::Accepted);
        run += 1;
    }
    println!("{run} cases from seed {first}, {accepted} accepted");
    assert!(0 < accepted && accepted < run, "the cases do not reach both sides of the target's checks");
}

/// Mostly a few, and now and then up to `most`.
pub fn some(rng: &mut Rng, most: usize) -> usize {
    (rng.f64().powi(5) * (most + 1) as f64) as usize
}

pub fn byte(rng: &mut Rng) -> u8 {
    if rng.bool() { TELLING[rng.usize(..TELLING.len())] } else { rng.u8(..) }
}

pub fn noise(rng: &mut Rng, most: usize) -> Vec<u8> {
    let count = some(rng, most);
    rng.verbatim(count).map_or_else(|| (0..count).map(|_| byte(rng)).collect(), Vec::from)
}

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// Makes up to four edits, or none.
pub fn damage(rng: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    for _ in 0..rng.usize(..=2) * rng.usize(1..=2) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + 1 + some(rng, 300));
        let replacement = match rng.u8(..9) {
            0 => bytes[at..end].iter().map(|byte| byte ^ (1 << rng.u8(..8))).collect(),
            1 => bytes[at..end].iter().map(|byte| byte.wrapping_add_signed(rng.i8(-2..=2))).collect(),
            2 => vec![byte(rng); end - at],
            3 => Vec::new(),
            4 => bytes[at..end].repeat(2 + some(rng, 8)),
            5 => [&noise(rng, 1500), &bytes[at..end]].concat(),
            6 => vec![byte(rng)],
            7 => noise(rng, 64),
            _ => {
                bytes.truncate(at);
                continue;
            }
        };
        bytes.splice(at..end, replacement);
    }
    bytes
}

/// One of the `good` texts, damaged.
pub fn damaged_text(rng: &mut Rng, good: &[&str]) -> String {
    let good = pick(rng, good).into();
    String::from_utf8_lossy(&damage(rng, good)).into_owned()
}

/// Whether a terminal would show these lines as they are.
pub fn is_plain(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() && c != '\n')
}

/// The bytes in pieces, as reads of a serial device return them.
pub fn pieces<'a>(rng: &mut Rng, mut bytes: &'a [u8]) -> Vec<&'a [u8]> {
    std::iter::from_fn(|| bytes.split_off(..bytes.len().min(1 + some(rng, 600))).filter(|piece| !piece.is_empty()))
        .collect()
}
