//! Printing FROM, which also brings its columns into scope.

use sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor};

use super::query::{self, Wanted};
use super::term::Term;
use super::{Field, Item, Printer, call, expression, unknown_form};
use crate::catalog::Namespace;
use crate::error::Result;
use crate::functions::quote_identifier;
use crate::system::Class;
use crate::types::{FullType, Type};

/// An item's text, and the columns that it offers to names without a qualifier.
type Printed = (String, Vec<Field>);

pub fn print(printer: &mut Printer, trees: &[ast::TableWithJoins]) -> Result<String> {
    trees.iter().try_for_each(|tree| choose_aliases(printer, tree))?;
    let mut texts = Vec::new();
    for tree in trees {
        let (text, fields) = joins(printer, tree)?;
        printer.level().fields.extend(fields);
        texts.push(text);
    }
    Ok(texts.join(&format!(",{}", printer.line(-4))))
}

pub fn column_list(names: &[String]) -> String {
    format!("({})", names.iter().map(|name| quote_identifier(name)).collect::<Vec<_>>().join(", "))
}

/// The name that qualifies an item's columns, and its alias.
fn label(factor: &TableFactor) -> Result<(&str, Option<&ast::TableAlias>)> {
    let (own, alias) = match factor {
        TableFactor::Table { name, alias, sample: None, .. } | TableFactor::Function { name, alias, .. } => {
            (call::split_name(name)?.1, alias)
        }
        TableFactor::Derived { alias, .. } => ("", alias),
        TableFactor::UNNEST { alias, .. } => ("unnest", alias),
        _ => return unknown_form(),
    };
    Ok((alias.as_ref().map_or(own, |alias| &alias.name.value), alias.as_ref()))
}

/// An item that has the name of one in an enclosing query gets a number, so that every reference is plain.
fn choose_aliases(printer: &mut Printer, tree: &ast::TableWithJoins) -> Result<()> {
    for factor in [&tree.relation].into_iter().chain(tree.joins.iter().map(|join| &join.relation)) {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = factor {
            choose_aliases(printer, table_with_joins)?;
            continue;
        }
        let (written, alias) = label(factor)?;
        let current = match factor {
            TableFactor::Table { name, args: None, .. }
                if alias.is_none() && common_query(printer, name).is_none() =>
            {
                class(printer, name)?.address().1
            }
            _ => written,
        };
        let is_free = |name: &String| {
            !printer.levels.iter().flat_map(|level| &level.aliases).any(|(_, shown)| shown == name)
        };
        let shown = [current.to_owned()]
            .into_iter()
            .chain((1..).map(|number| format!("{current}_{number}")))
            .find(is_free);
        if printer.level().aliases.iter().any(|(other, _)| other == written) {
            return unknown_form();
        }
        printer.level().aliases.extend(shown.map(|shown| (written.to_owned(), shown)));
    }
    Ok(())
}

fn common_query(printer: &Printer, name: &ast::ObjectName) -> Option<Vec<(String, FullType)>> {
    let (None, name) = call::split_name(name).ok()? else { return None };
    printer
        .levels
        .iter()
        .flat_map(|level| &level.common_queries)
        .rfind(|(known, _)| known == name)
        .map(|(_, columns)| columns.clone())
}

fn class<'a>(printer: &Printer<'a>, name: &ast::ObjectName) -> Result<Class<'a>> {
    let (schema, name) = call::split_name(name)?;
    let found = match printer.bindings(Namespace::Relation, schema, name)[..] {
        [binding] => printer.directory.class(binding.oid),
        _ => printer.directory.class_named(schema.or(Some("pg_catalog")), name),
    };
    found.map_or_else(unknown_form, Ok)
}

