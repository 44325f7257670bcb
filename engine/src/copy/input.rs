//! COPY FROM.

use std::collections::VecDeque;
use std::sync::Arc;

use quire_storage::LockMode;
use sqlparser::ast;

use super::BINARY_SIGNATURE;
use super::fields::Fields;
use super::options::{Header, Options, Style};
use super::records::{Records, bad_format};
use crate::access::Rights;
use crate::bind::{self, Binder, Clause, Parameters};
use crate::catalog::{Column, Table};
use crate::client::Client;
use crate::context::Context;
use crate::ddl;
use crate::dml::{Changer, Filler, Rules};
use crate::error::{Error, Result, SqlState};
use crate::exec::Evaluator;
use crate::functions::CallContext;
use crate::plan;
use crate::types::{Format, Value, binary, text};

/// How much of a line or a field an error's context shows.
const SHOWN_BYTES: usize = 100;

pub fn copy_from(
    cx: &mut Context,
    sql: &str,
    name: &ast::ObjectName,
    columns: &[ast::Ident],
    filter: Option<&ast::Expr>,
    options: &Options,
    client: &mut dyn Client,
) -> Result<u64> {
    let table = lock_table(cx, name)?;
    let targets = super::listed_columns(&table, columns)?;
    let names = cx.names()?;
    let mut binder = Binder::new(&names, sql, Parameters::None);
    let filler = Filler::new(&mut binder, &table, targets.iter().copied().map(Some).collect())?;
    binder.enter_table(&table, None);
    let filter = filter.map(|filter| binder.condition(filter, Clause::CopyWhere)).transpose()?;
    let filter = filter.map(|filter| plan::formula(&mut binder, vec![filter])).transpose()?;
    let in_domains: Vec<_> = targets
        .iter()
        .copied()
        .filter(|position| bind::domain::is_within(table.columns[*position].data_type))
        .collect();
    let domain_checks = in_domains
        .iter()
        .map(|position| bind::domain::constrain_column(&mut binder, *position))
        .collect::<Result<_>>()?;
    let domain_checks = Evaluator::new(&plan::formula(&mut binder, domain_checks)?);
    let rules = Rules::new(&names, table.clone())?;
    bind::view::Opening::of_table(&table).need(&names, Rights::INSERT, &targets);
    names.check_needs()?;
    cx.frame.targets.push(table.oid);

    let mut loader = Loader {
        changer: Changer::new(cx, &rules)?,
        defaults: filler.evaluator(),
        filler,
        filter: filter.as_ref().map(Evaluator::new),
        domain_checks: (domain_checks, in_domains.len()),
        staged_lines: VecDeque::new(),
        forgotten_count: 0,
    };
    let columns: Vec<_> = targets.iter().map(|target| &table.columns[*target]).collect();
    let column_names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let never_null = options.picked("force_not_null", &column_names)?;
    let null_if_quoted = options.picked("force_null", &column_names)?;
    client.copy_in_start(options.style == Style::Binary, columns.len())?;
    let (records, fields, line) = (Records::new(client), Fields::default(), Vec::new());
    let mut source =
        Source { table: &table.name, columns, options, never_null, null_if_quoted, records, fields, line };

    let loaded = loader.load(cx, &mut source);
    // A row that is still staged came before the one that failed.
    loader.flush(cx, &source).and(loaded)?;
    source.records.discard_rest()?;
    let count = loader.changer.applied();
    loader.changer.finish(cx).map(|()| count)
}

/// The data can be read only once, so the table is locked before anything is planned.
fn lock_table(cx: &mut Context, name: &ast::ObjectName) -> Result<Arc<Table>> {
    cx.catch_up_to_write()?;
    cx.take_snapshot()?;
    let name = ddl::qualify(cx, name)?;

    let found =
        ddl::lock_existing(cx, &name, LockMode::RowExclusive, ddl::Demand::AnyColumn(Rights::INSERT))?;
    cx.forgo_snapshot();
    cx.transaction.require_writable_object(found.object.oid(), "COPY FROM")?;
    if found.object.kind() != "table" {
        return Err(Error::new(
            SqlState::WRONG_OBJECT_TYPE,
            format!("cannot copy to {} \"{}\"", found.object.kind(), name.name),
        ));
    }
    found.into_table()
}

