//! The grammar of the statements on objects that exist: ALTER, DROP, TRUNCATE, COMMENT and REINDEX.

use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::clauses::{self, cascade, option_changes, refuse};
use super::create::last_part;
use super::sequence::{self, SequenceOptions};
use super::{AlterAction, Alteration, ColumnChange, Definition, Kind, Part, Target, function, table};
use crate::error::{Error, Result};
use crate::parse::access::role_name;
use crate::parse::cursor::Cursor;

fn kind(cursor: &mut Cursor) -> Result<Kind> {
    let found = Kind::ALL.into_iter().find(|kind| cursor.accept(kind.word()));
    found.or_else(|| cursor.accept("routine").then_some(Kind::Function)).ok_or_else(|| cursor.unexpected())
}

pub fn target(cursor: &mut Cursor, kind: Kind) -> Result<Target> {
    let name = match kind {
        Kind::Schema => vec![cursor.identifier()?].into(),
        Kind::Table => clauses::table_name(cursor)?,
        _ => cursor.qualified_name()?,
    };
    let has_arguments = kind == Kind::Function && *cursor.peek() == Token::LParen;
    Ok(Target { name, arguments: has_arguments.then(|| function::input_types(cursor)).transpose()? })
}

pub fn drop(cursor: &mut Cursor) -> Result<Definition> {
    let kind = kind(cursor)?;
    let (concurrently, if_exists) =
        (kind == Kind::Index && cursor.accept("concurrently"), cursor.accept("if exists"));
    let targets = cursor.separated(Token::Comma, |cursor| target(cursor, kind))?;
    Ok(Definition::Drop { kind, targets, if_exists, cascade: cascade(cursor), concurrently })
}

pub fn truncate(cursor: &mut Cursor) -> Result<Definition> {
    cursor.accept("table");
    let tables = cursor.separated(Token::Comma, clauses::table_name)?;
    let restart = cursor.accept_any(&["restart identity", "continue identity"]) == Some("restart identity");
    Ok(Definition::Truncate { tables, restart, cascade: cascade(cursor) })
}

pub fn reindex(cursor: &mut Cursor) -> Result<Definition> {
    cursor.optional_list(|cursor| {
        cursor.accept_any(&["verbose", "concurrently"]).ok_or_else(|| cursor.unexpected())
    })?;
    let kind = cursor.accept_any(&["database", "system"]).is_none().then(|| kind(cursor)).transpose()?;
    cursor.accept("concurrently");
    let target = target(cursor, kind.unwrap_or(Kind::Schema))?;
    Ok(Definition::Reindex(kind.zip(Some(target))))
}

/// What follows COMMENT ON, unless it is on a database.
pub fn comment(cursor: &mut Cursor) -> Result<Definition> {
    let (kind, target, part) = if cursor.accept("column") {
        let mut name = cursor.qualified_name()?;
        let column = last_part(&name);
        name.0.pop();
        if name.0.is_empty() {
            return Err(Error::syntax("column name must be qualified"));
        }
        (Kind::Table, Target { name, arguments: None }, Some(Part::Column(column)))
    } else if cursor.accept("constraint") {
        let name = cursor.name()?;
        cursor.expect("on")?;
        let kind = if cursor.accept("domain") { Kind::Domain } else { Kind::Table };
        (kind, target(cursor, kind)?, Some(Part::Constraint(name)))
    } else if let Ok(kind) = kind(cursor) {
        (kind, target(cursor, kind)?, None)
    } else {
        return Err(Error::unsupported(format_args!("COMMENT ON {}", cursor.label()?.to_uppercase())));
    };
    Ok(Definition::Comment { kind, target, part, text: cursor.comment_text()? })
}

