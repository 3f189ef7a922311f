//! Reads a text file however an editor saved it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

const UTF_8_MARK: &[u8] = "\u{FEFF}".as_bytes();

pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("the file is larger than {limit} bytes")));
    }
    Ok(decode(&bytes))
}

fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the zero half of the first ASCII character gives UTF-16 away.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => UTF_16LE.decode(bytes).0,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => UTF_16BE.decode(bytes).0,
        // A file that two editors have worked on has lines of each kind.
        _ => {
            let lines = bytes.strip_prefix(UTF_8_MARK).unwrap_or(bytes).split_inclusive(|&byte| byte == b'\n');
            lines.map(line).collect::<String>().into()
        }
    };
    // DOS editors end a file with Ctrl-Z.
    text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Keys and values that matter are ASCII, so the wrong code page can only misspell a name.
fn line(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map(Cow::from).unwrap_or_else(|_| {
        // Other code pages have letters where this one has control characters.
        let is_gap = |c| ('\u{80}'..='\u{9F}').contains(&c);
        WINDOWS_1252.decode_without_bom_handling(bytes).0.replace(is_gap, "\u{FFFD}").into()
    })
}
