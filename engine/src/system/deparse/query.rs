//! Printing queries, with PostgreSQL's line breaks and indents.

use sqlparser::ast::{self, Expr, SelectItem, SetExpr};

use super::expression::{self, condition};
use super::term::{Shape, Term, unify};
use super::{BREAK, Field, Level, Printer, call, from, unknown_form};
use crate::bind::{construct, output_name, unparenthesized};
use crate::error::Result;
use crate::functions::{common_type, quote_identifier};
use crate::parse::GROUPING_SETS;
use crate::types::{FullType, Type};

/// How much further in than its clauses' keywords a query's expressions are.
const STEP: usize = 8;

pub struct Printed {
    pub text: String,
    pub columns: Vec<(String, FullType)>,
}

/// What is known of a query's columns from outside it.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// Those that take the place of its own.
    names: &'a [String],
    /// Whether anything can refer to a column by its name.
    are_names_seen: bool,
    /// What literals are read as. With none, they are left unknown; with too few, they are text.
    types: Option<&'a [Type]>,
}

impl<'a> Wanted<'a> {
    pub const UNNAMED: Self = Self { names: &[], are_names_seen: false, types: Some(&[]) };

    pub fn named(names: &'a [String]) -> Self {
        Self { names, are_names_seen: true, ..Self::UNNAMED }
    }
}

/// A column of a select list.
pub struct Output {
    name: String,
    term: Term,
    /// The name that it has without AS.
    own_name: Option<String>,
}

/// The names of a query's columns, as far as its syntax tells.
pub fn written_names(body: &SetExpr) -> Vec<String> {
    let name = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(tree) => output_name(tree),
        SelectItem::ExprWithAlias { alias, .. } => alias.value.clone(),
        _ => String::new(),
    };
    match body {
        SetExpr::Select(select) => select.projection.iter().map(name).collect(),
        SetExpr::Query(inner) => written_names(&inner.body),
        SetExpr::SetOperation { left, .. } => written_names(left),
        _ => Vec::new(),
    }
}

pub fn print(printer: &mut Printer, tree: &ast::Query, wanted: Wanted) -> Result<Printed> {
    let (indent, depth) = (printer.indent, printer.levels.len());
    printer.levels.push(Level::default());
    let with = tree.with.as_ref().map_or(Ok(String::new()), |with| common_queries(printer, with))?;
    let (mut printed, outputs) = match &*tree.body {
        SetExpr::Select(tree) => select(printer, tree, wanted)?,
        body => {
            let printed = combination(printer, body, wanted)?;
            let position = |(number, (name, ty)): (usize, &(String, FullType))| Output {
                name: name.clone(),
                term: Term::new(number.to_string(), *ty, Shape::Column),
                own_name: None,
            };
            let outputs = (1..).zip(&printed.columns).map(position).collect();
            (printed, outputs)
        }
    };
    printed.text = with + &printed.text + &endings(printer, tree, &outputs)?;
    printer.levels.truncate(depth);
    printer.indent = indent;
    Ok(printed)
}

/// Starts a clause. What follows is indented, even if nothing before it was.
fn clause(printer: &mut Printer, shift: isize, keyword: &str) -> String {
    printer.indent = printer.indent.max(STEP);
    format!("{} {keyword} ", printer.line(shift - STEP as isize))
}

fn common_queries(printer: &mut Printer, with: &ast::With) -> Result<String> {
    let mut parts = Vec::new();
    printer.indent += STEP;
    for ast::Cte { alias, query, materialized, .. } in &with.cte_tables {
        let (name, listed): (_, Vec<_>) =
            (&alias.name.value, alias.columns.iter().map(|column| column.name.value.clone()).collect());
        let declare = |printer: &mut Printer, mut columns: Vec<(String, FullType)>| {
            columns.iter_mut().zip(&listed).for_each(|((name, _), listed)| name.clone_from(listed));
            printer.level().common_queries.push((name.clone(), columns));
        };
        if let (true, SetExpr::SetOperation { left, .. }) = (with.recursive, &*query.body) {
            let first = combination(printer, left, Wanted::named(&[]))?;
            declare(printer, first.columns);
        }
        let (line, printed) = (printer.line(0), print(printer, query, Wanted::named(&[]))?);
        declare(printer, printed.columns);
        let columns = if listed.is_empty() { String::new() } else { from::column_list(&listed) };
        let materialized = materialized.as_ref().map(|words| format!("{words} ")).unwrap_or_default();
        parts.push(format!(
            "{}{columns} AS {materialized}({line}{}{line})",
            quote_identifier(name),
            printed.text
        ));
    }
    printer.indent -= STEP;
    Ok(format!(
        " WITH {}{}{}",
        if with.recursive { "RECURSIVE " } else { "" },
        parts.join(", "),
        printer.line(0)
    ))
}

