//! Earlier names of what has moved to `protocol::points`.

pub mod notation {
    use crate::protocol::points::{self, Points, Table, Value};
    use crate::wire::sbus::media::{Clock, Medium};

    #[deprecated = "moved to `protocol::points`"]
    pub type Address = Points;
    #[deprecated = "moved to `protocol::points`"]
    pub type Items = points::Items;

    impl points::Items {
        #[deprecated = "moved to `protocol::points`"]
        pub fn telegrams(self) -> impl Iterator<Item = Self> {
            self.split(self.first().table.per_read())
        }
    }

    #[deprecated = "moved to `protocol::points`"]
    pub fn bit(text: &str) -> anyhow::Result<bool> {
        Ok(points::bit(text)?)
    }

    #[deprecated = "moved to `protocol::points`"]
    pub fn integer(text: &str) -> Option<i64> {
        points::integer(text)
    }

    #[deprecated = "moved to `protocol::points`"]
    pub fn value(medium: Medium, text: &str) -> anyhow::Result<u32> {
        Ok(Value::parse(Table::Pcd(medium), text)?.for_pcd(medium).ok_or(points::RequestError::WrongKind)?)
    }

    #[deprecated = "moved to `protocol::points`"]
    pub fn clock(text: &str) -> anyhow::Result<Clock> {
        Ok(points::clock(text)?)
    }
}

pub mod dialect {
    use crate::protocol::points;
    use crate::wire::Family;

    #[deprecated = "moved to `protocol::points`"]
    pub type Dialect = points::Dialect;
    #[deprecated = "moved to `protocol::points`"]
    pub type Points = points::Points;

    #[deprecated = "moved to `protocol::points`"]
    pub fn of(family: Family) -> Option<points::Dialect> {
        points::Dialect::of(family)
    }

    #[deprecated = "moved to `protocol::points`"]
    pub fn points(text: &str) -> anyhow::Result<points::Points> {
        crate::cli::points::parse(text)
    }
}
