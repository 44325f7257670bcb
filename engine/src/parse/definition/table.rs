//! The grammar of what a table is made of: columns, constraints and indexes.

use sqlparser::ast::{Expr, Ident};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::clauses::{self, list, parenthesized, refuse};
use super::sequence::{self, SequenceOptions};
use super::{
    ColumnDefinition, Constraint, ConstraintKind, CreateIndex, Element, IndexExtras, IndexKey, Reference,
};
use crate::catalog::{Action, Deferral, Generated};
use crate::error::{Error, Result, SqlState};
use crate::parse::cursor::Cursor;

const LIKE_OPTIONS: [&str; 10] = [
    "all",
    "comments",
    "compression",
    "constraints",
    "defaults",
    "generated",
    "identity",
    "indexes",
    "statistics",
    "storage",
];

pub fn element(cursor: &mut Cursor, table: &str) -> Result<Element> {
    if starts_constraint(cursor) {
        return table_constraint(cursor).map(Element::Constraint);
    } else if !cursor.accept("like") {
        return Ok(Element::Column(Box::new(column(cursor, table)?)));
    }
    let (source, mut included) = (cursor.qualified_name()?, Vec::new());
    while let Some(verb) = cursor.accept_any(&["including", "excluding"]) {
        let chosen = cursor.accept_any(&LIKE_OPTIONS).ok_or_else(|| cursor.unexpected())?;
        let is_meant = |word: &&str| chosen == "all" || *word == chosen;
        included.retain(|word| !is_meant(word));
        included.extend(LIKE_OPTIONS.into_iter().filter(|word| verb == "including" && is_meant(word)));
    }
    Ok(Element::Like(source, included))
}

pub fn starts_constraint(cursor: &Cursor) -> bool {
    match cursor.peek_word(0) {
        Some("exclude") => cursor.peek_word(1).is_none_or(|next| next == "using"),
        first => matches!(first, Some("constraint" | "check" | "unique" | "primary" | "foreign")),
    }
}

pub fn column(cursor: &mut Cursor, table: &str) -> Result<ColumnDefinition> {
    let name = cursor.name()?;
    column_named(cursor, name, table)
}

/// A column's type and all that follows it.
pub fn column_named(cursor: &mut Cursor, name: String, table: &str) -> Result<ColumnDefinition> {
    let data_type = cursor.delegate(Parser::parse_data_type)?;
    let (collation, not_null, default, identity, computed, constraints) = Default::default();
    let mut column =
        ColumnDefinition { name, data_type, collation, not_null, default, identity, computed, constraints };
    if cursor.accept("compression") {
        cursor.label()?;
    }
    loop {
        let position = cursor.position();
        let label = cursor.accept("constraint").then(|| cursor.name()).transpose()?;
        let fault = if let Some(words) = cursor.accept_any(&["not null", "null"]) {
            let wanted = words == "not null";
            (column.not_null.replace(wanted) == Some(!wanted))
                .then_some("conflicting NULL/NOT NULL declarations")
        } else if cursor.accept("default") {
            column.default.replace(cursor.expression()?).map(|_| "multiple default values specified")
        } else if cursor.accept("generated") {
            generation(cursor, &mut column)?
        } else if let Some(collation) = clauses::collation(cursor)? {
            column.collation.replace(collation).map(|_| "multiple COLLATE clauses")
        } else if let Some(kind) = constraint_kind(cursor, Some(&column.name))? {
            column.constraints.push(with_attributes(cursor, label, kind)?);
            None
        } else if label.is_some() {
            return Err(cursor.unexpected());
        } else {
            return Ok(column);
        };
        let fault = fault.or(match (&column.default, &column.identity, &column.computed) {
            (Some(_), Some(_), _) => Some("both default and identity specified"),
            (Some(_), _, Some(_)) => Some("both default and generation expression specified"),
            (_, Some(_), Some(_)) => Some("both identity and generation expression specified"),
            (_, Some(_), _) if column.not_null == Some(false) => {
                Some("conflicting NULL/NOT NULL declarations")
            }
            _ => None,
        });
        if let Some(fault) = fault {
            return Err(Error::syntax(format!(
                "{fault} for column \"{}\" of table \"{table}\"",
                column.name
            ))
            .at(position));
        }
    }
}

