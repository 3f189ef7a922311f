//! Events as the monitor shows them.

mod capture;
mod filter;
mod line;
mod narrator;
#[cfg(test)]
mod tests;

pub use capture::Capture;
pub use filter::Filter;
pub use line::{Disposition, Line, Location, Observation};
pub use narrator::Narrator;

#[deprecated = "renamed"]
pub type Place = Location;

#[deprecated = "renamed"]
pub type Action = Disposition;
