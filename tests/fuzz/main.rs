//! Every parser, and the engine behind authentication, fed with damaged versions of good input.
//!
//! `docs/maintainers/testing.md` says how to run a target for longer and how to repeat a failure.

mod choices;
mod examples;
#[cfg(fuzzing)]
#[allow(unsafe_code, reason = "libFuzzer has a C interface")]
mod guided;
mod runner;
#[allow(dead_code, unused_imports, reason = "the network tests use the rest")]
#[path = "../network/sim/mod.rs"]
mod sim;

mod buses;
mod commands;
mod conversions;
mod engine;
mod files;
mod links;
mod payloads;
mod ports;
mod sites;
mod state;
mod xbee;
