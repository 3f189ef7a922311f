//! The self-test's findings as text: a table, what it means, and the keys that each adapter needs.

use std::fmt::{self, Display, Formatter};

use super::bench::End;
use super::findings::{Arrival, Details, Findings, Format, Outcome, Turnaround};
use super::procedure::{FORMATS, SPEEDS, TURNAROUNDS, USUAL_SPEED};
use crate::config::{BreakMethod, Direction, Echo, Level, Parity};

impl Display for Findings {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (title, [there, back]) in self.rows() {
            writeln!(f, "{title:14}{there:22}{back}")?;
        }
        for remark in self.remarks() {
            writeln!(f, "\n{remark}")?;
        }
        for end in End::BOTH {
            match &self.keys(end)[..] {
                [] if self.works_both_ways() => writeln!(f, "\nThe port of {end} needs no special keys.")?,
                [] => {}
                keys => writeln!(f, "\nKeys for the port of {end}:\n{}", keys.join("\n"))?,
            }
        }
        Ok(())
    }
}

impl Findings {
    fn rows(&self) -> Vec<(String, [String; 2])> {
        let mut rows = vec![("TEST".into(), ["FROM 1 TO 2", "FROM 2 TO 1"].map(String::from))];
        // A row is left out if it was tried in neither direction.
        let mut row = |title: &str, cell: &dyn Fn(End) -> Option<String>| {
            let cells = End::BOTH.map(cell);
            if cells.iter().any(Option::is_some) {
                rows.push((title.into(), cells.map(|cell| cell.unwrap_or_else(|| "not tried".into()))));
            }
        };
        let details = |from: End| self.details[from].as_ref();
        row("wire", &|from| Some(self.arrival[from].to_string()));
        row("direction", &|from| details(from).map(|_| switched_by(self.direction[from]).into()));
        row("echo", &|from| Some(if self.echo[from] == Echo::Heard { "yes" } else { "none" }.into()));
        for (index, baud) in SPEEDS.iter().enumerate() {
            row(&format!("{baud} baud"), &|from| Some(details(from)?.speeds[index].to_string()));
        }
        for (index, format) in FORMATS.iter().enumerate() {
            row(&format.to_string(), &|from| Some(details(from)?.formats[index].to_string()));
        }
        row("wrong speed", &|from| Some(noticed(details(from)?.wrong_speed)));
        row("wrong parity", &|from| Some(noticed(details(from)?.wrong_parity)));
        row("break", &|from| {
            Some(match details(from)?.breaks {
                Some((BreakMethod::Ioctl, _)) => "ok".into(),
                Some((BreakMethod::SlowZero, _)) => "only as a slow zero".into(),
                None => "none".into(),
            })
        });
        row("break marks", &|from| Some(details(from)?.breaks?.1.to_string()));
        row("turnaround", &|from| {
            Some(match self.turnaround?[from] {
                Turnaround::Enough(pause) => format!("{} ms", pause.as_millis()),
                Turnaround::MoreThan(pause) => format!("more than {} ms", pause.as_millis()),
            })
        });
        rows
    }

    fn remarks(&self) -> Vec<String> {
        let any = |holds: fn(&Details) -> bool| self.details.0.iter().flatten().any(holds);
        let mut remarks = Vec::from_iter(self.wiring_fault());
        if any(|way| way.speeds.iter().chain(&way.formats).any(|outcome| outcome.is_failure())) {
            remarks.push("Do not use a setting that is lost or damaged. If only high speeds are, try a shorter, terminated wire.".into());
        }
        if any(|way| way.wrong_speed == Outcome::INTACT) {
            remarks.push(
                "The speed has no effect here, as on a pty. An \"ok\" only shows that the drivers take the setting."
                    .into(),
            );
        } else if any(|way| way.wrong_parity == Outcome::INTACT) {
            remarks.push("A wrong parity goes unnoticed, so only the protocol's checksum finds a damaged byte.".into());
        }
        for from in End::BOTH {
            let to = from.other();
            if self.details[from].as_ref().is_some_and(|way| way.breaks.is_none()) {
                remarks.push(format!("No break gets from {from} to {to}. Only sbus-break needs breaks."));
            }
            if self.turnaround.is_some_and(|turnaround| turnaround[from] != Turnaround::Enough(TURNAROUNDS[0])) {
                remarks.push(format!(
                    "After it has sent, {to} is slow to free the line. The devices on its bus need the turnaround from \
                     {from} too."
                ));
            }
        }
        remarks
    }

    fn wiring_fault(&self) -> Option<String> {
        let failing: Vec<_> = End::BOTH.into_iter().filter(|&from| self.arrival[from] != Arrival::Intact).collect();
        Some(match failing[..] {
            [] => return None,
            [from] => format!(
                "The wire works only one way. Check the wire from the transmitter of {from} to the receiver of {}.",
                from.other()
            ),
            _ if self.arrival.0.contains(&Arrival::Damaged) => format!(
                "Bytes arrive damaged at {USUAL_SPEED} baud. Swap A and B at one adapter, and check that the grounds are joined."
            ),
            _ => "Nothing arrives. On RS-485 join A to A and B to B, on RS-232 join each TX to the other RX, and join \
                  the grounds."
                .into(),
        })
    }

    /// The lines for the `[[port]]` of this adapter.
    pub(super) fn keys(&self, end: End) -> Vec<String> {
        let mut keys = Vec::new();
        if let Direction::Kernel(rts) | Direction::UserSpace(rts) = self.direction[end] {
            keys.push(format!("rs485 = \"{}\"", switched_by(self.direction[end])));
            keys.extend((rts.on_send == Level::Low).then(|| "rts_on_send = \"low\"".into()));
        }
        if self.echo[end] == Echo::Heard {
            keys.push("echo = true".into());
        }
        if let Some(Details { breaks: Some((BreakMethod::SlowZero, _)), .. }) = self.details[end] {
            keys.push("break_method = \"slow-zero\"  # only with sbus-break".into());
        }
        if let Some(Turnaround::Enough(pause)) = self.turnaround.map(|turnaround| turnaround[end])
            && pause > TURNAROUNDS[0]
        {
            keys.push(format!("turnaround = \"{}ms\"  # on a bus with {}", pause.as_millis(), end.other()));
        }
        keys
    }
}

/// As the key `rs485` names it.
fn switched_by(direction: Direction) -> &'static str {
    match direction {
        Direction::Adapter => "adapter",
        Direction::Kernel(_) => "kernel",
        Direction::UserSpace(_) => "rts",
    }
}

/// For a trial in which the two ends differ on purpose.
fn noticed(outcome: Outcome) -> String {
    match outcome {
        Outcome::INTACT => "not noticed".into(),
        Outcome::Sent(_) => "noticed".into(),
        Outcome::RefusedBy(_) => outcome.to_string(),
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent(arrival) => arrival.fmt(f),
            Self::RefusedBy(end) => write!(f, "refused by {end}"),
        }
    }
}

/// Like `8E1`.
impl Display for Format {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let parity = match self.1 {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{}{parity}{}", self.0 as u8, self.2 as u8)
    }
}