/// What follows GENERATED. Returns a fault if the column has had the like.
fn generation(cursor: &mut Cursor, column: &mut ColumnDefinition) -> Result<Option<&'static str>> {
    let (position, when) = (cursor.position(), generated_when(cursor)?);
    cursor.expect("as")?;
    if cursor.peek_word(0) == Some("identity") {
        return Ok(column
            .identity
            .replace((when, identity_options(cursor)?))
            .map(|_| "multiple identity specifications"));
    }
    let expression = parenthesized(cursor)?;
    cursor.expect("stored")?;
    if when != Generated::Always {
        return Err(Error::syntax("for a generated column, GENERATED ALWAYS must be specified").at(position));
    }
    Ok(column.computed.replace(expression).map(|_| "multiple generation clauses specified"))
}

pub fn generated_when(cursor: &mut Cursor) -> Result<Generated> {
    if cursor.accept("always") {
        Ok(Generated::Always)
    } else {
        cursor.expect("by default").map(|()| Generated::ByDefault)
    }
}

/// `IDENTITY [(...)]`
pub fn identity_options(cursor: &mut Cursor) -> Result<SequenceOptions> {
    cursor.expect("identity")?;
    if !cursor.accept_token(Token::LParen) {
        return Ok(SequenceOptions::default());
    }
    let options = sequence::options(cursor)?;
    cursor.expect_token(Token::RParen).map(|()| options)
}

pub fn table_constraint(cursor: &mut Cursor) -> Result<Constraint> {
    let name = cursor.accept("constraint").then(|| cursor.name()).transpose()?;
    refuse(cursor, &[("exclude", "an exclusion constraint")])?;
    let kind = constraint_kind(cursor, None)?.ok_or_else(|| cursor.unexpected())?;
    with_attributes(cursor, name, kind)
}

fn with_attributes(cursor: &mut Cursor, name: Option<String>, kind: ConstraintKind) -> Result<Constraint> {
    let (mut deferral, mut validate) = (clauses::deferral(cursor)?, true);
    while let Some(words) = cursor.accept_any(&["not valid", "no inherit"]) {
        validate &= words != "not valid";
        if deferral == Deferral::NotDeferrable {
            deferral = clauses::deferral(cursor)?;
        }
    }
    let refusal = match kind {
        ConstraintKind::Check(_) if deferral != Deferral::NotDeferrable => {
            "CHECK constraints cannot be marked DEFERRABLE"
        }
        ConstraintKind::Key { .. } | ConstraintKind::KeyUsingIndex { .. } if !validate => {
            "PRIMARY KEY and UNIQUE constraints cannot be marked NOT VALID"
        }
        _ => return Ok(Constraint { name, kind, deferral, validate }),
    };
    Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, refusal))
}

/// A constraint of one column, or else of the table, if one comes next.
fn constraint_kind(cursor: &mut Cursor, column: Option<&str>) -> Result<Option<ConstraintKind>> {
    let columns = |cursor: &mut Cursor| {
        column.map_or_else(|| list(cursor, |cursor| cursor.name()), |name| Ok(vec![name.to_owned()]))
    };
    let reference_words = if column.is_some() { "references" } else { "foreign key" };
    Ok(Some(match cursor.accept_any(&["check", "unique", "primary key", reference_words]) {
        None => return Ok(None),
        Some("check") => ConstraintKind::Check(parenthesized(cursor)?),
        Some(words @ ("unique" | "primary key")) => {
            let primary = words == "primary key";
            if column.is_none() && cursor.accept("using index") {
                return Ok(Some(ConstraintKind::KeyUsingIndex { primary, index: cursor.name()? }));
            }
            let nulls_conflict = !primary && nulls_conflict(cursor);
            let (columns, included, options) =
                (columns(cursor)?, included(cursor)?, clauses::options(cursor)?);
            if cursor.accept("using index tablespace") {
                clauses::tablespace(cursor)?;
            }
            ConstraintKind::Key {
                primary,
                columns,
                extras: IndexExtras { included, nulls_conflict, options },
            }
        }
        Some(_) => {
            let columns = columns(cursor)?;
            if column.is_none() {
                cursor.expect("references")?;
            }
            ConstraintKind::Reference(reference(cursor, columns)?)
        }
    }))
}

fn nulls_conflict(cursor: &mut Cursor) -> bool {
    cursor.accept_any(&["nulls not distinct", "nulls distinct"]) == Some("nulls not distinct")
}

fn included(cursor: &mut Cursor) -> Result<Vec<String>> {
    if cursor.accept("include") { list(cursor, |cursor| cursor.name()) } else { Ok(Vec::new()) }
}

