//! Finds a file's separator and its header, from its first records.
//!
//! The separator is the one that gives the most records of one width. The header is the record that names the most of
//! the table's columns. Failing that it is the one that has words where the records below it have numbers or dates.

use std::collections::BTreeMap;

use super::dates::{self, Order};
use super::names::key;
use super::numbers::{self, Mark};
use super::plan::Column;
use super::records::Record;
use super::{Source, quoted};

/// In the order of preference where they do equally well: commas are the likeliest to be part of a value.
const DELIMITERS: [char; 4] = ['\t', ';', '|', ','];
/// No text has it, so each line is one field.
const NO_DELIMITER: char = '\0';
const SAMPLE_RECORDS: usize = 200;
/// How far down a header is looked for.
const MAX_TITLE_RECORDS: usize = 30;

pub struct Layout {
    pub delimiter: char,
    /// Of the header, or with none of the data.
    pub first_line: u64,
    pub header_line: Option<u64>,
    /// One for each column. With no header they are empty.
    pub names: Vec<String>,
    /// Whether anything above the first line was passed over.
    has_title: bool,
}

impl Layout {
    pub(super) fn detect(source: &Source, table: Option<&[Column]>) -> Result<Layout, String> {
        let options = source.import.options;
        let (declared, after_declaration) = declared_delimiter(source)?;
        let start = options.header.flatten().unwrap_or(after_declaration);
        let is_single = table.is_some_and(|columns| columns.len() == 1);
        let mut delimiter =
            options.delimiter.or(declared).map_or_else(|| best_delimiter(source, start), Ok)?;
        let mut sample = sample(source, delimiter, start)?;
        // A list of numbers with decimal commas, under its name, is no table of two columns.
        let has_decimal_commas = delimiter == ','
            && sample.first().is_some_and(|first| first.fields.len() == 1)
            && is_decimals(&sample[1..]);
        let names_only_column = || {
            sample.first().is_some_and(|first| first.fields.len() == 1 && named_columns(first, table) == 1)
        };
        if options.delimiter.is_none() && (has_decimal_commas || (is_single && names_only_column())) {
            delimiter = NO_DELIMITER;
            sample = self::sample(source, delimiter, start)?;
        }
        let first = match options.header {
            _ if sample.is_empty() => return Err(no_records(source, delimiter, start)),
            Some(Some(line)) if sample[0].line != line => return Err(format!("line {line} has no names")),
            Some(_) => 0,
            None => find_header(&sample, table)?,
        };
        let (record, has_header) = (&sample[first], options.header != Some(None));
        let name = |index| if has_header { record.text(index).to_owned() } else { String::new() };
        Ok(Layout {
            delimiter,
            first_line: record.line,
            header_line: has_header.then_some(record.line),
            names: (0..record.fields.len()).map(name).collect(),
            has_title: first > 0,
        })
    }

    pub fn notes(&self) -> Vec<String> {
        let delimiter = match self.delimiter {
            _ if self.names.len() == 1 => "one column".to_owned(),
            ',' => "commas between fields".to_owned(),
            ';' => "semicolons between fields".to_owned(),
            '\t' => "tabs between fields".to_owned(),
            other => format!("\"{other}\" between fields"),
        };
        let header = match self.header_line {
            Some(line) if self.has_title => {
                format!("the header on line {line}; the title above it is skipped")
            }
            Some(line) => format!("the header on line {line}"),
            None => "no header".to_owned(),
        };
        vec![delimiter, header]
    }

    /// A column, as a message names it.
    pub fn column(&self, index: usize) -> String {
        match self.names.get(index).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {}", quoted(name)),
            None => format!("column {}", index + 1),
        }
    }
}

/// The separator that a first line such as `sep=;` names for Excel, and the line after any such.
fn declared_delimiter(source: &Source) -> Result<(Option<char>, u64), String> {
    let first = source.records(NO_DELIMITER)?.keeping_spaces().read().ok().flatten();
    let declared = first.and_then(|first| first.fields[0].text.strip_prefix("sep=")?.chars().next());
    Ok((declared, if declared.is_some() { 2 } else { 1 }))
}