/// Takes rows down the path of an INSERT.
struct Loader {
    changer: Changer,
    filler: Filler,
    defaults: Evaluator,
    filter: Option<Evaluator>,
    /// One expression for each column that is of a domain, and how many that is.
    domain_checks: (Evaluator, usize),
    /// The line of each row that is staged, so that a duplicate found later can be blamed on it.
    staged_lines: VecDeque<u64>,
    /// How many rows came before those.
    forgotten_count: u64,
}

impl Loader {
    fn load(&mut self, cx: &mut Context, source: &mut Source) -> Result<()> {
        source.read_header()?;
        let mut values = Vec::new();
        while source.read_row(cx.format(), &mut values)? {
            cx.tick()?;
            let Some(row) = self.complete(cx, &mut values).map_err(|error| source.blame_line(error))? else {
                continue;
            };
            self.staged_lines.push_back(source.records.line_number);
            let staged = self.changer.stage(cx, None, Some(row));
            self.blame_staged(staged, source)?;
        }
        Ok(())
    }

    /// The whole row, checked, unless the WHERE clause leaves it out.
    fn complete(&mut self, cx: &mut Context, values: &mut Vec<Value>) -> Result<Option<Vec<Value>>> {
        let mut row = self.filler.fill(cx, &mut self.defaults, values.drain(..))?;
        if let (checks, count @ 1..) = &mut self.domain_checks {
            checks.load(&row);
            (0..*count).try_for_each(|index| checks.evaluate(index, cx).map(drop))?;
        }
        if let Some(filter) = &mut self.filter {
            filter.load(&row);
            if !filter.evaluate(0, cx)?.is_true() {
                return Ok(None);
            }
        }
        self.changer.complete(cx, &mut row).map(|()| Some(row))
    }

    fn flush(&mut self, cx: &mut Context, source: &Source) -> Result<()> {
        let flushed = self.changer.flush(cx);
        self.blame_staged(flushed, source)
    }

    fn blame_staged(&mut self, outcome: Result<()>, source: &Source) -> Result<()> {
        while self.forgotten_count < self.changer.applied() {
            self.staged_lines.pop_front();
            self.forgotten_count += 1;
        }
        outcome.map_err(|error| {
            let is_earlier = error.state == SqlState::UNIQUE_VIOLATION;
            let line = self.staged_lines.front().copied().filter(|_| is_earlier);
            error.with_context(format!(
                "COPY {}, line {}",
                source.table,
                line.unwrap_or(source.records.line_number)
            ))
        })
    }
}

/// Reads the client's data as rows of values.
struct Source<'a> {
    table: &'a str,
    columns: Vec<&'a Column>,
    options: &'a Options,
    never_null: Vec<bool>,
    null_if_quoted: Vec<bool>,
    records: Records<'a>,
    fields: Fields,
    /// The start of the current line, for errors.
    line: Vec<u8>,
}