fn reference(cursor: &mut Cursor, columns: Vec<String>) -> Result<Reference> {
    let (parent, parent_columns) = (cursor.qualified_name()?, cursor.optional_list(Cursor::name)?);
    refuse(cursor, &[("match partial", "MATCH PARTIAL")])?;
    let match_full = cursor.accept_any(&["match full", "match simple"]) == Some("match full");
    let (mut on_delete, mut on_update, mut cleared) = (None, None, Vec::new());
    loop {
        if on_delete.is_none() && cursor.accept("on delete") {
            on_delete = Some(action(cursor)?);
            if matches!(on_delete, Some(Action::SetNull | Action::SetDefault)) {
                cleared = cursor.optional_list(Cursor::name)?;
            }
        } else if on_update.is_none() && cursor.accept("on update") {
            on_update = Some(action(cursor)?);
            if *cursor.peek() == Token::LParen {
                return Err(Error::unsupported("a list of columns in ON UPDATE"));
            }
        } else {
            let [on_delete, on_update] =
                [on_delete, on_update].map(|action| action.unwrap_or(Action::NoAction));
            return Ok(Reference {
                columns,
                parent,
                parent_columns,
                match_full,
                on_delete,
                cleared,
                on_update,
            });
        }
    }
}

fn action(cursor: &mut Cursor) -> Result<Action> {
    let actions = [
        ("no action", Action::NoAction),
        ("restrict", Action::Restrict),
        ("cascade", Action::Cascade),
        ("set null", Action::SetNull),
        ("set default", Action::SetDefault),
    ];
    actions
        .into_iter()
        .find(|(words, _)| cursor.accept(words))
        .map(|(_, action)| action)
        .ok_or_else(|| cursor.unexpected())
}

/// What follows `CREATE [UNIQUE] INDEX`.
pub fn index(cursor: &mut Cursor, unique: bool) -> Result<CreateIndex> {
    let (concurrently, if_not_exists) = (cursor.accept("concurrently"), cursor.accept("if not exists"));
    let name = (if_not_exists || cursor.peek_word(0) != Some("on")).then(|| cursor.name()).transpose()?;
    cursor.expect("on")?;
    let table = clauses::table_name(cursor)?;
    let is_hash = match cursor.accept("using").then(|| cursor.name()).transpose()?.as_deref() {
        None | Some("btree") => false,
        Some("hash") => true,
        Some(method @ ("gin" | "gist" | "spgist" | "brin")) => {
            return Err(Error::unsupported(format_args!("an index USING {method}")));
        }
        Some(other) => {
            return Err(Error::new(
                SqlState::UNDEFINED_OBJECT,
                format!("access method \"{other}\" does not exist"),
            ));
        }
    };
    let (keys, included) = (list(cursor, index_key)?, included(cursor)?);
    let extras =
        IndexExtras { included, nulls_conflict: nulls_conflict(cursor), options: clauses::options(cursor)? };
    if cursor.accept("tablespace") {
        clauses::tablespace(cursor)?;
    }
    let predicate = cursor.accept("where").then(|| cursor.expression()).transpose()?;
    Ok(CreateIndex { name, if_not_exists, concurrently, unique, table, is_hash, keys, extras, predicate })
}

/// A column, a call, or any expression in parentheses; and then how it sorts.
pub fn index_key(cursor: &mut Cursor) -> Result<IndexKey> {
    let expression = match cursor.peek() {
        Token::LParen => parenthesized(cursor)?,
        _ if matches!(cursor.peek_ahead(1), Token::LParen | Token::Period) => cursor.operand()?,
        _ => cursor
            .written(|cursor| cursor.identifier().map(|name: Ident| Box::new(Expr::Identifier(name))))?,
    };
    let collation = clauses::collation(cursor)?;
    let has_class = matches!(cursor.peek(), Token::Word(_))
        && !matches!(cursor.peek_word(0), Some("asc" | "desc" | "nulls"));
    let operator_class = has_class
        .then(|| cursor.separated(Token::Period, Cursor::name))
        .transpose()?
        .and_then(|mut parts| parts.pop());
    let descending = cursor.accept_any(&["asc", "desc"]) == Some("desc");
    let nulls_first =
        cursor.accept_any(&["nulls first", "nulls last"]).map_or(descending, |words| words == "nulls first");
    Ok(IndexKey { expression, collation, operator_class, descending, nulls_first })
}
