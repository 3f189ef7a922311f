//! The codecs: literal bytes both ways, then streams that are cut up, joined and damaged.

mod break_mode;
mod cache;
mod channel;
mod data_mode;
mod dcn;
mod dnp3;
mod ether;
mod ids;
mod iec101;
mod invitation;
mod link;
mod management;
mod marks;
mod modbus;
mod modbus_ascii;
mod radio;
mod railbus;
mod raw;
mod sbus;
mod spool;
mod support;
mod xbee;
