//! Settles how a column writes its numbers or dates: by an option, its own values, or those of the other columns.

use super::dates::{self, Order};
use super::layout::Layout;
use super::names::column_names;
use super::numbers::{self, Mark};
use super::options::Options;
use super::plan::{Column, Reading};
use super::quoted;
use super::survey::{Profile, Readings, Survey, Witness};

pub struct Judge<'a> {
    pub layout: &'a Layout,
    pub survey: &'a Survey,
    pub options: &'a Options,
    pub pairs: &'a [(usize, Column)],
    pub creates_table: bool,
}

impl Column {
    fn holds_integers(&self) -> bool {
        ["smallint", "integer", "bigint"].contains(&&*self.type_name)
    }

    fn holds_numbers(&self) -> bool {
        self.holds_integers() || ["numeric", "real", "double precision"].contains(&&*self.type_name)
    }

    fn holds_dates(&self) -> bool {
        self.type_name == "date"
            || (self.type_name.starts_with("timestamp") && !self.type_name.ends_with(']'))
    }
}

impl Judge<'_> {
    pub fn reading(&self, index: usize, column: &Column) -> Result<Reading, String> {
        Ok(match &*column.type_name {
            "text" | "character varying" | "character" | "name" => Reading::Text,
            _ if column.holds_integers() => Reading::Integer(self.mark(index)?),
            _ if column.holds_numbers() => Reading::Number(self.mark(index)?),
            _ if column.holds_dates() => Reading::Date(self.order(index)?),
            _ => Reading::Other,
        })
    }

    fn mark(&self, index: usize) -> Result<Mark, String> {
        let readings = &self.survey.profiles[index].numbers;
        // Where commas part the fields, they are not what a spreadsheet writes before a fraction.
        let has_points = readings.ambiguous.as_ref().is_some_and(|witness| witness.text.contains('.'));
        let custom = (self.layout.delimiter == ',' && has_points).then_some(Mark::Point as usize);
        let others = self.profiles(Column::holds_numbers).map(|profile| &profile.numbers);
        let read = |text: &str, way: usize| numbers::parse(text, Mark::ALL[way]).map(|number| number.text);
        let choices = Mark::ALL.map(|mark| format!("decimal={}", mark.option()));
        self.options
            .decimal
            .map_or_else(|| Ok(Mark::ALL[self.settle(index, readings, others, custom, read, &choices)?]), Ok)
    }

    fn order(&self, index: usize) -> Result<Order, String> {
        let readings = &self.survey.profiles[index].dates;
        // Those who write dots in a date put the day first.
        let has_dots = |witness: &Witness| {
            witness
                .text
                .split('.')
                .nth(2)
                .is_some_and(|year| year.trim().bytes().take_while(u8::is_ascii_digit).count() == 4)
        };
        let custom = readings.ambiguous.as_ref().is_some_and(has_dots).then_some(Order::DayFirst as usize);
        let others = self.profiles(Column::holds_dates).map(|profile| &profile.dates);
        let read = |text: &str, way: usize| dates::parse(text, Order::ALL[way]).map(|moment| moment.text);
        let choices = Order::ALL.map(|order| format!("dates={}", order.option()));
        self.options
            .dates
            .map_or_else(|| Ok(Order::ALL[self.settle(index, readings, others, custom, read, &choices)?]), Ok)
    }

    fn profiles(&self, holds: fn(&Column) -> bool) -> impl Iterator<Item = &Profile> {
        self.pairs
            .iter()
            .filter(move |(_, column)| holds(column))
            .map(|(index, _)| &self.survey.profiles[*index])
    }

    /// The way to read a column. `custom` is the way that is usual, for when no column tells.
    fn settle<'a, const N: usize>(
        &self,
        index: usize,
        readings: &Readings<N>,
        others: impl Iterator<Item = &'a Readings<N>>,
        custom: Option<usize>,
        read: impl Fn(&str, usize) -> Option<String>,
        choices: &[String; N],
    ) -> Result<usize, String> {
        let (column, viable): (_, Vec<_>) = (self.layout.column(index), readings.viable().collect());
        let as_text = match self.creates_table {
            true => format!(", or text={} to keep it as it is", column_names(&self.layout.names)[index]),
            false => String::new(),
        };
        let witness = match (&viable[..], &readings.ambiguous, &readings.objections[..]) {
            ([way], ..) | ([way, ..], None, _) => return Ok(*way),
            ([], _, [Some(one), Some(other), ..]) => {
                let (early, late) = if one.line < other.line { (one, other) } else { (other, one) };
                let (value, earlier) = (quoted(&late.text), quoted(&early.text));
                return Err(format!(
                    "line {}, {column}: {value} is not written as {earlier} on line {} is. Mend one of them{as_text}",
                    late.line, early.line
                ));
            }
            (_, witness, _) => witness.as_ref().expect("only an ambiguous value leaves several ways"),
        };
        let mut agreed = viable.clone();
        others.for_each(|other| agreed.retain(|way| other.objections[*way].is_none()));
        match (&agreed[..], custom) {
            ([way], _) => Ok(*way),
            (_, Some(way)) if agreed.contains(&way) => Ok(way),
            _ => {
                let meaning =
                    |way: &usize| Some(format!("{} if it is {}", choices[*way], read(&witness.text, *way)?));
                let meanings = viable.iter().filter_map(meaning).collect::<Vec<_>>().join(", or ");
                Err(format!(
                    "line {}, {column}: {} is ambiguous, and no other value settles it. Give {meanings}{as_text}",
                    witness.line,
                    quoted(&witness.text)
                ))
            }
        }
    }
}