pub fn alter(cursor: &mut Cursor) -> Result<Definition> {
    let kind = kind(cursor)?;
    refuse(cursor, &[("all in tablespace", "TABLESPACE")])?;
    let (if_exists, target) = (cursor.accept("if exists"), target(cursor, kind)?);
    let change = if cursor.accept("rename to") {
        Alteration::Rename(cursor.name()?)
    } else if kind == Kind::Type && cursor.accept("rename value") {
        let old = cursor.string()?;
        cursor.expect("to")?;
        Alteration::RenameLabel(old, cursor.string()?)
    } else if kind != Kind::Type && cursor.accept("rename") {
        let part = part(cursor, |_| ())?.0;
        cursor.expect("to")?;
        Alteration::RenamePart(part, cursor.name()?)
    } else if kind != Kind::Schema && kind != Kind::Index && cursor.accept("set schema") {
        Alteration::SetSchema(cursor.name()?)
    } else if matches!(kind, Kind::Table | Kind::View | Kind::Index) {
        let table = last_part(&target.name);
        Alteration::Actions(cursor.separated(Token::Comma, |cursor| action(cursor, &table))?)
    } else if cursor.accept("owner to") {
        Alteration::Actions(vec![AlterAction::Owner(role_name(cursor)?)])
    } else {
        match kind {
            _ if cursor.is_finished() => return Err(cursor.unexpected()),
            Kind::Sequence if cursor.accept_any(&["set logged", "set unlogged"]).is_some() => {
                Alteration::Sequence(SequenceOptions::default())
            }
            Kind::Sequence => Alteration::Sequence(sequence::options(cursor)?),
            Kind::Function => Alteration::Function(function::attributes(cursor)?),
            Kind::Domain if matches!(cursor.peek_word(1), Some("default" | "not")) => {
                Alteration::Actions(vec![AlterAction::AlterColumn("value".into(), column_change(cursor)?)])
            }
            Kind::Domain => Alteration::Actions(vec![action(cursor, "")?]),
            Kind::Type => add_label(cursor)?,
            _ => return Err(cursor.unexpected()),
        }
    };
    Ok(Definition::Alter { kind, target, if_exists, change })
}

/// `CONSTRAINT name` or `[COLUMN] name`, and what `between` reads before the name.
fn part<T>(cursor: &mut Cursor, between: impl FnOnce(&mut Cursor) -> T) -> Result<(Part, T)> {
    let is_constraint = cursor.accept_any(&["constraint", "column"]) == Some("constraint");
    let (read, name) = (between(cursor), cursor.name()?);
    Ok((if is_constraint { Part::Constraint(name) } else { Part::Column(name) }, read))
}

fn add_label(cursor: &mut Cursor) -> Result<Alteration> {
    if cursor.peek_word(1) == Some("attribute") {
        return Err(Error::unsupported("changing the attributes of a composite type"));
    }
    cursor.expect("add value")?;
    let (if_not_exists, label) = (cursor.accept("if not exists"), cursor.string()?);
    let neighbour = cursor
        .accept_any(&["before", "after"])
        .map(|word| cursor.string().map(|other| (word == "before", other)));
    Ok(Alteration::AddLabel { label, if_not_exists, neighbour: neighbour.transpose()? })
}

