//! What GRANT and REVOKE do to one access control list, whatever it belongs to.
//!
//! Every grant can be traced to the owner through grant options. So a grant is made in the name of a role that
//! holds the option, options cannot go round in a circle, and taking one away takes what was granted by it.

use super::{Acl, Authority, Grant, Rights, RoleId, Securable, permission_denied};
use crate::error::{Error, Notice, Result, SqlState};

/// One statement's change, with its names resolved.
#[derive(Clone)]
pub struct Change {
    pub is_grant: bool,
    /// `None` for ALL PRIVILEGES.
    pub rights: Option<Rights>,
    pub grantees: Vec<RoleId>,
    /// WITH GRANT OPTION, or GRANT OPTION FOR.
    pub is_of_option: bool,
    pub cascade: bool,
}

/// What a list belongs to.
pub struct Subject<'a> {
    pub kind: Securable,
    pub name: &'a str,
    pub owner: RoleId,
    /// If it is a column: its name, and its table's list, whose options count too.
    pub column: Option<(&'a str, &'a Acl)>,
}

impl Change {
    /// Fails if a privilege does not apply to this kind of object.
    pub fn rights_on(&self, kind: Securable) -> Result<Rights> {
        let rights = self.rights.unwrap_or(kind.rights());
        match (rights - kind.rights()).each().next() {
            None => Ok(rights),
            Some((.., name)) => Err(invalid(format!("invalid privilege type {name} for {}", kind.word()))),
        }
    }

    /// Does as much as `actor` may. Returns a warning if that is less than was asked.
    pub fn apply(&self, actor: &Authority, subject: &Subject, acl: &mut Acl) -> Result<Option<Notice>> {
        let wanted = self.rights_on(subject.kind)?;
        let inherited = subject.column.iter().flat_map(|(_, table)| &table.0);
        let basis = Acl(inherited.chain(&acl.0).copied().collect());
        let (grantor, allowed) = best_grantor(actor, subject.owner, &basis, wanted);
        let (held, _) = basis.given_to(|role| role == RoleId::PUBLIC || actor.acts_as(role));
        let described = match subject.column {
            Some((column, _)) => format!("column \"{column}\" of relation \"{}\"", subject.name),
            None => format!("\"{}\"", subject.name),
        };
        if allowed.is_empty() && !held.overlaps(subject.kind.rights()) {
            return Err(match subject.column {
                Some(_) => super::denied(format!("permission denied for {described}")),
                None => permission_denied(subject.kind.word(), subject.name),
            });
        }
        for grantee in self.grantees.iter().filter(|_| self.is_grant && self.is_of_option) {
            refuse_circle(actor, subject.owner, &basis, Grant::plain(*grantee, grantor, allowed))?;
        }
        self.carry_out(actor, subject.owner, acl, grantor, allowed)?;

        let amount = match allowed {
            Rights::NONE => "no",
            _ if self.rights.is_some() && allowed != wanted => "not all",
            _ => return Ok(None),
        };
        let (state, verb) = match self.is_grant {
            true => (SqlState::PRIVILEGE_NOT_GRANTED, "were granted"),
            false => (SqlState::PRIVILEGE_NOT_REVOKED, "could be revoked"),
        };
        Ok(Some(Notice::warning(state, format!("{amount} privileges {verb} for {described}"))))
    }

    /// Grants or revokes `rights` in the name of `grantor`, with no question of whether it may.
    pub fn carry_out(
        &self,
        actor: &Authority,
        owner: RoleId,
        acl: &mut Acl,
        grantor: RoleId,
        rights: Rights,
    ) -> Result<()> {
        for &grantee in &self.grantees {
            let options = if self.is_of_option { rights } else { Rights::NONE };
            if !self.is_grant {
                let gone = Grant { grantee, grantor, rights: rights - options, options };
                revoke(actor, owner, acl, gone, self.cascade)?;
            } else if self.is_of_option && grantee == RoleId::PUBLIC {
                return Err(invalid("grant options can only be granted to roles"));
            } else {
                acl.add(Grant { grantee, grantor, rights, options });
            }
        }
        Ok(())
    }
}

/// Of the roles that `actor` acts as, the nearest that may grant the most of `wanted`, and what it may grant.
fn best_grantor(actor: &Authority, owner: RoleId, acl: &Acl, wanted: Rights) -> (RoleId, Rights) {
    if actor.is_superuser() {
        return (owner, wanted);
    }
    let options =
        |role| if role == owner { wanted } else { acl.given_to(|grantee| grantee == role).1 & wanted };
    let candidates = actor.sources().iter().rev().map(|role| (*role, options(*role)));
    candidates.max_by_key(|(_, options)| options.each().count()).unwrap_or((actor.role(), Rights::NONE))
}

/// The options that a role has in a list, by itself or by membership.
fn options_of(actor: &Authority, owner: RoleId, acl: &Acl, role: RoleId) -> Rights {
    let holder = actor.of(role);
    let sources = holder.sources();
    if sources.contains(&owner) { Rights::ALL } else { acl.given_to(|grantee| sources.contains(&grantee)).1 }
}

fn revoke(actor: &Authority, owner: RoleId, acl: &mut Acl, gone: Grant, cascade: bool) -> Result<()> {
    let mut pending = vec![gone];
    while let Some(gone) = pending.pop() {
        let lost = acl.remove(gone) - options_of(actor, owner, acl, gone.grantee);
        let dependents =
            acl.0.iter().filter(|grant| grant.grantor == gone.grantee && grant.rights.overlaps(lost));
        pending.extend(dependents.map(|grant| Grant::plain(grant.grantee, grant.grantor, lost)));
        if !cascade && !pending.is_empty() {
            return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
                .with_hint("Use CASCADE to revoke them too."));
        }
    }
    Ok(())
}

/// Takes from a list all that these roles have been given, by anybody, and what they have passed on.
pub fn strike_out(actor: &Authority, owner: RoleId, acl: &mut Acl, roles: &[RoleId]) -> Result<()> {
    let is_meant = |grant: &&Grant| roles.contains(&grant.grantee) || roles.contains(&grant.grantor);
    while let Some(&grant) = acl.0.iter().find(is_meant) {
        revoke(actor, owner, acl, grant, true)?;
    }
    Ok(())
}

/// Fails if the grantor would not have these options but for the grantee.
fn refuse_circle(actor: &Authority, owner: RoleId, acl: &Acl, new: Grant) -> Result<()> {
    let mut without = acl.clone();
    for grant in acl.0.iter().filter(|grant| grant.grantee == new.grantee) {
        revoke(actor, owner, &mut without, *grant, true)?;
    }
    if (new.rights - options_of(actor, owner, &without, new.grantor)).is_empty() {
        return Ok(());
    }
    Err(invalid("grant options cannot be granted back to your own grantor"))
}

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_GRANT_OPERATION, message)
}
