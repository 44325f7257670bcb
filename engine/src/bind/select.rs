//! Binds one SELECT, and stacks its clauses in the order that they take effect: FROM, WHERE, grouping, HAVING,
//! windows, set-returning calls, DISTINCT, ORDER BY, FOR UPDATE, LIMIT.
//!
//! ORDER BY, DISTINCT ON and GROUP BY all refer to entries of the select list. An expression that is not in
//! the list is added to its end, and dropped from the result.

use sqlparser::ast::{self, SelectItem, SelectItemQualifiedWildcardKind};

use super::grouping::Grouping;
use super::locking::{self, Locking};
use super::query::Tail;
use super::scalar::{self, unparenthesized};
use super::scope::Field;
use super::{
    Binder, Clause, Limit, Query, Relation, SetCall, SortKey, coerce, from, output_name, row, subquery,
    window,
};
use crate::error::{Error, Result, SqlState};
use crate::expr::{Expr, Slot, Slots};
use crate::parse::Place;
use crate::types::key::Order;
use crate::types::{Type, Value};

const MAX_COLUMNS: usize = 1664;

/// A select list, and the expressions that other clauses have added to it.
pub struct Targets {
    pub fields: Vec<Field>,
    /// How many of the fields were written in the list.
    visible: usize,
}

/// The entries of the select list by which rows are distinct and sorted.
#[derive(Default)]
struct Arrangement {
    order: Vec<(usize, Order)>,
    distinct: Option<Vec<usize>>,
    /// Whether the order decides which of equal rows DISTINCT ON keeps.
    sort_first: bool,
}

pub fn bind(binder: &mut Binder, select: &ast::Select, tail: Tail) -> Result<Query> {
    let ast::Select {
        select_token,
        optimizer_hints: _,
        distinct,
        select_modifiers: None,
        top: None,
        top_before_distinct: _,
        projection,
        exclude: None,
        into,
        from,
        lateral_views,
        prewhere: None,
        selection,
        connect_by,
        group_by: ast::GroupByExpr::Expressions(group_by, group_modifiers),
        cluster_by,
        distribute_by,
        sort_by,
        having,
        named_window,
        qualify: None,
        window_before_qualify: _,
        value_table_mode: None,
        flavor: ast::SelectFlavor::Standard,
    } = select
    else {
        return Err(binder.syntax_error(select.select_token.0.span.into()));
    };
    let foreign = lateral_views.len() + connect_by.len() + group_modifiers.len();
    if foreign + cluster_by.len() + distribute_by.len() + sort_by.len() > 0 {
        return Err(binder.syntax_error(select_token.0.span.into()));
    } else if into.is_some() {
        return Err(Error::unsupported("SELECT INTO"));
    }

    binder.scope.current().locking = Locking::new(tail)?;
    let relation = from::bind(binder, from)?;
    locking::check(binder, &relation)?;
    window::define(binder, named_window)?;
    let fields = targets(binder, projection, Clause::Select)?;
    let mut targets = Targets { visible: fields.len(), fields };
    let filter = selection.as_ref().map(|tree| scalar::condition(binder, tree, Clause::Where)).transpose()?;
    let mut having =
        having.as_ref().map(|tree| scalar::condition(binder, tree, Clause::Having)).transpose()?;
    let order = targets.order_by(binder, tail.order)?;
    let grouping = Grouping::bind(binder, group_by, &mut targets)?;
    let arrangement = targets.arrangement(binder, distinct.as_ref(), order, tail.order)?;

    let level = binder.scope.current();
    // After any of these, a row of the result is no longer one row of each table.
    let merges = [
        (arrangement.distinct.is_some(), "DISTINCT clause"),
        (!group_by.is_empty(), "GROUP BY clause"),
        (having.is_some(), "HAVING clause"),
        (!level.aggregates.is_empty(), "aggregate functions"),
        (!level.window_calls.is_empty(), "window functions"),
        (!level.set_calls.is_empty(), "set-returning functions in the target list"),
    ];
    if let Some((_, what)) = merges.into_iter().find(|(is_there, _)| *is_there) {
        level.locking.refuse(&format!("is not allowed with {what}"))?;
    }

    let mut relation = relation.filtered(filter);
    if !group_by.is_empty() || having.is_some() || !level.aggregates.is_empty() || !level.groupings.is_empty()
    {
        relation = grouping.apply(binder, relation, &mut targets.fields, having.as_mut())?;
    }
    let relation = window::apply(binder, relation.filtered(having))?;
    let relation =
        expand(relation, binder.scope.current().set_calls.drain(..).map(|(call, _)| call).collect());
    targets.arrange(binder, relation, arrangement, tail)
}

