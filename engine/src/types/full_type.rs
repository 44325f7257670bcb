//! Type names, and the modifiers that bound a type's values.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::datetime::Unit;
use super::{Domain, Text, Type, TypeName, Value, defined, text};
use crate::error::{Error, Result, SqlState};

/// A type modifier, packed as PostgreSQL packs it, since clients decode it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Typmod(pub i32);

impl Typmod {
    pub const NONE: Self = Self(-1);
}

/// The type of a column or the target of a cast. `Display` spells it as `format_type` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FullType {
    /// For a domain, the type that it is over.
    pub base: Type,
    /// For an array, that of its elements.
    pub typmod: Typmod,
    pub domain: Option<Domain>,
}

/// Lengths and numeric precisions are packed with this added.
const TYPMOD_BIAS: i32 = 4;
const MAX_LENGTH: i64 = 10_485_760;
const MAX_FRACTION_DIGITS: i64 = 6;
const ALL_INTERVAL_FIELDS: i32 = 0x7fff;
const ANY_INTERVAL_PRECISION: i32 = 0xffff;

/// The qualifiers of `interval`, each with its mask in a modifier and its smallest unit.
const INTERVAL_FIELDS: &[(&str, i32, Unit)] = &[
    ("year", 0x0004, Unit::Year),
    ("month", 0x0002, Unit::Month),
    ("day", 0x0008, Unit::Day),
    ("hour", 0x0400, Unit::Hour),
    ("minute", 0x0800, Unit::Minute),
    ("second", 0x1000, Unit::Second),
    ("year to month", 0x0006, Unit::Month),
    ("day to hour", 0x0408, Unit::Hour),
    ("day to minute", 0x0c08, Unit::Minute),
    ("day to second", 0x1c08, Unit::Second),
    ("hour to minute", 0x0c00, Unit::Minute),
    ("hour to second", 0x1c00, Unit::Second),
    ("minute to second", 0x1800, Unit::Second),
];

/// PostgreSQL's built-in types that Quire lacks.
const MISSING_TYPES: &str = "\
    bit box cid circle datemultirange daterange int4multirange int4range int8multirange int8range \
    line lseg macaddr macaddr8 money nummultirange numrange path pg_lsn pg_snapshot point polygon \
    refcursor regcollation regconfig regdictionary regoper regoperator tid tsmultirange tsquery tsrange \
    tstzmultirange tstzrange tsvector txid_snapshot varbit xid8 xml";

impl FullType {
    /// Looks up a type by any of its lower-case names (`int4`, `double precision`, `timestamp with time
    /// zone`, `interval day to second`), with the numbers in its parentheses. The one-byte type is `"char"`, with its quotes.
    pub fn from_name(name: &str, modifiers: &[i64]) -> Result<Self> {
        if let Some(fields) = name.strip_prefix("interval ")
            && let Some((_, mask, _)) = INTERVAL_FIELDS.iter().find(|(known, ..)| *known == fields)
        {
            return Ok(Self {
                base: Type::Interval,
                typmod: interval_typmod(*mask, modifiers)?,
                domain: None,
            });
        }
        let base = match name {
            "int" => Type::Int4,
            "decimal" | "dec" => Type::Numeric,
            "char varying" => Type::Varchar,
            "float" => return float_type(modifiers).map(Self::from),
            "char" | "character" | "nchar" if modifiers.is_empty() => return Self::new(Type::Char, &[1]),
            "char" | "nchar" => Type::Char,
            _ => match (Type::all().find(|ty| ty.is_called(name)), name.strip_prefix('_')) {
                (Some(ty), _) => ty,
                (None, Some(element)) => {
                    let element = Type::all().find(|ty| ty.internal_name() == element);
                    return Self::new(element.ok_or_else(|| missing_type(name))?, modifiers)?.array();
                }
                (None, None) => return Err(missing_type(name)),
            },
        };
        Self::new(base, modifiers)
    }

