//! What a bad link does to datagrams.
