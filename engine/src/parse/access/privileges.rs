//! The grammar of GRANT, REVOKE, ALTER DEFAULT PRIVILEGES, and the statements on all that a role owns.

use sqlparser::tokenizer::Token;

use super::roles::{role_name, role_names};
use super::{AccessStatement, GrantClause, GrantTargets, RoleName};
use crate::access::{Rights, Securable};
use crate::error::{Error, Result};
use crate::parse::Statement;
use crate::parse::cursor::Cursor;
use crate::parse::definition::{Kind, cascade, target};

/// A privilege with its columns, or a role: which, only the word after the list tells. `None` is ALL.
type Item = (Option<String>, Vec<String>);

fn items(cursor: &mut Cursor) -> Result<Vec<Item>> {
    if cursor.accept_any(&["all privileges", "all"]).is_some() {
        return Ok(vec![(None, cursor.optional_list(Cursor::name)?)]);
    }
    cursor.separated(Token::Comma, |cursor| Ok((Some(cursor.label()?), cursor.optional_list(Cursor::name)?)))
}

pub fn grant(cursor: &mut Cursor, is_grant: bool) -> Result<Statement> {
    let option = if is_grant { None } else { cursor.accept_any(&["grant option for", "admin option for"]) };
    let items = items(cursor)?;
    if option != Some("admin option for") && cursor.accept("on") {
        let targets = targets(cursor)?;
        let grant = clause(cursor, is_grant, option.is_some(), items)?;
        return Ok(AccessStatement::Privileges { grant, targets }.into());
    }
    let role = |(name, columns): Item| name.filter(|_| columns.is_empty()).map(RoleName::Named);
    let roles =
        items.into_iter().map(role).collect::<Option<_>>().filter(|_| option != Some("grant option for"));
    let roles = roles.ok_or_else(|| cursor.unexpected())?;
    cursor.expect(if is_grant { "to" } else { "from" })?;
    let members = role_names(cursor)?;
    let is_of_option = option.is_some() || is_grant && cursor.accept("with admin option");
    let grantor = grantor(cursor)?;
    if !is_grant {
        cascade(cursor);
    }
    Ok(AccessStatement::Membership { is_grant, roles, members, is_of_option, grantor }.into())
}

fn grantor(cursor: &mut Cursor) -> Result<Option<RoleName>> {
    cursor.accept("granted by").then(|| role_name(cursor)).transpose()
}

/// What follows the objects.
fn clause(cursor: &mut Cursor, is_grant: bool, is_of_option: bool, items: Vec<Item>) -> Result<GrantClause> {
    let rights = |name: String| {
        Rights::named(&name).ok_or_else(|| Error::syntax(format!("unrecognized privilege type \"{name}\"")))
    };
    let privileges = items.into_iter().map(|(name, columns)| Ok((name.map(rights).transpose()?, columns)));
    cursor.expect(if is_grant { "to" } else { "from" })?;
    let grantee = |cursor: &mut Cursor| {
        cursor.accept("group");
        role_name(cursor)
    };
    Ok(GrantClause {
        is_grant,
        privileges: privileges.collect::<Result<_>>()?,
        grantees: cursor.separated(Token::Comma, grantee)?,
        is_of_option: is_of_option || is_grant && cursor.accept("with grant option"),
        grantor: grantor(cursor)?,
        cascade: !is_grant && cascade(cursor),
    })
}

/// The kinds that can be named in the plural.
fn kind_of_many(cursor: &mut Cursor, words: &[&'static str]) -> Result<Securable> {
    Ok(match cursor.accept_any(words).ok_or_else(|| cursor.unexpected())? {
        "tables" => Securable::Table,
        "sequences" => Securable::Sequence,
        "types" => Securable::Type,
        "schemas" => Securable::Schema,
        _ => Securable::Function,
    })
}

fn names(cursor: &mut Cursor) -> Result<Vec<String>> {
    cursor.separated(Token::Comma, Cursor::name)
}

fn targets(cursor: &mut Cursor) -> Result<GrantTargets> {
    const LACKING: [&str; 8] = [
        "all procedures",
        "foreign data wrapper",
        "foreign server",
        "language",
        "large object",
        "parameter",
        "procedure",
        "tablespace",
    ];
    // A table may be called `schema`, or `language`.
    let is_bare = matches!(cursor.peek_word(1), Some("to" | "from"))
        || matches!(cursor.peek_ahead(1), Token::Comma | Token::Period);
    let kinds = ["table", "sequence", "function", "routine", "schema", "type", "domain", "database", "all"];
    let word = if is_bare { None } else { cursor.accept_any(&LACKING).or_else(|| cursor.accept_any(&kinds)) };
    let kind = match word {
        None | Some("table") => Kind::Table,
        Some("sequence") => Kind::Sequence,
        Some("function" | "routine") => Kind::Function,
        Some("schema") => Kind::Schema,
        Some("type") => Kind::Type,
        Some("domain") => Kind::Domain,
        Some("database") => return names(cursor).map(GrantTargets::Databases),
        Some("all") => {
            let kind = kind_of_many(cursor, &["tables", "sequences", "functions", "routines"])?;
            cursor.expect("in schema")?;
            return Ok(GrantTargets::AllInSchemas(kind, names(cursor)?));
        }
        Some(other) => {
            return Err(Error::unsupported(format_args!("a privilege ON {}", other.to_uppercase())));
        }
    };
    Ok(GrantTargets::Objects(kind, cursor.separated(Token::Comma, |cursor| target(cursor, kind))?))
}

pub fn default_privileges(cursor: &mut Cursor) -> Result<Statement> {
    let (mut roles, mut schemas) = (Vec::new(), Vec::new());
    let is_grant = loop {
        match cursor.accept_any(&["for role", "for user", "in schema", "grant", "revoke"]) {
            Some("for role" | "for user") if roles.is_empty() => roles = role_names(cursor)?,
            Some("in schema") if schemas.is_empty() => schemas = names(cursor)?,
            Some(verb @ ("grant" | "revoke")) => break verb == "grant",
            Some(_) => return Err(Error::syntax("conflicting or redundant options")),
            None => return Err(cursor.unexpected()),
        }
    };
    let (is_of_option, items) = (!is_grant && cursor.accept("grant option for"), items(cursor)?);
    cursor.expect("on")?;
    let kind = kind_of_many(cursor, &["tables", "sequences", "functions", "routines", "types", "schemas"])?;
    let grant = clause(cursor, is_grant, is_of_option, items)?;
    Ok(AccessStatement::DefaultPrivileges { roles, schemas, kind, grant }.into())
}

pub fn reassign_owned(cursor: &mut Cursor) -> Result<Statement> {
    let roles = role_names(cursor)?;
    cursor.expect("to")?;
    Ok(AccessStatement::ReassignOwned { roles, heir: role_name(cursor)? }.into())
}

pub fn drop_owned(cursor: &mut Cursor) -> Result<Statement> {
    Ok(AccessStatement::DropOwned { roles: role_names(cursor)?, cascade: cascade(cursor) }.into())
}