/// The first records from line `start` that have anything in them. One that cannot be read is left out, and
/// is found again later unless it is in a title.
fn sample(source: &Source, delimiter: char, start: u64) -> Result<Vec<Record>, String> {
    let (mut sample, mut records) = (Vec::new(), source.records(delimiter)?);
    records.pass_over(start - 1)?;
    for _ in 0..SAMPLE_RECORDS * 10 {
        match records.read() {
            Ok(Some(record))
                if record.filled() == 0 || record.is_fence() || source.import.options.skips(record.line) => {}
            Ok(Some(record)) if sample.len() < SAMPLE_RECORDS => sample.push(record),
            Ok(_) => break,
            Err(_) => records.pass_over(0)?,
        }
    }
    Ok(sample)
}

/// Why there is nothing to read.
fn no_records(source: &Source, delimiter: char, start: u64) -> String {
    let first = source
        .records(delimiter)
        .and_then(|mut records| records.pass_over(start - 1).and_then(|()| records.read()));
    first.err().unwrap_or_else(|| {
        if start > 2 { format!("there is no line {start}") } else { "the file is empty".to_owned() }
    })
}

fn best_delimiter(source: &Source, start: u64) -> Result<char, String> {
    let mut best = (0, ',');
    for delimiter in DELIMITERS {
        let sample = sample(source, delimiter, start)?;
        let (count, width) = usual_width(&sample);
        // A few values that hold it do not make it a separator, unless the first line has it too.
        let is_plausible = width > 1 && (2 * count > sample.len() || count > 1 || sample[0].fields.len() > 1);
        if is_plausible && count > best.0 {
            best = (count, delimiter);
        }
    }
    Ok(best.1)
}

/// How many records have the commonest number of fields above one, and that number.
fn usual_width(sample: &[Record]) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    sample.iter().for_each(|record| *counts.entry(record.fields.len()).or_insert(0) += 1);
    let single = counts.remove(&1).unwrap_or(0);
    let (count, width) = counts.into_iter().map(|(width, count)| (count, width)).max().unwrap_or((0, 1));
    // Single fields all the way down are a list. At the top alone they are a title.
    let is_list = single > count
        && sample.last().is_some_and(|last| last.fields.len() == 1)
        && sample[0].fields.len() == 1;
    if is_list { (single, 1) } else { (count, width) }
}

fn is_decimals(records: &[Record]) -> bool {
    let whole =
        |record: &Record| record.fields.iter().map(|field| &*field.text).collect::<Vec<_>>().join(",");
    !records.is_empty() && records.iter().all(|record| numbers::parse(&whole(record), Mark::Comma).is_some())
}

fn named_columns(record: &Record, table: Option<&[Column]>) -> usize {
    let keys: Vec<_> = record.fields.iter().map(|field| key(field.text.trim())).collect();
    table.unwrap_or_default().iter().filter(|column| keys.contains(&key(&column.name))).count()
}

/// A number, a date or a truth value: anything but a word.
pub fn is_value(text: &str) -> bool {
    let is_number = Mark::ALL.iter().any(|mark| numbers::parse(text, *mark).is_some());
    is_number || is_truth(text) || Order::ALL.iter().any(|order| dates::parse(text, *order).is_some())
}

pub fn is_truth(text: &str) -> bool {
    text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false")
}

