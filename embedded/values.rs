//! Rust's values to and from PostgreSQL's text form.

use quire_engine::types::text;
use quire_engine::{Format, Type, Value};

/// A value for a parameter such as `$1`. It is read as the type that the statement gives that parameter, so a
/// string serves for dates, numerics, JSON and arrays. It is never read as SQL.
pub trait ToSql {
    /// PostgreSQL's text form, or `None` for NULL.
    fn to_sql(&self) -> Option<String>;
}

/// What a column can be read as. Any can be read as a `String`.
pub trait FromSql: Sized {
    /// Takes PostgreSQL's text form, or `None` for NULL. Returns `None` if that is no value of this type.
    fn from_sql(text: Option<&str>) -> Option<Self>;
}

macro_rules! as_rust_writes_them {
    ($($type:ty)*) => {$(
        impl ToSql for $type {
            fn to_sql(&self) -> Option<String> {
                Some(self.to_string())
            }
        }

        impl FromSql for $type {
            fn from_sql(text: Option<&str>) -> Option<Self> {
                text?.parse().ok()
            }
        }
    )*};
}

as_rust_writes_them!(i16 i32 i64 u16 u32 u64 usize f32 f64 String);

impl ToSql for str {
    fn to_sql(&self) -> Option<String> {
        Some(self.into())
    }
}

impl ToSql for bool {
    fn to_sql(&self) -> Option<String> {
        Some(self.to_string())
    }
}

impl FromSql for bool {
    fn from_sql(text: Option<&str>) -> Option<Self> {
        text::parse_bool(text?)
    }
}

/// For a `bytea`.
impl ToSql for [u8] {
    fn to_sql(&self) -> Option<String> {
        Some(Value::Bytea(self.into()).to_text(&Format::default()))
    }
}

/// For a `bytea`.
impl ToSql for Vec<u8> {
    fn to_sql(&self) -> Option<String> {
        self[..].to_sql()
    }
}

/// From a `bytea`.
impl FromSql for Vec<u8> {
    fn from_sql(text: Option<&str>) -> Option<Self> {
        match &text::parse(Type::Bytea, text.filter(|text| text.starts_with("\\x"))?, &Format::default()) {
            Ok(Value::Bytea(bytes)) => Some(bytes.to_vec()),
            _ => None,
        }
    }
}

impl<T: ToSql + ?Sized> ToSql for &T {
    fn to_sql(&self) -> Option<String> {
        T::to_sql(self)
    }
}

impl<T: ToSql> ToSql for Option<T> {
    fn to_sql(&self) -> Option<String> {
        self.as_ref()?.to_sql()
    }
}

impl<T: FromSql> FromSql for Option<T> {
    fn from_sql(text: Option<&str>) -> Option<Self> {
        if text.is_some() { T::from_sql(text).map(Some) } else { Some(None) }
    }
}
