//! Who may do what: roles, ownership and privileges, by PostgreSQL 15's rules.
//!
//! Follow `SELECT * FROM t`, sent by `alice`:
//!
//! 1. [`login`] has let her in by this node's copy of the [`Roles`], which are rows of the system group.
//! 2. Her session has worked out her [`Authority`]: the roles whose privileges she has. It does so again only
//!    when she takes another role or the roles change.
//! 3. The binder notes each [`Need`] as it resolves names: some of `t`, and each column that is read.
//! 4. The needs are judged against the table's [`Privileges`], a row in its own database's catalog, and the
//!    verdict is kept with the plan. A plan is good only for one catalog and one authority, so running it again
//!    looks nothing up, and any GRANT or REVOKE is the end of it.
//!
//! Statements on roles gather in a [`draft`] and commit with their transaction. Those on a database's objects are
//! DDL: see `ddl::grant` and `ddl::owner`. Either kind returns only when every node that is up has applied it.
//!
//! Left out: row-level security, and privileges on what is built in, which are fixed.

mod acl;
mod authority;
pub mod commands;
mod dependents;
pub mod draft;
pub mod granting;
pub mod login;
mod membership;
mod needs;
mod password;
mod roles;

pub use self::acl::{Acl, Grant, Privileges, Rights, Securable};
pub use self::authority::{Authority, denied, permission_denied};
pub use self::needs::{Extent, Need, Needs};
pub use self::password::Verifier;
pub use self::roles::{DatabaseAccess, Flag, Role, RoleId, Roles, SUPERUSER};