fn joins(printer: &mut Printer, tree: &ast::TableWithJoins) -> Result<Printed> {
    let (mut text, mut fields) = item(printer, &tree.relation)?;
    let earlier = printer.level().fields.clone();
    for join in &tree.joins {
        let (keyword, constraint) = match &join.join_operator {
            JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => ("JOIN", constraint),
            JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => ("LEFT JOIN", constraint),
            JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => {
                ("RIGHT JOIN", constraint)
            }
            JoinOperator::FullOuter(constraint) => ("FULL JOIN", constraint),
            JoinOperator::CrossJoin(constraint) => ("CROSS JOIN", constraint),
            _ => return unknown_form(),
        };
        printer.level().fields = [&earlier[..], &fields].concat();
        let (mut right, right_fields) = item(printer, &join.relation)?;
        if printer.pretty && matches!(join.relation, TableFactor::NestedJoin { .. }) {
            right = format!("({right})");
        }
        let shared: Vec<String> = match constraint {
            JoinConstraint::Using(names) => {
                names.iter().map(|name| Ok(call::split_name(name)?.1.to_owned())).collect::<Result<_>>()?
            }
            JoinConstraint::Natural => fields
                .iter()
                .map(|field| field.written.clone())
                .filter(|name| right_fields.iter().any(|field| field.written == *name))
                .collect(),
            _ => Vec::new(),
        };
        fields = merge(fields, right_fields, &shared, keyword)?;
        printer.level().fields.clone_from(&fields);
        let condition = match constraint {
            JoinConstraint::On(tree) if printer.pretty => {
                format!(" ON {}", expression::condition(printer, tree)?.text)
            }
            JoinConstraint::On(tree) => format!(" ON ({})", expression::condition(printer, tree)?.text),
            JoinConstraint::None => String::new(),
            _ if shared.is_empty() => return unknown_form(),
            _ => format!(" USING {}", column_list(&shared)),
        };
        text = format!("{text}{} {keyword} {right}{condition}", printer.line(-4));
        if !printer.pretty {
            text = format!("({text})");
        }
    }
    printer.level().fields = earlier;
    Ok((text, fields))
}

/// The columns of a join: those that it shares, as the side that is never NULL has them, and then the rest.
fn merge(left: Vec<Field>, right: Vec<Field>, shared: &[String], keyword: &str) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for name in shared {
        match [&left, &right]
            .map(|side| side.iter().find(|field| field.written == *name && field.name == *name))
        {
            [Some(left), Some(right)] if left.ty == right.ty => fields.push(match keyword {
                "FULL JOIN" => Field { text: quote_identifier(name).into(), ..left.clone() },
                "RIGHT JOIN" => right.clone(),
                _ => left.clone(),
            }),
            _ => return unknown_form(),
        }
    }
    fields.extend(left.into_iter().chain(right).filter(|field| !shared.contains(&field.written)));
    Ok(fields)
}

/// An item before its alias is applied.
struct Unlabelled {
    text: String,
    /// The name by which it is known without an alias.
    name: Option<String>,
    /// Each column's name as it was written and as it is.
    columns: Vec<(String, String, FullType)>,
    lists_columns: bool,
}

impl Unlabelled {
    fn new(text: String, name: Option<&str>, columns: Vec<(String, FullType)>) -> Self {
        let columns = columns.into_iter().map(|(name, ty)| (name.clone(), name, ty)).collect();
        Self { text, name: name.map(str::to_owned), columns, lists_columns: false }
    }
}

