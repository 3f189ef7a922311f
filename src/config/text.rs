//! Reads a text file however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Western words have at most two accented letters in a row, as in "Größe".
const FOREIGN_RUN: usize = 3;

pub struct Text {
    pub content: String,
    /// The first line that has, outside its comment, what looks like a code page other than Windows-1252.
    pub misread_line: Option<usize>,
}

pub fn read(path: &Path, limit: u64) -> io::Result<Text> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it is larger than {limit} bytes")));
    }
    Ok(decode(&bytes))
}

fn decode(bytes: &[u8]) -> Text {
    // Without a byte-order mark, the zero half of the first ASCII character gives UTF-16 away.
    let (text, misread_line) = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => (UTF_16LE.decode(bytes).0.into_owned(), None),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => (UTF_16BE.decode(bytes).0.into_owned(), None),
        _ => (mixed(bytes), bytes.split(|&byte| byte == b'\n').position(is_foreign).map(|index| index + 1)),
    };
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Text { content: text.replace("\r\n", "\n").replace('\r', "\n"), misread_line }
}

/// UTF-8 where it is valid and Windows-1252 elsewhere: a file that two editors have worked on has both.
fn mixed(bytes: &[u8]) -> String {
    // Other code pages have letters where this one has control characters.
    let legacy = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0.replace(char::is_control, "\u{FFFD}");
    bytes.utf8_chunks().map(|chunk| chunk.valid().to_owned() + &legacy(chunk.invalid())).collect()
}

fn is_foreign(line: &[u8]) -> bool {
    let setting = line.split(|&byte| byte == b'#').next().unwrap_or_default();
    setting.split(u8::is_ascii).any(|run| run.len() >= FOREIGN_RUN && str::from_utf8(run).is_err())
}
