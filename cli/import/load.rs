//! Sends the rows through COPY, in a transaction or a savepoint of their own, and traces an error back to the file.

use std::borrow::Cow;

use postgres_protocol::escape::escape_identifier;

use super::layout::Layout;
use super::options::Options;
use super::plan::{Plan, Reading, Route};
use super::records::{Field, Record};
use super::survey::is_row;
use super::{Error, Source, dates, numbers, quoted};
use crate::connection::{Client, Diagnostic, Event, QueryError};
use crate::progress::Progress;

pub const OUTCOME_UNKNOWN: &str = "Either all of the rows were loaded, or none.";
const COMPLETION_UNKNOWN: &str = "40003";
const CHUNK_BYTES: usize = 64 << 10;

struct Load<'a> {
    source: &'a Source<'a>,
    layout: &'a Layout,
    plan: &'a Plan,
}

/// Returns the number of rows.
pub(super) fn run(source: &Source, layout: &Layout, plan: &Plan, client: &mut Client) -> Result<u64, Error> {
    let load = Load { source, layout, plan };
    let (begin, commit, undo) = match client.status {
        b'I' => ("BEGIN", "COMMIT", "ROLLBACK"),
        _ => (
            "SAVEPOINT quire_import",
            "RELEASE quire_import",
            "ROLLBACK TO quire_import; RELEASE quire_import",
        ),
    };
    client.fetch(begin)?;
    let outcome = load
        .copy(client)
        .and_then(|count| client.fetch(commit).map(|_| count).map_err(|error| load.explain(error)));
    if matches!(outcome, Err(Error::Stopped(_))) && client.status != b'I' {
        client.fetch(undo)?;
    }
    outcome
}

impl Load<'_> {
    fn each_row(
        &self,
        stage: &str,
        mut visit: impl FnMut(&Record) -> Result<(), Error>,
    ) -> Result<Progress, Error> {
        let is_wanted =
            |record: &Record| is_row(record, self.layout) && Some(record.line) != self.plan.totals_line;
        let visit = |record: Record| if is_wanted(&record) { visit(&record) } else { Ok(()) };
        Ok(self.source.each_record(self.layout, stage, visit)?.1)
    }

    fn copy(&self, client: &mut Client) -> Result<u64, Error> {
        let table = self.source.import.table;
        if self.plan.creates_table {
            client.fetch(&format!("CREATE TABLE {table} ({})", self.plan.definition()))?;
        }
        let columns: Vec<_> =
            self.plan.routes.iter().map(|route| escape_identifier(&route.column.name)).collect();
        client.query(&format!("COPY {table} ({}) FROM STDIN", columns.join(", ")))?;
        loop {
            match client.next_event()? {
                Some(Event::CopyIn { .. }) => break,
                Some(Event::Error(error)) => return client.finish().and(Err(QueryError::Refused(error)))?,
                Some(_) => {}
                None => return Err("the server did not ask for the rows".to_owned().into()),
            }
        }
        let (mut chunk, mut count) = (String::new(), 0);
        let sent = self.each_row("Loading", |record| {
            self.encode(record, &mut chunk)?;
            count += 1;
            if chunk.len() >= CHUNK_BYTES {
                client.copy_data(chunk.as_bytes())?;
                chunk.clear();
            }
            Ok(())
        });
        if let Err(Error::Stopped(why)) = &sent {
            client.copy_end(Err(why.clone()))?;
            // Its answer can only be that the COPY failed.
            if let Err(QueryError::Lost(error)) = client.finish() {
                return Err(error.into());
            }
        }
        let progress = sent?;
        client.copy_data(chunk.as_bytes())?;
        client.copy_end(Ok(()))?;
        let answer = client.finish();
        drop(progress);
        answer.map(|_| count).map_err(|error| self.explain(error))
    }

    /// Adds one line in COPY's text format.
    fn encode(&self, record: &Record, out: &mut String) -> Result<(), String> {
        let (start, options) = (out.len(), self.source.import.options);
        for (position, route) in self.plan.routes.iter().enumerate() {
            out.push_str(if position == 0 { "" } else { "\t" });
            let field =
                record.fields.get(route.index).filter(|field| !self.is_null(field, route.reading, options));
            let value =
                field.map(|field| convert(&field.text, route.reading)).transpose().map_err(|why| {
                    out.truncate(start);
                    format!(
                        "line {}, {}: {} {why}",
                        record.line,
                        self.layout.column(route.index),
                        quoted(record.text(route.index))
                    )
                })?;
            let Some(value) = value else {
                out.push_str("\\N");
                continue;
            };
            for character in value.chars() {
                match character {
                    '\\' => out.push_str("\\\\"),
                    '\t' => out.push_str("\\t"),
                    '\n' => out.push_str("\\n"),
                    '\r' => out.push_str("\\r"),
                    other => out.push(other),
                }
            }
        }
        out.push('\n');
        Ok(())
    }

    /// As in COPY, `""` is an empty string: but only in a column of text, and where quotes are not on everything.
    fn is_null(&self, field: &Field, reading: Reading, options: &Options) -> bool {
        match (reading, field.text.trim()) {
            (Reading::Text, "") => field.text.is_empty() && (!field.is_quoted || self.plan.quotes_everything),
            (_, text) => text.is_empty() || options.is_null(text),
        }
    }

    /// The server's complaint, with the line and the column of the file that it is about.
    fn explain(&self, error: QueryError) -> Error {
        let error = match error {
            QueryError::Refused(error) if error.code() == COMPLETION_UNKNOWN => {
                return format!("{}\n{OUTCOME_UNKNOWN}", error.message()).into();
            }
            QueryError::Refused(error) => error,
            QueryError::Lost(error) => return error.into(),
        };
        let (row, routes) = self.locate(&error);
        let key = error
            .field(b'D')
            .split_once(")=(")
            .and_then(|(_, rest)| rest.rsplit_once(')'))
            .map(|(key, _)| key);
        let has_key = |record: &Record| {
            let values = routes
                .iter()
                .map(|route| convert(record.text(route.index), route.reading).unwrap_or_default());
            Some(&*values.collect::<Vec<_>>().join(", ")) == key
        };
        // A foreign key is checked when all the rows are in, so its error has only the values to go by.
        let (mut count, mut line) = (0, None);
        let search = |record: &Record| {
            count += 1;
            line = row.map_or_else(|| has_key(record), |row| row == count).then_some(record.line);
            line.map_or(Ok(()), |_| Err(String::new().into()))
        };
        if row.is_some() || key.is_some() {
            drop(self.each_row("Finding the row", search));
        }
        let columns = routes.iter().map(|route| self.layout.column(route.index));
        let place: Vec<_> = line.map(|line| format!("line {line}")).into_iter().chain(columns).collect();
        let place = if place.is_empty() { String::new() } else { place.join(", ") + ": " };
        let detail = Some(error.field(b'D'))
            .filter(|detail| !detail.is_empty())
            .map(|detail| format!("\nDETAIL:  {}", crate::text::visible(detail)));
        format!("{place}{}{}", crate::text::visible(error.message()), detail.unwrap_or_default()).into()
    }

    /// Which row of those sent, from 1, and which columns, as far as the error tells.
    fn locate(&self, error: &Diagnostic) -> (Option<u64>, Vec<&Route>) {
        let context =
            error.field(b'W').lines().find_map(|line| line.strip_prefix("COPY ")?.split_once(", line "));
        let context = context.map_or("", |(_, rest)| rest);
        let (row, rest) = context.split_at(context.bytes().take_while(u8::is_ascii_digit).count());
        let key = error.field(b'D').strip_prefix("Key (").and_then(|rest| rest.split_once(")=("));
        let names: Vec<_> = match (rest.strip_prefix(", column "), key) {
            (Some(rest), _) => vec![rest.split_once(": ").map_or(rest, |(name, _)| name)],
            (_, Some((names, _))) => names.split(", ").map(|name| name.trim_matches('"')).collect(),
            _ => vec![error.field(b'c')],
        };
        let route = |name: &&str| self.plan.routes.iter().find(|route| route.column.name == *name);
        let mut routes: Vec<_> = names.iter().filter_map(route).collect();
        if routes.is_empty() {
            // A CHECK on one column is named after it, unless someone has named it otherwise.
            let is_checked = |route: &&Route| {
                error.field(b'n') == format!("{}_{}_check", error.field(b't'), route.column.name)
            };
            routes.extend(self.plan.routes.iter().find(is_checked));
        }
        (row.parse().ok(), routes)
    }
}

