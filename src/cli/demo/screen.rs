//! What the demo shows. Colour is left out when the output is not a terminal.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use anstyle::{AnsiColor, Style};

use super::plant::{DemoPlant, DemoSettings, Link, Packets, Reads, STATIONS, Source};
use crate::sim::device::Model;
use crate::sim::live::{Judgement, Outcome, Poll, Score, Target};
use crate::text::{printable, spaced_hex};
use crate::wire::sbus::Framing;

const BOLD: Style = Style::new().bold();
const DIM: Style = Style::new().dimmed();
const GOOD: Style = AnsiColor::Green.on_default();
const MEH: Style = AnsiColor::Yellow.on_default();
const BAD: Style = AnsiColor::Red.on_default().bold();
const OURS: Style = AnsiColor::Cyan.on_default();

/// The most packets of one poll that are drawn.
const DOTS: u64 = 14;

pub struct Screen {
    settings: DemoSettings,
    out: anstream::Stdout,
    score: Score,
    /// The link's count before the first poll, and after the latest.
    packets: [Packets; 2],
    from_devices: Times,
    from_cache: Times,
}

/// How many right answers took each number of milliseconds. A list would grow for ever.
#[derive(Default)]
struct Times(BTreeMap<u128, usize>);

impl Times {
    fn count(&self) -> usize {
        self.0.values().sum()
    }

    fn summary(&self) -> Option<String> {
        let median = self.0.iter().flat_map(|(time, &count)| std::iter::repeat_n(time, count)).nth(self.count() / 2)?;
        Some(format!("median {median} ms, longest {} ms", self.0.keys().next_back()?))
    }
}

impl Screen {
    pub fn new(settings: DemoSettings) -> Self {
        Self {
            settings,
            out: anstream::stdout(),
            score: Score::default(),
            packets: Default::default(),
            from_devices: Times::default(),
            from_cache: Times::default(),
        }
    }

    pub fn introduce(&mut self, plant: &DemoPlant, duration: Option<Duration>) -> io::Result<()> {
        let DemoSettings { model, target, reads, link, loss, delay } = self.settings;
        let bus = match model {
            _ if matches!(target, Target::ConvertedPcd(_)) => "Modbus RTU, converted to S-Bus,",
            Model::Pcd(Framing::Data) => "S-Bus in data mode",
            Model::Pcd(Framing::Break) => "S-Bus in break mode",
            Model::AsciiMeter => "Modbus ASCII",
            other => other.family().rules().notation().title,
        };
        let air = self.settings.air();
        let (link, airtime) = match link {
            Link::Udp => ("UDP", String::new()),
            Link::Xbee => (
                "XBee",
                format!("\nThe radios run at {} baud and add {} ms a packet.", air.baud, air.packet_time.as_millis()),
            ),
        };
        let (noun, stations) = (model.noun(), STATIONS.map(|station| station.to_string()).join(", "));
        let (loss, delay) = ((loss * 1e4).round() / 100.0, delay.as_millis());
        let node = paint(OURS, "farbus");

        writeln!(self.out, "{}: {bus} over a bad link\n", paint(BOLD, "farbus demo"))?;
        writeln!(
            self.out,
            "  master ── {node} {} {node} ── {noun}s {stations}\n",
            paint(MEH, format!("~~~ {link} ~~~"))
        )?;
        writeln!(self.out, "The two nodes are real. The master, the {noun}s and the link are simulated.")?;
        writeln!(self.out, "Each way, the link loses {loss}% of the packets and takes {delay} ms.{airtime}")?;
        if reads == Reads::Cached {
            writeln!(self.out, "The master's node learns the reads that are repeated, and then answers them itself.")?;
        }
        writeln!(self.out)?;
        self.fact("Status page", paint(OURS, format!("http://{}/", plant.status_page)))?;
        if let Some(duration) = duration {
            let duration = humantime::format_duration(duration);
            return self.fact("Ends", format!("after {duration}, unless you add --keep-running"));
        }
        let config = printable(&plant.config.to_string_lossy());
        self.fact("Try", format!("farbus status -c {config}"))?;
        self.fact("", format!("farbus monitor -c {config}"))?;
        self.fact("Ends", "at Ctrl-C")
    }

