//! Reads every row once before anything is loaded, to learn what each column holds and how it is written.

use super::dates::{self, Order};
use super::layout::{Layout, is_truth, is_value};
use super::numbers::{self, Mark};
use super::records::Record;
use super::{Error, Source, counted, quoted};

/// How a row of totals starts, in the languages that spreadsheets are most used in.
const TOTALS: [&str; 14] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "gesamtergebnis",
    "totale",
    "totaal",
    "summa",
    "итого",
    "合计",
    "合計",
];

/// A value, and where it is.
#[derive(Clone)]
pub struct Witness {
    pub line: u64,
    pub text: String,
}

/// How a column's values fare under each of `N` ways of reading them.
#[derive(Clone)]
pub struct Readings<const N: usize> {
    /// For each way, the first value that it cannot read though another can.
    pub objections: [Option<Witness>; N],
    /// The first value that two ways read differently.
    pub ambiguous: Option<Witness>,
    /// The first value that no way reads.
    pub unreadable: Option<Witness>,
    pub readable: u64,
    /// Whether any value could be nothing else.
    pub is_certain: bool,
}

impl<const N: usize> Default for Readings<N> {
    fn default() -> Self {
        Readings {
            objections: [const { None }; N],
            ambiguous: None,
            unreadable: None,
            readable: 0,
            is_certain: false,
        }
    }
}

impl<const N: usize> Readings<N> {
    fn note(&mut self, line: u64, text: &str, results: [Option<&str>; N], is_doubtful: bool) {
        let keep_first = |slot: &mut Option<Witness>| {
            slot.get_or_insert_with(|| Witness { line, text: text.to_owned() });
        };
        let Some(first) = results.iter().flatten().next() else { return keep_first(&mut self.unreadable) };
        self.readable += 1;
        self.is_certain |= !is_doubtful;
        if results.iter().flatten().any(|other| other != first) {
            keep_first(&mut self.ambiguous);
        }
        self.objections
            .iter_mut()
            .zip(results)
            .filter(|(_, result)| result.is_none())
            .for_each(|(slot, _)| keep_first(slot));
    }

    /// The ways that read every value that any does.
    pub fn viable(&self) -> impl Iterator<Item = usize> {
        (0..N).filter(|way| self.objections[*way].is_none())
    }

    /// Whether the column holds these and nothing else.
    pub fn is_all(&self) -> bool {
        self.is_certain && self.unreadable.is_none()
    }
}

#[derive(Clone, Default)]
pub struct Profile {
    pub values: u64,
    pub truths: u64,
    pub numbers: Readings<2>,
    pub dates: Readings<3>,
    /// For each mark: whether any number is not whole, and the most digits that a whole one has.
    pub has_fraction: [bool; 2],
    pub digits: [usize; 2],
    pub leading_zeros: Option<Witness>,
    pub has_time: bool,
    /// How many of the dates have a time zone.
    pub zones: u64,
    /// A value was marked as text for a spreadsheet.
    pub has_literal: bool,
}

impl Profile {
    fn note(&mut self, line: u64, text: &str) {
        self.values += 1;
        self.truths += u64::from(is_truth(text));
        // Most values are plain, and are spared the trials.
        if text.len() < 10 && !text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit()) {
            self.digits = self.digits.map(|digits| digits.max(text.len()));
            self.numbers.note(line, text, [Some(text); 2], false);
            return self.dates.note(line, text, [None; 3], false);
        }
        let numbers = Mark::ALL.map(|mark| numbers::parse(text, mark));
        let is_doubtful = numbers.iter().flatten().all(|number| number.is_doubtful);
        self.numbers.note(
            line,
            text,
            numbers.each_ref().map(|number| Some(&*number.as_ref()?.text)),
            is_doubtful,
        );
        for (way, number) in
            numbers.iter().enumerate().filter_map(|(way, number)| Some((way, number.as_ref()?)))
        {
            self.has_fraction[way] |= !number.is_whole;
            self.digits[way] = self.digits[way].max(number.text.trim_start_matches('-').len());
            if number.has_leading_zeros {
                self.leading_zeros.get_or_insert_with(|| Witness { line, text: text.to_owned() });
            }
        }
        let may_be_date = numbers.iter().all(Option::is_none)
            && text.contains(|character: char| character.is_ascii_digit());
        let moments = Order::ALL.map(|order| may_be_date.then(|| dates::parse(text, order)).flatten());
        let first = moments.iter().flatten().next();
        self.has_time |= first.is_some_and(|moment| moment.has_time);
        self.zones += u64::from(first.is_some_and(|moment| moment.has_zone));
        let is_doubtful = first.is_some_and(|moment| moment.is_doubtful);
        self.dates.note(
            line,
            text,
            moments.each_ref().map(|moment| Some(&*moment.as_ref()?.text)),
            is_doubtful,
        );
    }

    fn is_mostly_values(&self) -> bool {
        self.values > 0 && 2 * (self.numbers.readable + self.dates.readable) >= self.values
    }
}

#[derive(Default)]
pub struct Survey {
    pub profiles: Vec<Profile>,
    pub line_ending: &'static str,
    /// Every field has quotes, so they do not set an empty string apart from NULL.
    pub quotes_everything: bool,
    /// The line of the totals, which are left out.
    pub totals_line: Option<u64>,
    empty_rows: u64,
    repeated_headers: u64,
    trimmed: u64,
}

