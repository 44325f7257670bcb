//! GRANT and REVOKE of one role to another.

use super::draft::Editor;
use super::granting::invalid;
use super::roles::Membership;
use super::{Flag, RoleId, denied};
use crate::error::{Error, Notice, Result, SqlState};

impl Editor {
    fn require_admin(&self, role: RoleId) -> Result<()> {
        let granted = self.roles.require(role)?;
        if granted.has(Flag::Superuser) {
            self.actor.require_superuser("alter superusers")
        } else if self.actor.has(Flag::CreateRole) || self.actor.administers(role) {
            Ok(())
        } else {
            Err(denied(format!("must have admin option on role \"{}\"", granted.name)))
        }
    }

    pub(super) fn add_member(&mut self, role: RoleId, member: RoleId, membership: Membership) -> Result<()> {
        self.require_admin(role)?;
        if membership.grantor != self.actor.role() {
            self.actor.require_superuser("set grantor")?;
        }
        let (name, own) = (self.roles.name_of(role), self.roles.require(member)?);
        let refusal = |message: &str| Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
        if role == RoleId::DATABASE_OWNER {
            return refusal("role \"pg_database_owner\" cannot have explicit members");
        } else if member == RoleId::DATABASE_OWNER {
            return refusal("role \"pg_database_owner\" cannot be a member of any role");
        } else if self.roles.ancestry(role, self.actor.database(), false).contains(&member) {
            return Err(invalid(format!("role \"{name}\" is a member of role \"{}\"", own.name)));
        } else if own.member_of.get(&role).is_some_and(|old| old.is_admin || !membership.is_admin) {
            let message = format!("role \"{}\" is already a member of role \"{name}\"", own.name);
            self.notices.push(Notice::new(SqlState::SUCCESSFUL_COMPLETION, message));
            return Ok(());
        }
        self.roles.change(member, |own| _ = own.member_of.insert(role, membership))
    }

    pub(super) fn remove_member(&mut self, role: RoleId, member: RoleId, only_option: bool) -> Result<()> {
        self.require_admin(role)?;
        let own = self.roles.require(member)?;
        let Some(&old) = own.member_of.get(&role) else {
            let message =
                format!("role \"{}\" is not a member of role \"{}\"", own.name, self.roles.name_of(role));
            self.notices.push(Notice::warning(SqlState::WARNING, message));
            return Ok(());
        };
        self.roles.change(member, |own| {
            own.member_of.remove(&role);
            own.member_of.extend(only_option.then_some((role, Membership { is_admin: false, ..old })));
        })
    }
}
