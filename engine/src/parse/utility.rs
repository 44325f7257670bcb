//! The grammar of the statements that `sqlparser` lacks or reads loosely, and the choice between it and ours.

use sqlparser::ast::TransactionIsolationLevel as Isolation;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::access::{self, AccessStatement};
use super::cursor::Cursor;
use super::definition::{self, Definition};
use super::stateful;
use super::statement::{
    Copy, CopySource, ExplainOptions, NamedOption, OptionValue, SettingChange, Statement, TransactionModes,
};
use crate::error::{Error, Result};
use crate::types::text;

type Rule = fn(&mut Cursor) -> Result<Statement>;

/// The first words of each statement of ours, and what parses the rest.
const RULES: &[(&str, Rule)] = &[
    ("begin", begin),
    ("start transaction", |cursor| Ok(Statement::Begin { modes: transaction_modes(cursor)?, start: true })),
    ("prepare transaction", |cursor| cursor.string().map(Statement::PrepareTransaction)),
    ("commit prepared", |cursor| Ok(Statement::FinishPrepared { name: cursor.string()?, commits: true })),
    ("rollback prepared", |cursor| Ok(Statement::FinishPrepared { name: cursor.string()?, commits: false })),
    ("lock", super::locking::lock),
    ("commit", commit),
    ("end", commit),
    ("rollback", rollback),
    ("abort", rollback),
    ("savepoint", |cursor| cursor.name().map(Statement::Savepoint)),
    ("release", |cursor| savepoint_name(cursor).map(Statement::Release)),
    ("set constraints", set_constraints),
    ("set", set),
    ("reset", |cursor| setting_or_all(cursor).map(Statement::Reset)),
    ("show", |cursor| setting_or_all(cursor).map(Statement::Show)),
    ("discard", discard),
    ("prepare", stateful::prepare),
    ("execute", stateful::execute),
    ("deallocate", stateful::deallocate),
    ("declare", stateful::declare),
    ("fetch", |cursor| stateful::fetch(cursor, true)),
    ("move", |cursor| stateful::fetch(cursor, false)),
    ("close", |cursor| stateful::name_or_all(cursor).map(Statement::Close)),
    ("explain", explain),
    ("copy", copy),
    ("vacuum", |cursor| vacuum(cursor, true)),
    ("analyze", |cursor| vacuum(cursor, false)),
    ("analyse", |cursor| vacuum(cursor, false)),
    ("comment on database", |cursor| {
        Ok(Statement::CommentOnDatabase { name: cursor.name()?, text: cursor.comment_text()? })
    }),
    ("checkpoint", |_| Ok(Statement::Checkpoint)),
    ("unlisten", |cursor| {
        (!cursor.accept_token(Token::Mul)).then(|| cursor.name()).transpose().map(|_| Statement::Unlisten)
    }),
    ("create database", create_database),
    ("drop database", drop_database),
    ("alter database", alter_database),
    ("create role", |cursor| access::create_role(cursor, false)),
    ("create group", |cursor| access::create_role(cursor, false)),
    ("create user", |cursor| access::create_role(cursor, true)),
    ("alter role", access::alter_role),
    ("alter group", access::alter_role),
    ("alter user", access::alter_role),
    ("drop role", access::drop_role),
    ("drop group", access::drop_role),
    ("drop user", access::drop_role),
    ("comment on role", access::comment_on_role),
    ("grant", |cursor| access::grant(cursor, true)),
    ("revoke", |cursor| access::grant(cursor, false)),
    ("alter default privileges", access::default_privileges),
    ("reassign owned by", access::reassign_owned),
    ("drop owned by", access::drop_owned),
    ("create", |cursor| definition::create(cursor).map(define)),
    ("alter", |cursor| definition::alter(cursor).map(define)),
    ("drop", |cursor| definition::drop(cursor).map(define)),
    ("truncate", |cursor| definition::truncate(cursor).map(define)),
    ("comment on", |cursor| definition::comment(cursor).map(define)),
    ("reindex", |cursor| definition::reindex(cursor).map(define)),
];

