use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use farbus::config::{Config, Error, Keys, Remark};
use tempfile::TempDir;

/// Tests change it with [`edited`].
pub const CENTRE: &str = r#"[node]
id = 1

[[port]]
name = "master"
device = "/dev/ttyUSB0"
protocol = "sbus-data"

[[link]]
name = "wan"
type = "udp"
listen = "0.0.0.0:5151"
key_file = "wan.key"

[[peer]]
id = 2
name = "pump-house"
link = "wan"
address = "pump.example.net:5151"
stations = [2, "10-19"]
"#;

/// What `wan.key` holds: the bytes 0xA0 to 0xBF.
pub const KEY: &str = "a0a1a2a3a4a5a6a7a8a9aaabacadaeafb0b1b2b3b4b5b6b7b8b9babbbcbdbebf";

/// Places in [`CENTRE`]: the last line of a table.
pub const NODE: &str = "id = 1";
pub const PORT: &str = r#"protocol = "sbus-data""#;
pub const LINK: &str = r#"key_file = "wan.key""#;
pub const PEER: &str = r#"stations = [2, "10-19"]"#;

#[track_caller]
pub fn edited(old: &str, new: &str) -> String {
    assert_eq!(CENTRE.matches(old).count(), 1, "{old}");
    CENTRE.replace(old, new)
}

#[track_caller]
pub fn with(place: &str, lines: &str) -> String {
    edited(place, &format!("{place}\n{lines}"))
}

pub fn parse(text: &str) -> Result<Config, Remark> {
    Config::parse(text, Path::new("/etc/farbus/farbus.toml"), Keys::Skip)
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Holds a good `wan.key`.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("wan.key", KEY);
        folder
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        path
    }

    pub fn load(&self, config: impl AsRef<[u8]>) -> Result<Config, Error> {
        Config::load(&self.write("farbus.toml", config), Keys::Read)
    }
}
