//! The standard's views of roles and grants, and what it lets a role see of the others.

use super::{table_name, yes};
use crate::access::{Acl, Extent, Rights, RoleId, Securable};
use crate::catalog::Oid;
use crate::system::{Class, Directory, Row, row};

/// Whether the current role owns something, or has any privilege on it or on a part of it.
pub fn is_accessible(directory: &Directory, oid: Oid, extent: Extent) -> bool {
    let (viewer, catalog) = (directory.path.authority(), &directory.catalog);
    viewer.owns(catalog, oid) || viewer.may(catalog, oid, Rights::ALL, extent)
}

/// A row for each privilege in a list that the current role has granted or been granted.
fn grants(directory: &Directory, acl: &Acl, owner: RoleId, with_public: bool) -> Vec<(Rights, Row)> {
    let (viewer, roles, mut rows) = (directory.path.authority(), directory.roles(), Vec::new());
    for grant in &acl.0 {
        let is_public = grant.grantee == RoleId::PUBLIC;
        if !(viewer.acts_as(grant.grantor) || viewer.acts_as(grant.grantee) || with_public && is_public) {
            continue;
        }
        let grantee = if is_public { "PUBLIC".into() } else { roles.name_of(grant.grantee) };
        let is_owner = viewer.of(grant.grantee).acts_as(owner);
        rows.extend(grant.rights.each().map(|(one, _, name)| {
            let is_grantable = yes(is_owner || grant.options.overlaps(one));
            (one, row! { grantor: roles.name_of(grant.grantor), grantee: &grantee, privilege_type: name, is_grantable: is_grantable })
        }));
    }
    rows
}

pub fn of_table(directory: &Directory, class: Class, with_public: bool) -> Vec<Row> {
    let privileges = directory.catalog.privileges(class.oid());
    let grants =
        grants(directory, &privileges.effective_acl(Securable::Table), privileges.owner, with_public);
    let describe = |(right, own)| {
        [table_name(directory, class), own, row! { with_hierarchy: yes(right == Rights::SELECT) }].concat()
    };
    grants.into_iter().map(describe).collect()
}

pub fn of_columns(directory: &Directory, class: Class, with_public: bool) -> Vec<Row> {
    let (privileges, mut rows) = (directory.catalog.privileges(class.oid()), Vec::new());
    for column in class.columns() {
        let mut acl = privileges.effective_acl(Securable::Table);
        privileges.columns.get(&column.id).iter().flat_map(|own| &own.0).for_each(|grant| acl.add(*grant));
        for (right, own) in grants(directory, &acl, privileges.owner, with_public) {
            if Securable::Column.rights().overlaps(right) {
                rows.push([table_name(directory, class), own, row! { column_name: &column.name }].concat());
            }
        }
    }
    rows
}

pub fn enabled_roles(directory: &Directory) -> Vec<Row> {
    let enabled = directory.roles().all().filter(|role| directory.path.authority().acts_as(role.id));
    enabled.map(|role| row! { role_name: &role.name }).collect()
}

pub fn applicable_roles(directory: &Directory) -> Vec<Row> {
    let members = directory.roles().all().filter(|role| directory.path.authority().acts_as(role.id));
    let memberships = members
        .flat_map(|member| member.member_of.iter().map(move |(role, own)| (member, *role, own.is_admin)));
    memberships
        .map(|(member, role, is_admin)| row! { grantee: &member.name, role_name: directory.roles().name_of(role), is_grantable: yes(is_admin) })
        .collect()
}