pub fn statement(cursor: &mut Cursor) -> Result<Statement> {
    match RULES.iter().find(|(words, _)| cursor.accept(words)) {
        Some((_, rule)) => rule(cursor),
        None => match explainable(cursor)? {
            Statement::Query(query) => definition::select_into(query),
            other => Ok(other),
        },
    }
}

fn define(definition: Definition) -> Statement {
    Statement::Define(Box::new(definition))
}

fn standard(cursor: &mut Cursor) -> Result<Statement> {
    Ok(Statement::Standard(Box::new(cursor.delegate(Parser::parse_statement)?)))
}

pub fn explainable(cursor: &mut Cursor) -> Result<Statement> {
    match (cursor.peek_word(0), cursor.peek_word(1)) {
        (Some("insert"), Some("into")) | (Some("delete"), Some("from")) | (Some("update"), _) => {
            standard(cursor)
        }
        (Some("insert" | "delete"), _) => {
            cursor.label()?;
            Err(cursor.unexpected())
        }
        _ if super::merge::is_next(cursor) => super::merge::statement(cursor),
        _ => cursor.delegate(Parser::parse_query).map(Statement::Query),
    }
}

fn explain(cursor: &mut Cursor) -> Result<Statement> {
    let opens_query = matches!(cursor.peek_word(1), None | Some("select" | "values" | "with"));
    let mut options = if opens_query { Vec::new() } else { cursor.optional_list(named_option)? };
    if let Some(name) = cursor.accept_any(&["analyze", "analyse"]) {
        options.push(NamedOption {
            name: name.into(),
            value: OptionValue::Absent,
            position: cursor.position(),
        });
    }
    cursor.accept("verbose");
    let mut chosen = ExplainOptions { analyze: false, costs: true, timing: true, summary: true, json: false };
    for option in options {
        let is_on = || match &option.value {
            OptionValue::Absent => Ok(true),
            OptionValue::Text(value) if let Some(is_on) = text::parse_bool(value) => Ok(is_on),
            _ => Err(Error::syntax(format!("{} requires a Boolean value", option.name))),
        };
        match option.name.as_str() {
            "analyze" | "analyse" => chosen.analyze = is_on()?,
            "costs" => chosen.costs = is_on()?,
            "timing" => chosen.timing = is_on()?,
            "summary" => chosen.summary = is_on()?,
            "verbose" | "settings" | "buffers" | "wal" => drop(is_on()?),
            "format" => match &option.value {
                OptionValue::Text(format) if format == "text" || format == "json" => {
                    chosen.json = format == "json"
                }
                _ => return Err(Error::unsupported("EXPLAIN in a format other than text or JSON")),
            },
            name => {
                return Err(
                    Error::syntax(format!("unrecognized EXPLAIN option \"{name}\"")).at(option.position)
                );
            }
        }
    }
    if let Some(command @ ("create" | "declare" | "execute" | "refresh")) = cursor.peek_word(0) {
        return Err(Error::unsupported(format!("EXPLAIN {}", command.to_uppercase())));
    }
    Ok(Statement::Explain { statement: Box::new(explainable(cursor)?), options: chosen })
}

fn begin(cursor: &mut Cursor) -> Result<Statement> {
    cursor.accept_any(&["work", "transaction"]);
    Ok(Statement::Begin { modes: transaction_modes(cursor)?, start: false })
}

fn transaction_modes(cursor: &mut Cursor) -> Result<TransactionModes> {
    let mut modes = TransactionModes::default();
    let mut expected = !cursor.is_finished();
    while expected {
        if cursor.accept("isolation") {
            cursor.expect("level")?;
            let levels = ["serializable", "repeatable read", "read committed", "read uncommitted"];
            modes.isolation = Some(match cursor.accept_any(&levels).ok_or_else(|| cursor.unexpected())? {
                "serializable" => Isolation::Serializable,
                "repeatable read" => Isolation::RepeatableRead,
                "read committed" => Isolation::ReadCommitted,
                _ => Isolation::ReadUncommitted,
            });
        } else if let Some(access) = cursor.accept_any(&["read only", "read write"]) {
            modes.read_only = Some(access == "read only");
        } else {
            modes.deferrable = Some(!cursor.accept("not"));
            cursor.expect("deferrable")?;
        }
        expected = cursor.accept_token(Token::Comma) || !cursor.is_finished();
    }
    Ok(modes)
}