fn action(cursor: &mut Cursor, table: &str) -> Result<AlterAction> {
    const LACKING: [(&str, &str); 14] = [
        ("inherit", "inheritance"),
        ("no inherit", "inheritance"),
        ("attach partition", "partitioning"),
        ("detach partition", "partitioning"),
        ("of", "a typed table"),
        ("not of", "a typed table"),
        ("enable row", "row-level security"),
        ("force row", "row-level security"),
        ("enable rule", "a rule"),
        ("disable rule", "a rule"),
        ("enable", "ENABLE TRIGGER"),
        ("disable trigger", "DISABLE TRIGGER"),
        ("set access method", "a table access method"),
        ("depends on", "an extension"),
    ];
    const HINTS: [&str; 9] = [
        "set logged",
        "set unlogged",
        "set without cluster",
        "set without oids",
        "disable row level security",
        "no force row level security",
        "replica identity default",
        "replica identity full",
        "replica identity nothing",
    ];
    refuse(cursor, &LACKING)?;
    Ok(if cursor.accept("add") {
        if table::starts_constraint(cursor) {
            return table::table_constraint(cursor).map(AlterAction::AddConstraint);
        }
        cursor.accept("column");
        AlterAction::AddColumn {
            if_not_exists: cursor.accept("if not exists"),
            column: Box::new(table::column(cursor, table)?),
        }
    } else if cursor.accept("drop") {
        let (part, if_exists) = part(cursor, |cursor| cursor.accept("if exists"))?;
        AlterAction::Drop { part, if_exists, cascade: cascade(cursor) }
    } else if cursor.accept("alter") {
        match part(cursor, |_| ())?.0 {
            Part::Column(name) => AlterAction::AlterColumn(name, column_change(cursor)?),
            Part::Constraint(name) => AlterAction::AlterConstraint(name, clauses::deferral(cursor)?),
        }
    } else if cursor.accept("validate constraint") {
        AlterAction::ValidateConstraint(cursor.name()?)
    } else if cursor.accept("owner to") {
        AlterAction::Owner(role_name(cursor)?)
    } else if cursor.accept_any(&HINTS).is_some() {
        AlterAction::Hint
    } else if cursor.accept_any(&["cluster on", "replica identity using index"]).is_some() {
        cursor.name().map(|_| AlterAction::Hint)?
    } else if cursor.accept("set tablespace") {
        clauses::tablespace(cursor).map(|()| AlterAction::Hint)?
    } else {
        let verb = cursor.accept_any(&["set", "reset"]).ok_or_else(|| cursor.unexpected())?;
        AlterAction::Options(option_changes(cursor, verb == "reset")?)
    })
}

fn column_change(cursor: &mut Cursor) -> Result<ColumnChange> {
    const FORMS: [&str; 12] = [
        "type",
        "set data type",
        "set default",
        "drop default",
        "set not null",
        "drop not null",
        "drop expression",
        "drop identity",
        "add generated",
        "set statistics",
        "set storage",
        "set compression",
    ];
    Ok(match cursor.accept_any(&FORMS) {
        Some("type" | "set data type") => ColumnChange::Type {
            data_type: cursor.delegate(Parser::parse_data_type)?,
            collation: clauses::collation(cursor)?,
            using: cursor.accept("using").then(|| cursor.expression()).transpose()?,
        },
        Some("set default") => ColumnChange::Default(Some(cursor.expression()?)),
        Some("drop default") => ColumnChange::Default(None),
        Some(words @ ("set not null" | "drop not null")) => ColumnChange::NotNull(words == "set not null"),
        Some("drop expression") => ColumnChange::DropExpression { if_exists: cursor.accept("if exists") },
        Some("drop identity") => ColumnChange::DropIdentity { if_exists: cursor.accept("if exists") },
        Some("add generated") => {
            let when = table::generated_when(cursor)?;
            cursor.expect("as")?;
            ColumnChange::AddIdentity(when, table::identity_options(cursor)?)
        }
        Some(_) => cursor.scalar().map(|_| ColumnChange::Hint)?,
        None if *cursor.peek_ahead(1) == Token::LParen => {
            let verb = cursor.accept_any(&["set", "reset"]).ok_or_else(|| cursor.unexpected())?;
            ColumnChange::Options(option_changes(cursor, verb == "reset")?)
        }
        None => identity_changes(cursor)?,
    })
}

fn identity_changes(cursor: &mut Cursor) -> Result<ColumnChange> {
    let (mut when, mut options) = (None, SequenceOptions::default());
    loop {
        if cursor.accept("set generated") {
            when = Some(table::generated_when(cursor)?);
        } else if cursor.peek_word(0) == Some("restart") || cursor.accept("set") {
            sequence::option(cursor, &mut options)?;
        } else if when.is_none() && options == SequenceOptions::default() {
            return Err(cursor.unexpected());
        } else {
            return Ok(ColumnChange::SetIdentity(when, options));
        }
    }
}