/// Its index in the sample.
fn find_header(sample: &[Record], table: Option<&[Column]>) -> Result<usize, String> {
    let top = &sample[..sample.len().min(MAX_TITLE_RECORDS)];
    let naming = top
        .iter()
        .map(|record| named_columns(record, table))
        .enumerate()
        .rev()
        .max_by_key(|(_, count)| *count);
    if let Some((index, _)) = naming.filter(|(index, count)| *count > 0 && 2 * count >= top[*index].filled())
    {
        return Ok(index);
    }
    let (_, width) = usual_width(sample);
    // Two records are enough to tell, and the lower ones are surely data.
    let body: Vec<_> =
        sample[(sample.len() / 2).max(1)..].iter().filter(|record| record.fields.len() >= width).collect();
    let cells = |column| body.iter().map(move |record| record.text(column)).filter(|text| !text.is_empty());
    let used = (0..width).filter(|column| cells(*column).next().is_some()).count();
    let typed: Vec<_> = (0..width)
        .filter(|column| 2 * cells(*column).filter(|text| is_value(text)).count() > cells(*column).count())
        .collect();
    let is_full = |record: &Record| {
        record.fields.len() >= width
            && (2 * record.filled() > used || (used == 2 && !record.text(1).is_empty()))
    };
    let has_no_values = |record: &Record| typed.iter().all(|column| !is_value(record.text(*column)));
    let is_data = |record: &Record| {
        is_full(record)
            && typed.iter().any(|column| !record.text(*column).is_empty())
            && typed.iter().all(|column| is_like(record.text(*column), cells(*column)))
    };
    let first_data = top.iter().position(is_data).unwrap_or(top.len());
    let mut labels = (0..first_data).filter(|index| is_full(&top[*index]) && has_no_values(&top[*index]));
    let Some(mut header) = labels.next() else { return without_labels(top, first_data, width, &typed) };
    // A row of data may have words for its numbers too, so a later row wins only over one that looks like a title.
    for next in labels {
        let (upper, lower) = (&top[header], &top[next]);
        let follows_gap = next == header + 1 && lower.line > upper.line + 1;
        let is_spaced = |record: &Record| record.fields.iter().any(|field| field.was_trimmed);
        let has_value = (0..width).any(|column| is_value(upper.text(column)));
        let is_prose = (is_spaced(upper) && !is_spaced(lower)) || upper.text(0).ends_with(':') || has_value;
        let names_more =
            lower.filled() > upper.filled() && typed.iter().any(|column| upper.text(*column).is_empty());
        if (follows_gap && is_prose)
            || (names_more && typed.iter().all(|column| !lower.text(*column).is_empty()))
        {
            header = next;
        } else if follows_gap && width == 1 && upper.text(0).contains(' ') {
            return Err(two_headers(upper, lower, ""));
        }
    }
    // Above rows of words, a narrower line may itself be the header, of values that hold the separator.
    let above =
        header.checked_sub(1).map(|index| &top[index]).filter(|above| above.line + 1 == top[header].line);
    match above.filter(|above| typed.is_empty() && above.fields.len() < width) {
        Some(above) if above.filled() > 1 => Err(two_headers(above, &top[header], "")),
        Some(above) if width == 2 && !above.text(0).contains(' ') => {
            Err(two_headers(above, &top[header], " delimiter=none"))
        }
        _ => Ok(header),
    }
}

/// `further` is what else it takes for the upper one to be the header.
fn two_headers(upper: &Record, lower: &Record, further: &str) -> String {
    let (upper, lower) = (upper.line, lower.line);
    format!(
        "the header may be line {upper}, or line {lower} under a title. Give header={lower}, or header={upper}{further}"
    )
}

/// Whether a cell is a value of the same kind as those below it. An empty one may be.
fn is_like<'a>(text: &str, mut below: impl Iterator<Item = &'a str>) -> bool {
    let is_date = |text: &str| Order::ALL.iter().any(|order| dates::parse(text, *order).is_some());
    text.is_empty()
        || (is_value(text) && below.any(|other| is_value(other) && is_date(other) == is_date(text)))
}

/// No full row has words above the values. The names may be years or dates, or a row that is too short, or missing.
fn without_labels(top: &[Record], first_data: usize, width: usize, typed: &[usize]) -> Result<usize, String> {
    let is_year = |text: &str| text.parse().is_ok_and(|year: u16| (1800..2200).contains(&year));
    let has_years = |record: &Record| typed.iter().filter(|column| is_year(record.text(**column))).count();
    let first_wide =
        top.iter().position(|record| record.fields.len() >= width && record.filled() > 1).unwrap_or(0);
    let names_years =
        has_years(&top[first_wide]) > 1 && top[first_wide + 1..].iter().all(|record| has_years(record) < 2);
    match first_data.checked_sub(1) {
        _ if names_years && top.len() > first_wide + 1 => Ok(first_wide),
        // The rows below it will be reported as too long, if they are.
        Some(above) => Ok(above),
        None => Err(format!(
            "line {0} looks like data, not like names. Give header=none if it is data, or header={0} if it is not",
            top[0].line
        )),
    }
}
