//! Reads a text file however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::str::Utf8Chunk;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

/// This many bytes above ASCII in a row point to another script. A Western word has two at most, as in "Größe".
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
    // Without a byte-order mark, UTF-16 shows in the zero half of the first ASCII character.
    let (text, misread_line) = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => (UTF_16LE.decode(bytes).0, None),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => (UTF_16BE.decode(bytes).0, None),
        _ => (
            bytes.utf8_chunks().map(utf8_or_windows_1252).collect(),
            bytes.split(|&byte| byte == b'\n').position(is_foreign).map(|index| index + 1),
        ),
    };
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Text { content: text.replace("\r\n", "\n").replace('\r', "\n"), misread_line }
}

/// A file that two editors have worked on has both encodings, so only the bytes that are not UTF-8 are Windows-1252.
fn utf8_or_windows_1252(chunk: Utf8Chunk) -> String {
    let (legacy, _) = WINDOWS_1252.decode_without_bom_handling(chunk.invalid());
    // Other code pages have letters where this one has control characters, which a name must not contain.
    chunk.valid().to_owned() + &legacy.replace(char::is_control, "\u{FFFD}")
}

fn is_foreign(line: &[u8]) -> bool {
    let setting = line.split(|&byte| byte == b'#').next().unwrap_or_default();
    setting.split(u8::is_ascii).any(|run| run.len() >= FOREIGN_RUN && str::from_utf8(run).is_err())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_byte_of_windows_1252_is_read_as_the_standard_has_it() {
        for byte in 0x80..=0xFF {
            let standard = encoding_rs::WINDOWS_1252.decode(&[byte]).0.replace(char::is_control, "\u{FFFD}");
            assert_eq!(super::decode(&[byte]).content, standard, "{byte:02X}");
        }
    }
}
