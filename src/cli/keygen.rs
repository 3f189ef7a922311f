//! `farbus keygen`

use std::io::{self, Write as _};

use anyhow::Context as _;

use crate::config::Key;

/// Print a new key for a link
///
/// Save it with `(umask 027; farbus keygen > wan.key)`, copy that file to the node at the other
/// end, and name it in `key_file` on both.
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let key = Key::generate().context("the system gives no random numbers")?;
        Ok(writeln!(io::stdout(), "{}", key.reveal())?)
    }
}
