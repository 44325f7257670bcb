//! The functions that ask about roles and privileges, and those that signal other sessions.

use std::time::Duration;

use super::array::stream;
use super::registry::Registry;
use super::{CallContext, Procedure, ScalarBody};
use crate::access::{Acl, Authority, Extent, Grant, Rights, RoleId, Securable};
use crate::catalog::{self, database};
use crate::ddl::undefined_column;
use crate::error::{Error, Result, SqlState};
use crate::system::{Class, Directory, reference, routines};
use crate::types::Type::{AclItem, Bool, Byte, Int2, Int4, Int8, Name, Oid, Text};
use crate::types::{Type, Value};

pub(super) fn register(r: &mut Registry) {
    r.scalar("current_user current_role user", &[], Name, |_, context| Ok(context.user().into())).stable();
    r.scalar("session_user", &[], Name, |_, context| Ok(context.session_user().into())).stable();
    r.scalar("pg_get_userbyid", &[Oid], Name, |a, context| {
        Ok(context.directory()?.roles().name_of(role(&a[0])?).into())
    })
    .stable();
    r.scalar("pg_cancel_backend", &[Int4], Bool, |a, context| {
        context.perform(Procedure::Signal { process_id: a[0].as_int()?, termination: None })
    })
    .volatile();
    r.optional("pg_terminate_backend", (&[Int4, Int8], 1), Bool, |a, context| {
        let wait_ms = a.get(1).map_or(Ok(0), Value::as_int)?.try_into();
        let wait_ms = wait_ms.map_err(|_| Error::out_of_range("\"timeout\" must not be negative"))?;
        context.perform(Procedure::Signal {
            process_id: a[0].as_int()?,
            termination: Some(Duration::from_millis(wait_ms)),
        })
    })
    .volatile();
    register_inquiries(r);
    register_lists(r);
}

fn role(value: &Value) -> Result<RoleId> {
    Ok(RoleId(value.as_int()? as u32))
}

/// Each takes a role or none, then an object by its name or its OID, and last a list of privileges.
fn register_inquiries(r: &mut Registry) {
    let mut add = |names, parts: &[Type], body: ScalarBody| {
        for role in [&[][..], &[Name], &[Oid]] {
            r.scalar(names, &[role, parts, &[Text]].concat(), Bool, body).reads_catalog();
        }
    };
    for object in [Text, Oid] {
        add("has_table_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_relation(Securable::Table)
        });
        add("has_sequence_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_relation(Securable::Sequence)
        });
        add("has_any_column_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_relation(Securable::Column)
        });
        for column in [Text, Int2] {
            add("has_column_privilege", &[object, column], |a, context| {
                Inquiry::new(a, 2, context)?.of_relation(Securable::Column)
            });
        }
        add("has_schema_privilege", &[object], |a, context| Inquiry::new(a, 1, context)?.of_schema());
        add("has_function_privilege", &[object], |a, context| Inquiry::new(a, 1, context)?.of_function());
        add("has_type_privilege", &[object], |a, context| Inquiry::new(a, 1, context)?.of_type());
        add("has_database_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_database(&context.databases()?)
        });
        add("has_language_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_built_in(Rights::USAGE, Rights::USAGE)
        });
        add("has_tablespace_privilege", &[object], |a, context| {
            Inquiry::new(a, 1, context)?.of_built_in(Rights::CREATE, Rights::NONE)
        });
        add("pg_has_role", &[if object == Text { Name } else { Oid }], |a, context| {
            Inquiry::new(a, 1, context)?.of_role()
        });
    }
}

struct Inquiry<'a> {
    directory: Directory,
    subject: Authority,
    /// The object, and perhaps a column of it.
    parts: &'a [Value],
    privileges: &'a str,
}

