//! A device's points, such as `R100` or `HR0-9`: how users write them, their values, and the requests
//! that read and write them.
//!
//! Text becomes [`Points`] and [`Value`]s. [`Points::reads`] and [`Points::writes`] turn those into
//! payloads, and [`Points::decode`] turns a reply back into values. Nothing here sends or prints.

mod address;
mod dialect;
mod float;
mod parse;
mod request;
mod value;

pub use address::{Items, Point, Points, Table};
pub use dialect::{Dialect, Identity, Rejection, StationError};
pub use float::FloatFormat;
pub use parse::AddressError;
pub(crate) use parse::Selection;
pub use request::{PointRequest, RequestError, WrongLength};
pub use value::{Value, ValueError};
pub(crate) use value::{bit, clock, integer};

#[cfg(test)]
mod tests;