impl Source<'_> {
    fn place(&self) -> String {
        format!("COPY {}, line {}", self.table, self.records.line_number)
    }

    fn blame_line(&self, error: Error) -> Error {
        match self.options.style {
            Style::Binary => error.with_context(self.place()),
            _ => error.with_context(format!("{}: \"{}\"", self.place(), shown(&self.line))),
        }
    }

    fn read_header(&mut self) -> Result<()> {
        if self.options.style == Style::Binary {
            return self.read_binary_header();
        } else if self.options.header == Header::Absent
            || !self.read_line()?
            || self.options.header == Header::Present
        {
            return Ok(());
        }
        let (given, wanted) = (self.fields.len(), self.columns.len());
        if given != wanted {
            let message = format!("wrong number of fields in header line: got {given}, expected {wanted}");
            return Err(self.blame_line(bad_format(message)));
        }
        for (index, Column { name, .. }) in self.columns.iter().enumerate() {
            let given = String::from_utf8_lossy(self.fields.get(index).unwrap_or_default().0);
            if given != *name {
                let number = index + 1;
                let message = format!(
                    "column name mismatch in header line field {number}: got \"{given}\", expected \"{name}\""
                );
                return Err(self.blame_line(bad_format(message)));
            }
        }
        Ok(())
    }

    /// Reads a line and splits it, or returns false at the end.
    fn read_line(&mut self) -> Result<bool> {
        let line = match self.records.line(self.options) {
            Ok(Some(line)) => line,
            Ok(None) => return Ok(false),
            Err(error) => return Err(error.with_context(self.place())),
        };
        if let Err(error) = text::from_utf8(line) {
            return Err(error.with_context(self.place()));
        }
        self.line.clear();
        self.line.extend_from_slice(&line[..line.len().min(SHOWN_BYTES + 4)]);
        self.fields.split(line, self.options).map_err(|error| self.blame_line(error)).map(|()| true)
    }

    /// Appends a value for each column, or returns false at the end.
    fn read_row(&mut self, format: &Format, values: &mut Vec<Value>) -> Result<bool> {
        if self.options.style == Style::Binary {
            return self.read_binary_row(values);
        } else if !self.read_line()? {
            return Ok(false);
        }
        if self.fields.len() > self.columns.len() && !(self.columns.is_empty() && self.line.is_empty()) {
            return Err(self.blame_line(bad_format("extra data after last expected column")));
        }
        for (index, Column { name, data_type, .. }) in self.columns.iter().enumerate() {
            let Some((field, is_marker)) = self.fields.get(index) else {
                return Err(self.blame_line(bad_format(format!("missing data for column \"{name}\""))));
            };
            let is_null = match is_marker {
                true => !self.never_null[index],
                false => self.null_if_quoted[index] && field == self.options.null.as_bytes(),
            };
            if is_null {
                values.push(Value::Null);
                continue;
            }
            let input = text::from_utf8(field).map_err(|error| self.blame_line(error))?;
            let blame = |error: Error| {
                error.with_context(format!("{}, column {name}: \"{}\"", self.place(), shown(field)))
            };
            values.push(text::parse(*data_type, input, format).map_err(blame)?);
        }
        Ok(true)
    }

    fn read_integer(&mut self) -> Result<Option<i32>> {
        Ok(self.records.take(4)?.and_then(|bytes| bytes.try_into().ok()).map(i32::from_be_bytes))
    }

    fn read_binary_header(&mut self) -> Result<()> {
        if self.records.take(BINARY_SIGNATURE.len())? != Some(BINARY_SIGNATURE) {
            return Err(bad_format("COPY file signature not recognized"));
        }
        let invalid = |fault: &str| bad_format(format!("invalid COPY file header ({fault})"));
        // The high half holds the flags that a reader must not ignore.
        if self.read_integer()?.ok_or_else(|| invalid("missing flags"))? >> 16 != 0 {
            return Err(bad_format("unrecognized critical flags in COPY file header"));
        }
        let extension_bytes = self.read_integer()?.and_then(|length| usize::try_from(length).ok());
        let extension = self.records.take(extension_bytes.ok_or_else(|| invalid("missing length"))?)?;
        extension.map(|_| ()).ok_or_else(|| invalid("wrong length"))
    }

    fn read_binary_row(&mut self, values: &mut Vec<Value>) -> Result<bool> {
        self.records.line_number += 1;
        if self.records.is_at_end()? {
            return Ok(false);
        }
        let count = self.records.take(2)?.and_then(|bytes| bytes.try_into().ok()).map(i16::from_be_bytes);
        let fault = match count {
            Some(-1) if self.records.is_at_end()? => return Ok(false),
            Some(-1) => "received copy data after EOF marker".into(),
            Some(count) if usize::try_from(count) == Ok(self.columns.len()) => {
                for index in 0..self.columns.len() {
                    let column = self.columns[index];
                    let value = self.read_binary_value(column);
                    values.push(value.map_err(|error| {
                        error.with_context(format!("{}, column {}", self.place(), column.name))
                    })?);
                }
                return Ok(true);
            }
            Some(count) => format!("row field count is {count}, expected {}", self.columns.len()),
            None => "unexpected EOF in COPY data".into(),
        };
        Err(self.blame_line(bad_format(fault)))
    }

    fn read_binary_value(&mut self, column: &Column) -> Result<Value> {
        let truncated = || bad_format("unexpected EOF in COPY data");
        let length = match self.read_integer()?.ok_or_else(truncated)? {
            -1 => return Ok(Value::Null),
            length => usize::try_from(length).map_err(|_| bad_format("invalid field size"))?,
        };
        let value = binary::parse(column.data_type.base, self.records.take(length)?.ok_or_else(truncated)?)?;
        column.data_type.enforce(value, false)
    }
}

fn shown(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES + 4)]);
    if bytes.len() <= SHOWN_BYTES {
        text.into()
    } else {
        format!("{}...", &text[..text.floor_char_boundary(SHOWN_BYTES)])
    }
}