/// A value as the server is to read it, or the rest of a sentence that says why it cannot be.
fn convert(text: &str, reading: Reading) -> Result<Cow<'_, str>, String> {
    let trimmed = text.trim();
    let no_number = |mark: numbers::Mark| match numbers::Mark::ALL
        .iter()
        .any(|other| numbers::parse(trimmed, *other).is_some())
    {
        true => format!("is not a number with a decimal {}", mark.option()),
        false => "is not a number; null=TEXT reads a word as NULL".to_owned(),
    };
    match reading {
        Reading::Text => Ok(text.into()),
        Reading::Other => Ok(trimmed.into()),
        Reading::Number(_) | Reading::Integer(_) if trimmed.bytes().all(|byte| byte.is_ascii_digit()) => {
            Ok(trimmed.into())
        }
        Reading::Number(mark) => {
            Ok(numbers::parse(trimmed, mark).ok_or_else(|| no_number(mark))?.text.into())
        }
        Reading::Integer(mark) => {
            Ok(numbers::parse(trimmed, mark).ok_or_else(|| no_number(mark))?.as_integer().to_owned().into())
        }
        Reading::Date(order) => match dates::parse(trimmed, order) {
            Some(moment) => Ok(moment.text.into()),
            // The server knows more spellings, and may have those in which it has no order to guess.
            None if has_plain_order(trimmed) => Ok(trimmed.into()),
            None if dates::parse(trimmed, dates::Order::Serial).is_some()
                && numbers::parse(trimmed, numbers::Mark::Point).is_some() =>
            {
                Err("is not a date. If it is a spreadsheet's count of days, give dates=serial".to_owned())
            }
            None if dates::Order::ALL.iter().any(|other| dates::parse(trimmed, *other).is_some()) => {
                Err(format!("is not a date with {}", order.description()))
            }
            None => Err("is not a date; null=TEXT reads a word as NULL".to_owned()),
        },
    }
}

/// It starts as ISO 8601 does, or is one of the words for the ends of time.
fn has_plain_order(text: &str) -> bool {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let is_iso = digits == 8 || (digits >= 4 && text[digits..].starts_with('-'));
    is_iso || text.trim_start_matches('-').eq_ignore_ascii_case("infinity")
}
