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
    relation: Relation,
    /// The key of the entered table's row, and then the companions.
    fields: Vec<Field>,
}

impl Joined {
    pub fn matching(self, filter: Option<Expr>) -> Query {
        Query { relation: self.relation.filtered(filter), fields: self.fields }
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
        relation: from::join(JoinKind::Inner, Relation::Table(table), others, Expr::TRUE)?,
        fields: [key].into_iter().chain(slots).map(field).collect(),
    })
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
