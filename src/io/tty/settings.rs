//! A line's settings in the kernel. A tty keeps what its last user left, so nothing is taken over.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::termios::{
    self, ControlModes, InputModes, LocalModes, OptionalActions, OutputModes, SpecialCodeIndex, Termios,
};

use super::OpenError;
use super::ioctl::{self, Rs485};
use crate::config::{BreakMethod, DataBits, Direction, FlowControl, Level, Marks, Parity, Rts, SerialLine, StopBits};

/// What the driver made of a line's settings.
#[derive(Debug)]
pub struct Settings {
    pub termios: Termios,
    pub break_method: BreakMethod,
    direction: DirectionState,
}

impl Settings {
    pub fn apply(fd: &OwnedFd, line: &SerialLine) -> Result<Self, OpenError> {
        let (termios, break_method) = (set_flags(fd, line)?, direct(fd, line)?);
        Ok(Self { termios, break_method, direction: DirectionState::of(fd, line) })
    }

    /// Only for a moment at which no frame is being sent. A device that cannot be asked shows no change.
    pub fn have_changed(&self, fd: &OwnedFd, line: &SerialLine) -> bool {
        termios::tcgetattr(fd)
            .is_ok_and(|found| !agree(&self.termios, &found) || DirectionState::of(fd, line) != self.direction)
    }
}

/// Who switches the transceiver, and how it stands, as far as the driver tells.
#[derive(Debug, PartialEq, Eq)]
struct DirectionState {
    mode: Option<Rs485>,
    /// Any program that opens the device raises RTS, and so may switch the transceiver to sending.
    rts: Option<Level>,
}

impl DirectionState {
    fn of(fd: &OwnedFd, line: &SerialLine) -> Self {
        let is_ours = matches!(line.direction, Direction::UserSpace(_));
        Self { mode: ioctl::rs485(fd).ok(), rts: is_ours.then(|| ioctl::rts(fd).ok()).flatten() }
    }
}

fn set_flags(fd: &OwnedFd, line: &SerialLine) -> Result<Termios, OpenError> {
    let parity = match line.parity {
        Parity::None => ControlModes::empty(),
        Parity::Even => ControlModes::PARENB,
        Parity::Odd => ControlModes::PARENB | ControlModes::PARODD,
    };
    // Some drivers leave the parity in the eighth bit.
    let (size, strip) = match line.data_bits {
        DataBits::Seven => (ControlModes::CS7, InputModes::ISTRIP),
        DataBits::Eight => (ControlModes::CS8, InputModes::empty()),
    };
    let only_if = |wanted: bool, flag| if wanted { flag } else { ControlModes::empty() };
    let stop_bits = only_if(line.stop_bits == StopBits::Two, ControlModes::CSTOPB);
    let flow_control = only_if(line.flow_control == FlowControl::RtsCts, ControlModes::CRTSCTS);
    // With HUPCL, closing lowers RTS, which must not switch the transceiver on.
    let sends_on_low = matches!(line.direction, Direction::UserSpace(Rts { on_send: Level::Low, .. }));
    let hang_up = only_if(!sends_on_low, ControlModes::HUPCL);
    let marks = if line.breaks.marks == Marks::On { InputModes::PARMRK } else { InputModes::empty() };

    let set = || -> io::Result<Termios> {
        let mut wanted = termios::tcgetattr(fd)?;
        // INPCK covers framing errors too. Without it, a damaged byte is passed on as a good one.
        wanted.input_modes = InputModes::INPCK | strip | marks;
        (wanted.output_modes, wanted.local_modes) = (OutputModes::empty(), LocalModes::empty());
        wanted.control_modes = size | ControlModes::CREAD | ControlModes::CLOCAL;
        wanted.control_modes |= parity | stop_bits | flow_control | hang_up;
        wanted.special_codes[SpecialCodeIndex::VMIN] = 1;
        wanted.special_codes[SpecialCodeIndex::VTIME] = 0;
        termios::tcsetattr(fd, OptionalActions::Now, &at_speed(wanted, line.baud)?)?;
        Ok(termios::tcgetattr(fd)?)
    };
    let taken = set()?;

    // Drivers drop what they cannot honour without an error. A UART tolerates about 3% between the two ends.
    if taken.output_speed().abs_diff(line.baud) > line.baud / 33 {
        return Err(unsupported("baud")(io::Error::other(format!("the driver chose {} baud", taken.output_speed()))));
    }
    let honoured = [
        ("data_bits", taken.control_modes & ControlModes::CSIZE == size),
        ("parity", taken.control_modes.contains(parity)),
        ("stop_bits", taken.control_modes.contains(stop_bits)),
        ("rts_cts", taken.control_modes.contains(flow_control)),
        ("break_marks", taken.input_modes.contains(marks)),
    ];
    match honoured.into_iter().find(|(_, is_taken)| !is_taken) {
        None => Ok(taken),
        Some((key @ "data_bits", _)) if is_pty(fd) => {
            Err(unsupported(key)(io::Error::other("a pty needs 8 data bits, and the parity \"none\"")))
        }
        Some((key @ "parity", _)) if is_pty(fd) => {
            Err(unsupported(key)(io::Error::other("the driver ignores the setting; a pty needs \"none\"")))
        }
        Some((key, _)) => Err(unsupported(key)(ignored())),
    }
}

