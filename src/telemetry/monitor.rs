//! Events as the monitor shows them.
