//! Access control lists: who has which privileges on one object, and from whom. They are a disk format.

use std::collections::BTreeMap;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

use super::{RoleId, Roles};
use crate::catalog::{ColumnId, Object};

/// A set of privileges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rights(u16);

/// In the order of their bits, which is the order in which PostgreSQL prints them.
const SPELLINGS: [(char, &str); 12] = [
    ('a', "INSERT"),
    ('r', "SELECT"),
    ('w', "UPDATE"),
    ('d', "DELETE"),
    ('D', "TRUNCATE"),
    ('x', "REFERENCES"),
    ('t', "TRIGGER"),
    ('X', "EXECUTE"),
    ('U', "USAGE"),
    ('C', "CREATE"),
    ('T', "TEMPORARY"),
    ('c', "CONNECT"),
];

impl Rights {
    pub const NONE: Rights = Rights(0);
    pub const INSERT: Rights = Rights(1);
    pub const SELECT: Rights = Rights(1 << 1);
    pub const UPDATE: Rights = Rights(1 << 2);
    pub const DELETE: Rights = Rights(1 << 3);
    pub const TRUNCATE: Rights = Rights(1 << 4);
    pub const REFERENCES: Rights = Rights(1 << 5);
    pub const TRIGGER: Rights = Rights(1 << 6);
    pub const EXECUTE: Rights = Rights(1 << 7);
    pub const USAGE: Rights = Rights(1 << 8);
    pub const CREATE: Rights = Rights(1 << 9);
    pub const TEMPORARY: Rights = Rights(1 << 10);
    pub const CONNECT: Rights = Rights(1 << 11);
    pub const ALL: Rights = Rights((1 << SPELLINGS.len()) - 1);

    pub fn named(name: &str) -> Option<Rights> {
        let name = if name.eq_ignore_ascii_case("temp") { "temporary" } else { name };
        SPELLINGS.iter().position(|(_, known)| known.eq_ignore_ascii_case(name)).map(|bit| Rights(1 << bit))
    }

    pub fn lettered(letter: char) -> Option<Rights> {
        SPELLINGS.iter().position(|(known, _)| *known == letter).map(|bit| Rights(1 << bit))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn overlaps(self, other: Rights) -> bool {
        !(self & other).is_empty()
    }

    /// Each privilege by itself, with its letter and its name.
    pub fn each(self) -> impl Iterator<Item = (Rights, char, &'static str)> {
        let all =
            SPELLINGS.into_iter().enumerate().map(|(bit, (letter, name))| (Rights(1 << bit), letter, name));
        all.filter(move |(one, ..)| self.overlaps(*one))
    }
}

impl BitOr for Rights {
    type Output = Rights;

    fn bitor(self, other: Rights) -> Rights {
        Rights(self.0 | other.0)
    }
}

impl BitAnd for Rights {
    type Output = Rights;

    fn bitand(self, other: Rights) -> Rights {
        Rights(self.0 & other.0)
    }
}

impl Sub for Rights {
    type Output = Rights;

    fn sub(self, other: Rights) -> Rights {
        Rights(self.0 & !other.0)
    }
}

/// A kind of thing that has privileges. A view counts as a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Securable {
    Table,
    Sequence,
    Function,
    Type,
    Schema,
    Database,
    Column,
}

impl Securable {
    pub fn of(object: &Object) -> Securable {
        match object {
            Object::Table(_) | Object::View(_) => Securable::Table,
            Object::Sequence(_) => Securable::Sequence,
            Object::Function(_) => Securable::Function,
            Object::Type(_) => Securable::Type,
            Object::Schema(_) => Securable::Schema,
        }
    }

    /// What ALL PRIVILEGES means.
    pub fn rights(self) -> Rights {
        let on_columns = Rights::INSERT | Rights::SELECT | Rights::UPDATE | Rights::REFERENCES;
        match self {
            Securable::Table => on_columns | Rights::DELETE | Rights::TRUNCATE | Rights::TRIGGER,
            Securable::Sequence => Rights::SELECT | Rights::UPDATE | Rights::USAGE,
            Securable::Function => Rights::EXECUTE,
            Securable::Type => Rights::USAGE,
            Securable::Schema => Rights::USAGE | Rights::CREATE,
            Securable::Database => Rights::CREATE | Rights::TEMPORARY | Rights::CONNECT,
            Securable::Column => on_columns,
        }
    }

    /// What everybody has until it is revoked.
    fn public_rights(self) -> Rights {
        match self {
            Securable::Function | Securable::Type => self.rights(),
            Securable::Database => Rights::TEMPORARY | Rights::CONNECT,
            _ => Rights::NONE,
        }
    }

    pub fn word(self) -> &'static str {
        ["table", "sequence", "function", "type", "schema", "database", "column"][self as usize]
    }
}

/// What one role has given to another: PostgreSQL's `aclitem`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub grantee: RoleId,
    pub grantor: RoleId,
    pub rights: Rights,
    /// Those of the rights that the grantee may pass on.
    pub options: Rights,
}

impl Grant {
    pub fn plain(grantee: RoleId, grantor: RoleId, rights: Rights) -> Grant {
        Grant { grantee, grantor, rights, options: Rights::NONE }
    }

