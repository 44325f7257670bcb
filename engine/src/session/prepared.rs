//! Prepared statements: parsed, described, and planned if they have a plan.

use std::sync::Arc;

use super::block::{Block, Status};
use super::compiled::{Compiled, Origin, Plannable};
use super::{Pace, utility};
use crate::client::ColumnDescription;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::host::Waiter;
use crate::parse::definition::Definition;
use crate::parse::{self, Statement};
use crate::types::Type;

/// A statement that can be run many times in the session that prepared it. Clones are cheap.
#[derive(Clone)]
pub struct Prepared(Arc<Description>);

struct Description {
    sql: String,
    body: Body,
    /// `None` if PREPARE made it.
    declared_oids: Option<Vec<u32>>,
    parameters: Vec<Type>,
    columns: Option<Arc<[ColumnDescription]>>,
}

pub(super) enum Body {
    Empty,
    /// With the plan by which it was described.
    Planned(Box<Plannable>, Arc<Compiled>),
    Utility(Statement),
}

impl Prepared {
    pub(super) fn new(block: &mut Block, waiter: &dyn Waiter, sql: &str, oids: &[u32]) -> Result<Prepared> {
        let pace = Pace::new(waiter);
        let mut statements = parse::parse_ticking(sql, &|| pace.tick(&block.connection))?;
        if statements.len() > 1 {
            return Err(Error::syntax("cannot insert multiple commands into a prepared statement"));
        }
        let declared =
            oids.iter().map(|oid| declared_type(block, waiter, *oid)).collect::<Result<Vec<_>>>()?;
        let mut parameters = declared.iter().map(|declared| declared.unwrap_or(Type::Text)).collect();
        let (body, columns) = match statements.pop() {
            None => (Body::Empty, None),
            Some(statement) if Plannable::accepts(&statement) => {
                return Prepared::planned(
                    &mut block.context(waiter)?,
                    sql,
                    statement,
                    declared,
                    Some(oids.to_vec()),
                );
            }
            Some(statement) => {
                if !Block::is_exit(&statement) {
                    block.refuse_if_failed()?;
                }
                if let Some(query) = inner_query(&statement) {
                    let query = parse::on_large_stack(|| query.clone());
                    parameters =
                        Plannable::new(&mut block.context(waiter)?, sql, query, Origin::Prepared(declared))?
                            .compiled()
                            .parameters
                            .clone();
                }
                let columns = utility::columns(block, &statement);
                (Body::Utility(statement), columns)
            }
        };
        Ok(Prepared(Arc::new(Description {
            sql: sql.to_owned(),
            body,
            declared_oids: Some(oids.to_vec()),
            parameters,
            columns,
        })))
    }

    pub(super) fn planned(
        cx: &mut Context,
        sql: &str,
        statement: Statement,
        declared: Vec<Option<Type>>,
        declared_oids: Option<Vec<u32>>,
    ) -> Result<Prepared> {
        let plannable = Box::new(Plannable::new(cx, sql, statement, Origin::Prepared(declared))?);
        let compiled = plannable.compiled();
        let (parameters, columns) = (compiled.parameters.clone(), compiled.columns.clone());
        Ok(Prepared(Arc::new(Description {
            sql: sql.to_owned(),
            body: Body::Planned(plannable, compiled),
            declared_oids,
            parameters,
            columns,
        })))
    }

    /// Whether preparing the same text again would give just this.
    pub(super) fn is_as_new(&self, block: &mut Block, waiter: &dyn Waiter, oids: &[u32]) -> Result<bool> {
        match &self.0.body {
            _ if self.0.declared_oids.as_deref() != Some(oids) || block.status == Status::Failed => Ok(false),
            Body::Planned(_, described) => described.is_current(&mut block.context(waiter)?),
            Body::Utility(Statement::Fetch { .. } | Statement::Execute { .. }) => Ok(false),
            Body::Utility(statement) => Ok(inner_query(statement).is_none()),
            Body::Empty => Ok(true),
        }
    }

    pub(super) fn body(&self) -> &Body {
        &self.0.body
    }

    pub(super) fn plannable(&self) -> Option<&Plannable> {
        if let Body::Planned(plannable, _) = &self.0.body { Some(plannable) } else { None }
    }

    /// The text that it came in.
    pub fn sql(&self) -> &str {
        &self.0.sql
    }

    /// Whether PREPARE made it, and not the protocol.
    pub fn is_from_sql(&self) -> bool {
        self.0.declared_oids.is_none()
    }

    pub fn parameters(&self) -> &[Type] {
        &self.0.parameters
    }

    /// `None` if the statement returns no rows.
    pub fn columns(&self) -> Option<&[ColumnDescription]> {
        self.0.columns.as_deref()
    }

    pub(super) fn shared_columns(&self) -> Option<Arc<[ColumnDescription]>> {
        self.0.columns.clone()
    }
}

fn declared_type(block: &mut Block, waiter: &dyn Waiter, oid: u32) -> Result<Option<Type>> {
    if oid == 0 || oid == Type::Unknown.oid() {
        return Ok(None);
    }
    Type::try_from(oid).map(Some).or_else(|unknown| {
        let catalog = block.context(waiter)?.catalog()?;
        let defined = catalog
            .type_by_oid(oid)
            .map(|object| object.data_type())
            .transpose()?
            .flatten()
            .ok_or(unknown)?;
        if defined.oid() == oid { Ok(Some(defined.base)) } else { defined.base.array().map(Some) }
    })
}

/// The query of a utility statement, which may have parameters.
fn inner_query(statement: &Statement) -> Option<&Statement> {
    match statement {
        Statement::Declare(declare) => Some(&declare.query),
        Statement::Define(definition) if let Definition::CreateTableAs { query, .. } = &**definition => {
            Some(query)
        }
        _ => None,
    }
    .filter(|query| Plannable::accepts(query))
}