fn chain(cursor: &mut Cursor) -> bool {
    cursor.accept_any(&["and chain", "and no chain"]) == Some("and chain")
}

fn commit(cursor: &mut Cursor) -> Result<Statement> {
    cursor.accept_any(&["work", "transaction"]);
    Ok(Statement::Commit { chain: chain(cursor) })
}

fn rollback(cursor: &mut Cursor) -> Result<Statement> {
    cursor.accept_any(&["work", "transaction"]);
    if cursor.accept("to") {
        return savepoint_name(cursor).map(Statement::RollbackTo);
    }
    Ok(Statement::Rollback { chain: chain(cursor) })
}

fn savepoint_name(cursor: &mut Cursor) -> Result<String> {
    if cursor.accept("savepoint") && cursor.is_finished() { Ok("savepoint".into()) } else { cursor.name() }
}

fn set(cursor: &mut Cursor) -> Result<Statement> {
    if cursor.accept("session characteristics") {
        cursor.expect("as transaction")?;
        return set_transaction(cursor, true);
    }
    let local = cursor.accept("local");
    if !local && cursor.peek_word(1) != Some("authorization") {
        cursor.accept("session");
    }
    if cursor.accept("transaction") {
        return set_transaction(cursor, false);
    }
    let (name, values) = assignment(cursor)?;
    Ok(Statement::Set { name, values, local })
}

fn set_transaction(cursor: &mut Cursor, session: bool) -> Result<Statement> {
    if cursor.accept("snapshot") {
        return Err(Error::unsupported("SET TRANSACTION SNAPSHOT"));
    }
    if cursor.is_finished() {
        return Err(cursor.unexpected());
    }
    Ok(Statement::SetTransaction { modes: transaction_modes(cursor)?, session })
}

/// A setting that has a spelling of its own, which takes its value without TO.
fn special_setting(cursor: &mut Cursor) -> Option<&'static str> {
    const SPELLINGS: [(&str, &str); 7] = [
        ("time zone", "timezone"),
        ("names", "client_encoding"),
        ("schema", "search_path"),
        ("role", "role"),
        ("session authorization", "session_authorization"),
        ("transaction isolation level", "transaction_isolation"),
        ("xml option", "xmloption"),
    ];
    SPELLINGS.into_iter().find(|(words, _)| cursor.accept(words)).map(|(_, name)| name)
}

fn setting_name(cursor: &mut Cursor) -> Result<String> {
    Ok(cursor.separated(Token::Period, Cursor::name)?.join(".").to_ascii_lowercase())
}

pub fn setting_or_all(cursor: &mut Cursor) -> Result<Option<String>> {
    match special_setting(cursor) {
        Some(name) => Ok(Some(name.into())),
        None if cursor.accept("all") => Ok(None),
        None => setting_name(cursor).map(Some),
    }
}

pub fn assignment(cursor: &mut Cursor) -> Result<(String, Vec<String>)> {
    let special = special_setting(cursor);
    let name = special.map_or_else(|| setting_name(cursor), |name| Ok(name.into()))?;
    if cursor.accept("from current") {
        return Err(Error::unsupported("SET FROM CURRENT"));
    }
    if !cursor.accept("to") && !cursor.accept_token(Token::Eq) && special.is_none() {
        return Err(cursor.unexpected());
    }
    if special == Some("timezone") && cursor.accept("interval") {
        return Err(Error::unsupported("SET TIME ZONE INTERVAL"));
    }
    if cursor.accept("default") || special == Some("timezone") && cursor.accept("local") {
        return Ok((name, Vec::new()));
    }
    Ok((name, cursor.separated(Token::Comma, Cursor::scalar)?))
}

