//! SQL that the catalog stores: a view's query, a default, a check, an index's expression.
//!
//! It is kept as it was written, together with what each name in it then stood for. Binding it again goes by
//! those [`Binding`]s and not by the search path, so it means the same in every session, and renaming what it
//! uses changes nothing. They are also the record of what it depends on.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Column, ColumnId, Named, Object, Oid, SearchPath, Table};
use crate::error::Result;
use crate::functions::{QualifiedName, quote_identifier, quote_literal};
use crate::parse::{self, Mention, Rewriter};
use crate::types::{LiteralStyle, Type};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub sql: String,
    /// The settings under which its literals were written.
    pub literals: LiteralStyle,
    pub bindings: Vec<Binding>,
    /// For an expression of a table: the columns that it reads, which it names without the table.
    pub columns: Vec<ColumnId>,
    /// The labels in its literals, each with its enum's OID and its rank, which a new name does not change.
    pub labels: Vec<(u32, String, i64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Namespace {
    Relation,
    Type,
    Function,
}

/// A name as it was written, and the object that it stood for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    pub namespace: Namespace,
    pub schema: Option<String>,
    pub name: String,
    pub oid: Oid,
    /// The columns that a table or a view had, and those of them that are read.
    pub columns: Vec<(ColumnId, String)>,
    pub used: Vec<ColumnId>,
}

impl Source {
    pub(super) fn bound(
        &self,
        namespace: Namespace,
        schema: Option<&str>,
        name: &str,
    ) -> impl Iterator<Item = &Binding> {
        let wanted = (namespace, schema, name);
        let found =
            self.bindings.iter().filter(|one| (one.namespace, one.schema.as_deref(), &*one.name) == wanted);
        found.collect::<Vec<_>>().into_iter()
    }

    /// An expression with the names that its objects have now, as they must be written under `path`.
    pub fn current_expression(&self, catalog: &Catalog, path: &SearchPath) -> Result<String> {
        Ok(self.respell(parse::mentions(&parse::parse_expression(&self.sql)?), catalog, path))
    }

    /// The same for a query. A table that has been renamed keeps its old name as an alias, and one whose
    /// columns have changed is read through a subquery that gives the old ones.
    pub fn current_query(&self, catalog: &Catalog, path: &SearchPath) -> Result<String> {
        Ok(self.respell(parse::mentions(&*parse::parse_query(&self.sql)?), catalog, path))
    }

    fn respell(&self, mentions: Vec<Mention>, catalog: &Catalog, path: &SearchPath) -> String {
        let mut rewriter = Rewriter::new(&self.sql);
        for Mention { namespace, name, position, lexemes, is_literal, has_alias } in mentions {
            let Some(binding) = self.bound(namespace, name.schema.as_deref(), &name.name).next() else {
                continue;
            };
            let Some(object) = catalog.object(binding.oid) else { continue };
            let mut text = path.spell(catalog, object).to_string();
            if is_literal {
                text = quote_literal(&text);
            } else if namespace == Namespace::Relation {
                let is_reshaped = !binding.has_columns(object.columns());
                if is_reshaped {
                    text = format!("(SELECT {} FROM {text})", binding.select_list(object.columns()));
                }
                if !has_alias && (is_reshaped || object.address().1 != name.name) {
                    text = format!("{text} {}", quote_identifier(&name.name));
                }
            }
            rewriter.replace(position, lexemes, text);
        }
        rewriter.finish()
    }

    /// The expression that draws on a sequence.
    pub fn next_value_of(oid: Oid, sequence: QualifiedName) -> Source {
        let sql = format!("nextval({}::regclass)", quote_literal(&sequence.to_string()));
        let (namespace, columns, used) = (Namespace::Relation, Vec::new(), Vec::new());
        let binding = Binding { namespace, schema: sequence.schema, name: sequence.name, oid, columns, used };
        Source { sql, bindings: vec![binding], ..Source::default() }
    }
}

impl Binding {
    fn has_columns(&self, columns: &[Column]) -> bool {
        self.columns
            .iter()
            .map(|(id, name)| (*id, name))
            .eq(columns.iter().map(|column| (column.id, &column.name)))
    }

    fn select_list(&self, columns: &[Column]) -> String {
        let item = |(id, old): &(ColumnId, String)| match columns.iter().find(|column| column.id == *id) {
            Some(column) if column.name == *old => quote_identifier(old).to_string(),
            Some(column) => format!("{} AS {}", quote_identifier(&column.name), quote_identifier(old)),
            None => format!("NULL AS {}", quote_identifier(old)),
        };
        self.columns.iter().map(item).collect::<Vec<_>>().join(", ")
    }

    /// A table or a view under the name and with the columns that it had. It is good only for reading.
    pub(super) fn recall(&self, named: Named) -> Option<Object> {
        let is_same = |name: &str, columns| name == self.name && self.has_columns(columns);
        Some(match named {
            Named::Table(table) if is_same(&table.name, &table.columns) => Object::Table(table.clone()),
            Named::Table(table) => Object::Table(Arc::new(self.recall_table(table))),
            Named::View(view) => {
                let mut view = view.clone();
                if !is_same(&view.name, &view.columns) {
                    let old = Arc::make_mut(&mut view);
                    (old.name, old.columns) = (self.name.clone(), self.recall_columns(&old.columns));
                }
                Object::View(view)
            }
            Named::Index(..) | Named::Sequence(_) => return None,
        })
    }

    /// A column that has been dropped was not read, and only keeps its place.
    fn recall_columns(&self, columns: &[Column]) -> Vec<Column> {
        let recall = |(id, name): &(ColumnId, String)| match columns.iter().find(|column| column.id == *id) {
            Some(column) => Column { name: name.clone(), ..column.clone() },
            None => Column::new(*id, name.clone(), Type::Text.into()),
        };
        self.columns.iter().map(recall).collect()
    }

    fn recall_table(&self, table: &Table) -> Table {
        let mut old = Table::new(table.oid, table.schema.clone(), self.name.clone(), table.space);
        (old.type_oids, old.columns) = (table.type_oids, self.recall_columns(&table.columns));
        for index in table.indexes.iter().filter(|index| index.is_plain()) {
            let mut index = index.clone();
            let is_known = index.columns.iter_mut().all(|column| {
                old.position_of(table.columns[column.position].id)
                    .map(|position| column.position = position)
                    .is_some()
            });
            old.indexes.extend(is_known.then_some(index));
        }
        old
    }
}
