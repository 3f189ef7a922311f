//! Lines of text that begin with their CRC-32C in hex, so that damage costs only the lines that it has struck.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::files::checksum;

/// No more of a file than this is read, which is more than a node writes.
const MAX_READ: u64 = 2 << 20;

pub fn line(text: &str) -> String {
    format!("{} {text}\n", checksum(text))
}

/// The text of each line in the file, or `None` for one that is damaged. A missing file has no lines.
pub fn read(path: &Path) -> io::Result<Vec<Option<String>>> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        file => _ = file?.take(MAX_READ).read_to_end(&mut bytes)?,
    }
    Ok(bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).map(text_of).collect())
}

fn text_of(line: &[u8]) -> Option<String> {
    let (crc, text) = str::from_utf8(line).ok()?.split_once(' ')?;
    (crc == checksum(text)).then(|| text.to_owned())
}
