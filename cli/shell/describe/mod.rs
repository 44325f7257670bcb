//! `\d` and its family: queries of the catalog whose results look as psql's do.
//!
//! Most are [`listings`] of one kind of object. `\d NAME` describes a [`relation`]. What the user typed reaches the
//! SQL only inside a string literal, made by [`pattern`].

mod listings;
mod pattern;
mod relation;

use postgres_protocol::escape::escape_literal;

pub use self::listings::is_listing;
use super::Step;
use super::interpreter::Shell;
use super::output::{framed_query, say};
use super::tokens::{Class, code};
use crate::connection::{Column, Rows};

/// The views of the schema `quire`, which the catalog does not list.
pub const QUIRE_VIEWS: [&str; 6] =
    ["conflicts", "in_doubt", "lock_waits", "lost_transactions", "nodes", "sagas"];

/// Carries out a command for which `is_listing` holds.
pub fn list(shell: &mut Shell, command: &str, pattern: Option<&str>) -> Step {
    let (name, has_system, has_detail) =
        (command.replace(['S', '+'], ""), command.contains('S'), command.contains('+'));
    match (&*name, pattern) {
        ("d", Some(pattern)) => relation::describe_all(shell, pattern, has_detail),
        _ => listings::print(shell, &name, pattern, has_system, has_detail),
    }
}

pub fn catalog(shell: &mut Shell, sql: &str) -> Step<Rows> {
    let sql = qualified(sql);
    if shell.variables.is_on("ECHO_HIDDEN") {
        say(framed_query(&sql).strip_suffix('\n').unwrap_or_default())?;
    }
    shell.session.fetch(&sql)
}

/// Puts `pg_catalog.` before each function and each system relation in a query of the shell's own. Otherwise another
/// role's function of the same name could run with this user's rights.
pub fn qualified(sql: &str) -> String {
    let (tokens, mut result, mut end) = (code(sql).collect::<Vec<_>>(), String::new(), 0);
    for (index, token) in tokens.iter().enumerate().skip(1) {
        let is_call = sql[token.end()..].starts_with('(') && !token.is_keyword();
        if token.class == Class::Word
            && !tokens[index - 1].is(".")
            && (is_call || token.text.starts_with("pg_"))
        {
            result.extend([&sql[end..token.start], "pg_catalog."]);
            end = token.start;
        }
    }
    result + &sql[end..]
}

/// A row for each column of a result, with its name and its type.
pub fn column_types(shell: &mut Shell, columns: &[Column]) -> Step<Rows> {
    let row = |Column { name, type_oid, type_modifier }: &Column| {
        format!("({}, format_type({type_oid}, {type_modifier}))", escape_literal(name))
    };
    let values = columns.iter().map(row).collect::<Vec<_>>().join(", ");
    catalog(
        shell,
        &format!(r#"SELECT column1 AS "Column", column2 AS "Type" FROM (VALUES {values}) AS described"#),
    )
}

/// The statement that would create a function or a view as it is.
pub fn definition(shell: &mut Shell, is_function: bool, name: &str) -> Step<String> {
    let literal = escape_literal(name);
    if is_function {
        let kind = if name.contains('(') { "regprocedure" } else { "regproc" };
        return Ok(catalog(shell, &format!("SELECT pg_get_functiondef({literal}::{kind}::oid)"))?
            .texts()
            .concat()
            .concat());
    }
    let sql = format!(
        "SELECT relkind, quote_ident(nspname) || '.' || quote_ident(relname), pg_get_viewdef(c.oid, true),
             array_to_string(reloptions, ' ')
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = {literal}::regclass"
    );
    let row = catalog(shell, &sql)?.texts().concat();
    let [kind, name, query, options] = &row[..] else { return Err(format!("{name} is not a view").into()) };
    if kind != "v" {
        return Err(format!("\"{name}\" is not a view").into());
    }
    let (checks, others): (Vec<_>, Vec<_>) =
        options.split_whitespace().partition(|option| option.starts_with("check_option="));
    let others = if others.is_empty() { String::new() } else { format!("\n WITH ({})", others.join(", ")) };
    let check = checks
        .first()
        .map(|check| format!("\n WITH {} CHECK OPTION", check["check_option=".len()..].to_uppercase()));
    Ok(format!(
        "CREATE OR REPLACE VIEW {name}{others} AS\n{}{}",
        query.trim_end_matches(';'),
        check.unwrap_or_default()
    ))
}

/// With line numbers, which for a function start at its body.
pub fn numbered(definition: &str) -> String {
    let is_body = |line: &str| {
        ["AS ", "BEGIN ", "RETURN ", "CREATE OR REPLACE VIEW"].iter().any(|start| line.starts_with(start))
    };
    let first = definition.lines().position(is_body).unwrap_or(0);
    let line = |(index, line): (usize, &str)| {
        let number = index.checked_sub(first).map(|offset| (offset + 1).to_string()).unwrap_or_default();
        format!("{number:7} {line}")
    };
    definition.lines().enumerate().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_and_system_relations_are_qualified_and_strings_are_left() {
        assert_eq!(
            qualified("SELECT coalesce(lower(a), 'pg_x f(') FROM pg_class"),
            "SELECT coalesce(pg_catalog.lower(a), 'pg_x f(') FROM pg_catalog.pg_class"
        );
    }
}