    pub fn new(base: Type, modifiers: &[i64]) -> Result<Self> {
        let typmod = match (base, modifiers) {
            (_, []) => Typmod::NONE,
            (Type::Varchar, [length]) => length_typmod("varchar", *length)?,
            (Type::Char, [length]) => length_typmod("char", *length)?,
            (Type::Numeric, [precision]) => numeric_typmod(*precision, 0)?,
            (Type::Numeric, [precision, scale]) => numeric_typmod(*precision, *scale)?,
            (Type::Numeric, _) => return Err(Error::invalid_parameter("invalid NUMERIC type modifier")),
            (Type::Time | Type::TimeTz | Type::Timestamp | Type::TimestampTz, [digits]) => {
                Typmod(fraction_digits(base, *digits)?)
            }
            (Type::Interval, _) => interval_typmod(ALL_INTERVAL_FIELDS, modifiers)?,
            (
                Type::Varchar | Type::Char | Type::Time | Type::TimeTz | Type::Timestamp | Type::TimestampTz,
                _,
            ) => {
                return Err(Error::invalid_parameter("invalid type modifier"));
            }
            _ => {
                let name = base.internal_name();
                return Err(Error::syntax(format!("type modifier is not allowed for type \"{name}\"")));
            }
        };
        Ok(Self { base, typmod, domain: None })
    }

    /// A domain of this name over this type.
    pub fn domain_over(self, name: TypeName) -> Result<Self> {
        Ok(Self { domain: Some(Domain { name: defined::intern(name)?, of_elements: false }), ..self })
    }

    pub fn array(self) -> Result<Self> {
        if self.base.element().is_some() && self.domain.is_some_and(|domain| !domain.of_elements) {
            return Err(Error::unsupported("an array of a domain over an array"));
        }
        let domain = self.domain.map(|domain| Domain { of_elements: true, ..domain });
        Ok(Self { base: self.base.array()?, domain, ..self })
    }

    pub fn element(self) -> Option<Self> {
        let domain = self.domain.filter(|domain| domain.of_elements);
        let domain = domain.map(|domain| Domain { of_elements: false, ..domain });
        Some(Self { base: self.base.element()?, domain, ..self })
    }

    /// The OID that the catalog shows, which is a domain's own.
    pub fn oid(self) -> u32 {
        self.domain.map_or(self.base.oid(), Domain::oid)
    }

    /// This type, with every mention of an earlier version of the enum, row type or domain `current` brought
    /// up to date.
    pub fn replacing(self, current: Self) -> Result<Self> {
        let domain = match (self.domain, current.domain) {
            (Some(own), Some(current)) if own.name.oid == current.name.oid => {
                Some(Domain { name: current.name, ..own })
            }
            (own, _) => own,
        };
        let base = match self.base {
            base if base == current.base && current.domain.is_none() => current.base,
            Type::Array(element) => Self::from(*element).replacing(current)?.base.array()?,
            Type::Composite(composite) => {
                let mut composite = composite.clone();
                for (_, field) in &mut composite.fields {
                    *field = field.replacing(current)?;
                }
                composite.intern()?
            }
            base => base,
        };
        Ok(Self { base, domain, ..self })
    }

    /// Rounds, pads or checks a value of the base type. An explicit cast cuts a string that is too
    /// long, where an assignment refuses it.
    pub fn enforce(self, value: Value, explicit: bool) -> Result<Value> {
        let Typmod(typmod @ 0..) = self.typmod else { return Ok(value) };
        Ok(match value {
            Value::Text(string) => Value::Text(self.fit_length(string, explicit)?),
            Value::Char(string) => Value::Char(self.pad(self.fit_length(string, explicit)?)),
            Value::Numeric(number) => {
                let (precision, scale) = self.precision_and_scale();
                Value::Numeric(number.fit(precision, scale)?)
            }
            Value::Time(time) => Value::Time(time.round(typmod)),
            Value::TimeTz(mut zoned) => {
                zoned.time = zoned.time.round(typmod);
                zoned.into()
            }
            Value::Array(array) => {
                let element = self.element().unwrap_or(self);
                array.map(|value| element.enforce(value, explicit))?.into()
            }
            Value::Timestamp(timestamp) => Value::Timestamp(timestamp.round(typmod)?),
            Value::TimestampTz(timestamp) => Value::TimestampTz(timestamp.round(typmod)?),
            Value::Interval(interval) => Value::Interval(
                interval.restrict(self.last_interval_unit(), typmod & ANY_INTERVAL_PRECISION)?,
            ),
            other => other,
        })
    }

