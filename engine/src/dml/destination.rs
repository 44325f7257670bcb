//! What an INSERT, an UPDATE or a DELETE is written against: a table, or a view that is a part of one.

use std::sync::Arc;

use sqlparser::ast;

use crate::bind::Binder;
use crate::bind::view::{self, Opening};
use crate::catalog::{Column, Generated, Relation, Table, View};
use crate::ddl::{name_parts, undefined_column};
use crate::error::{Error, Result, SqlState};
use crate::parse::{Place, position};

pub struct Destination {
    pub table: Arc<Table>,
    pub view: Option<Arc<View>>,
    /// What the views on the way to the table add.
    pub opening: Opening,
}

impl Destination {
    pub fn of_table(table: Arc<Table>) -> Destination {
        Destination { opening: Opening::of_table(&table), table, view: None }
    }

    /// Resolves the name and brings its columns into scope. `verb` is as in "cannot insert into view".
    pub fn enter(
        binder: &mut Binder,
        sql: &str,
        name: &ast::ObjectName,
        alias: Option<&str>,
        verb: &str,
    ) -> Result<Destination> {
        let names = binder.names();
        let found =
            names.qualify(&name_parts(name)?).and_then(|name| names.find(name.schema.as_deref(), &name.name));
        match found.map_err(|error| error.at(Place::of_name(name).resolve(sql)))? {
            Relation::Table(table) => {
                binder.enter_table(&table, alias);
                Ok(Destination::of_table(names.with_all_indexes(table)))
            }
            Relation::View(view) => {
                let (table, opening) = view::enter(binder, &view, alias, verb)?;
                Ok(Destination { table: names.with_all_indexes(table), view: Some(view), opening })
            }
            Relation::Virtual(relation) => Err(relation.cannot_change()),
        }
    }

    fn name(&self) -> &str {
        self.view.as_ref().map_or(&self.table.name, |view| &view.name)
    }

    /// The position in the table of a column that is written to.
    pub fn position(&self, name: &ast::Ident) -> Result<usize> {
        let columns = self.view.as_ref().map_or(&self.table.columns, |view| &view.columns);
        let own = columns.iter().position(|column| column.name == name.value);
        let own = own.ok_or_else(|| undefined_column(self.name(), &name.value).at(position(name)))?;
        self.opening.positions[own].ok_or_else(|| {
            let message = format!("cannot write to column \"{}\" of view \"{}\"", name.value, self.name());
            Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                .with_detail("View columns that are not columns of their base relation are not updatable.")
        })
    }

    /// The positions of the columns that INSERT or COPY lists; if it lists none, of all that it could.
    pub fn positions(&self, names: &[&ast::Ident]) -> Result<Vec<usize>> {
        if names.is_empty() {
            return Ok(self.opening.positions.iter().map_while(|position| *position).collect());
        }
        let mut targets = Vec::new();
        for name in names {
            let target = self.position(name)?;
            if targets.contains(&target) {
                let message = format!("column \"{}\" specified more than once", name.value);
                return Err(Error::new(SqlState::DUPLICATE_COLUMN, message).at(position(name)));
            }
            targets.push(target);
        }
        Ok(targets)
    }
}

pub fn only_name(name: &ast::ObjectName) -> Result<&ast::Ident> {
    match &name.0[..] {
        [ast::ObjectNamePart::Identifier(name)] => Ok(name),
        _ => Err(Error::unsupported("assigning to a field of a column")),
    }
}

pub fn is_default(value: &ast::Expr) -> bool {
    match value {
        ast::Expr::Nested(inner) => is_default(inner),
        _ => {
            matches!(value, ast::Expr::Identifier(ast::Ident { value, quote_style: None, span: _ }) if value == "default")
        }
    }
}

/// Fails if a column takes no value but its default. `message` says how one was given.
pub fn refuse_value(column: &Column, message: impl Fn(&str) -> String) -> Result<()> {
    let (name, kind) = match column.generated {
        Some(Generated::Always) => (&column.name, "an identity column defined as GENERATED ALWAYS"),
        Some(Generated::Stored) => (&column.name, "a generated column"),
        Some(Generated::ByDefault) | None => return Ok(()),
    };
    Err(Error::new(SqlState::GENERATED_ALWAYS, message(name))
        .with_detail(format!("Column \"{name}\" is {kind}.")))
}