fn discard(cursor: &mut Cursor) -> Result<Statement> {
    match cursor.accept_any(&["all", "plans", "sequences", "temp", "temporary"]) {
        Some("temporary") => Ok(Statement::Discard("temp".into())),
        Some(what) => Ok(Statement::Discard(what.into())),
        None => Err(cursor.unexpected()),
    }
}

fn set_constraints(cursor: &mut Cursor) -> Result<Statement> {
    let names = if cursor.accept("all") {
        Vec::new()
    } else {
        cursor.separated(Token::Comma, Cursor::qualified_name)?
    };
    let timing = cursor.accept_any(&["deferred", "immediate"]).ok_or_else(|| cursor.unexpected())?;
    Ok(Statement::SetConstraints { names, deferred: timing == "deferred" })
}

/// An element of a parenthesised list of options.
fn named_option(cursor: &mut Cursor) -> Result<NamedOption> {
    let (position, name) = (cursor.position(), cursor.label()?);
    let value = match cursor.peek() {
        Token::Comma | Token::RParen => OptionValue::Absent,
        Token::LParen => OptionValue::Columns(cursor.optional_list(Cursor::scalar)?),
        Token::Mul => cursor.expect_token(Token::Mul).map(|()| OptionValue::All)?,
        _ => OptionValue::Text(cursor.scalar()?),
    };
    Ok(NamedOption { name, value, position })
}

fn vacuum(cursor: &mut Cursor, vacuum: bool) -> Result<Statement> {
    const OPTIONS: &str = "analyze analyse verbose skip_locked full freeze disable_page_skipping index_cleanup \
        process_toast truncate parallel";
    let mut analyze = !vacuum;
    for NamedOption { name, value: _, position } in cursor.optional_list(named_option)? {
        analyze |= name.starts_with("analy");
        if !OPTIONS.split(' ').any(|known| known == name) {
            let command = if vacuum { "VACUUM" } else { "ANALYZE" };
            return Err(Error::syntax(format!("unrecognized {command} option \"{name}\"")).at(position));
        }
    }
    while let Some(word) = cursor.accept_any(&["full", "freeze", "verbose", "analyze", "analyse"]) {
        analyze |= word.starts_with("analy");
    }
    let table =
        |cursor: &mut Cursor| Ok((cursor.qualified_name()?, cursor.optional_list(Cursor::identifier)?));
    let tables = if cursor.is_finished() { Vec::new() } else { cursor.separated(Token::Comma, table)? };
    Ok(Statement::Vacuum { vacuum, analyze, tables })
}

fn copy(cursor: &mut Cursor) -> Result<Statement> {
    let mut options = Vec::new();
    if cursor.peek_word(0) == Some("binary") {
        options.extend(old_copy_option(cursor)?);
    }
    let source = if cursor.accept_token(Token::LParen) {
        let query = cursor.delegate(Parser::parse_query)?;
        cursor.expect_token(Token::RParen)?;
        CopySource::Query(query)
    } else {
        CopySource::Table {
            name: cursor.qualified_name()?,
            columns: cursor.optional_list(Cursor::identifier)?,
        }
    };
    let inward = matches!(source, CopySource::Table { .. }) && cursor.accept("from");
    if !inward {
        cursor.expect("to")?;
    }
    if cursor.accept("program") || matches!(cursor.peek(), Token::SingleQuotedString(_)) {
        let hint = "Use COPY with STDIN or STDOUT, or psql's \\copy.";
        return Err(Error::unsupported("COPY with a file or a program on the server").with_hint(hint));
    }
    cursor.accept_any(&["stdin", "stdout"]).ok_or_else(|| cursor.unexpected())?;
    loop {
        cursor.accept("with");
        let Some(option) = old_copy_option(cursor)? else { break };
        options.push(option);
    }
    options.extend(cursor.optional_list(named_option)?);
    let filtered = inward && cursor.accept("where");
    let filter = filtered.then(|| cursor.delegate(Parser::parse_expr)).transpose()?;
    Ok(Statement::Copy(Box::new(Copy { source, inward, options, filter })))
}