    /// The unit that a bare number has in an interval of this type, and below which it keeps nothing.
    pub(super) fn last_interval_unit(self) -> Unit {
        self.interval_fields().map_or(Unit::Second, |(_, _, unit)| *unit)
    }

    pub(super) fn is_minute_to_second(self) -> bool {
        self.interval_fields().is_some_and(|(name, ..)| *name == "minute to second")
    }

    fn interval_fields(self) -> Option<&'static (&'static str, i32, Unit)> {
        INTERVAL_FIELDS.iter().find(|(_, mask, _)| *mask == self.typmod.0 >> 16)
    }

    pub fn length(self) -> usize {
        usize::try_from(self.typmod.0 - TYPMOD_BIAS).unwrap_or(0)
    }

    pub fn precision_and_scale(self) -> (i32, i32) {
        let packed = self.typmod.0 - TYPMOD_BIAS;
        // The scale is a signed 11-bit number.
        (packed >> 16, ((packed & 0x7ff) ^ 0x400) - 0x400)
    }

    fn fit_length(self, string: Text, explicit: bool) -> Result<Text> {
        if string.len() <= self.length() {
            return Ok(string);
        }
        match string.char_indices().nth(self.length()) {
            None => Ok(string),
            Some((end, _)) if explicit || text::unpadded(&string).len() <= end => {
                Ok(Text::new(&string[..end]))
            }
            Some(_) => Err(Error::new(
                SqlState::STRING_DATA_RIGHT_TRUNCATION,
                format!("value too long for type {}", Self { domain: None, ..self }),
            )),
        }
    }

    fn pad(self, string: Text) -> Text {
        match self.length().saturating_sub(string.chars().count()) {
            0 => string,
            missing => {
                let mut padded = " ".repeat(string.len() + missing);
                padded.replace_range(..string.len(), &string);
                padded.into()
            }
        }
    }
}

impl From<Type> for FullType {
    fn from(base: Type) -> Self {
        Self { base, typmod: Typmod::NONE, domain: None }
    }
}

impl fmt::Display for FullType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Domain { name, of_elements }) = self.domain {
            return write!(f, "{name}{}", if of_elements { "[]" } else { "" });
        }
        let Typmod(typmod) = self.typmod;
        match self.base {
            Type::Array(element) => write!(f, "{}[]", Self { base: *element, ..*self }),
            // Plain `character` would be read back as `character(1)`.
            Type::Char if typmod < 0 => f.write_str("bpchar"),
            base if typmod < 0 => write!(f, "{base}"),
            Type::Varchar | Type::Char => write!(f, "{}({})", self.base, self.length()),
            Type::Numeric => {
                let (precision, scale) = self.precision_and_scale();
                write!(f, "numeric({precision},{scale})")
            }
            Type::Time => write!(f, "time({typmod}) without time zone"),
            Type::TimeTz => write!(f, "time({typmod}) with time zone"),
            Type::Timestamp => write!(f, "timestamp({typmod}) without time zone"),
            Type::TimestampTz => write!(f, "timestamp({typmod}) with time zone"),
            Type::Interval => {
                f.write_str("interval")?;
                if let Some((fields, ..)) = self.interval_fields() {
                    write!(f, " {fields}")?;
                }
                match typmod & ANY_INTERVAL_PRECISION {
                    ANY_INTERVAL_PRECISION => Ok(()),
                    digits => write!(f, "({digits})"),
                }
            }
            base => write!(f, "{base}"),
        }
    }
}

fn missing_type(name: &str) -> Error {
    let element = name.strip_prefix('_').unwrap_or(name);
    if MISSING_TYPES.split(' ').any(|missing| missing == element) || name == "bit varying" {
        return Error::unsupported(format_args!("type {name}"));
    }
    Error::new(SqlState::UNDEFINED_OBJECT, format!("type \"{name}\" does not exist"))
}