impl<'a> Inquiry<'a> {
    fn new(arguments: &'a [Value], part_count: usize, context: &mut dyn CallContext) -> Result<Inquiry<'a>> {
        let (directory, (asked, rest)) =
            (context.directory()?, arguments.split_at(arguments.len() - part_count - 1));
        let current = directory.path.authority();
        let subject = current.of(match asked.first() {
            None => current.role(),
            Some(Value::Text(name)) if **name == *"public" => RoleId::PUBLIC,
            Some(Value::Text(name)) => current.roles().find(name)?.id,
            Some(id) => role(id)?,
        });
        Ok(Inquiry { subject, directory, parts: &rest[..part_count], privileges: rest[part_count].as_str()? })
    }

    /// Each privilege that is asked about, and whether its option is.
    fn asked(&self) -> impl Iterator<Item = (String, bool)> {
        self.privileges.split(',').map(|item| {
            let item = item.trim().to_ascii_lowercase();
            let bare = item.strip_suffix(" with grant option").or(item.strip_suffix(" with admin option"));
            (bare.unwrap_or(&item).to_owned(), bare.is_some())
        })
    }

    /// Whether the subject holds any of them. `holdings` is `None` if there is no such object.
    fn answer(&self, valid: Rights, holdings: Option<(Rights, Rights)>) -> Result<Value> {
        let mut holds = false;
        for (name, is_of_option) in self.asked() {
            let right = Rights::named(&name)
                .filter(|right| valid.overlaps(*right))
                .ok_or_else(|| unrecognized(&name))?;
            holds |= holdings
                .is_some_and(|(rights, options)| if is_of_option { options } else { rights }.overlaps(right));
        }
        Ok(holdings.map(|_| holds).into())
    }

    fn oid(&self, reference: Type) -> Result<catalog::Oid> {
        let number = match &self.parts[0] {
            Value::Text(name)
                if let Value::Label(label) = reference::parse(&self.directory, reference, name)? =>
            {
                label.rank
            }
            other => other.as_int()?,
        };
        Ok(catalog::Oid(number as u64))
    }

    fn of_relation(&self, kind: Securable) -> Result<Value> {
        let Some(class) = self.directory.class(self.oid(Type::Regclass)?) else {
            return self.answer(kind.rights(), None);
        };
        let name = class.address().1;
        if kind == Securable::Sequence && !matches!(class, Class::Sequence(_)) {
            return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{name}\" is not a sequence")));
        }
        let mut columns = class.columns().into_iter();
        let extent = match self.parts.get(1) {
            None => Some(if kind == Securable::Column { Extent::AnyColumn } else { Extent::Whole }),
            Some(Value::Text(column)) => {
                let found = columns
                    .find(|own| *own.name == **column)
                    .ok_or_else(|| undefined_column(name, column))?;
                Some(Extent::Column(found.id))
            }
            Some(number) => columns
                .find(|own| *number == Value::Int(i64::from(own.id.0) + 1))
                .map(|own| Extent::Column(own.id)),
        };
        self.answer(
            kind.rights(),
            extent
                .map(|extent| self.subject.holdings_in(&self.directory.catalog, class.owned_with(), extent)),
        )
    }

    /// For an object that exists, and may be built in.
    fn of_object(&self, oid: catalog::Oid, kind: Securable, public: Rights) -> Result<Value> {
        let catalog = &self.directory.catalog;
        match catalog.object(oid).filter(|object| Securable::of(object) == kind) {
            Some(_) => {
                self.answer(kind.rights(), Some(self.subject.holdings_in(catalog, oid, Extent::Whole)))
            }
            None => self.of_built_in(kind.rights(), public),
        }
    }

    fn of_built_in(&self, valid: Rights, public: Rights) -> Result<Value> {
        self.answer(
            valid,
            Some(if self.subject.is_superuser() { (valid, valid) } else { (public, Rights::NONE) }),
        )
    }

    fn of_schema(&self) -> Result<Value> {
        let oid = match &self.parts[0] {
            Value::Text(name) => {
                self.directory.catalog.check_schema(name).map(|()| self.directory.schema_oid(name))?
            }
            _ => match self.oid(Type::Regnamespace)? {
                oid if self.directory.schemas().any(|(known, _)| known == oid) => oid,
                _ => return self.answer(Securable::Schema.rights(), None),
            },
        };
        self.of_object(oid, Securable::Schema, Rights::USAGE)
    }

    fn of_function(&self) -> Result<Value> {
        match self.oid(Type::Regprocedure)? {
            oid if routines::Procedure::find(&self.directory, oid).is_some() => {
                self.of_object(oid, Securable::Function, Rights::EXECUTE)
            }
            _ => self.answer(Rights::EXECUTE, None),
        }
    }

    fn of_type(&self) -> Result<Value> {
        let oid = self.oid(Type::Regtype)?;
        if self.directory.data_type(oid.0 as u32)?.is_none() {
            return self.answer(Rights::USAGE, None);
        }
        let definer = self.directory.catalog.type_by_oid(oid.0 as u32).map(catalog::Object::oid);
        self.of_object(definer.unwrap_or(oid), Securable::Type, Rights::USAGE)
    }

    fn of_database(&self, all: &[database::Database]) -> Result<Value> {
        let found = match &self.parts[0] {
            Value::Text(name) => {
                Some(all.iter().find(|own| *own.name == **name).ok_or_else(|| database::undefined(name))?)
            }
            oid => all.iter().find(|own| *oid == own.group.0.into()),
        };
        let (kind, roles) = (Securable::Database, self.subject.roles());
        self.answer(
            kind.rights(),
            found.map(|own| self.subject.holdings(kind, &roles.database(own.group).privileges)),
        )
    }

    fn of_role(&self) -> Result<Value> {
        let role = match &self.parts[0] {
            Value::Text(name) => self.subject.roles().find(name)?.id,
            id => role(id)?,
        };
        let mut holds = false;
        for (name, is_of_option) in self.asked() {
            holds |= match name.as_str() {
                "usage" | "member" if is_of_option => self.subject.administers(role),
                "usage" => self.subject.acts_as(role),
                "member" => self.subject.is_member_of(role),
                _ => return Err(unrecognized(&name)),
            };
        }
        Ok(holds.into())
    }
}

