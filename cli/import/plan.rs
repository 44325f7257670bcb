//! Decides which column of the table each column of the file goes to, and how its values are read.

use postgres_protocol::escape::{escape_identifier, escape_literal};

use super::dates::Order;
use super::judge::Judge;
use super::layout::Layout;
use super::names::{column_names, key};
use super::numbers::Mark;
use super::options::{Options, lists};
use super::survey::{Profile, Survey, Witness};
use super::{Error, quoted};
use crate::connection::Client;
use crate::text::{suggestion, visible};

/// The most digits that are sure to fit an `integer` and a `bigint`.
const INTEGER_DIGITS: usize = 9;
const BIGINT_DIGITS: usize = 18;

/// A column of a table.
#[derive(Clone)]
pub struct Column {
    pub name: String,
    /// Under any domain.
    pub type_name: String,
    /// The table fills it in if the file does not.
    has_default: bool,
    is_generated: bool,
}

/// `None` if there is no such table.
pub fn columns_of(table: &str, client: &mut Client) -> Result<Option<Vec<Column>>, Error> {
    let table = format!("pg_catalog.to_regclass({})", escape_literal(table));
    if client.fetch(&format!("SELECT {table}"))?.texts().concat().concat().is_empty() {
        return Ok(None);
    }
    let sql = format!(
        "SELECT attname, pg_catalog.format_type(CASE typtype WHEN 'd' THEN typbasetype ELSE t.oid END, NULL),
             atthasdef OR attidentity <> '', attgenerated <> ''
         FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_type t ON t.oid = atttypid
         WHERE attrelid = {table} AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
    );
    let column = |row: Vec<String>| {
        let [name, type_name, has_default, is_generated] = row.try_into().ok()?;
        Some(Column { name, type_name, has_default: has_default == "t", is_generated: is_generated == "t" })
    };
    Ok(Some(client.fetch(&sql)?.texts().into_iter().filter_map(column).collect()))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// Exactly as it is.
    Text,
    /// As it is, for the server to make sense of.
    Other,
    Integer(Mark),
    Number(Mark),
    Date(Order),
}

pub struct Route {
    /// Of the file's column.
    pub index: usize,
    pub column: Column,
    pub reading: Reading,
}

#[derive(Default)]
pub struct Plan {
    pub routes: Vec<Route>,
    pub creates_table: bool,
    pub quotes_everything: bool,
    pub totals_line: Option<u64>,
    pub notes: Vec<String>,
    /// Those of the notes that say what is left out.
    pub omissions: Vec<String>,
}

impl Plan {
    pub fn make(
        layout: &Layout,
        survey: &Survey,
        table: Option<&[Column]>,
        options: &Options,
    ) -> Result<Plan, String> {
        let new_names = column_names(&layout.names);
        let is_listed =
            |list, index: usize| lists(list, &layout.names[index]) || lists(list, &new_names[index]);
        for name in options.text.iter().chain(&options.ignored) {
            if !(0..new_names.len()).any(|index| is_listed(std::slice::from_ref(name), index)) {
                return Err(format!(
                    "the file has no column \"{name}\"{}",
                    suggestion(name, new_names.iter().map(|name| &**name))
                ));
            }
        }
        // A separator at the end of each line makes a column with no name and no values.
        let last_used = survey.profiles.iter().rposition(|profile| profile.values > 0).unwrap_or(0);
        let is_void = |index: usize| match layout.header_line {
            Some(_) => layout.names[index].is_empty() && survey.profiles[index].values == 0,
            None => index > last_used && index >= table.map_or(0, <[_]>::len),
        };
        let wanted: Vec<_> = (0..new_names.len())
            .filter(|index| !is_void(*index) && !is_listed(&options.ignored, *index))
            .collect();
        let Survey { quotes_everything, totals_line, .. } = *survey;
        let mut plan =
            Plan { creates_table: table.is_none(), quotes_everything, totals_line, ..Plan::default() };
        let pairs = match table {
            Some(table) => plan.pair(&wanted, layout, table)?,
            None => {
                let column = |index: usize| {
                    let type_name = if is_listed(&options.text, index) {
                        "text"
                    } else {
                        plan.kind_of(index, layout, survey)
                    };
                    (
                        index,
                        Column {
                            name: new_names[index].clone(),
                            type_name: type_name.to_owned(),
                            has_default: false,
                            is_generated: false,
                        },
                    )
                };
                wanted.into_iter().map(column).collect()
            }
        };
        if pairs.is_empty() {
            return Err("there is no column to load".to_owned());
        }
        let judge = Judge { layout, survey, options, pairs: &pairs, creates_table: plan.creates_table };
        for (index, column) in &pairs {
            let reading = if is_listed(&options.text, *index) {
                Reading::Text
            } else {
                judge.reading(*index, column)?
            };
            plan.add(
                Route { index: *index, column: column.clone(), reading },
                layout,
                &survey.profiles[*index],
            );
        }
        Ok(plan)
    }

