//! Printing stored SQL as PostgreSQL prints it: `price > 0` as `(price > (0)::numeric)`.
//!
//! PostgreSQL prints a tree in which names are resolved and every conversion is spelled out, and tools compare
//! that text. The binder's tree has lost too much to give it, so this walks the syntax again, asks the same
//! registry for each overload, and writes as it goes. It never guesses: at any form that it does not know it
//! gives up, and the SQL is shown as it was written, with the names that its objects have now.

mod call;
mod expression;
mod from;
mod query;
mod term;

use sqlparser::ast;

use super::Directory;
use crate::bind;
use crate::catalog::{Binding, Names, Namespace, Oid, Source, View};
use crate::error::{Error, Result};
use crate::functions::quote_identifier;
use crate::parse;
use crate::types::{Format, FullType};

/// Stands for a line break until the end, when the spaces before it are dropped. No SQL can hold it.
const BREAK: char = '\0';
/// Parts of a set operation are printed twice, so nested ones could take for ever.
const MAX_STEPS: usize = 1_000_000;

/// A column in scope.
#[derive(Clone)]
struct Field {
    /// What the stored SQL calls it.
    written: String,
    /// What it is called now, and how a reference to it is printed.
    name: String,
    text: String,
    ty: FullType,
}

/// An item of FROM.
struct Item {
    written: String,
    shown: String,
    fields: Vec<Field>,
    row_type: Option<FullType>,
    /// Its primary key's OID and columns.
    key: Option<(Oid, Vec<String>)>,
}

/// What one SELECT has in scope.
#[derive(Default)]
struct Level {
    items: Vec<Item>,
    /// What a name without a qualifier can mean.
    fields: Vec<Field>,
    /// The name that each item of FROM is shown under, by the name that it was written with.
    aliases: Vec<(String, String)>,
    common_queries: Vec<(String, Vec<(String, FullType)>)>,
    /// Set inside a subquery of its FROM that is not LATERAL.
    is_hidden: bool,
    /// The columns that have been read outside aggregates.
    read: Vec<String>,
}

struct Printer<'a> {
    directory: &'a Directory,
    source: &'a Source,
    /// The settings under which the source's literals are read.
    literal_format: Format,
    pretty: bool,
    indent: usize,
    /// Innermost last.
    levels: Vec<Level>,
    grouping_keys: Vec<Oid>,
    steps: usize,
}

fn unknown_form<T>() -> Result<T> {
    Err(Error::unsupported("printing this SQL"))
}

fn finish(text: &str) -> String {
    text.split(BREAK).map(|line| line.trim_end_matches(' ')).collect::<Vec<_>>().join("\n")
}

impl<'a> Printer<'a> {
    fn new(directory: &'a Directory, source: &'a Source, pretty: bool) -> Self {
        let literal_format = directory.format.with_literal_style(&source.literals);
        Self {
            directory,
            source,
            literal_format,
            pretty,
            indent: 0,
            levels: Vec::new(),
            grouping_keys: Vec::new(),
            steps: 0,
        }
    }

    /// A line break, and then an indent that is `shift` away from the current one.
    fn line(&self, shift: isize) -> String {
        format!("{BREAK}{}", " ".repeat(self.indent.saturating_add_signed(shift).min(80)))
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("whatever is printed is within a level")
    }

    fn data_type(&self, tree: &ast::DataType) -> Result<FullType> {
        let names = Names::detached(self.directory.catalog.clone(), &self.literal_format);
        names.within(self.source, || bind::data_type(&names, tree))
    }

    /// What a name stood for when it was written, unless that is built in.
    fn bindings(&self, namespace: Namespace, schema: Option<&str>, name: &str) -> Vec<&'a Binding> {
        let is_it =
            |own: &&Binding| (own.namespace, own.schema.as_deref(), &*own.name) == (namespace, schema, name);
        self.source.bindings.iter().filter(is_it).collect()
    }
}

fn print_expression(
    directory: &Directory,
    source: &Source,
    fields: Vec<Field>,
    target: Option<FullType>,
    pretty: bool,
) -> String {
    let mut printer = Printer::new(directory, source, pretty);
    printer.levels.push(Level { fields, ..Level::default() });
    let printed = parse::on_large_stack(|| {
        let term = expression::print(&mut printer, &parse::parse_expression(&source.sql)?)?;
        match target {
            Some(target) => term.assigned(&printer, target),
            None => Ok(term),
        }
    });
    match printed {
        Ok(term) => finish(&term.text),
        Err(_) => format!(
            "({})",
            source
                .current_expression(&directory.catalog, &directory.path)
                .unwrap_or_else(|_| source.sql.clone())
        ),
    }
}