/// Applies ORDER BY and LIMIT to the result of VALUES or of a set operation.
pub fn sort_result(binder: &mut Binder, query: Query, tail: Tail, allows_expressions: bool) -> Result<Query> {
    let mut targets = Targets { visible: query.fields.len(), fields: query.fields };
    let order = targets.order_by(binder, tail.order)?;
    let level = binder.scope.current();
    let has_calls = !level.aggregates.is_empty()
        || !level.set_calls.is_empty()
        || !level.window_calls.is_empty()
        || !level.groupings.is_empty();
    if let Some(added) = targets.fields.get(targets.visible).filter(|_| has_calls || !allows_expressions) {
        let message = "invalid UNION/INTERSECT/EXCEPT ORDER BY clause";
        return Err(binder
            .error(SqlState::FEATURE_NOT_SUPPORTED, message, added.value.place)
            .with_detail("Only result column names can be used, not expressions or functions."));
    }
    targets.arrange(binder, query.relation, Arrangement { order, ..Arrangement::default() }, tail)
}

/// Puts over a relation those of the level's set-returning calls that the keys of a grouping or a window need.
pub fn expand_for<'e>(
    binder: &mut Binder,
    relation: Relation,
    keys: impl IntoIterator<Item = &'e Expr>,
) -> Relation {
    let (calls, mut read) =
        (&mut binder.scope.current().set_calls, keys.into_iter().flat_map(Expr::slots).collect::<Slots>());
    for (call, _) in calls.iter().rev() {
        if read.contains(&call.slot) {
            read.extend(call.arguments.iter().flat_map(Expr::slots));
        }
    }
    expand(
        relation,
        calls.extract_if(.., |(call, _)| read.contains(&call.slot)).map(|(call, _)| call).collect(),
    )
}

/// A call runs after those whose results it reads.
fn expand(mut relation: Relation, mut pending: Vec<SetCall>) -> Relation {
    while !pending.is_empty() {
        let unfilled = pending.iter().map(|call| call.slot).collect();
        let is_ready =
            |call: &mut SetCall| !call.arguments.iter().any(|argument| argument.reads_any(&unfilled));
        let calls = pending.extract_if(.., is_ready).collect();
        relation = Relation::Expand { input: Box::new(relation), calls, ordinal: None, keeps_empty: false };
    }
    relation
}

pub fn check_width(columns: usize) -> Result<()> {
    if columns > MAX_COLUMNS {
        let message = format!("target lists can have at most {MAX_COLUMNS} entries");
        return Err(Error::new(SqlState::TOO_MANY_COLUMNS, message));
    }
    Ok(())
}

