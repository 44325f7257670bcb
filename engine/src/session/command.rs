//! What a planned statement does: a query or a change, perhaps with more in its WITH, perhaps under EXPLAIN.
//!
//! A change in WITH is a *stage*: it runs to its end on the statement's snapshot, and what it returns is stored for
//! the others to read. None sees what another has written. A WITH query that has effects or locks rows becomes a
//! stage too, so that it runs once however many read it.

use std::sync::Arc;

use sqlparser::ast::{self, SetExpr};

use super::results::Results;
use crate::bind::{Binder, Output, stage};
use crate::client::{ColumnDescription, CommandTag};
use crate::context::Context;
use crate::dml::{self, Modification, Outcome};
use crate::error::{Error, Result};
use crate::exec::{Executor, Rows};
use crate::functions::CallContext;
use crate::parse::{ExplainOptions, Statement};
use crate::plan::{self, Explanation, Measures, Plan};
use crate::types::Type;

pub struct Command {
    stages: Vec<Stage>,
    main: Action,
    explain: Option<ExplainOptions>,
}

struct Stage {
    name: String,
    action: Action,
    is_read: bool,
}

enum Action {
    Query(Plan),
    Modify(Box<Modification>),
}

impl Command {
    pub fn new(binder: &mut Binder, sql: &str, statement: &Statement) -> Result<Command> {
        let main = match statement {
            Statement::Query(query) if stage::has_changes(query) => return Self::staged(binder, sql, query),
            Statement::Query(query) => Action::query(binder, query)?,
            Statement::Standard(change) => Action::change(binder, sql, change)?,
            Statement::Explain { statement, options } => {
                return Ok(Command { explain: Some(*options), ..Self::new(binder, sql, statement)? });
            }
            _ => return Err(Error::internal("a utility statement cannot be planned")),
        };
        Ok(Command { stages: Vec::new(), main, explain: None })
    }

    fn staged(binder: &mut Binder, sql: &str, query: &ast::Query) -> Result<Command> {
        let mut stages = Vec::new();
        for definition in stage::queries(binder, query)? {
            let tree = definition.tree;
            let action = match &*tree.query.body {
                SetExpr::Insert(change) | SetExpr::Update(change) | SetExpr::Delete(change)
                    if !definition.is_recursive =>
                {
                    stage::within(binder, &tree.query, |binder| Action::change(binder, sql, change))?
                }
                _ => match stage::define_query(binder, &definition)? {
                    Some(query) => Action::Query(plan::query(binder, query)?),
                    None => continue,
                },
            };
            stage::define(binder, tree, stages.len(), action.outputs())?;
            stages.push(Stage { name: tree.alias.name.value.clone(), action, is_read: false });
        }
        let main = match &*query.body {
            SetExpr::Insert(change)
            | SetExpr::Update(change)
            | SetExpr::Delete(change)
            | SetExpr::Merge(change) => Action::change(binder, sql, change)?,
            _ => {
                let query = stage::main_query(binder, query)?;
                Action::Query(plan::query(binder, query)?)
            }
        };
        stages.iter_mut().for_each(|stage| stage.is_read = stage::is_read(binder, &stage.name));
        Ok(Command { stages, main, explain: None })
    }

    fn actions(&self) -> impl Iterator<Item = &Action> {
        self.stages.iter().map(|stage| &stage.action).chain([&self.main])
    }

    /// Whether it does more than describe itself.
    pub fn runs(&self) -> bool {
        self.explain.is_none_or(|options| options.analyze)
    }

    /// The changes that it makes.
    pub fn modifications(&self) -> impl Iterator<Item = &Modification> {
        self.actions().filter(|_| self.runs()).filter_map(|action| match action {
            Action::Modify(modification) => Some(&**modification),
            Action::Query(_) => None,
        })
    }