/// An expression over these columns, whose value goes into something of type `target`.
pub fn expression(
    directory: &Directory,
    source: &Source,
    columns: &[(String, FullType)],
    target: Option<FullType>,
    pretty: bool,
) -> String {
    let field = |(name, ty): &(String, FullType)| Field {
        written: name.clone(),
        name: name.clone(),
        text: quote_identifier(name).into(),
        ty: *ty,
    };
    print_expression(directory, source, columns.iter().map(field).collect(), target, pretty)
}

pub fn domain_check(directory: &Directory, source: &Source, ty: FullType, pretty: bool) -> String {
    let value = Field { written: "value".into(), name: "value".into(), text: "VALUE".into(), ty };
    print_expression(directory, source, vec![value], None, pretty)
}

fn print_view(directory: &Directory, view: &View, pretty: bool) -> Result<(String, Vec<Oid>)> {
    let mut printer = Printer::new(directory, &view.query, pretty);
    let names: Vec<_> = view.columns.iter().map(|column| column.name.clone()).collect();
    let printed = parse::on_large_stack(|| {
        query::print(&mut printer, &*parse::parse_query(&view.query.sql)?, query::Wanted::named(&names))
    })?;
    Ok((finish(&printed.text), printer.grouping_keys))
}

pub fn view(directory: &Directory, view: &View, pretty: bool) -> String {
    print_view(directory, view, pretty).map(|(text, _)| text).unwrap_or_else(|_| {
        let text = view
            .query
            .current_query(&directory.catalog, &directory.path)
            .unwrap_or_else(|_| view.query.sql.clone());
        // The query's own names for its columns may not be the view's.
        let written = parse::parse_query(&view.query.sql)
            .map(|tree| query::written_names(&tree.body))
            .unwrap_or_default();
        if view.columns.iter().map(|column| &column.name).eq(&written) {
            return format!(" {text}");
        }
        let names =
            view.columns.iter().map(|column| quote_identifier(&column.name)).collect::<Vec<_>>().join(", ");
        format!(" SELECT {names}\n   FROM ({text}) written({names})")
    })
}

/// The primary keys that let a view show columns which it does not group by.
pub fn grouping_keys(directory: &Directory, view: &View) -> Vec<Oid> {
    if !view.query.sql.to_ascii_lowercase().contains("group") {
        return Vec::new();
    }
    print_view(directory, view, false).map(|(_, keys)| keys).unwrap_or_else(|_| {
        let tables = view.query.bindings.iter().filter_map(|binding| directory.catalog.table(binding.oid));
        tables.filter_map(|table| table.primary_key()).map(|key| key.constraint_oid).collect()
    })
}

/// The name of an index's column for this expression.
pub fn column_name(source: &Source) -> String {
    let name = parse::parse_expression(&source.sql).map(|tree| bind::output_name(&tree));
    name.ok().filter(|name| name != "?column?").unwrap_or_else(|| "expr".into())
}

/// Whether an expression can stand in an index's definition without parentheses.
pub fn is_call(source: &Source) -> bool {
    use ast::Expr::*;
    parse::parse_expression(&source.sql).is_ok_and(|tree| {
        matches!(
            bind::unparenthesized(&tree),
            Function(_)
                | Extract { .. }
                | Position { .. }
                | Substring { .. }
                | Trim { .. }
                | Overlay { .. }
                | AtTimeZone { .. }
        )
    })
}

/// The type that a name, as a cast would spell it, stands for.
pub fn type_named(directory: &Directory, name: &str) -> Result<FullType> {
    let names = Names::detached(directory.catalog.clone(), &directory.format).along(directory.path.clone());
    let outcome = parse::parse_expression(&format!("CAST(NULL AS {name})")).and_then(|tree| match &tree {
        ast::Expr::Cast { data_type, .. } => bind::data_type(&names, data_type),
        _ => Err(Error::syntax(format!("invalid type name \"{name}\""))),
    });
    outcome.map_err(|mut error| {
        error.position = None;
        error
    })
}
