//! The statements on roles and privileges, and their grammar.

mod privileges;
mod roles;
mod secrets;

pub use self::privileges::{default_privileges, drop_owned, grant, reassign_owned};
pub use self::roles::{alter_role, comment_on_role, create_role, drop_role, integer, role_name};
pub use self::secrets::{discreet, without_secrets};
use super::definition::{Kind, Target};
use super::{SettingChange, Statement};
use crate::access::{Flag, Rights, Securable};

#[derive(Clone, Debug, PartialEq)]
pub enum AccessStatement {
    CreateRole {
        name: String,
        options: RoleOptions,
    },
    AlterRole {
        role: RoleName,
        change: RoleChange,
    },
    DropRole {
        roles: Vec<String>,
        if_exists: bool,
    },
    /// GRANT or REVOKE of roles. `is_of_option` is WITH ADMIN OPTION, or ADMIN OPTION FOR.
    Membership {
        is_grant: bool,
        roles: Vec<RoleName>,
        members: Vec<RoleName>,
        is_of_option: bool,
        grantor: Option<RoleName>,
    },
    Privileges {
        grant: GrantClause,
        targets: GrantTargets,
    },
    /// No roles means the current one, and no schemas all of them.
    DefaultPrivileges {
        roles: Vec<RoleName>,
        schemas: Vec<String>,
        kind: Securable,
        grant: GrantClause,
    },
    ReassignOwned {
        roles: Vec<RoleName>,
        heir: RoleName,
    },
    DropOwned {
        roles: Vec<RoleName>,
        cascade: bool,
    },
    DatabaseOwner {
        name: String,
        owner: RoleName,
    },
    DatabaseLimit {
        name: String,
        limit: i32,
    },
}

impl AccessStatement {
    pub fn command(&self) -> &'static str {
        match self {
            Self::CreateRole { .. } => "CREATE ROLE",
            Self::AlterRole { change: RoleChange::Comment(_), .. } => "COMMENT",
            Self::AlterRole { .. } => "ALTER ROLE",
            Self::DropRole { .. } => "DROP ROLE",
            Self::Membership { is_grant: true, .. } => "GRANT ROLE",
            Self::Membership { .. } => "REVOKE ROLE",
            Self::Privileges { grant, .. } if grant.is_grant => "GRANT",
            Self::Privileges { .. } => "REVOKE",
            Self::DefaultPrivileges { .. } => "ALTER DEFAULT PRIVILEGES",
            Self::ReassignOwned { .. } => "REASSIGN OWNED",
            Self::DropOwned { .. } => "DROP OWNED",
            Self::DatabaseOwner { .. } | Self::DatabaseLimit { .. } => "ALTER DATABASE",
        }
    }
}

impl From<AccessStatement> for Statement {
    fn from(statement: AccessStatement) -> Statement {
        Statement::Access(Box::new(statement))
    }
}

/// PUBLIC is a name like any other here, which no role can have.
#[derive(Clone, Debug, PartialEq)]
pub enum RoleName {
    Named(String),
    CurrentUser,
    SessionUser,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RoleOptions {
    pub flags: Vec<(Flag, bool)>,
    /// The inner `None` is PASSWORD NULL.
    pub password: Option<Option<String>>,
    pub valid_until: Option<String>,
    pub connection_limit: Option<i32>,
    pub in_roles: Vec<RoleName>,
    pub members: Vec<RoleName>,
    pub admins: Vec<RoleName>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RoleChange {
    Options(RoleOptions),
    Rename(String),
    Setting { database: Option<String>, change: SettingChange },
    Comment(Option<String>),
}

/// GRANT or REVOKE of privileges, but for what they are on.
#[derive(Clone, Debug, PartialEq)]
pub struct GrantClause {
    pub is_grant: bool,
    /// Each with its columns, if it has any. `None` is ALL PRIVILEGES.
    pub privileges: Vec<(Option<Rights>, Vec<String>)>,
    pub grantees: Vec<RoleName>,
    /// WITH GRANT OPTION, or GRANT OPTION FOR.
    pub is_of_option: bool,
    pub grantor: Option<RoleName>,
    pub cascade: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum GrantTargets {
    Objects(Kind, Vec<Target>),
    AllInSchemas(Securable, Vec<String>),
    Databases(Vec<String>),
}