    pub fn begin(&mut self, packets: Packets) -> io::Result<()> {
        self.packets = [packets; 2];
        let [question, answer] = self.widths();
        let head = format!("{:question$}    {:answer$} {:>7}  link (× lost)", "poll", "answer", "took");
        writeln!(self.out, "\n{}", paint(DIM, head))
    }

    pub fn row(
        &mut self,
        poll: &Poll,
        outcome: &Outcome,
        source: Source,
        score: Score,
        packets: Packets,
    ) -> io::Result<()> {
        let took = outcome.took.as_millis();
        let (style, mark, answer) = match &outcome.answer {
            Judgement::Right => (GOOD, '✓', poll.answer.clone()),
            Judgement::Missing => (MEH, '-', "no answer".into()),
            Judgement::Wrong(bytes) => (BAD, '!', format!("WRONG: {}", spaced_hex(bytes))),
        };
        let (times, note) = match source {
            Source::Device => (&mut self.from_devices, String::new()),
            Source::Cache { age } => {
                (&mut self.from_cache, paint(OURS, format!("cached, {:.1} s old ", age.as_secs_f64())))
            }
        };
        if outcome.answer == Judgement::Right {
            *times.0.entry(took).or_default() += 1;
        }
        let [question_width, answer_width] = self.widths();
        let (answer, dots) = (paint(style, format!("{mark} {answer:answer_width$}")), dots(packets - self.packets[1]));
        (self.score, self.packets[1]) = (score, packets);
        writeln!(self.out, "{:question_width$}  {answer} {took:>4} ms  {note}{dots}", poll.question)
    }

    pub fn conclude(mut self) -> io::Result<Score> {
        let Score { right, wrong, missing, writes, ran_twice } = self.score;
        let (polls, Packets { sent, bytes, lost }) = (self.score.polls(), self.packets[1] - self.packets[0]);
        let none = |count, bad| if count == 0 { GOOD } else { bad };

        writeln!(self.out, "\n{}", paint(BOLD, "Measured in this run"))?;
        self.fact("Polls answered", paint(none(missing + wrong, MEH), format!("{right} of {polls}")))?;
        self.fact("Wrong answers", paint(none(wrong, BAD), wrong))?;
        self.fact("Writes run twice", paint(none(ran_twice, BAD), format!("{ran_twice} of {writes}")))?;
        if sent > 0 {
            self.fact("Packets lost", format!("{lost} of {sent} ({:.0}%)", 100.0 * lost as f64 / sent as f64))?;
            let each = |total| total as f64 / polls as f64;
            self.fact("Cost of a poll", format!("{:.1} packets, {:.0} bytes", each(sent), each(bytes)))?;
        }
        if let Some(times) = self.from_devices.summary() {
            self.fact(if self.settings.reads == Reads::Plain { "Time to answer" } else { "Over the link" }, times)?;
        }
        if let Some(times) = self.from_cache.summary() {
            self.fact("From the cache", format!("{times}, for {} polls", self.from_cache.count()))?;
        }
        Ok(self.score)
    }

    fn fact(&mut self, name: &str, value: impl Display) -> io::Result<()> {
        writeln!(self.out, "  {name:18}{value}")
    }

    /// Of the columns for the poll and its answer.
    fn widths(&self) -> [usize; 2] {
        match self.settings.model {
            Model::Pcd(_) => [38, 13],
            Model::Gpio => [24, 21],
            Model::Relay => [34, 17],
            Model::Meter | Model::AsciiMeter | Model::Instrument => [24, 13],
            Model::Outstation | Model::Rtu => [36, 15],
        }
    }
}

fn dots(Packets { sent, lost, .. }: Packets) -> String {
    if sent > DOTS {
        return paint(MEH, format!("{lost} of {sent} lost"));
    }
    paint(MEH, "×".repeat(lost as usize)) + &"●".repeat((sent - lost) as usize)
}

fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}
