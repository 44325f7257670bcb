//! COPY TO.

use futures::StreamExt;
use quire_storage::Direction;
use sqlparser::ast;

use super::options::{Header, Options, Style};
use super::{BINARY_SIGNATURE, fields};
use crate::access::Rights;
use crate::bind::view::Opening;
use crate::catalog::Relation;
use crate::client::{Client, ColumnDescription};
use crate::context::Context;
use crate::ddl;
use crate::error::{Error, Result, SqlState};
use crate::functions::CallContext;
use crate::parse::{Statement, on_large_stack};
use crate::session::table_locks;
use crate::session::{Origin, Plannable};
use crate::table::Reader;
use crate::types::{Format, Type, Value, binary};

pub fn copy_table(
    cx: &mut Context,
    name: &ast::ObjectName,
    columns: &[ast::Ident],
    options: &Options,
    client: &mut dyn Client,
) -> Result<u64> {
    cx.take_snapshot()?;
    let name = ddl::qualify(cx, name)?;
    let mut locked = None;
    let table = loop {
        let Relation::Table(table) = cx.names()?.find(name.schema.as_deref(), &name.name)? else {
            return Err(Error::new(
                SqlState::WRONG_OBJECT_TYPE,
                format!("cannot copy from \"{}\"", name.name),
            )
            .with_hint("Try the COPY (SELECT ...) TO variant."));
        };
        if locked.replace(table.oid) == Some(table.oid) {
            break table;
        }
        table_locks::take_snapshot_for(cx, &[(table.oid, None)].into())?;
    };
    let positions = super::listed_columns(&table, columns)?;
    let names = cx.latest_names()?;
    Opening::of_table(&table).need(&names, Rights::SELECT, &positions);
    names.check_needs()?;
    let columns = positions.iter().map(|position| &table.columns[*position]);
    let columns: Vec<_> =
        columns.map(|column| ColumnDescription::new(&column.name, column.data_type)).collect();
    let mut sink = Sink::start(&columns, options, cx.format(), client)?;
    let mut scan = Reader::new(table.clone(), &positions).scan(cx, Direction::Forward)?;
    let mut row = Vec::new();
    while scan.next(cx, &mut row)? {
        sink.row(&row, cx.format())?;
        row.clear();
    }
    sink.finish()
}

/// `None` unless `name` is one of the host's feeds. A feed has its own format, so the COPY must be plain.
pub fn copy_feed(
    cx: &mut Context,
    name: &ast::ObjectName,
    is_plain: bool,
    client: &mut dyn Client,
) -> Result<Option<u64>> {
    let (name, mut count) = (ddl::qualify(cx, name)?, 0);
    if name.schema.as_deref() != Some("quire") {
        return Ok(None);
    }
    if cx.names()?.find(Some("quire"), &name.name).is_err() {
        // A feed holds every table of every database, and the roles' passwords.
        cx.authority().require_superuser(&format!("copy from quire.{}", name.name))?;
    }
    let Some(mut feed) = cx.wait(cx.connection.engine.host().feed(&name.name))?? else { return Ok(None) };
    if !is_plain {
        return Err(Error::unsupported(format_args!("COPY quire.{} with columns or options", name.name)));
    }
    client.copy_out_start(true, 0)?;
    while let Some(message) = cx.wait(feed.next())? {
        client.copy_out_data(&message?)?;
        client.flush()?;
        cx.pause()?;
        count += 1;
    }
    client.copy_out_end().map(|()| Some(count))
}

pub fn copy_query(
    cx: &mut Context,
    sql: &str,
    query: &ast::Query,
    options: &Options,
    client: &mut dyn Client,
) -> Result<u64> {
    let mut results =
        Plannable::new(cx, sql, Statement::Query(Box::new(on_large_stack(|| query.clone()))), Origin::Text)?
            .start(cx)?;
    let mut sink = Sink::start(results.columns.as_deref().unwrap_or_default(), options, cx.format(), client)?;
    while results.next(cx, |cx, row| sink.row(row, cx.format()))? {}
    sink.finish()
}

/// Writes rows to the client, one message for each.
struct Sink<'a> {
    client: &'a mut dyn Client,
    options: &'a Options,
    types: Vec<Type>,
    force_quote: Vec<bool>,
    line: Vec<u8>,
    field: Vec<u8>,
    row_count: u64,
}

impl<'a> Sink<'a> {
    fn start(
        columns: &[ColumnDescription],
        options: &'a Options,
        format: &Format,
        client: &'a mut dyn Client,
    ) -> Result<Self> {
        let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        let force_quote = options.picked("force_quote", &names)?;
        client.copy_out_start(options.style == Style::Binary, columns.len())?;
        let types = columns.iter().map(|column| column.data_type.base).collect();
        let (line, field) = Default::default();
        let mut sink = Sink { client, options, types, force_quote: Vec::new(), line, field, row_count: 0 };
        if options.style == Style::Binary {
            // No flags and no extension. Clients expect this in the same message as the first row.
            sink.line.extend(BINARY_SIGNATURE.iter().chain(&[0; 8]));
        } else if options.header != Header::Absent {
            sink.write_line(&names.into_iter().map(Value::text).collect::<Vec<_>>(), format);
            sink.send()?;
        }
        Ok(Sink { force_quote, ..sink })
    }

    fn row(&mut self, values: &[Value], format: &Format) -> Result<()> {
        match self.options.style {
            Style::Binary => self.write_tuple(values)?,
            Style::Text | Style::Csv => self.write_line(values, format),
        }
        self.row_count += 1;
        self.send()
    }

    fn write_line(&mut self, values: &[Value], format: &Format) {
        for (index, value) in values.iter().enumerate() {
            self.line.extend((index > 0).then_some(self.options.delimiter));
            if value.is_null() {
                self.line.extend_from_slice(self.options.null.as_bytes());
            } else {
                self.field.clear();
                value.write_text(format, &mut self.field);
                let force_quote = self.force_quote.get(index) == Some(&true);
                fields::write(&self.field, self.options, force_quote, values.len() == 1, &mut self.line);
            }
        }
        self.line.push(b'\n');
    }

    fn write_tuple(&mut self, values: &[Value]) -> Result<()> {
        self.line.extend((values.len() as i16).to_be_bytes());
        for (value, data_type) in values.iter().zip(&self.types) {
            self.field.clear();
            if !value.is_null() {
                binary::write(*data_type, value, &mut self.field)?;
            }
            self.line.extend(if value.is_null() { -1 } else { self.field.len() as i32 }.to_be_bytes());
            self.line.extend_from_slice(&self.field);
        }
        Ok(())
    }

    fn send(&mut self) -> Result<()> {
        self.client.copy_out_data(&self.line)?;
        self.line.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<u64> {
        if self.options.style == Style::Binary {
            self.line.extend((-1i16).to_be_bytes());
            self.send()?;
        }
        self.client.copy_out_end().map(|()| self.row_count)
    }
}