/// Binds a select list or RETURNING.
pub fn targets(binder: &mut Binder, items: &[SelectItem], clause: Clause) -> Result<Vec<Field>> {
    binder.scope.current().clause = clause;
    let mut fields = Vec::new();
    for item in items {
        match item {
            SelectItem::UnnamedExpr(tree) | SelectItem::ExprWithAlias { expr: tree, alias: _ }
                if let Some(all) = row::expanded(binder, tree)? =>
            {
                fields.extend(all)
            }
            SelectItem::UnnamedExpr(tree) => fields.push(target(binder, tree, None)?),
            SelectItem::ExprWithAlias { expr, alias } => fields.push(target(binder, expr, Some(alias))?),
            SelectItem::ExprWithAliases { expr, aliases: _ } => {
                return Err(binder.syntax_error(Place::of(expr)));
            }
            SelectItem::Wildcard(options) => fields.extend(wildcard(binder, None, options)?),
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                fields.extend(wildcard(binder, Some(name), options)?);
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(tree), _) => {
                return Err(binder.syntax_error(Place::of(tree)));
            }
        }
        check_width(fields.len())?;
    }
    Ok(fields)
}

fn target(binder: &mut Binder, tree: &ast::Expr, alias: Option<&ast::Ident>) -> Result<Field> {
    let field = match unparenthesized(tree) {
        ast::Expr::Identifier(name) => scalar::column(binder, std::slice::from_ref(name))?,
        ast::Expr::CompoundIdentifier(names) => scalar::column(binder, names)?,
        ast::Expr::Subquery(query) => subquery::scalar(binder, query)?,
        _ => Field::new(output_name(tree), scalar::bind(binder, tree)?),
    };
    Ok(Field { name: alias.map_or(field.name, |alias| alias.value.clone()), ..field })
}

fn wildcard(
    binder: &mut Binder,
    table: Option<&ast::ObjectName>,
    options: &ast::WildcardAdditionalOptions,
) -> Result<Vec<Field>> {
    let place = table.map_or(options.wildcard_token.0.span.into(), Place::of_name);
    // PostgreSQL lets `t.*` have an alias, and ignores it.
    let opt_alias = table.and(options.opt_alias.clone());
    if *options != (ast::WildcardAdditionalOptions { opt_alias, ..Default::default() }) {
        return Err(binder.syntax_error(options.opt_alias.as_ref().map_or(place, |alias| alias.span.into())));
    }
    let fields = match table {
        Some(table) => scalar::item(binder, &scalar::identifiers(table))?.fields.clone(),
        None if binder.scope.current().items.is_empty() => {
            return Err(binder.error(
                SqlState::SYNTAX_ERROR,
                "SELECT * with no tables specified is not valid",
                place,
            ));
        }
        None => binder.scope.current().fields().cloned().collect(),
    };
    fields.into_iter().map(|field| scalar::reference(binder, field, place)).collect()
}

/// The direction of one key of ORDER BY.
pub fn order(binder: &Binder, tree: &ast::OrderByExpr) -> Result<Order> {
    let ast::OrderByExpr { expr, options: ast::OrderByOptions { sort, nulls_first }, with_fill } = tree;
    let descending = match sort {
        _ if with_fill.is_some() => return Err(binder.syntax_error(Place::of(expr))),
        None | Some(ast::OrderBySort::Asc) => false,
        Some(ast::OrderBySort::Desc) => true,
        Some(ast::OrderBySort::Using(operator)) => match operator.to_string().as_str() {
            "<" => false,
            ">" => true,
            other => return Err(Error::unsupported(format_args!("ORDER BY ... USING {other}"))),
        },
    };
    Ok(Order { descending, nulls_first: nulls_first.unwrap_or(descending) })
}

impl Targets {
    /// The entry that a name, an ordinal or an expression refers to.
    pub fn find(&mut self, binder: &mut Binder, tree: &ast::Expr, clause: Clause) -> Result<usize> {
        let index = match self.find_written(binder, unparenthesized(tree), clause)? {
            Some(index) => index,
            None => {
                let value = scalar::in_clause(binder, tree, clause)?;
                let is_same = |field: &Field| field.value.expr == value.expr && field.value.ty == value.ty;
                self.fields.iter().position(is_same).unwrap_or_else(|| {
                    self.fields.push(Field::new("?column?", value));
                    self.fields.len() - 1
                })
            }
        };
        check_width(self.fields.len())?;
        coerce::comparable(binder, &mut self.fields[index].value, clause == Clause::OrderBy).map(|()| index)
    }

