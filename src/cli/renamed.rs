//! Earlier names of what has moved to `protocol::points`.

pub mod notation {
    use crate::protocol::points::{self, Points, Table, Value};
    use crate::wire::sbus::media::{Clock, Medium};

    pub type Address = Points;
    pub type Items = points::Items;

    impl points::Items {
        pub fn telegrams(self) -> impl Iterator<Item = Self> {
            self.split(self.first().table.per_read())
        }
    }

    pub fn bit(text: &str) -> anyhow::Result<bool> {
        Ok(points::bit(text)?)
    }

    pub fn integer(text: &str) -> Option<i64> {
        points::integer(text)
    }

    pub fn value(medium: Medium, text: &str) -> anyhow::Result<u32> {
        Ok(Value::parse(Table::Pcd(medium), text)?.for_pcd(medium).ok_or(points::RequestError::WrongKind)?)
    }

    pub fn clock(text: &str) -> anyhow::Result<Clock> {
        Ok(points::clock(text)?)
    }
}

pub mod dialect {
    use crate::cli::points::{self, describe, lines};
    use crate::protocol::points::{Dialect, PointRequest, Points};
    use crate::wire::{Address, Family};

    pub type Radix = points::Radix;

    pub fn of(family: Family) -> Option<Dialect> {
        Dialect::of(family)
    }

    pub fn points(text: &str) -> anyhow::Result<TextPoints> {
        points::parse(text).map(TextPoints)
    }

    /// Points whose values are text.
    pub struct TextPoints(Points);

    pub struct Step {
        pub what: String,
        pub payload: Vec<u8>,
    }

    pub type Decoder = Box<dyn Fn(&[u8]) -> Option<Vec<String>>>;

    impl TextPoints {
        pub fn dialect(&self) -> Dialect {
            self.0.dialect()
        }

        pub fn reads(&self, station: Address, radix: Radix) -> anyhow::Result<Vec<(Step, Decoder)>> {
            let read = |request: PointRequest| {
                let points = request.points;
                let decode = move |reply: &[u8]| Some(lines(points, &points.decode(reply).ok()?, radix));
                (step(request), Box::new(decode) as Decoder)
            };
            Ok(self.0.reads(station)?.into_iter().map(read).collect())
        }

        pub fn writes(&self, station: Address, texts: &[String]) -> anyhow::Result<Vec<Step>> {
            Ok(self.0.writes(station, &self.0.parse_values(texts)?)?.into_iter().map(step).collect())
        }
    }

    fn step(PointRequest { points, payload }: PointRequest) -> Step {
        Step { what: describe(points), payload }
    }
}
