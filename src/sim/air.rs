//! Radios in transparent mode, sharing one channel.