    fn find_written(&self, binder: &mut Binder, tree: &ast::Expr, clause: Clause) -> Result<Option<usize>> {
        let (place, keyword) = (Place::of(tree), clause.keyword());
        match tree {
            // In GROUP BY alone, a column of FROM comes before a name in the select list.
            ast::Expr::Identifier(name)
                if clause != Clause::GroupBy
                    || matches!(binder.scope.current().column(&name.value), Ok(None)) =>
            {
                let mut named = (0..self.visible).filter(|index| self.fields[*index].name == name.value);
                let Some(first) = named.next() else { return Ok(None) };
                if named.any(|other| self.fields[other].value.expr != self.fields[first].value.expr) {
                    let message = format!("{keyword} \"{}\" is ambiguous", name.value);
                    return Err(binder.error(SqlState::AMBIGUOUS_COLUMN, message, place));
                }
                Ok(Some(first))
            }
            ast::Expr::Value(literal) => match &literal.value {
                ast::Value::Placeholder(_) => Ok(None),
                ast::Value::Number(digits, _) if let Ok(ordinal) = digits.parse::<i32>() => {
                    let index =
                        usize::try_from(ordinal).ok().filter(|ordinal| (1..=self.visible).contains(ordinal));
                    let message = || format!("{keyword} position {ordinal} is not in select list");
                    let missing = || binder.error(SqlState::INVALID_COLUMN_REFERENCE, message(), place);
                    Ok(Some(index.ok_or_else(missing)? - 1))
                }
                _ => Err(binder.error(
                    SqlState::SYNTAX_ERROR,
                    format!("non-integer constant in {keyword}"),
                    place,
                )),
            },
            _ => Ok(None),
        }
    }

    fn order_by(&mut self, binder: &mut Binder, trees: &[ast::OrderByExpr]) -> Result<Vec<(usize, Order)>> {
        trees
            .iter()
            .map(|tree| Ok((self.find(binder, &tree.expr, Clause::OrderBy)?, order(binder, tree)?)))
            .collect()
    }

    fn arrangement(
        &mut self,
        binder: &mut Binder,
        distinct: Option<&ast::Distinct>,
        mut order: Vec<(usize, Order)>,
        order_trees: &[ast::OrderByExpr],
    ) -> Result<Arrangement> {
        let trees = match distinct {
            None | Some(ast::Distinct::All) => return Ok(Arrangement { order, ..Arrangement::default() }),
            Some(ast::Distinct::On(trees)) if !trees.is_empty() => trees,
            Some(ast::Distinct::Distinct) if self.visible > 0 => {
                if let Some(added) = order.iter().position(|(index, _)| *index >= self.visible) {
                    let message = "for SELECT DISTINCT, ORDER BY expressions must appear in select list";
                    let place = Place::of(&order_trees[added].expr);
                    return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, place));
                }
                self.fields
                    .iter_mut()
                    .try_for_each(|field| coerce::comparable(binder, &mut field.value, false))?;
                return Ok(Arrangement {
                    order,
                    distinct: Some((0..self.visible).collect()),
                    sort_first: false,
                });
            }
            Some(_) => return Err(Error::syntax("syntax error: DISTINCT needs a column")),
        };
        let keys = trees
            .iter()
            .map(|tree| self.find(binder, tree, Clause::DistinctOn))
            .collect::<Result<Vec<_>>>()?;
        let leading = order.iter().take_while(|(index, _)| keys.contains(index)).count();
        let has_others = leading < order.len();
        for (key, tree) in keys.iter().zip(trees) {
            let leads = order[..leading].iter().any(|(index, _)| index == key);
            if !leads && has_others {
                let message = "SELECT DISTINCT ON expressions must match initial ORDER BY expressions";
                return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, Place::of(tree)));
            } else if !leads {
                order.push((*key, Order::ASCENDING));
            }
        }
        Ok(Arrangement { order, distinct: Some(keys), sort_first: true })
    }

    fn arrange(
        mut self,
        binder: &mut Binder,
        relation: Relation,
        arrangement: Arrangement,
        tail: Tail,
    ) -> Result<Query> {
        let Arrangement { order, distinct, sort_first } = arrangement;
        let mut computed = Vec::new();
        let mut slot_of = |index: usize| {
            let Field { name, value, origin: _ } = &mut self.fields[index];
            value.expr.as_slot().filter(|slot| binder.scope.is_local(*slot)).unwrap_or_else(|| {
                let slot = binder.add_slot("", name);
                computed.push((slot, std::mem::replace(&mut value.expr, Expr::Slot(slot))));
                slot
            })
        };
        let sort: Vec<SortKey> =
            order.into_iter().map(|(index, order)| SortKey { slot: slot_of(index), order }).collect();
        let distinct: Option<Vec<Slot>> = distinct.map(|keys| keys.into_iter().map(slot_of).collect());
        let limit = limit(binder, tail, &sort)?;

        let relation = match (relation.computing(computed), distinct) {
            (input, None) => input.sorted(sort),
            (input, Some(keys)) if sort_first => {
                Relation::Distinct { input: Box::new(input.sorted(sort)), keys }
            }
            (input, Some(keys)) => Relation::Distinct { input: Box::new(input), keys }.sorted(sort),
        };
        let mut relation = locking::apply(binder, relation);
        if let Some(limit) = limit {
            relation = Relation::Limit { input: Box::new(relation), limit };
        }
        self.fields.truncate(self.visible);
        Ok(Query { relation, fields: self.fields })
    }
}

