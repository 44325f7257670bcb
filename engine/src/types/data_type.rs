//! The types, and what `pg_type` says of the built-in ones.

use std::fmt;

use super::defined::{self, Composite, Enum, TypeName};
use super::{FullType, Value};
use crate::error::{Error, Result, SqlState};

/// A type, without its modifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    Varchar,
    /// `char(n)`, whose trailing spaces do not count. PostgreSQL calls it `bpchar`.
    Char,
    Name,
    Bytea,
    Date,
    Time,
    TimeTz,
    Timestamp,
    TimestampTz,
    Interval,
    Uuid,
    /// JSON as it was written, which has no equality.
    Json,
    Jsonb,
    JsonPath,
    Inet,
    Cidr,

    /// `"char"`, the catalog's one-letter code.
    Byte,
    Oid,
    Xid,
    /// This and the five that follow are an OID that is written as its object's name.
    Regclass,
    Regtype,
    Regproc,
    Regprocedure,
    Regnamespace,
    Regrole,
    /// This and the next are arrays that start at 0 and are written with spaces.
    Int2Vector,
    OidVector,
    /// An expression in the catalog, held as SQL.
    NodeTree,
    AclItem,

    /// A string literal, NULL or parameter that has yet to take a type from its surroundings.
    Unknown,
    /// The result of a function that is called for its effect.
    Void,
    /// A row whose fields are not known until it is made.
    Record,
    /// In a function's signature only: an argument of whatever type.
    Any,
    /// In a signature, this and the three that follow all stand for one element type.
    AnyElement,
    AnyArray,
    AnyNonArray,
    AnyEnum,
    /// In a signature, this and the next stand for the common type of their arguments.
    AnyCompatible,
    AnyCompatibleArray,

    /// Of any number of dimensions. The element type is never itself an array.
    Array(&'static Type),
    Enum(&'static Enum),
    /// A row whose fields are known.
    Composite(&'static Composite),
}

/// The families within which types are converted implicitly. Each is its letter in `pg_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    Composite = b'C',
    DateTime = b'D',
    Enum = b'E',
    Network = b'I',
    Numeric = b'N',
    Pseudo = b'P',
    String = b'S',
    Timespan = b'T',
    User = b'U',
    Unknown = b'X',
    Internal = b'Z',
}

/// A built-in type's row in `pg_type`.
struct Description {
    ty: &'static Type,
    oid: u32,
    /// 0 if there is no array of it.
    array_oid: u32,
    internal_name: &'static str,
    name: &'static str,
    size_bytes: i16,
    category: Category,
}

/// What a type's properties follow from.
enum Origin {
    BuiltIn(&'static Description),
    Array(Type),
    Defined(&'static TypeName, Category),
}

macro_rules! descriptions {
    ($($ty:ident $oid:literal $array:literal $internal:literal $name:literal $size:literal $category:ident;)*) => {
        const BUILT_IN: &[Type] = &[$(Type::$ty),*];

        fn origin(ty: Type) -> Origin {
            match ty {
                $(Type::$ty => Origin::BuiltIn(&Description {
                    ty: &Type::$ty,
                    oid: $oid,
                    array_oid: $array,
                    internal_name: $internal,
                    name: $name,
                    size_bytes: $size,
                    category: Category::$category,
                }),)*
                Type::Array(element) => Origin::Array(*element),
                Type::Enum(labels) => Origin::Defined(&labels.name, Category::Enum),
                Type::Composite(Composite { name: Some(name), .. }) => Origin::Defined(name, Category::Composite),
                Type::Composite(_) => origin(Type::Record),
            }
        }
    };
}

descriptions! {
    Bool               16   1000 "bool"               "boolean"                     1  Boolean;
    Int2               21   1005 "int2"               "smallint"                    2  Numeric;
    Int4               23   1007 "int4"               "integer"                     4  Numeric;
    Int8               20   1016 "int8"               "bigint"                      8  Numeric;
    Float4             700  1021 "float4"             "real"                        4  Numeric;
    Float8             701  1022 "float8"             "double precision"            8  Numeric;
    Numeric            1700 1231 "numeric"            "numeric"                     -1 Numeric;
    Text               25   1009 "text"               "text"                        -1 String;
    Varchar            1043 1015 "varchar"            "character varying"           -1 String;
    Char               1042 1014 "bpchar"             "character"                   -1 String;
    Name               19   1003 "name"               "name"                        64 String;
    Bytea              17   1001 "bytea"              "bytea"                       -1 User;
    Date               1082 1182 "date"               "date"                        4  DateTime;
    Time               1083 1183 "time"               "time without time zone"      8  DateTime;
    TimeTz             1266 1270 "timetz"             "time with time zone"         12 DateTime;
    Timestamp          1114 1115 "timestamp"          "timestamp without time zone" 8  DateTime;
    TimestampTz        1184 1185 "timestamptz"        "timestamp with time zone"    8  DateTime;
    Interval           1186 1187 "interval"           "interval"                    16 Timespan;
    Uuid               2950 2951 "uuid"               "uuid"                        16 User;
    Json               114  199  "json"               "json"                        -1 User;
    Jsonb              3802 3807 "jsonb"              "jsonb"                       -1 User;
    JsonPath           4072 4073 "jsonpath"           "jsonpath"                    -1 User;
    Inet               869  1041 "inet"               "inet"                        -1 Network;
    Cidr               650  651  "cidr"               "cidr"                        -1 Network;
    Byte               18   1002 "char"               "\"char\""                    1  Internal;
    Oid                26   1028 "oid"                "oid"                         4  Numeric;
    Xid                28   1011 "xid"                "xid"                         4  User;
    Regclass           2205 2210 "regclass"           "regclass"                    4  Numeric;
    Regtype            2206 2211 "regtype"            "regtype"                     4  Numeric;
    Regproc            24   1008 "regproc"            "regproc"                     4  Numeric;
    Regprocedure       2202 2207 "regprocedure"       "regprocedure"                4  Numeric;
    Regnamespace       4089 4090 "regnamespace"       "regnamespace"                4  Numeric;
    Regrole            4096 4097 "regrole"            "regrole"                     4  Numeric;
    Int2Vector         22   0    "int2vector"         "int2vector"                  -1 Array;
    OidVector          30   0    "oidvector"          "oidvector"                   -1 Array;
    NodeTree           194  0    "pg_node_tree"       "pg_node_tree"                -1 Internal;
    AclItem            1033 1034 "aclitem"            "aclitem"                     12 User;
    Unknown            705  0    "unknown"            "unknown"                     -2 Unknown;
    Void               2278 0    "void"               "void"                        4  Pseudo;
    Record             2249 2287 "record"             "record"                      -1 Pseudo;
    Any                2276 0    "any"                "\"any\""                     4  Pseudo;
    AnyElement         2283 0    "anyelement"         "anyelement"                  4  Pseudo;
    AnyArray           2277 0    "anyarray"           "anyarray"                    -1 Pseudo;
    AnyNonArray        2776 0    "anynonarray"        "anynonarray"                 4  Pseudo;
    AnyEnum            3500 0    "anyenum"            "anyenum"                     4  Pseudo;
    AnyCompatible      5077 0    "anycompatible"      "anycompatible"               4  Pseudo;
    AnyCompatibleArray 5078 0    "anycompatiblearray" "anycompatiblearray"          -1 Pseudo;
}

impl Type {
    pub const TEXT_ARRAY: Self = Self::Array(&Self::Text);

    /// The built-in types, without their arrays.
    pub fn all() -> impl Iterator<Item = Self> {
        BUILT_IN.iter().copied()
    }

    /// The built-in type, or array of one, that has this OID.
    pub fn from_oid(oid: u32) -> Option<Self> {
        Self::all().find_map(|ty| match origin(ty) {
            Origin::BuiltIn(row) if row.oid == oid => Some(ty),
            Origin::BuiltIn(row) if row.array_oid == oid && oid != 0 => Some(Self::Array(row.ty)),
            _ => None,
        })
    }

    /// The type of `ROW(...)`, or of a whole row that has no table.
    pub fn row(fields: Vec<(String, FullType)>) -> Result<Self> {
        Composite { name: None, fields }.intern()
    }

    pub fn composite(name: TypeName, fields: Vec<(String, FullType)>) -> Result<Self> {
        Composite { name: Some(name), fields }.intern()
    }

    pub fn enumeration(name: TypeName, labels: &[String]) -> Result<Self> {
        Enum::define(name, labels)
    }

    /// The array of this type. An array of arrays is the same type, with more dimensions.
    pub fn array(self) -> Result<Self> {
        match origin(self) {
            Origin::Array(_) => Ok(self),
            Origin::BuiltIn(Description { array_oid: 0, .. }) => Err(Error::new(
                SqlState::UNDEFINED_OBJECT,
                format!("could not find array type for data type {self}"),
            )),
            Origin::BuiltIn(row) if *row.ty == self => Ok(Self::Array(row.ty)),
            _ => defined::intern(self).map(Self::Array),
        }
    }

    /// What subscripting gives, if this is an array.
    pub fn element(self) -> Option<Self> {
        match self {
            Self::Array(element) => Some(*element),
            Self::Int2Vector => Some(Self::Int2),
            Self::OidVector => Some(Self::Oid),
            _ => None,
        }
    }

    pub fn fields(self) -> Option<&'static [(String, FullType)]> {
        match self {
            Self::Composite(composite) => Some(&composite.fields),
            _ => None,
        }
    }

    /// The name that CREATE TYPE or CREATE TABLE gave it.
    pub fn defined_name(self) -> Option<&'static TypeName> {
        match origin(self) {
            Origin::Defined(name, _) => Some(name),
            _ => None,
        }
    }

    pub fn oid(self) -> u32 {
        match origin(self) {
            Origin::BuiltIn(row) => row.oid,
            Origin::Defined(name, _) => name.oid,
            Origin::Array(element) => match origin(element) {
                Origin::BuiltIn(row) => row.array_oid,
                Origin::Defined(name, _) => name.array_oid,
                Origin::Array(_) => element.oid(),
            },
        }
    }

    /// The name in `pg_type`, such as `float8`, which also heads the column of a bare cast. An array gives
    /// its element's.
    pub fn internal_name(self) -> &'static str {
        match origin(self) {
            Origin::BuiltIn(row) => row.internal_name,
            Origin::Defined(name, _) => &name.name,
            Origin::Array(element) => element.internal_name(),
        }
    }

    /// The name in messages, such as `double precision`. `Display` gives the same.
    pub fn name(self) -> String {
        self.to_string()
    }

    /// Whether this built-in type goes by `name`, in SQL or in `pg_type`.
    pub(super) fn is_called(self, name: &str) -> bool {
        matches!(origin(self), Origin::BuiltIn(row) if row.name == name || row.internal_name == name)
    }

    /// The size that a row description reports; negative if it varies.
    pub fn size_bytes(self) -> i16 {
        match origin(self) {
            Origin::BuiltIn(row) => row.size_bytes,
            Origin::Defined(_, Category::Enum) => 4,
            _ => -1,
        }
    }

    pub fn category(self) -> Category {
        match origin(self) {
            Origin::BuiltIn(row) => row.category,
            Origin::Defined(_, category) => category,
            Origin::Array(_) => Category::Array,
        }
    }

    /// Whether resolution favours this type over the rest of its category.
    pub fn is_preferred(self) -> bool {
        matches!(
            self,
            Self::Bool
                | Self::Float8
                | Self::Oid
                | Self::Text
                | Self::TimestampTz
                | Self::Interval
                | Self::Inet
        )
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_row(self) -> bool {
        matches!(self, Self::Record | Self::Composite(_))
    }

    /// Whether it is `regclass` or one of its kin.
    pub fn is_object_reference(self) -> bool {
        use Type::*;
        matches!(self, Regclass | Regtype | Regproc | Regprocedure | Regnamespace | Regrole)
    }

    pub fn is_polymorphic(self) -> bool {
        use Type::*;
        matches!(self, AnyElement | AnyArray | AnyNonArray | AnyEnum | AnyCompatible | AnyCompatibleArray)
    }

    /// Whether `test` holds for this type or for any that its values are made of.
    pub fn contains(self, test: &impl Fn(Self) -> bool) -> bool {
        test(self)
            || self.element().is_some_and(|element| element.contains(test))
            || self.fields().is_some_and(|fields| fields.iter().any(|(_, field)| field.base.contains(test)))
    }

    /// Whether a table may have a column of this type.
    pub fn is_storable(self) -> bool {
        !self.contains(&|ty| {
            let is_pseudo = matches!(ty.category(), Category::Pseudo | Category::Unknown);
            is_pseudo || ty.is_object_reference()
        })
    }

    /// Whether its values can be tested for equality and sorted.
    pub fn is_comparable(self) -> bool {
        !self.contains(&|ty| matches!(ty, Self::Json | Self::JsonPath))
    }

    /// For a value that is to be grouped or, if `ordered`, sorted.
    pub fn require_comparable(self, ordered: bool) -> Result<()> {
        if self.is_comparable() {
            return Ok(());
        }
        let kind = if ordered { "ordering" } else { "equality" };
        let message = format!("could not identify an {kind} operator for type {self}");
        Err(Error::new(SqlState::UNDEFINED_FUNCTION, message))
    }

    /// Gives the enum values within a stored value the labels that they have in this version of the type.
    pub fn relabel(self, value: Value) -> Result<Value> {
        Ok(match (self, &value) {
            (Self::Enum(labels), Value::Label(label)) => labels.ranked(label.rank).unwrap_or(value),
            (Self::Array(element), Value::Array(array)) => array.map(|value| element.relabel(value))?.into(),
            (Self::Composite(composite), Value::Record(record)) => {
                let fields = composite.fields.iter().zip(record.fields());
                Value::record(
                    fields.map(|((_, ty), value)| ty.base.relabel(value.clone())).collect::<Result<_>>()?,
                )?
            }
            _ => value,
        })
    }

    /// The least and greatest values of a type that [`Value::Int`] holds.
    pub fn integer_range(self) -> (i64, i64) {
        match self {
            Self::Int2 => (i16::MIN.into(), i16::MAX.into()),
            Self::Int4 => (i32::MIN.into(), i32::MAX.into()),
            Self::Oid | Self::Xid => (0, u32::MAX.into()),
            _ => (i64::MIN, i64::MAX),
        }
    }

    /// Makes a value of this integer type from the result of a checked operation.
    #[inline]
    pub fn fit_integer(self, integer: Option<i64>) -> Result<Value> {
        let (min, max) = self.integer_range();
        match integer {
            Some(integer) if (min..=max).contains(&integer) => Ok(Value::Int(integer)),
            _ if self == Self::Oid => Err(Error::out_of_range("OID out of range")),
            _ => Err(Error::out_of_range(format!("{self} out of range"))),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match origin(*self) {
            Origin::BuiltIn(row) => f.write_str(row.name),
            Origin::Defined(name, _) => name.fmt(f),
            Origin::Array(element) => write!(f, "{element}[]"),
        }
    }
}

impl TryFrom<u32> for Type {
    type Error = Error;

    fn try_from(oid: u32) -> Result<Self> {
        Self::from_oid(oid).ok_or_else(|| Error::unsupported(format_args!("the type with OID {oid}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oid_names_one_type() {
        for ty in Type::all().flat_map(|ty| [Ok(ty), ty.array()]).flatten() {
            assert_eq!(Type::from_oid(ty.oid()), Some(ty));
        }
    }
}