fn item(printer: &mut Printer, factor: &TableFactor) -> Result<Printed> {
    if let TableFactor::NestedJoin { table_with_joins, alias: None } = factor {
        return joins(printer, table_with_joins);
    }
    let ((written, alias), read, mut table) = (label(factor)?, printer.level().read.len(), None);
    let mut own = match factor {
        TableFactor::Table { name, args: None, .. } if let Some(columns) = common_query(printer, name) => {
            let name = call::split_name(name)?.1;
            Unlabelled::new(quote_identifier(name).into(), Some(name), columns)
        }
        TableFactor::Table { name, args: None, .. } => {
            relation(printer, name, *table.insert(class(printer, name)?))?
        }
        TableFactor::Table {
            name, args: Some(ast::TableFunctionArgs { args, .. }), with_ordinality, ..
        }
        | TableFactor::Function { name, args, with_ordinality, .. } => {
            let arguments = call::arguments(printer, args)?;
            function(printer, call::split_name(name)?, arguments, written, *with_ordinality)?
        }
        TableFactor::UNNEST { array_exprs, with_ordinality, .. } => {
            let arguments = expression::print_all(printer, array_exprs)?;
            function(printer, (None, "unnest"), arguments, written, *with_ordinality)?
        }
        TableFactor::Derived { lateral, subquery, .. } => {
            printer.level().is_hidden = !lateral;
            let printed = query::print(printer, subquery, Wanted::named(&[]))?;
            printer.level().is_hidden = false;
            Unlabelled::new(format!("({})", printed.text), None, printed.columns)
        }
        _ => return unknown_form(),
    };
    for ((written, name, _), given) in
        own.columns.iter_mut().zip(alias.iter().flat_map(|alias| &alias.columns))
    {
        if given.data_type.is_some() {
            return unknown_form();
        }
        (*written, *name, own.lists_columns) = (given.name.value.clone(), given.name.value.clone(), true);
    }
    let Some((_, shown)) = printer.level().aliases.iter().find(|(known, _)| known == written).cloned() else {
        return unknown_form();
    };
    let is_lateral = matches!(
        factor,
        TableFactor::Derived { lateral: true, .. } | TableFactor::Function { lateral: true, .. }
    ) || printer.level().read.len() > read;
    let (mut text, qualifier) = (
        format!("{}{}", if is_lateral { "LATERAL " } else { "" }, own.text),
        quote_identifier(&shown).into_owned(),
    );
    if alias.is_some() || own.name.as_ref() != Some(&shown) {
        text += &format!(" {qualifier}");
    }
    let names: Vec<_> = own.columns.iter().map(|(_, name, _)| name.clone()).collect();
    if (1..names.len()).any(|at| names[..at].contains(&names[at])) {
        return unknown_form();
    } else if own.lists_columns {
        text += &column_list(&names);
    }
    let reference = |name: &str| format!("{qualifier}.{}", quote_identifier(name));
    let fields: Vec<_> = own
        .columns
        .into_iter()
        .map(|(written, name, ty)| Field { text: reference(&name), written, name, ty })
        .collect();
    let (row_type, key) = match table {
        Some(Class::Table(table)) => {
            let key = table.primary_key().map(|key| {
                (key.constraint_oid, key.positions().map(|at| reference(&table.columns[at].name)).collect())
            });
            (Some(table.row_type()?.into()), key)
        }
        _ => (None, None),
    };
    printer.level().items.push(Item {
        written: written.to_owned(),
        shown,
        fields: fields.clone(),
        row_type,
        key,
    });
    Ok((text, fields))
}

/// Only the columns that it had when the SQL was written are in scope.
fn relation(printer: &Printer, name: &ast::ObjectName, class: Class) -> Result<Unlabelled> {
    let ((schema, name), current) = (call::split_name(name)?, class.columns());
    let columns = current.iter().map(|column| (column.name.clone(), column.data_type)).collect();
    let mut own =
        Unlabelled::new(printer.directory.class_name(class).to_string(), Some(class.address().1), columns);
    if let [binding] = printer.bindings(Namespace::Relation, schema, name)[..]
        && !binding.columns.is_empty()
    {
        let kept = binding.columns.iter().filter_map(|(id, written)| {
            current
                .iter()
                .find(|column| column.id == *id)
                .map(|column| (written.clone(), column.name.clone(), column.data_type))
        });
        own.columns = kept.collect();
    }
    Ok(own)
}

fn function(
    printer: &Printer,
    (schema, name): (Option<&str>, &str),
    arguments: Vec<Term>,
    label: &str,
    with_ordinality: bool,
) -> Result<Unlabelled> {
    let callee = call::callee(printer, schema, name, arguments)?;
    let mut columns = match (callee.result.base.fields(), callee.result.base) {
        (_, Type::Record) => return unknown_form(),
        (Some(fields), _) => fields.to_vec(),
        (None, _) => vec![(callee.column.unwrap_or_else(|| label.to_owned()), callee.result)],
    };
    columns.extend(with_ordinality.then(|| ("ordinality".to_owned(), Type::Int8.into())));
    let text = format!(
        "{}({}){}",
        callee.name,
        callee.arguments,
        if with_ordinality { " WITH ORDINALITY" } else { "" }
    );
    Ok(Unlabelled { lists_columns: true, ..Unlabelled::new(text, None, columns) })
}
