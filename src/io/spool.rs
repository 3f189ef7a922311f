//! The spool file.
#![allow(unused)]

use std::path::Path;

use crate::config::Name;
use crate::engine::spool::Contents;
use crate::wire::spool::Record;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another process has locked the spool")]
    Locked,
}

/// An open, locked spool. Every call blocks.
pub struct SpoolFile;

impl SpoolFile {
    pub fn open(state_dir: &Path, port: &Name) -> Result<Self, Error> {
        todo!()
    }
    pub fn contents(&self) -> &Contents {
        todo!()
    }
    /// How many damaged records `open` skipped.
    pub fn damaged(&self) -> usize {
        todo!()
    }
    /// Appends the records and syncs once. After an error none of them counts.
    pub fn append(&mut self, records: &[Record]) -> Result<(), Error> {
        todo!()
    }
    /// Rewrites the file if most of it is history. A failure loses nothing.
    pub fn compact_if_due(&mut self) -> Result<(), Error> {
        todo!()
    }
}

/// The ports that have a spool file with entries in `state_dir`.
pub fn ports_with_entries(state_dir: &Path) -> Vec<Name> {
    Vec::new()
}
