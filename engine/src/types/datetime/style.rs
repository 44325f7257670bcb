//! What the settings `DateStyle` and `IntervalStyle` choose.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DateStyle {
    pub layout: Layout,
    /// How input that could be read several ways is read, and how the SQL and Postgres layouts are written.
    pub order: Order,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    #[default]
    Iso,
    Sql,
    Postgres,
    German,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    #[default]
    Mdy,
    Dmy,
    Ymd,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IntervalStyle {
    #[default]
    Postgres,
    Verbose,
    SqlStandard,
    Iso8601,
}

impl DateStyle {
    /// Reads the setting, which may leave either part as it is.
    pub fn changed_by(self, setting: &str) -> Option<Self> {
        fn agree<T: PartialEq + Copy>(chosen: &mut Option<T>, value: T) -> Option<()> {
            (*chosen.get_or_insert(value) == value).then_some(())
        }
        let (mut layout, mut order, mut fallback) = (None, None, self);
        for word in setting.to_ascii_lowercase().split(',') {
            match word.trim() {
                "iso" => agree(&mut layout, Layout::Iso)?,
                "sql" => agree(&mut layout, Layout::Sql)?,
                "postgres" => agree(&mut layout, Layout::Postgres)?,
                "german" => agree(&mut layout, Layout::German).map(|()| fallback.order = Order::Dmy)?,
                "mdy" | "us" | "noneuro" | "noneuropean" => agree(&mut order, Order::Mdy)?,
                "dmy" | "euro" | "european" => agree(&mut order, Order::Dmy)?,
                "ymd" => agree(&mut order, Order::Ymd)?,
                "default" => fallback = Self::default(),
                _ => return None,
            }
        }
        Some(Self { layout: layout.unwrap_or(fallback.layout), order: order.unwrap_or(fallback.order) })
    }
}

impl fmt::Display for DateStyle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = ["ISO", "SQL", "Postgres", "German"][self.layout as usize];
        write!(f, "{layout}, {}", ["MDY", "DMY", "YMD"][self.order as usize])
    }
}

impl IntervalStyle {
    /// In the order of the variants.
    pub const NAMES: &[&str] = &["postgres", "postgres_verbose", "sql_standard", "iso_8601"];

    pub fn from_name(name: &str) -> Option<Self> {
        let position = Self::NAMES.iter().position(|known| *known == name)?;
        Some([Self::Postgres, Self::Verbose, Self::SqlStandard, Self::Iso8601][position])
    }
}
