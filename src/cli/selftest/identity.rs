//! Names the system and the adapters for a bug report: no host name, serial number or path of the user's.

use std::fs;
use std::os::unix::fs::MetadataExt as _;
use std::path::Path;

use rustix::fs::{major, minor};

use crate::text::printable;

/// Newer kernels put these between a tty and the driver of its UART.
const GENERIC_DRIVERS: [&str; 2] = ["port", "ctrl"];

pub fn of_system() -> String {
    let kernel =
        attribute(Path::new("/proc/sys/kernel"), "osrelease").unwrap_or_else(|| "of an unknown release".into());
    format!("farbus {} selftest, Linux {kernel}, {}", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH)
}

pub fn of_adapter(device: &Path) -> String {
    let in_sysfs = |number| Path::new(&format!("/sys/dev/char/{}:{}", major(number), minor(number))).canonicalize();
    match fs::metadata(device).and_then(|metadata| in_sysfs(metadata.rdev())) {
        Ok(tty) => describe(&tty),
        Err(_) if device.canonicalize().is_ok_and(|real| real.starts_with("/dev/pts")) => "a pty".into(),
        Err(_) => "a device that sysfs does not show".into(),
    }
}

/// `tty` is the device's folder in sysfs.
fn describe(tty: &Path) -> String {
    let name = |path: &Path| Some(printable(&path.file_name()?.to_string_lossy()));
    let mut drivers = tty.ancestors().filter_map(|folder| name(&fs::read_link(folder.join("driver")).ok()?));
    let driver = drivers.find(|driver| !GENERIC_DRIVERS.contains(&driver.as_str()));
    let usb = tty.ancestors().find_map(|folder| {
        let ids = format!("USB {}:{}", attribute(folder, "idVendor")?, attribute(folder, "idProduct")?);
        let labels = ["manufacturer", "product"].into_iter().filter_map(|label| attribute(folder, label));
        Some([ids].into_iter().chain(labels).collect::<Vec<_>>().join(" "))
    });
    let latency = tty.ancestors().find_map(|folder| attribute(folder, "latency_timer"));
    let parts =
        [name(tty), driver.map(|name| format!("driver {name}")), usb, latency.map(|ms| format!("latency {ms} ms"))];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn attribute(folder: &Path, name: &str) -> Option<String> {
    Some(printable(String::from_utf8_lossy(&fs::read(folder.join(name)).ok()?).trim()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn an_adapter_is_described_without_its_serial_number_or_control_characters() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| root.path().join(path);
        let (usb, uart) = (at("1-1/1-1:1.0/ttyUSB0/tty/ttyUSB0"), at("00:04/00:04:0/00:04:0.0/tty/ttyS1"));
        for tty in [&usb, &uart] {
            fs::create_dir_all(tty).unwrap();
        }
        for (name, text) in [("idVendor", "0403"), ("idProduct", "6001"), ("product", "UART\x1b[2J"), ("serial", "A1")]
        {
            fs::write(at("1-1").join(name), format!("{text}\n")).unwrap();
        }
        fs::write(at("1-1/1-1:1.0/ttyUSB0/latency_timer"), "1\n").unwrap();
        for (folder, driver) in [
            ("1-1/1-1:1.0/ttyUSB0", "ftdi_sio"),
            ("1-1", "usb"),
            ("00:04/00:04:0/00:04:0.0", "port"),
            ("00:04", "serial"),
        ] {
            symlink(format!("../drivers/{driver}"), at(folder).join("driver")).unwrap();
        }
        assert_eq!(describe(&usb), r"ttyUSB0, driver ftdi_sio, USB 0403:6001 UART\u{1b}[2J, latency 1 ms");
        assert_eq!(describe(&uart), "ttyS1, driver serial");
    }
}