/// Whether a record is a row of data, rather than a gap or the header again.
pub fn is_row(record: &Record, layout: &Layout) -> bool {
    let is_header = || {
        layout.names.len() > 1
            && layout.names.iter().enumerate().all(|(index, name)| record.text(index) == name)
    };
    record.filled() > 0 && !record.is_fence() && !is_header()
}

impl Survey {
    pub(super) fn take(source: &Source, layout: &Layout) -> Result<Survey, Error> {
        let options = source.import.options;
        let profiles = vec![Profile::default(); layout.names.len()];
        let mut survey = Survey { profiles, quotes_everything: true, ..Survey::default() };
        // Each row waits for the next, because the last may be totals.
        let (mut first, mut last) = (None::<Record>, None::<Record>);
        let (line_ending, _) = source.each_record(layout, "Reading", |record| {
            if is_row(&record, layout) {
                first.get_or_insert_with(|| record.clone());
                last.replace(record).map(|record| survey.note(&record, layout, source)).transpose()?;
            } else if record.filled() == 0 {
                survey.empty_rows += 1;
            } else if !record.is_fence() {
                survey.repeated_headers += 1;
            }
            Ok(())
        })?;
        survey.line_ending = line_ending;
        let (Some(first), Some(last)) = (first, last) else { return Ok(survey) };
        match options.keeps_totals {
            Some(false) if survey.is_totals(&last) => survey.totals_line = Some(last.line),
            None if survey.is_totals(&last) => {
                let line = last.line;
                return Err(format!(
                    "line {line} looks like a row of totals. Give totals=skip to leave it out, or totals=keep"
                )
                .into());
            }
            _ => survey.note(&last, layout, source)?,
        }
        if options.header.is_none() && survey.is_units(&first) {
            let (line, header) = (first.line, layout.first_line);
            return Err(format!(
                "line {line} has words where the rows below have numbers, as a row of units does. Give skip={line} to leave it \
                 out, header={line} if it has the names, or header={header} if it is data"
            )
            .into());
        }
        Ok(survey)
    }

    fn note(&mut self, record: &Record, layout: &Layout, source: &Source) -> Result<(), String> {
        let (line, width, count) = (record.line, layout.names.len(), record.fields.len());
        let named_width =
            layout.names.iter().rposition(|name| !name.is_empty()).map_or(width, |last| last + 1);
        if count < named_width {
            let (column, count) = (layout.column(count), counted(count as u64, "field"));
            return Err(format!(
                "line {line}, {column}: the row ends before it, after {count} of {named_width}; skip={line} leaves the row out"
            ));
        } else if let Some(index) = (width..count).find(|index| !record.text(*index).is_empty()) {
            let (column, value) = (layout.column(index), quoted(record.text(index)));
            return Err(format!(
                "line {line}, {column}: {value} is past the last column; a value that holds the separator needs quotes"
            ));
        }
        for (field, profile) in record.fields.iter().zip(&mut self.profiles) {
            self.quotes_everything &= field.is_quoted;
            self.trimmed += u64::from(field.was_trimmed);
            profile.has_literal |= field.is_literal;
            let text = field.text.trim();
            if !text.is_empty() && !source.import.options.is_null(text) {
                profile.note(line, text);
            }
        }
        Ok(())
    }

    /// It says so in its first filled field, and has nothing else but numbers.
    fn is_totals(&self, record: &Record) -> bool {
        let mut texts =
            (0..record.fields.len()).map(|index| record.text(index)).filter(|text| !text.is_empty());
        let says_so = texts
            .next()
            .is_some_and(|text| TOTALS.contains(&text.to_lowercase().trim_end_matches([':', ' '])));
        says_so
            && record.filled() > 1
            && texts.all(is_value)
            && self.profiles.iter().any(Profile::is_mostly_values)
    }

    /// It has no values, and has words in columns that otherwise hold none.
    fn is_units(&self, record: &Record) -> bool {
        let is_marker =
            |text: &str| ["", "-", "?", "na", "n/a", "null", "none"].contains(&&*text.to_lowercase());
        let is_lone_word = |(index, profile): (usize, &Profile)| {
            profile.numbers.readable + 1 == profile.values
                && profile.values > 1
                && !is_marker(record.text(index))
        };
        (0..record.fields.len()).all(|index| !is_value(record.text(index)))
            && self.profiles.iter().enumerate().any(is_lone_word)
    }

    pub fn notes(&self) -> Vec<String> {
        let notes = [
            (self.empty_rows > 0).then(|| format!("{}, skipped", counted(self.empty_rows, "empty row"))),
            (self.repeated_headers > 0)
                .then(|| format!("{} of the header, skipped", counted(self.repeated_headers, "repeat"))),
            self.totals_line.map(|line| format!("totals on line {line}, skipped")),
            (self.trimmed > 0).then(|| {
                format!("spaces round {}, trimmed; trim=off keeps them", counted(self.trimmed, "value"))
            }),
        ];
        notes.into_iter().flatten().collect()
    }
}