fn unrecognized(privilege: &str) -> Error {
    Error::invalid_parameter(format!("unrecognized privilege type: \"{privilege}\""))
}

fn register_lists(r: &mut Registry) {
    r.scalar("acldefault", &[Byte, Oid], Type::Array(&AclItem), |a, context| {
        let owner = role(&a[1])?;
        let only_owner = |rights| Acl(vec![Grant::plain(owner, owner, rights)]);
        let acl = match a[0].as_str()? {
            "r" => Acl::initial(Securable::Table, owner),
            "s" => Acl::initial(Securable::Sequence, owner),
            "c" => Acl::initial(Securable::Column, owner),
            "d" => Acl::initial(Securable::Database, owner),
            "f" => Acl::initial(Securable::Function, owner),
            "l" | "T" => Acl::initial(Securable::Type, owner),
            "n" => Acl::initial(Securable::Schema, owner),
            "t" => only_owner(Rights::CREATE),
            "F" | "S" => only_owner(Rights::USAGE),
            "L" => only_owner(Rights::SELECT | Rights::UPDATE),
            "p" => Acl::default(),
            other => {
                return Err(Error::invalid_parameter(format!("unrecognized objtype abbreviation: {other}")));
            }
        };
        context.directory()?.acl_value(Some(&acl))
    })
    .stable();
    let columns = [("grantor", Oid), ("grantee", Oid), ("privilege_type", Text), ("is_grantable", Bool)];
    r.set("aclexplode", &[Type::Array(&AclItem)], Registry::columns(&columns), |a, context| {
        let (directory, mut rows) = (context.directory()?, Vec::new());
        for item in a[0].as_array()?.elements().iter().filter(|item| !item.is_null()) {
            let text = item.as_str()?;
            let invalid =
                || Error::new(SqlState::INVALID_TEXT_REPRESENTATION, format!("invalid aclitem \"{text}\""));
            let Grant { grantee, grantor, rights, options } =
                Grant::parse(text, directory.roles()).ok_or_else(invalid)?;
            for (one, _, name) in rights.each() {
                rows.push(Value::record(vec![
                    grantor.into(),
                    grantee.into(),
                    name.into(),
                    options.overlaps(one).into(),
                ])?);
            }
        }
        Ok(stream(rows))
    })
    .stable();
}