/// ORDER BY, OFFSET and LIMIT.
fn endings(printer: &mut Printer, tree: &ast::Query, outputs: &[Output]) -> Result<String> {
    let mut text = String::new();
    match tree.order_by.as_ref().map(|order| &order.kind) {
        Some(ast::OrderByKind::Expressions(keys)) => {
            text += &(clause(printer, 1, "ORDER BY") + &sort_keys(printer, keys, outputs)?)
        }
        Some(_) => return unknown_form(),
        None => {}
    }
    let (limit, offset) = match &tree.limit_clause {
        _ if !tree.locks.is_empty() || tree.fetch.as_ref().is_some_and(|fetch| fetch.with_ties) => {
            return unknown_form();
        }
        Some(ast::LimitClause::LimitOffset { limit, offset, .. }) => {
            (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
        }
        Some(_) => return unknown_form(),
        None => (None, None),
    };
    let one = Expr::value(ast::Value::Number("1".into(), false));
    let limit = limit.or(tree.fetch.as_ref().map(|fetch| fetch.quantity.as_ref().unwrap_or(&one)));
    for (keyword, count) in [("OFFSET", offset), ("LIMIT", limit)] {
        if let Some(count) = count {
            text += &(clause(printer, 0, keyword)
                + &expression::print(printer, count)?.assigned(printer, Type::Int8.into())?.text);
        }
    }
    Ok(text)
}

/// A set operation or VALUES, or one part of a set operation.
fn combination(printer: &mut Printer, body: &SetExpr, wanted: Wanted) -> Result<Printed> {
    let has_clauses = |tree: &ast::Query| {
        tree.with.is_some()
            || tree.order_by.is_some()
            || tree.limit_clause.is_some()
            || tree.fetch.is_some()
            || !tree.locks.is_empty()
    };
    let (indent, depth) = (printer.indent, printer.levels.len());
    let printed = match body {
        SetExpr::Query(inner) if !has_clauses(inner) => combination(printer, &inner.body, wanted)?,
        SetExpr::Query(inner) => print(printer, inner, wanted)
            .map(|printed| Printed { text: format!("({})", printed.text), ..printed })?,
        SetExpr::Select(tree) => {
            printer.levels.push(Level::default());
            select(printer, tree, wanted)?.0
        }
        SetExpr::Values(values) => match rows(printer, values)? {
            printed if wanted.names.iter().zip(&printed.columns).all(|(wanted, (own, _))| wanted == own) => {
                printed
            }
            _ => return unknown_form(),
        },
        SetExpr::SetOperation { left, op, set_quantifier, right } => {
            let keyword = |op, quantifier| {
                format!("{op}{}", if quantifier == ast::SetQuantifier::All { " ALL" } else { "" })
            };
            let own = keyword(*op, *set_quantifier);
            let operation = |mut side: &SetExpr| loop {
                match side {
                    SetExpr::Query(inner) if !has_clauses(inner) => side = &inner.body,
                    SetExpr::SetOperation { op, set_quantifier, .. } => {
                        return Some(keyword(*op, *set_quantifier));
                    }
                    _ => return None,
                }
            };
            let (groups_left, groups_right) =
                (operation(left).is_some_and(|other| other != own), operation(right).is_some());
            let (line, inner_line) = (printer.line(0), printer.line(STEP as isize));
            let mut side = |body, is_grouped: bool, wanted| {
                printer.indent = indent + if is_grouped { STEP } else { 0 };
                combination(printer, body, wanted)
            };
            let mut both = |types| {
                Ok::<_, crate::Error>((
                    side(left, groups_left, Wanted { types, ..wanted })?,
                    side(right, groups_right, Wanted { types, are_names_seen: false, ..wanted })?,
                ))
            };
            let mut sides = both(None)?;
            let pairs = sides
                .0
                .columns
                .iter()
                .zip(&sides.1.columns)
                .map(|((_, left), (_, right))| [left.base, right.base]);
            let types = pairs.clone().map(|pair| common_type(&own, &pair)).collect::<Result<Vec<_>>>()?;
            if pairs.flatten().any(|ty| ty == Type::Unknown) {
                sides = both(Some(&types))?;
            }
            let left = if groups_left {
                format!("({inner_line}{}{line}) ", sides.0.text)
            } else {
                sides.0.text + &line
            };
            let right = if groups_right {
                format!("({inner_line}{}{line})", sides.1.text)
            } else {
                line + &sides.1.text
            };
            let columns = sides.0.columns.into_iter().zip(types).map(|((name, _), ty)| (name, ty.into()));
            Printed { text: format!("{left}{own} {right}"), columns: columns.collect() }
        }
        _ => return unknown_form(),
    };
    printer.levels.truncate(depth);
    printer.indent = indent;
    Ok(printed)
}

fn rows(printer: &mut Printer, values: &ast::Values) -> Result<Printed> {
    let (mut rows, mut columns) = (vec![Vec::new(); values.rows.len()], Vec::new());
    for at in 0..values.rows.first().map_or(0, |first| first.len()) {
        let terms = expression::print_all(printer, values.rows.iter().filter_map(|row| row.get(at)))?;
        let (terms, ty) = unify(printer, terms)?;
        rows.iter_mut().zip(terms).for_each(|(row, term)| row.push(term.text));
        columns.push((format!("column{}", at + 1), ty));
    }
    let rows: Vec<_> = rows.iter().map(|row| format!("({})", row.join(","))).collect();
    Ok(Printed { text: format!(" VALUES {}", rows.join(", ")), columns })
}

fn select(printer: &mut Printer, tree: &ast::Select, wanted: Wanted) -> Result<(Printed, Vec<Output>)> {
    printer.indent += STEP;
    let items = from::print(printer, &tree.from)?;
    let mut rest = if items.is_empty() { items } else { clause(printer, 2, "FROM") + &items };
    if let Some(tree) = &tree.selection {
        rest += &(clause(printer, 1, "WHERE") + &condition(printer, tree)?.text);
    }
    printer.level().read.clear();
    let mut outputs = select_list(printer, &tree.projection)?;
    if let Some(types) = wanted.types {
        for (at, output) in outputs.iter_mut().enumerate() {
            output.term =
                output.term.clone().assigned(printer, types.get(at).copied().unwrap_or(Type::Text).into())?;
        }
    }
    let ast::GroupByExpr::Expressions(grouping, _) = &tree.group_by else { return unknown_form() };
    if !grouping.is_empty() {
        let keys = grouping
            .iter()
            .map(|tree| grouping_element(printer, tree, &outputs))
            .collect::<Result<Vec<_>>>()?;
        note_grouping_keys(printer, &keys);
        rest += &(clause(printer, 1, "GROUP BY") + &keys.join(", "));
    }
    if let Some(tree) = &tree.having {
        rest += &(clause(printer, 0, "HAVING") + &condition(printer, tree)?.text);
    }
    for (at, ast::NamedWindowDefinition(name, window)) in tree.named_window.iter().enumerate() {
        let ast::NamedWindowExpr::WindowSpec(window) = window else { return unknown_form() };
        let start = if at == 0 { clause(printer, 1, "WINDOW") } else { ", ".into() };
        rest += &format!("{start}{} AS {}", quote_identifier(&name.value), call::window(printer, window)?);
    }
    let mut text = match &tree.distinct {
        None | Some(ast::Distinct::All) => " SELECT".to_owned(),
        Some(ast::Distinct::Distinct) => " SELECT DISTINCT".to_owned(),
        Some(ast::Distinct::On(trees)) => {
            format!(" SELECT DISTINCT ON ({})", keys(printer, trees, &outputs)?)
        }
    };
    for (at, Output { name, term, own_name }) in outputs.iter().enumerate() {
        let name = wanted.names.get(at).unwrap_or(name);
        let line = if at == 0 || term.text.starts_with(BREAK) {
            String::new()
        } else {
            printer.line(4 - STEP as isize)
        };
        let is_implied =
            own_name.as_ref().map_or(!wanted.are_names_seen && name == "?column?", |own| own == name);
        let alias = if is_implied { String::new() } else { format!(" AS {}", quote_identifier(name)) };
        // Alone in a select list, `t.*` would be taken for all the columns.
        let cast = if term.text.ends_with(".*") {
            format!("::{}", printer.directory.type_name(term.ty))
        } else {
            String::new()
        };
        text += &format!("{} {line}{}{cast}{alias}", if at == 0 { "" } else { "," }, term.text);
    }
    let columns = outputs.iter().map(|output| (output.name.clone(), output.term.ty)).collect();
    Ok((Printed { text: text + &rest, columns }, outputs))
}

fn select_list(printer: &mut Printer, items: &[SelectItem]) -> Result<Vec<Output>> {
    let mut outputs = Vec::new();
    for item in items {
        let fields = match item {
            SelectItem::UnnamedExpr(tree) | SelectItem::ExprWithAlias { expr: tree, .. } => {
                let term = expression::print(printer, tree)?;
                let mut fields = printer
                    .levels
                    .iter()
                    .flat_map(|level| level.items.iter().flat_map(|item| &item.fields).chain(&level.fields));
                let own_name = fields.find(|field| field.text == term.text).map(|field| field.name.clone());
                let name = if let SelectItem::ExprWithAlias { alias, .. } = item {
                    alias.value.clone()
                } else {
                    output_name(tree)
                };
                outputs.push(Output { name, term, own_name });
                continue;
            }
            SelectItem::Wildcard(_) => printer.level().fields.clone(),
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                let name = call::split_name(name)?.1;
                printer
                    .level()
                    .items
                    .iter()
                    .find(|item| item.written == name)
                    .map_or_else(unknown_form, |item| Ok(item.fields.clone()))?
            }
            _ => return unknown_form(),
        };
        for Field { written, name, text, ty } in fields {
            printer.level().read.push(text.clone());
            outputs.push(Output {
                name: written,
                term: Term::new(text, ty, Shape::Column),
                own_name: Some(name),
            });
        }
    }
    Ok(outputs)
}

