//! The grammar of CREATE, ALTER and DROP ROLE. USER and GROUP are other words for it.

use sqlparser::tokenizer::Token;

use super::{AccessStatement, RoleChange, RoleName, RoleOptions};
use crate::access::Flag;
use crate::error::{Error, Result};
use crate::parse::Statement;
use crate::parse::cursor::Cursor;
use crate::parse::utility::setting_change;

pub fn role_name(cursor: &mut Cursor) -> Result<RoleName> {
    match cursor.accept_any(&["current_user", "current_role", "session_user"]) {
        Some("session_user") => Ok(RoleName::SessionUser),
        Some(_) => Ok(RoleName::CurrentUser),
        None => cursor.name().map(RoleName::Named),
    }
}

pub(super) fn role_names(cursor: &mut Cursor) -> Result<Vec<RoleName>> {
    cursor.separated(Token::Comma, role_name)
}

pub fn integer(cursor: &mut Cursor) -> Result<i32> {
    let unexpected = cursor.unexpected();
    cursor.number()?.parse().map_err(|_| unexpected)
}

fn refuse_mapping(cursor: &mut Cursor) -> Result<()> {
    let is_mapping = cursor.accept_any(&["mapping for", "mapping if"]).is_some();
    if is_mapping { Err(Error::unsupported("USER MAPPING")) } else { Ok(()) }
}

pub fn create_role(cursor: &mut Cursor, is_user: bool) -> Result<Statement> {
    refuse_mapping(cursor)?;
    let (name, mut options) = (cursor.name()?, options(cursor, true)?);
    if is_user {
        options.flags.insert(0, (Flag::Login, true));
    }
    Ok(AccessStatement::CreateRole { name, options }.into())
}

fn options(cursor: &mut Cursor, is_new: bool) -> Result<RoleOptions> {
    cursor.accept("with");
    let mut options = RoleOptions::default();
    while !cursor.is_finished() {
        let position = cursor.position();
        if option(cursor, &mut options, is_new)? {
            return Err(Error::syntax("conflicting or redundant options").at(position));
        }
    }
    Ok(options)
}

/// Returns whether it had been given before.
fn option(cursor: &mut Cursor, options: &mut RoleOptions, is_new: bool) -> Result<bool> {
    for (flag, word) in Flag::WORDS {
        let is_on = cursor.accept(word);
        if is_on || cursor.accept(&format!("no{word}")) {
            options.flags.push((flag, is_on));
            return Ok(options.flags.iter().filter(|(known, _)| *known == flag).count() > 1);
        }
    }
    let of_any = ["password", "encrypted password", "unencrypted", "valid until", "connection limit"];
    let of_new = ["in role", "in group", "role", "user", "admin", "sysid"];
    let list = match cursor
        .accept_any(&of_any)
        .or_else(|| cursor.accept_any(if is_new { &of_new } else { &[] }))
    {
        Some("password" | "encrypted password") => {
            let password = (!cursor.accept("null")).then(|| cursor.string()).transpose()?;
            return Ok(options.password.replace(password).is_some());
        }
        Some("unencrypted") => return Err(Error::unsupported("UNENCRYPTED PASSWORD")),
        Some("valid until") => return Ok(options.valid_until.replace(cursor.string()?).is_some()),
        Some("connection limit") => return Ok(options.connection_limit.replace(integer(cursor)?).is_some()),
        // PostgreSQL ignores it too.
        Some("sysid") => return integer(cursor).map(|_| false),
        Some("in role" | "in group") => &mut options.in_roles,
        Some("admin") => &mut options.admins,
        Some(_) => &mut options.members,
        None => return Err(cursor.unexpected()),
    };
    Ok(!std::mem::replace(list, role_names(cursor)?).is_empty())
}

pub fn alter_role(cursor: &mut Cursor) -> Result<Statement> {
    refuse_mapping(cursor)?;
    if cursor.accept("all") {
        return Err(Error::unsupported("ALTER ROLE ALL").with_hint("Use ALTER DATABASE ... SET."));
    }
    let role = role_name(cursor)?;
    if let Some(words) = cursor.accept_any(&["add user", "drop user"]) {
        let (is_grant, roles, members) = (words == "add user", vec![role], role_names(cursor)?);
        return Ok(AccessStatement::Membership {
            is_grant,
            roles,
            members,
            is_of_option: false,
            grantor: None,
        }
        .into());
    }
    let database = cursor.accept("in database").then(|| cursor.name()).transpose()?;
    let change = match setting_change(cursor)? {
        Some(change) => RoleChange::Setting { database, change },
        None if database.is_some() => return Err(cursor.unexpected()),
        None if cursor.accept("rename to") => RoleChange::Rename(cursor.name()?),
        None => RoleChange::Options(options(cursor, false)?),
    };
    Ok(AccessStatement::AlterRole { role, change }.into())
}

pub fn comment_on_role(cursor: &mut Cursor) -> Result<Statement> {
    let (role, change) = (RoleName::Named(cursor.name()?), RoleChange::Comment(cursor.comment_text()?));
    Ok(AccessStatement::AlterRole { role, change }.into())
}

pub fn drop_role(cursor: &mut Cursor) -> Result<Statement> {
    refuse_mapping(cursor)?;
    let if_exists = cursor.accept("if exists");
    let name = |role| match role {
        RoleName::Named(name) if name != "public" => Ok(name),
        _ => Err(Error::invalid_parameter("cannot use special role specifier in DROP ROLE")),
    };
    let roles = role_names(cursor)?.into_iter().map(name).collect::<Result<_>>()?;
    Ok(AccessStatement::DropRole { roles, if_exists }.into())
}