fn float_type(modifiers: &[i64]) -> Result<Type> {
    match modifiers {
        [] | [25..=53] => Ok(Type::Float8),
        [1..=24] => Ok(Type::Float4),
        [..=0] => Err(Error::invalid_parameter("precision for type float must be at least 1 bit")),
        _ => Err(Error::invalid_parameter("precision for type float must be less than 54 bits")),
    }
}

fn length_typmod(name: &str, length: i64) -> Result<Typmod> {
    match length {
        ..=0 => Err(Error::invalid_parameter(format!("length for type {name} must be at least 1"))),
        1..=MAX_LENGTH => Ok(Typmod(length as i32 + TYPMOD_BIAS)),
        _ => Err(Error::invalid_parameter(format!("length for type {name} cannot exceed {MAX_LENGTH}"))),
    }
}

fn numeric_typmod(precision: i64, scale: i64) -> Result<Typmod> {
    if !(1..=1000).contains(&precision) {
        return Err(Error::invalid_parameter(format!(
            "NUMERIC precision {precision} must be between 1 and 1000"
        )));
    }
    if !(-1000..=1000).contains(&scale) {
        return Err(Error::invalid_parameter(format!(
            "NUMERIC scale {scale} must be between -1000 and 1000"
        )));
    }
    Ok(Typmod(((precision as i32) << 16 | (scale as i32 & 0x7ff)) + TYPMOD_BIAS))
}

fn interval_typmod(fields: i32, modifiers: &[i64]) -> Result<Typmod> {
    match modifiers {
        [] => Ok(Typmod(fields << 16 | ANY_INTERVAL_PRECISION)),
        [digits] => Ok(Typmod(fields << 16 | fraction_digits(Type::Interval, *digits)?)),
        _ => Err(Error::invalid_parameter("invalid INTERVAL type modifier")),
    }
}

fn fraction_digits(ty: Type, digits: i64) -> Result<i32> {
    if digits < 0 {
        let name = ty.internal_name().to_uppercase();
        return Err(Error::invalid_parameter(format!("{name}({digits}) precision must not be negative")));
    }
    Ok(digits.min(MAX_FRACTION_DIGITS) as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modifiers_are_packed_and_spelled_as_clients_expect() {
        for (name, modifiers, typmod, spelling) in [
            ("varchar", &[10][..], 14, "character varying(10)"),
            ("char", &[], 5, "character(1)"),
            ("bpchar", &[], -1, "bpchar"),
            ("decimal", &[10, 2], 655_366, "numeric(10,2)"),
            ("numeric", &[3, -1], 198_659, "numeric(3,-1)"),
            ("timestamptz", &[9], 6, "timestamp(6) with time zone"),
            ("interval day to second", &[3], 470_286_339, "interval day to second(3)"),
            ("float", &[24], -1, "real"),
            ("_varchar", &[3], 7, "character varying(3)[]"),
        ] {
            let ty = FullType::from_name(name, modifiers).unwrap();
            assert_eq!((ty.typmod.0, ty.to_string().as_str()), (typmod, spelling));
        }
    }

    #[test]
    fn bad_names_and_modifiers_are_told_apart() {
        for (name, modifiers, code) in [
            ("point", &[][..], "0A000"),
            ("_point", &[], "0A000"),
            ("nonesuch", &[], "42704"),
            ("varchar", &[0], "22023"),
            ("numeric", &[1001], "22023"),
            ("text", &[5], "42601"),
        ] {
            assert_eq!(FullType::from_name(name, modifiers).unwrap_err().state.code(), code, "{name}");
        }
    }

    #[test]
    fn assignment_drops_only_spaces() {
        let ty = FullType::new(Type::Varchar, &[2]).unwrap();
        assert_eq!(ty.enforce("éa  ".into(), false).unwrap(), "éa".into());
        assert_eq!(ty.enforce("éab".into(), true).unwrap(), "éa".into());
        assert_eq!(ty.enforce("éab".into(), false).unwrap_err().state.code(), "22001");
    }
}
