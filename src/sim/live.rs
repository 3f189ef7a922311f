//! The simulated parts in real time, on ptys and loopback sockets.