    pub fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.actions().filter_map(Action::plan)
    }

    pub fn columns(&self) -> Option<Arc<[ColumnDescription]>> {
        let describe = |output: &Output| ColumnDescription::new(&output.name, output.ty);
        match self.explain {
            Some(options) => Some(
                [ColumnDescription::new("QUERY PLAN", if options.json { Type::Json } else { Type::Text })]
                    .into(),
            ),
            None => self.main.outputs().map(|outputs| outputs.iter().map(describe).collect()),
        }
    }

    /// Every change runs to its end here. A query's rows are computed as they are read.
    pub fn start(&self, cx: &mut Context, columns: Option<Arc<[ColumnDescription]>>) -> Result<Results> {
        let Some(options) = self.explain else { return self.run(cx, columns) };
        let (start, mut measures) = (cx.clock_time(), Measures::new());
        if options.analyze {
            cx.frame.measures = Some(Measures::new());
            let outcome = self.run(cx, None).and_then(|mut results| {
                while results.next(cx, |_, _| Ok(()))? {}
                Ok(())
            });
            measures = cx.frame.measures.take().unwrap_or_default();
            outcome?;
        }
        let mut explanation = Explanation::new(options, &measures, self.main.heading(), self.main.plan());
        self.stages.iter().for_each(|stage| {
            explanation.add_stage(&stage.name, stage.action.heading(), stage.action.plan())
        });
        let lines = explanation.finish(cx.clock_time().micros() - start.micros(), cx.format())?;
        Ok(Results::of_rows(
            columns,
            lines.into_iter().map(|line| vec![line]).collect::<Vec<_>>(),
            CommandTag::new("EXPLAIN"),
        ))
    }

    /// As in PostgreSQL, a change that nothing reads comes after the main one.
    fn run(&self, cx: &mut Context, columns: Option<Arc<[ColumnDescription]>>) -> Result<Results> {
        cx.frame.stages.clear();
        cx.frame.obligations = (!self.stages.is_empty()).then(Vec::new);
        for stage in &self.stages {
            let rows = if stage.is_read { stage.action.rows(cx)? } else { Rows::default() };
            cx.frame.stages.push(rows);
        }
        let results = match &self.main {
            Action::Query(plan) => Results::of_query(columns, plan),
            Action::Modify(modification) => {
                let Outcome { tag, returned } = modification.run(cx)?;
                Results::of_rows(columns, returned, tag)
            }
        };
        for stage in self.stages.iter().rev().filter(|stage| !stage.is_read) {
            if let Action::Modify(modification) = &stage.action {
                modification.run(cx)?;
            }
        }
        cx.frame.obligations.take().map_or(Ok(()), |all| dml::discharge(cx, all))?;
        Ok(results)
    }
}

impl Action {
    fn query(binder: &mut Binder, tree: &ast::Query) -> Result<Action> {
        let query = binder.query(tree)?;
        plan::query(binder, query).map(Action::Query)
    }

    fn change(binder: &mut Binder, sql: &str, tree: &ast::Statement) -> Result<Action> {
        Ok(Action::Modify(Box::new(Modification::new(binder.names(), binder, sql, tree)?)))
    }

    fn outputs(&self) -> Option<&[Output]> {
        match self {
            Action::Query(plan) => Some(plan.outputs()),
            Action::Modify(modification) => modification.outputs(),
        }
    }

    fn plan(&self) -> Option<&Plan> {
        match self {
            Action::Query(plan) => Some(plan),
            Action::Modify(modification) => modification.plan(),
        }
    }

    /// What stands above its plan in EXPLAIN, such as "Update on t".
    fn heading(&self) -> Option<String> {
        let Action::Modify(modification) = self else { return None };
        let (first, rest) = modification.command().split_at(1);
        Some(format!("{first}{} on {}", rest.to_lowercase(), modification.table().name))
    }

    fn rows(&self, cx: &mut Context) -> Result<Rows> {
        let mut rows = Rows::default();
        match self {
            Action::Query(plan) => {
                let mut executor = Executor::new(plan);
                while let Some(row) = executor.next(cx)? {
                    rows.push(row.iter().cloned())?;
                }
            }
            Action::Modify(modification) => {
                let mut returned = modification.run(cx)?.returned;
                while let Some(row) = returned.read()? {
                    cx.tick()?;
                    rows.push(row)?;
                }
            }
        }
        Ok(rows)
    }
}