fn grouping_element(printer: &mut Printer, tree: &Expr, outputs: &[Output]) -> Result<String> {
    let (keyword, parts) = match (construct(tree), tree) {
        (Some(("rollup", parts)), _) => ("ROLLUP", parts),
        (Some(("cube", parts)), _) => ("CUBE", parts),
        (Some((GROUPING_SETS, parts)), _) => ("GROUPING SETS ", parts),
        (_, Expr::Tuple(parts)) => ("", parts.iter().collect()),
        // Here the name of a column of FROM comes before that of an output.
        _ if matches!(unparenthesized(tree), Expr::Identifier(_))
            && expression::print(printer, tree).is_ok() =>
        {
            return key(printer, tree, &[]);
        }
        _ => return key(printer, tree, outputs),
    };
    let print = |part: &Expr| {
        let is_lone_key = !matches!(part, Expr::Tuple(_))
            && !matches!(construct(part), Some(("rollup" | "cube" | GROUPING_SETS, _)));
        grouping_element(printer, part, outputs)
            .map(|text| if is_lone_key && keyword == "GROUPING SETS " { format!("({text})") } else { text })
    };
    Ok(format!("{keyword}({})", parts.into_iter().map(print).collect::<Result<Vec<_>>>()?.join(", ")))
}

fn note_grouping_keys(printer: &mut Printer, keys: &[String]) {
    let Level { items, read, .. } = printer.level();
    let needed = items.iter().filter_map(|item| {
        let (oid, columns) = item.key.as_ref()?;
        let shows_others =
            item.fields.iter().any(|field| read.contains(&field.text) && !keys.contains(&field.text));
        (shows_others && columns.iter().all(|column| keys.contains(column))).then_some(*oid)
    });
    let needed: Vec<_> = needed.collect();
    printer.grouping_keys.extend(needed);
}

