//! What a statement that changes a table may read beside that table's row: the tables of UPDATE's FROM or
//! DELETE's USING, or ON CONFLICT's `excluded`. Their slots are the statement's *companions*.

use std::collections::BTreeSet;
use std::mem;

use sqlparser::ast;

use super::scope::Field;
use super::{Binder, JoinKind, Query, Relation, TableReference, Typed, from};
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::table::Intent;
use crate::types::Type;

/// The entered table, joined to every row of its companions.
pub struct Joined {
    table: Relation,
    others: Relation,
    /// The key of the entered table's row, and then the companions.
    fields: Vec<Field>,
}

impl Joined {
    pub fn matching(self, filter: Option<Expr>) -> Result<Query> {
        let relation = from::join(JoinKind::Inner, self.table, self.others, Expr::TRUE)?;
        Ok(Query { relation: relation.filtered(filter), fields: self.fields })
    }

    /// Also has the companions' rows that match none of the table's, with NULL for a key.
    pub fn keeping_others(self, condition: Expr) -> Result<Query> {
        Ok(Query {
            relation: from::join(JoinKind::Left, self.others, self.table, condition)?,
            fields: self.fields,
        })
    }
}

fn entered(binder: &Binder) -> Result<TableReference> {
    binder.definitions.entered.clone().ok_or_else(|| Error::internal("no table was entered"))
}

/// Brings the items of FROM or USING into scope.
pub fn join(binder: &mut Binder, trees: &[ast::TableWithJoins]) -> Result<Joined> {
    let table = TableReference { has_key_slot: true, intent: Intent::CHANGE, ..entered(binder)? };
    let key = table.slot(table.table.columns.len());
    // The items cannot read the table, even if they are LATERAL.
    let own = mem::take(&mut binder.scope.current().items);
    let others = binder.with_stack(|binder| from::bind(binder, trees))?;
    let items = &mut binder.scope.current().items;
    let fields = items.iter().flat_map(|item| &item.fields);
    let slots: BTreeSet<_> = fields
        .flat_map(|field| field.value.expr.slots())
        .chain(items.iter().filter_map(|item| item.witness))
        .collect();
    items.splice(..0, own);
    from::check_names(items)?;
    binder.definitions.companions = slots.iter().copied().collect();
    let field = |slot| Field::new("", Typed::new(Expr::Slot(slot), Type::Any));
    Ok(Joined {
        table: Relation::Table(table),
        others,
        fields: [key].into_iter().chain(slots).map(field).collect(),
    })
}

/// Does `work` with only the companions in scope.
pub fn without_table<T>(binder: &mut Binder, work: impl FnOnce(&mut Binder) -> T) -> T {
    let own = binder.scope.current().items.remove(0);
    let output = work(binder);
    binder.scope.current().items.insert(0, own);
    output
}

/// Does `work` with `excluded` in scope: a second row of the entered table.
pub fn with_excluded<T>(binder: &mut Binder, work: impl FnOnce(&mut Binder) -> Result<T>) -> Result<T> {
    let table = entered(binder)?.table;
    let (excluded, item) = from::stored_table(binder, &table, Some("excluded"));
    binder.scope.current().items.push(item);
    binder.definitions.companions = excluded.slots().collect();
    let outcome = work(binder);
    binder.scope.current().items.pop();
    binder.definitions.companions.clear();
    outcome
}
