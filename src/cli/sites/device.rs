//! The name under which a serial device goes into a new config.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};

use super::say;

/// `/dev/ttyUSB0` can be another adapter after the next boot, so a name that lasts is taken in its place.
pub fn lasting_name(device: &Path) -> anyhow::Result<String> {
    let lasting = link_to(device, Path::new("/dev/serial"), Path::new("/sys/class/tty"));
    match &lasting {
        Some(link) => say(format_args!("Using {} for {}.", link.display(), device.display()))?,
        None if !device.exists() => {
            say(format_args!("warning: there is no {} now; the node will wait for it", device.display()))?
        }
        None => {}
    }
    text_of(&lasting.unwrap_or_else(|| device.to_owned()))
}

/// What this box has under that name says nothing of another box.
pub fn at_a_site(device: &Path) -> anyhow::Result<String> {
    ensure!(device.is_absolute(), "give the whole path that the adapter has at the site, like /dev/ttyUSB1");
    text_of(device)
}

/// From the root, since a relative path in a config starts at its folder.
pub fn text_of(path: &Path) -> anyhow::Result<String> {
    let path = std::path::absolute(path)?;
    path.to_str().map(str::to_owned).with_context(|| format!("{} is not UTF-8, as a config must be", path.display()))
}

fn link_to(device: &Path, links: &Path, ttys: &Path) -> Option<PathBuf> {
    let real = fs::canonicalize(device).ok().filter(|_| !device.is_symlink())?;
    // Adapters without a serial number share one name by id.
    let interface = fs::canonicalize(ttys.join(real.file_name()?).join("device")).ok()?;
    let has_serial_number = interface.ancestors().take(3).any(|folder| folder.join("serial").is_file());
    let names = fs::read_dir(links.join(if has_serial_number { "by-id" } else { "by-path" })).ok()?;
    names
        .filter_map(|name| Some(name.ok()?.path()))
        .filter(|name| fs::canonicalize(name).is_ok_and(|to| to == real))
        .min()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn an_adapter_is_named_by_its_serial_number_or_else_by_its_socket() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| root.path().join(path);
        for folder in ["serial/by-id", "serial/by-path", "tty/ttyUSB0", "usb/1-1/1-1:1.0/ttyUSB0"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("ttyUSB0"), "").unwrap();
        symlink(at("usb/1-1/1-1:1.0/ttyUSB0"), at("tty/ttyUSB0/device")).unwrap();
        for name in ["serial/by-id/adapter", "serial/by-path/socket"] {
            symlink(at("ttyUSB0"), at(name)).unwrap();
        }
        let name = |device| link_to(&at(device), &at("serial"), &at("tty"));
        assert_eq!(name("ttyUSB0"), Some(at("serial/by-path/socket")));
        fs::write(at("usb/1-1/serial"), "A1").unwrap();
        assert_eq!(name("ttyUSB0"), Some(at("serial/by-id/adapter")));
        assert_eq!((name("serial/by-path/socket"), name("ttyUSB1")), (None, None));
    }
}