fn is_pty(fd: &OwnedFd) -> bool {
    const MAJORS: std::ops::RangeInclusive<u32> = 136..=143;
    rustix::fs::fstat(fd).is_ok_and(|stat| MAJORS.contains(&rustix::fs::major(stat.st_rdev)))
}

pub fn at_speed(mut settings: Termios, baud: u32) -> io::Result<Termios> {
    settings.set_speed(baud)?;
    // Without a speed of its own, input follows output, also for the device's next user.
    settings.control_modes -= ControlModes::from_bits_retain(libc::CIBAUD);
    Ok(settings)
}

/// Whether bytes pass the same way under both.
fn agree(a: &Termios, b: &Termios) -> bool {
    let effect = |settings: &Termios| {
        // With EXTPROC, the master of a pty says that it does the driver's work itself.
        let local_modes = settings.local_modes - LocalModes::EXTPROC;
        let wake_up = [SpecialCodeIndex::VMIN, SpecialCodeIndex::VTIME].map(|index| settings.special_codes[index]);
        let speeds = [settings.input_speed(), settings.output_speed()];
        (settings.input_modes, settings.output_modes, settings.control_modes, local_modes, wake_up, speeds)
    };
    effect(a) == effect(b)
}

/// Sets up who switches the transceiver, and returns the way in which a break gets past it.
fn direct(fd: &OwnedFd, line: &SerialLine) -> Result<BreakMethod, OpenError> {
    let refused = unsupported("rs485");
    let kernel_switches = match line.direction {
        Direction::Kernel(rts) => {
            let wanted = Rs485::on(rts);
            if !ioctl::set_rs485(fd, wanted).map_err(&refused)?.includes(&wanted) {
                return Err(refused(ignored()));
            }
            true
        }
        Direction::UserSpace(rts) => {
            if stays_in_kernel_mode(fd, line) {
                return Err(refused(io::Error::other("the driver does not give up RTS; use \"kernel\"")));
            }
            ioctl::set_rts(fd, rts.when_idle()).map_err(&refused)?;
            false
        }
        Direction::Adapter => stays_in_kernel_mode(fd, line),
    };
    // The kernel enables the transceiver only for characters.
    Ok(if kernel_switches { BreakMethod::SlowZero } else { line.breaks.method })
}

/// Turns off the kernel's RS-485 mode, which outlives the process that asked for it.
fn stays_in_kernel_mode(fd: &OwnedFd, line: &SerialLine) -> bool {
    if !ioctl::rs485(fd).is_ok_and(|mode| mode.is_on()) {
        return false;
    }
    if line.direction == Direction::Adapter && board_needs_kernel_mode(fd) {
        return true;
    }
    let is_off = ioctl::set_rs485(fd, Rs485::off()).is_ok_and(|mode| !mode.is_on());
    if is_off {
        let device = line.device.display();
        tracing::warn!("{device}: turned off the kernel's RS-485 mode; if the port needs it, set rs485 = \"kernel\"");
    }
    !is_off
}

/// On such a board, the port has always worked without an `rs485` key.
fn board_needs_kernel_mode(fd: &OwnedFd) -> bool {
    rustix::fs::fstat(fd).is_ok_and(|stat| {
        let (major, minor) = (rustix::fs::major(stat.st_rdev), rustix::fs::minor(stat.st_rdev));
        let Ok(tty) = Path::new(&format!("/sys/dev/char/{major}:{minor}")).canonicalize() else { return false };
        // How far up the UART's own folder is depends on the kernel's release.
        tty.ancestors().any(|device| device.join("of_node/linux,rs485-enabled-at-boot-time").exists())
    })
}

fn unsupported(key: &'static str) -> impl Fn(io::Error) -> OpenError {
    move |cause| OpenError::Unsupported { key, cause }
}

fn ignored() -> io::Error {
    io::Error::other("the driver ignores the setting")
}
