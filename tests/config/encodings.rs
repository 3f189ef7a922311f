//! A file saved on Windows reads like a clean one.

use encoding_rs::{SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use crate::support::*;

fn saved_forms(text: &str) -> [(&'static str, Vec<u8>); 9] {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{FEFF}{crlf}");
    [
        ("CRLF", crlf.clone().into()),
        ("CR", text.replace('\n', "\r").into()),
        ("Ctrl-Z", format!("{crlf}\u{1A}").into()),
        ("UTF-8 with a mark", marked.clone().into()),
        ("UTF-16LE with a mark", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE with a mark", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE", utf16(&crlf, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&crlf, u16::to_be_bytes)),
        ("Windows-1252", WINDOWS_1252.encode(&crlf).0.into()),
    ]
}

#[test]
fn every_form_gives_the_same_config() {
    let (folder, text) = (Folder::new(), with(NODE, "name = 'Größe Süd' # 20 °C"));
    let clean = folder.load(&text).unwrap();
    assert_eq!(clean.name.as_ref().unwrap().as_str(), "Größe Süd");
    for (form, bytes) in saved_forms(&text) {
        assert_eq!(folder.load(bytes).unwrap(), clean, "{form}");
    }
}

#[test]
fn every_form_gives_the_same_line_number() {
    let folder = Folder::new();
    for (form, bytes) in saved_forms(&with(PORT, "buad = 9600 # für")) {
        let error = folder.load(bytes).unwrap_err().to_string();
        assert!(error.contains("farbus.toml:8: `buad`"), "{form}: {error}");
    }
}

#[test]
fn a_comment_in_a_code_page_leaves_utf_8_beside_it_alone() {
    let text = ["[node]\nid = 1\nname = 'Süd'".as_bytes(), b" # f\xFCr"].concat();
    assert_eq!(Folder::new().load(text).unwrap().name.unwrap().as_str(), "Süd");
}

#[test]
fn another_code_page_only_misspells_a_name() {
    let config = Folder::new().load(WINDOWS_1250.encode(&with(NODE, "name = 'Síť'")).0).unwrap();
    assert_eq!(config.name.unwrap().as_str(), "Sí\u{FFFD}");
}

#[test]
fn another_script_is_told_to_use_utf_8_unless_it_is_in_a_comment() {
    let (folder, advice) = (Folder::new(), "save the file as UTF-8");
    let warnings = |line| folder.load(WINDOWS_1251.encode(&with(NODE, line)).0).unwrap().warnings;
    assert_eq!(warnings("# Насос"), []);
    assert!(matches!(&warnings("name = 'Насос'")[..], [only] if only.line == 3 && only.message.ends_with(advice)));
    // The second byte of the last character is a backslash, which breaks the syntax.
    let error = folder.load(SHIFT_JIS.encode(&with(NODE, "name = \"給水表\"")).0).unwrap_err().to_string();
    assert!(error.contains(":3: ") && error.ends_with(advice), "{error}");
}

#[test]
fn an_endless_file_is_refused() {
    let error = farbus::config::Config::load("/dev/zero".as_ref(), farbus::config::Keys::Skip).unwrap_err();
    assert!(error.to_string().starts_with("cannot read /dev/zero: "), "{error}");
}
