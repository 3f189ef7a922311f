//! An XBee in command mode.
