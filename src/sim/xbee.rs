//! A simulated XBee.
