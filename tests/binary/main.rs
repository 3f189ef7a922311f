//! The built binary, as its users meet it: real processes, ptys and loopback sockets.
//!
//! Nothing here measures speed. A test waits long for what must happen, so a busy machine only
//! makes it slower.

mod rig;

mod changes;
mod commissioning;
mod demo;
mod detect;
mod enrolment;
mod ethernet_devices;
mod fleet;
mod given_up;
mod log;
mod management;
mod modbus;
mod monitor;
mod polling;
mod replacement;
mod selftest;
mod serial_faults;
mod service;
mod simulate;
mod sites;
mod spool;
mod stalls;
mod standby;
mod status;
mod streams;
mod xbee;
