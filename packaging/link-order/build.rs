//! Has the linker put the code that a running node needs together, as `order.ld` lists it.
//!
//! A node then keeps fewer pages in memory, and a poll touches fewer. Nothing else depends on it.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

const SCRIPT: &str = "packaging/link-order/order.ld";

fn main() {
    println!("cargo::rerun-if-changed={SCRIPT}");
    // valgrind, by which the list is made, finds no names outside the usual section.
    if variable("DEBUG") != "false" {
        return;
    }
    // Cargo remembers the argument, and corrects only a path in OUT_DIR when the checkout moves.
    let copy = format!("{}/order.ld", variable("OUT_DIR"));
    let argument = format!("-T{copy}");
    if fs::copy(SCRIPT, copy).is_ok() && linker_takes(&argument) {
        println!("cargo::rustc-link-arg-bins={argument}");
    } else {
        println!("cargo::warning=a trial link with {SCRIPT} has failed, so a node will need a little more memory");
    }
}

/// GNU ld and lld do; gold and mold do not.
fn linker_takes(argument: &str) -> bool {
    let source = Path::new(&variable("OUT_DIR")).join("empty.rs");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(&source).args(["--out-dir", &variable("OUT_DIR"), "--target", &variable("TARGET")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split_terminator('\x1f'));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.arg(format!("-Clink-arg={argument}")).stderr(Stdio::null());
    fs::write(&source, "fn main() {}").and_then(|()| rustc.status()).is_ok_and(|status| status.success())
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
