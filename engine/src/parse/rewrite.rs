//! Finds the names in stored SQL, and replaces them in its text, so that all else stays as it was written.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::ControlFlow;

use sqlparser::ast::{self, DataType, Expr, TableFactor, Visit, Visitor};

use super::lexer::Lexer;
use super::{on_large_stack, position};
use crate::catalog::Namespace;
use crate::functions::QualifiedName;

/// What may be the name of an object.
pub struct Mention {
    pub namespace: Namespace,
    pub name: QualifiedName,
    pub position: usize,
    pub lexemes: usize,
    /// Whether it is inside a string, as a `regclass` is.
    pub is_literal: bool,
    pub has_alias: bool,
}

pub fn mentions(tree: &impl Visit) -> Vec<Mention> {
    let mut finder = Finder::default();
    let ControlFlow::Continue(()) = on_large_stack(|| tree.visit(&mut finder));
    finder.found
}

#[derive(Default)]
struct Finder {
    found: Vec<Mention>,
    /// The names of the WITH queries in scope, which hide those of tables.
    common: Vec<Vec<String>>,
}

impl Finder {
    fn add(&mut self, namespace: Namespace, name: &ast::ObjectName, has_alias: bool) {
        let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).collect();
        let Some((last, before)) = parts.split_last() else { return };
        let name = QualifiedName {
            schema: before.last().map(|schema| schema.value.clone()),
            name: last.value.clone(),
        };
        let (position, lexemes) = (position(parts[0]), 2 * parts.len() - 1);
        if namespace != Namespace::Relation
            || parts.len() > 1
            || !self.common.iter().flatten().any(|common| *common == name.name)
        {
            self.found.push(Mention { namespace, name, position, lexemes, is_literal: false, has_alias });
        }
    }

    fn add_type(&mut self, mut data_type: &DataType) {
        while let DataType::Array(ast::ArrayElemTypeDef::SquareBracket(element, _)) = data_type {
            data_type = element;
        }
        if let DataType::Custom(name, _) = data_type {
            self.add(Namespace::Type, name, false);
        }
    }

    fn add_literal(&mut self, literal: &Expr) {
        if let Expr::Value(ast::ValueWithSpan { value, span }) = literal
            && let Some(Ok(name)) = value.clone().into_string().map(|text| QualifiedName::parse(&text))
        {
            let (namespace, position) = (Namespace::Relation, span.start.column as usize);
            self.found.push(Mention {
                namespace,
                name,
                position,
                lexemes: 1,
                is_literal: true,
                has_alias: false,
            });
        }
    }
}

impl Visitor for Finder {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Infallible> {
        let tables = query.with.iter().flat_map(|with| &with.cte_tables);
        self.common.push(tables.map(|table| table.alias.name.value.clone()).collect());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<Infallible> {
        self.common.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<Infallible> {
        match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                self.add(Namespace::Relation, name, alias.is_some())
            }
            TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => {
                self.add(Namespace::Function, name, false)
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<Infallible> {
        match expression {
            Expr::Cast { expr, data_type: DataType::Regclass, .. } => self.add_literal(expr),
            Expr::Cast { data_type, .. } | Expr::TypedString(ast::TypedString { data_type, .. }) => {
                self.add_type(data_type)
            }
            Expr::Function(ast::Function { name, args, .. }) => {
                self.add(Namespace::Function, name, false);
                let own_name = name.0.last().and_then(|part| part.as_ident()).map(|name| name.value.as_str());
                if let (Some("nextval" | "currval" | "setval"), ast::FunctionArguments::List(list)) =
                    (own_name, args)
                    && let Some(ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(first))) =
                        list.args.first()
                {
                    self.add_literal(first);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Each name that an expression without subqueries may mean as a column, with what qualifies it.
pub fn column_mentions(expression: &Expr) -> Vec<Vec<ast::Ident>> {
    let (mut found, mut fields) = (Vec::new(), Vec::new());
    let ControlFlow::<Infallible>::Continue(()) = on_large_stack(|| {
        ast::visit_expressions(expression, |part| {
            match part {
                Expr::CompoundFieldAccess { root: _, access_chain } => {
                    fields.extend(access_chain.iter().filter_map(|access| match access {
                        ast::AccessExpr::Dot(Expr::Identifier(field)) => Some(position(field)),
                        _ => None,
                    }));
                }
                Expr::Identifier(name) if !fields.contains(&position(name)) => found.push(vec![name.clone()]),
                Expr::CompoundIdentifier(names) => found.push(names.clone()),
                _ => {}
            }
            ControlFlow::Continue(())
        })
    });
    found
}

pub struct Rewriter<'a> {
    sql: &'a str,
    /// By position: how many lexemes go, and what comes in their place.
    edits: BTreeMap<usize, (usize, String)>,
}

impl<'a> Rewriter<'a> {
    pub fn new(sql: &'a str) -> Self {
        Rewriter { sql, edits: BTreeMap::new() }
    }

    pub fn replace(&mut self, position: usize, lexemes: usize, text: String) {
        self.edits.insert(position, (lexemes, text));
    }

    pub fn finish(self) -> String {
        let (mut text, mut copied) = (String::new(), 0);
        for (position, (start, _)) in (1..).zip(self.sql.char_indices()) {
            if let Some((lexemes, replacement)) = self.edits.get(&position).filter(|_| start >= copied) {
                text.extend([&self.sql[copied..start], replacement]);
                copied = start + length_of(&self.sql[start..], *lexemes);
            }
        }
        text + &self.sql[copied..]
    }
}

/// How many bytes the first lexemes of a text take up.
pub(super) fn length_of(sql: &str, lexemes: usize) -> usize {
    Lexer::new(sql).map_while(Result::ok).take(lexemes).last().map_or(0, |last| last.start + last.text.len())
}