    /// As in `alice=r*w/postgres`.
    pub fn text(&self, roles: &Roles) -> String {
        let name = |id| match roles.get(id).map(|role| &role.name) {
            _ if id == RoleId::PUBLIC => String::new(),
            None => id.0.to_string(),
            Some(name) if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => {
                name.clone()
            }
            Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
        };
        let letters = self.rights.each().flat_map(|(one, letter, _)| {
            [letter].into_iter().chain(self.options.overlaps(one).then_some('*'))
        });
        format!("{}={}/{}", name(self.grantee), letters.collect::<String>(), name(self.grantor))
    }

    /// Reads what [`Grant::text`] writes.
    pub fn parse(text: &str, roles: &Roles) -> Option<Grant> {
        let id = |name: &str| match name.strip_prefix('"').and_then(|name| name.strip_suffix('"')) {
            _ if name.is_empty() => Some(RoleId::PUBLIC),
            Some(quoted) => roles.named(&quoted.replace("\"\"", "\"")).map(|role| role.id),
            None => roles.named(name).map(|role| role.id).or(name.parse().ok().map(RoleId)),
        };
        let mut is_quoted = false;
        let (grantee, rest) = text.split_once(|next| {
            is_quoted ^= next == '"';
            next == '=' && !is_quoted
        })?;
        let (letters, grantor) = rest.split_once('/')?;
        let (mut grant, mut last) = (Grant::plain(id(grantee)?, id(grantor)?, Rights::NONE), Rights::NONE);
        for letter in letters.chars() {
            if letter == '*' {
                grant.options = grant.options | last;
            } else {
                last = Rights::lettered(letter)?;
                grant.rights = grant.rights | last;
            }
        }
        Some(grant)
    }
}

/// Grants in the order in which they were first made, one for each grantee and grantor, and none empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Acl(pub Vec<Grant>);

impl Acl {
    /// That of an object on which nothing has been granted or revoked.
    pub fn initial(kind: Securable, owner: RoleId) -> Acl {
        let mut acl = Acl::default();
        acl.add(Grant::plain(RoleId::PUBLIC, owner, kind.public_rights()));
        acl.add(Grant::plain(
            owner,
            owner,
            if kind == Securable::Column { Rights::NONE } else { kind.rights() },
        ));
        acl
    }

    pub fn add(&mut self, new: Grant) {
        match self.0.iter_mut().find(|old| (old.grantee, old.grantor) == (new.grantee, new.grantor)) {
            Some(old) => (old.rights, old.options) = (old.rights | new.rights, old.options | new.options),
            None => self.0.extend((!new.rights.is_empty()).then_some(new)),
        }
    }

    /// Takes away rights and options, and returns the options that the grantee had and has lost.
    pub fn remove(&mut self, gone: Grant) -> Rights {
        let is_meant = |old: &&mut Grant| (old.grantee, old.grantor) == (gone.grantee, gone.grantor);
        let Some(old) = self.0.iter_mut().find(is_meant) else { return Rights::NONE };
        let lost = old.options & (gone.options | gone.rights);
        (old.rights, old.options) = (old.rights - gone.rights, old.options - lost);
        self.0.retain(|grant| !grant.rights.is_empty());
        lost
    }

    /// The rights and the options that it gives to the grantees which `counts` picks.
    pub fn given_to(&self, counts: impl Fn(RoleId) -> bool) -> (Rights, Rights) {
        let grants = self.0.iter().filter(|grant| counts(grant.grantee));
        grants.fold(Default::default(), |(rights, options), grant| {
            (rights | grant.rights, options | grant.options)
        })
    }

    pub fn roles(&self) -> impl Iterator<Item = RoleId> {
        self.0.iter().flat_map(|grant| [grant.grantee, grant.grantor])
    }

    pub fn sorted(mut self) -> Acl {
        self.0.sort_by_key(|grant| (grant.grantee, grant.grantor));
        self
    }

    fn replace(&mut self, old: RoleId, new: RoleId) {
        let renamed = |role| if role == old { new } else { role };
        for grant in std::mem::take(&mut self.0) {
            self.add(Grant { grantee: renamed(grant.grantee), grantor: renamed(grant.grantor), ..grant });
        }
    }
}

/// An object's owner, and its lists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Privileges {
    pub owner: RoleId,
    /// `None` until the first GRANT or REVOKE.
    pub acl: Option<Acl>,
    pub columns: BTreeMap<ColumnId, Acl>,
}

impl Privileges {
    pub const fn of(owner: RoleId) -> Privileges {
        Privileges { owner, acl: None, columns: BTreeMap::new() }
    }

    pub fn effective_acl(&self, kind: Securable) -> Acl {
        self.acl.clone().unwrap_or_else(|| Acl::initial(kind, self.owner))
    }

    /// The new owner takes the old one's place, as grantor and as grantee.
    pub fn give_to(&mut self, owner: RoleId) {
        let old = std::mem::replace(&mut self.owner, owner);
        self.acl.iter_mut().chain(self.columns.values_mut()).for_each(|acl| acl.replace(old, owner));
    }

    /// Every role that is named, some of them more than once.
    pub fn roles(&self) -> impl Iterator<Item = RoleId> {
        self.acl.iter().chain(self.columns.values()).flat_map(Acl::roles).chain([self.owner])
    }
}