/// One of COPY's options in the spelling without parentheses.
fn old_copy_option(cursor: &mut Cursor) -> Result<Option<NamedOption>> {
    let position = cursor.position();
    let (name, value) = if let Some(format) = cursor.accept_any(&["binary", "csv"]) {
        ("format".into(), OptionValue::Text(format.into()))
    } else if let Some(flag) = cursor.accept_any(&["header", "freeze"]) {
        (flag.into(), OptionValue::Absent)
    } else if cursor.accept_any(&["using delimiters", "delimiters"]).is_some() {
        ("delimiter".into(), OptionValue::Text(cursor.scalar()?))
    } else if let Some(name) = cursor.accept_any(&["delimiter", "null", "quote", "escape", "encoding"]) {
        cursor.accept("as");
        (name.into(), OptionValue::Text(cursor.scalar()?))
    } else if let Some(words) = cursor.accept_any(&["force quote", "force not null", "force null"]) {
        let value = match cursor.accept_token(Token::Mul) {
            true => OptionValue::All,
            false => OptionValue::Columns(cursor.separated(Token::Comma, Cursor::name)?),
        };
        (words.replace(' ', "_"), value)
    } else {
        return Ok(None);
    };
    Ok(Some(NamedOption { name, value, position }))
}

fn create_database(cursor: &mut Cursor) -> Result<Statement> {
    let name = cursor.name()?;
    cursor.accept("with");
    let mut options = Vec::new();
    while !cursor.is_finished() {
        let position = cursor.position();
        let name =
            if cursor.accept("connection limit") { "connection_limit".into() } else { cursor.name()? };
        cursor.accept_token(Token::Eq);
        let value =
            if cursor.accept("default") { OptionValue::Absent } else { OptionValue::Text(cursor.scalar()?) };
        options.push(NamedOption { name, value, position });
    }
    Ok(Statement::CreateDatabase { name, options })
}

fn drop_database(cursor: &mut Cursor) -> Result<Statement> {
    let (if_exists, name) = (cursor.accept("if exists"), cursor.name()?);
    if cursor.accept("with") && *cursor.peek() != Token::LParen {
        return Err(cursor.unexpected());
    }
    let force = !cursor.optional_list(|cursor| cursor.expect("force"))?.is_empty();
    Ok(Statement::DropDatabase { name, if_exists, force })
}

fn alter_database(cursor: &mut Cursor) -> Result<Statement> {
    const LACKING: [&str; 5] = ["rename", "set tablespace", "refresh", "allow_connections", "is_template"];
    let name = cursor.name()?;
    cursor.accept("with");
    if let Some(form) = cursor.accept_any(&LACKING) {
        Err(Error::unsupported(format!("ALTER DATABASE ... {}", form.to_uppercase())))
    } else if let Some(change) = setting_change(cursor)? {
        Ok(Statement::AlterDatabase { name, change })
    } else if cursor.accept_any(&["connection limit", "connection_limit"]).is_some() {
        cursor.accept_token(Token::Eq);
        Ok(AccessStatement::DatabaseLimit { name, limit: access::integer(cursor)? }.into())
    } else {
        cursor.expect("owner to")?;
        Ok(AccessStatement::DatabaseOwner { name, owner: access::role_name(cursor)? }.into())
    }
}

pub fn setting_change(cursor: &mut Cursor) -> Result<Option<SettingChange>> {
    Ok(match cursor.accept_any(&["set", "reset"]) {
        Some("set") => Some(assignment(cursor).map(|(name, values)| SettingChange::Set { name, values })?),
        Some(_) => Some(SettingChange::Reset(setting_or_all(cursor)?)),
        None => None,
    })
}