/// A key to sort or group by, which may be the name or the number of an output.
fn key(printer: &mut Printer, tree: &Expr, outputs: &[Output]) -> Result<String> {
    let output = match unparenthesized(tree) {
        Expr::Identifier(name) => outputs.iter().find(|output| output.name == name.value),
        Expr::Value(literal) => {
            literal.to_string().parse::<usize>().ok().and_then(|number| outputs.get(number.checked_sub(1)?))
        }
        _ => None,
    };
    let term = output.map_or_else(|| expression::print(printer, tree), |output| Ok(output.term.clone()))?;
    Ok(match term.shape {
        _ if term.is_constant() && !term.text.contains("::") => format!("{}::{}", term.text, term.ty),
        Shape::Column => term.text,
        _ if term.is_constant() => term.text,
        shape if shape == Shape::Call || printer.pretty => format!("({})", term.text),
        _ => term.text,
    })
}

pub fn keys(printer: &mut Printer, trees: &[Expr], outputs: &[Output]) -> Result<String> {
    Ok(trees.iter().map(|tree| key(printer, tree, outputs)).collect::<Result<Vec<_>>>()?.join(", "))
}

pub fn sort_keys(printer: &mut Printer, trees: &[ast::OrderByExpr], outputs: &[Output]) -> Result<String> {
    let print = |ast::OrderByExpr { expr, options, .. }: &ast::OrderByExpr| {
        let order = match (&options.sort, options.nulls_first) {
            (Some(ast::OrderBySort::Using(_)), _) => return unknown_form(),
            (Some(ast::OrderBySort::Desc), Some(false)) => " DESC NULLS LAST",
            (Some(ast::OrderBySort::Desc), _) => " DESC",
            (_, Some(true)) => " NULLS FIRST",
            _ => "",
        };
        Ok(key(printer, expr, outputs)? + order)
    };
    Ok(trees.iter().map(print).collect::<Result<Vec<_>>>()?.join(", "))
}