fn limit(binder: &mut Binder, tail: Tail, sort: &[SortKey]) -> Result<Option<Limit>> {
    let offset = tail.offset.map(|tree| row_count(binder, tree, Clause::Offset)).transpose()?;
    let mut count = tail.count.map(|tree| row_count(binder, tree, Clause::Limit)).transpose()?;
    let mut ties = Vec::new();
    if let Some(ast::Fetch { with_ties, percent, quantity }) = tail.fetch {
        if *percent {
            return Err(Error::syntax("syntax error at or near \"percent\""));
        } else if *with_ties && tail.order.is_empty() {
            return Err(Error::syntax("WITH TIES cannot be specified without ORDER BY clause"));
        }
        if *with_ties && tail.locks.iter().any(|lock| lock.nonblock == Some(ast::NonBlock::SkipLocked)) {
            return Err(Error::syntax("SKIP LOCKED and WITH TIES options cannot be used together"));
        }
        let quantity = quantity.as_ref().map(|tree| row_count(binder, tree, Clause::Limit)).transpose()?;
        if *with_ties && quantity == Some(Expr::NULL) {
            let message = "row count cannot be null in FETCH FIRST ... WITH TIES clause";
            return Err(Error::new(SqlState::INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, message));
        }
        count = quantity.or(Some(Expr::Constant(Value::Int(1))));
        ties.extend(sort.iter().filter(|_| *with_ties).map(|key| key.slot));
    }
    let is_limited = offset.is_some() || count.is_some();
    Ok(is_limited.then(|| Limit {
        offset: offset.unwrap_or(Expr::NULL),
        count: count.unwrap_or(Expr::NULL),
        ties,
    }))
}

fn row_count(binder: &mut Binder, tree: &ast::Expr, clause: Clause) -> Result<Expr> {
    let value = scalar::in_clause(binder, tree, clause)?;
    let count = coerce::required(binder, value, Type::Int8, clause.keyword())?;
    if count.slots().any(|slot| binder.scope.is_local(slot)) {
        let message = format!("argument of {} must not contain variables", clause.keyword());
        return Err(binder.error(SqlState::INVALID_COLUMN_REFERENCE, message, Place::of(tree)));
    }
    Ok(count)
}