    /// The type of a new column, in which every value survives. Any number is `numeric` for now.
    fn kind_of(&mut self, index: usize, layout: &Layout, survey: &Survey) -> &'static str {
        let profile = &survey.profiles[index];
        let Profile { numbers, dates, .. } = profile;
        let is_code = !profile.has_fraction.contains(&true) && profile.digits[0] > BIGINT_DIGITS;
        let mut excuse = |witness: &Witness, why: &str| {
            self.notes.push(format!(
                "{} stays text, as line {} has {}{why}",
                layout.column(index),
                witness.line,
                quoted(&witness.text)
            ));
            "text"
        };
        match (&profile.leading_zeros, &numbers.unreadable, &dates.unreadable) {
            _ if profile.values == 0 || profile.has_literal => "text",
            _ if profile.truths == profile.values => "boolean",
            (Some(witness), None, _) => excuse(witness, ", with leading zeros"),
            _ if numbers.is_all() && !is_code => "numeric",
            _ if dates.is_all() && profile.zones == profile.values => "timestamp with time zone",
            _ if dates.is_all() && profile.zones == 0 && profile.has_time => "timestamp without time zone",
            _ if dates.is_all() && profile.zones == 0 => "date",
            (None, Some(witness), _) if numbers.is_certain && 2 * numbers.readable >= profile.values => {
                excuse(witness, " among numbers; null=TEXT reads a word as NULL")
            }
            (.., Some(witness)) if dates.is_certain && 2 * dates.readable >= profile.values => {
                excuse(witness, " among dates; null=TEXT reads a word as NULL")
            }
            _ => "text",
        }
    }

    /// By name if there is a header, and otherwise in order.
    fn pair(
        &mut self,
        wanted: &[usize],
        layout: &Layout,
        table: &[Column],
    ) -> Result<Vec<(usize, Column)>, String> {
        if layout.header_line.is_none() {
            let columns: Vec<_> = table.iter().filter(|column| !column.is_generated).cloned().collect();
            if columns.len() != wanted.len() {
                return Err(format!(
                    "with no header, the file needs the table's {} columns, and it has {}",
                    columns.len(),
                    wanted.len()
                ));
            }
            return Ok(wanted.iter().copied().zip(columns).collect());
        }
        let (mut pairs, mut strangers) = (Vec::<(usize, Column)>::new(), Vec::new());
        let new_names = column_names(&layout.names);
        for &index in wanted {
            let name = &layout.names[index];
            let is_free = |column: &&Column| pairs.iter().all(|(_, taken)| taken.name != column.name);
            let exact = table
                .iter()
                .filter(is_free)
                .find(|column| column.name == *name || column.name == new_names[index]);
            let alike: Vec<_> = table.iter().filter(|column| key(&column.name) == key(name)).collect();
            match (exact, &alike[..]) {
                (Some(column), _) | (None, &[column]) if is_free(&column) => {
                    pairs.push((index, column.clone()))
                }
                (_, []) => strangers.push(index),
                (_, [_]) => {
                    return Err(format!(
                        "{} is in the file twice; ignore={} leaves the second out",
                        layout.column(index),
                        new_names[index]
                    ));
                }
                _ => {
                    return Err(format!(
                        "{} fits several of the table's columns; spell it exactly as one of them",
                        layout.column(index)
                    ));
                }
            }
        }
        if pairs.is_empty() {
            let line = layout.first_line;
            return Err(format!(
                "line {line} names none of the table's columns. If it is data, give header=none"
            ));
        }
        let unfilled: Vec<_> =
            table.iter().filter(|column| pairs.iter().all(|(_, taken)| taken.name != column.name)).collect();
        for index in strangers {
            // While the table has a column to spare, this may be that column under another name.
            let advice = suggestion(&layout.names[index], unfilled.iter().map(|column| &*column.name));
            if !advice.is_empty() || unfilled.iter().any(|column| !column.has_default) {
                let names =
                    unfilled.iter().map(|column| visible(&column.name)).collect::<Vec<_>>().join(", ");
                let advice = if advice.is_empty() {
                    format!(", and the file has nothing for {names}.")
                } else {
                    advice
                };
                let (line, column, name) = (layout.first_line, layout.column(index), &new_names[index]);
                return Err(format!(
                    "line {line}, {column}: the table has no such column{advice} Rename it, or give ignore={name}"
                ));
            }
            self.omissions
                .push(format!("{} is left out, as the table has no such column", layout.column(index)));
        }
        for (index, _) in pairs.extract_if(.., |(_, column)| column.is_generated) {
            self.omissions.push(format!("{} is left out, as the table computes it", layout.column(index)));
        }
        self.notes.extend(self.omissions.clone());
        if !unfilled.is_empty() {
            let names = unfilled.iter().map(|column| visible(&column.name)).collect::<Vec<_>>().join(", ");
            self.notes.push(format!("nothing for {names}, which the table fills with its default"));
        }
        Ok(pairs)
    }

    fn add(&mut self, mut route: Route, layout: &Layout, profile: &Profile) {
        let column = layout.column(route.index);
        match route.reading {
            Reading::Number(mark) | Reading::Integer(mark) => {
                let (way, is_special) = (
                    mark as usize,
                    profile.numbers.ambiguous.is_some() || profile.numbers.viable().count() == 1,
                );
                if self.creates_table && !profile.has_fraction[way] && profile.digits[way] <= BIGINT_DIGITS {
                    route.column.type_name =
                        if profile.digits[way] <= INTEGER_DIGITS { "integer" } else { "bigint" }.to_owned();
                }
                if is_special && (mark == Mark::Comma || profile.numbers.ambiguous.is_some()) {
                    self.notes.push(format!("a decimal {} in {column}", mark.option()));
                }
                if let Some(Witness { line, text }) = &profile.leading_zeros {
                    self.omissions.push(format!(
                        "the table's {column} holds numbers, so {} on line {line} loses its leading zeros",
                        quoted(text)
                    ));
                    self.notes.extend(self.omissions.last().cloned());
                }
            }
            Reading::Date(order)
                if profile.dates.viable().count() < Order::ALL.len() || profile.dates.ambiguous.is_some() =>
            {
                self.notes.push(format!("dates with {} in {column}", order.description()));
            }
            _ => {}
        }
        self.routes.push(route);
    }

    /// The columns, as CREATE TABLE takes them.
    pub fn definition(&self) -> String {
        let column = |Route { column, .. }: &Route| {
            format!(
                "{} {}",
                escape_identifier(&column.name),
                column.type_name.trim_end_matches(" without time zone")
            )
        };
        self.routes.iter().map(column).collect::<Vec<_>>().join(", ")
    }
}
