//! `--float`, for `read` and `write`.

use anyhow::{Context as _, bail, ensure};

use crate::protocol::points::{FloatFormat, Items, Points, Table, Value};
use crate::wire::sbus::media::Medium;

#[derive(clap::Args)]
pub struct FloatOption {
    /// The values are floats: FFP in a PCD unless --float=ieee; on Modbus, IEEE 754 in two registers, high word first
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, require_equals = true)]
    float: Option<Option<Format>>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Ffp,
    Ieee,
}

/// Points that hold floats.
#[derive(Clone, Copy)]
pub struct Floats {
    /// Whole floats only.
    items: Items,
    format: FloatFormat,
    /// How many points one float takes.
    width: usize,
}

impl FloatOption {
    /// `None` without the option. On Modbus, a single address stands for its register and the next.
    pub fn floats(&self, points: Points) -> anyhow::Result<Option<Floats>> {
        let Some(chosen) = self.float else { return Ok(None) };
        let Points::Items(items) = points else { bail!("the clock is no float; leave out --float") };
        let (usual, width) = match items.first().table {
            Table::Pcd(Medium::Register | Medium::DataBlock(_)) => (Format::Ffp, 1),
            table @ Table::Modbus(_) if !table.is_binary() => (Format::Ieee, 2),
            _ => bail!("{items} cannot hold a float; --float is for R, DB, HR and IR"),
        };
        let whole = Items::new(items.first(), items.count().max(width)).filter(|it| it.count().is_multiple_of(width));
        let items = whole.with_context(|| format!("a float takes two registers, so {items} ends in half of one"))?;
        let format = if chosen.unwrap_or(usual) == Format::Ffp { FloatFormat::Ffp } else { FloatFormat::Ieee };
        Ok(Some(Floats { items, format, width }))
    }
}

impl Floats {
    /// Pieces that one request each can read, and that cut no float.
    pub fn pieces(self) -> Vec<Points> {
        let most = self.items.first().table.per_read() / self.width * self.width;
        self.items.split(most).map(Points::Items).collect()
    }

    /// The text of each float in `values`, with `None` for the second register of one.
    pub fn texts(self, values: &[Value]) -> Vec<Option<String>> {
        let join = |word: u32, value: &Value| match *value {
            Value::Word(half) => word << u16::BITS | u32::from(half),
            Value::DoubleWord(whole) => whole,
            Value::Bit(_) | Value::Time(_) => word,
        };
        let text = |parts: &[Value]| Some(format!("{:?}", self.format.decode(parts.iter().fold(0, join))));
        values.chunks(self.width).flat_map(|parts| [text(parts), None].into_iter().take(self.width)).collect()
    }

    /// Where `texts` are written, and as what. One fills a range, and several for one address go there and after it.
    pub fn to_write(self, texts: &[String]) -> anyhow::Result<(Points, Vec<Value>)> {
        let (first, room) = (self.items.first(), self.items.count() / self.width);
        let count = if room == 1 { texts.len() } else { room };
        ensure!([1, count].contains(&texts.len()), "{} takes one float or {count}, not {}", self.items, texts.len());
        let items = Items::new(first, count * self.width).context("the values run past the highest address, 65535")?;
        let most = first.table.per_write() / self.width;
        ensure!(self.width == 1 || most == 0 || count <= most, "one Modbus request holds at most {most} floats");
        let mut values = Vec::new();
        for text in texts.iter().cycle().take(count) {
            let word = self.word(text)?;
            match self.width {
                1 => values.push(Value::DoubleWord(word)),
                _ => values.extend([(word >> u16::BITS) as u16, word as u16].map(Value::Word)),
            }
        }
        Ok((Points::Items(items), values))
    }

    fn word(self, text: &str) -> anyhow::Result<u32> {
        let number = text.trim().parse().ok();
        let number = number.with_context(|| format!("\"{text}\" is not a number with a point, like 21.5 or -0.001"))?;
        self.format.encode(number).with_context(|| match self.format {
            FloatFormat::Ffp => format!("FFP holds numbers up to 9.2e18, and not {text}"),
            FloatFormat::Ieee => format!("a float holds numbers up to 3.4e38, and not {text}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn floats(address: &str, format: Option<Format>) -> anyhow::Result<Floats> {
        Ok(FloatOption { float: Some(format) }.floats(address.parse()?)?.unwrap())
    }

    fn written(address: &str, format: Option<Format>, texts: &str) -> anyhow::Result<Vec<Value>> {
        Ok(floats(address, format)?.to_write(&texts.split(' ').map(String::from).collect::<Vec<_>>())?.1)
    }

    #[test]
    fn a_float_is_written_and_shown_in_the_form_of_its_table() {
        use Value::{DoubleWord, Word};
        assert_eq!(written("R1", None, "21.5 1").unwrap(), [0xAC00_0045, 0x8000_0041].map(DoubleWord));
        assert_eq!(written("R1-2", Some(Format::Ieee), "21.5").unwrap(), [DoubleWord(0x41AC_0000); 2]);
        let words = written("HR2-5", None, "0.1").unwrap();
        assert_eq!(words, [0x3DCC, 0xCCCD, 0x3DCC, 0xCCCD].map(Word));
        assert_eq!(floats("HR2-5", None).unwrap().texts(&words), [Some("0.1".into()), None, Some("0.1".into()), None]);
        assert_eq!(floats("R1", None).unwrap().texts(&[DoubleWord(1000)]), [Some("NaN".into())]);
        assert_eq!(floats("HR0-125", None).unwrap().pieces(), ["HR0-123", "HR124-125"].map(|it| it.parse().unwrap()));
    }

    #[test]
    fn what_is_no_float_is_refused() {
        for (address, texts, complaint) in [
            ("F1", "1", "cannot hold"),
            ("clock", "1", "no float"),
            ("HR0-2", "1", "half"),
            ("HR65535", "1", "half"),
            ("HR0-123", "1", "at most 61"),
            ("R0-2", "1 2", "one float or 3"),
            ("R0", "21,5", "with a point"),
            ("R0", "1e19", "FFP holds"),
            ("HR0", "nan", "a float holds"),
        ] {
            let error = written(address, None, texts).unwrap_err().to_string();
            assert!(error.contains(complaint), "{address} {texts}: {error}");
        }
    }
}
