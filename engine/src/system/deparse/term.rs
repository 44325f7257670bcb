//! A printed expression: its conversions, and the parentheses that it needs inside another.

use super::{Printer, unknown_form};
use crate::catalog::Namespace;
use crate::error::Result;
use crate::functions::{QualifiedName, common_type};
use crate::system::reference;
use crate::types::{Category, FullType, Type, Value, text};

#[derive(Clone)]
pub struct Term {
    pub text: String,
    pub ty: FullType,
    pub shape: Shape,
    /// Of a constant. While the type is unknown it is the literal's text, or NULL.
    constant: Option<Value>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Column,
    Call,
    /// Anything else that no operator can split.
    Closed,
    /// `+` and `-`, and then `*`, `/` and `%`.
    Sum,
    Product,
    /// Any other operator or test, or a subquery.
    Operator,
    /// What is in parentheses wherever it is an operand, such as `a = ANY (b)`.
    Loose,
    Not,
    And,
    Or,
}

impl Term {
    pub fn new(text: String, ty: impl Into<FullType>, shape: Shape) -> Self {
        Self { text, ty: ty.into(), shape, constant: None }
    }

    /// Something with an operator, which is in parentheses unless the printing is pretty.
    pub fn operation(printer: &Printer, text: String, ty: impl Into<FullType>, shape: Shape) -> Self {
        Self::new(if printer.pretty { text } else { format!("({text})") }, ty, shape)
    }

    pub fn constant(printer: &Printer, value: Value, ty: impl Into<FullType>) -> Self {
        let ty = ty.into();
        let text = match spell(printer, &value, ty.base) {
            (text, needs_type) if needs_type || ty != ty.base.into() => {
                format!("{text}::{}", printer.directory.type_name(ty))
            }
            (text, _) => text,
        };
        Self { text, ty, shape: Shape::Closed, constant: Some(value) }
    }

    pub fn is_constant(&self) -> bool {
        self.constant.is_some()
    }

    /// Its text as an operand of something of the shape `parent`.
    pub fn within(&self, printer: &Printer, parent: Shape, is_first: bool) -> String {
        use Shape::*;
        let is_safe = match (self.shape, parent) {
            (Column | Call | Closed, _) | (Product, Sum) | (Not | And, And | Or) | (Or, Or) => true,
            (Sum, Sum) | (Product, Product) => is_first,
            (Sum | Product | Operator, Not | And | Or) => true,
            _ => false,
        };
        if is_safe || !printer.pretty { self.text.clone() } else { format!("({})", self.text) }
    }

    /// Reads a literal of unknown type. Anything else stays as it is, since an assignment's cast is not shown.
    pub fn assigned(self, printer: &Printer, target: FullType) -> Result<Self> {
        let (Some(literal), Type::Unknown) = (&self.constant, self.ty.base) else { return Ok(self) };
        let value = match literal {
            Value::Null => Value::Null,
            _ if target.base.is_object_reference() => {
                object_reference(printer, target.base, literal.as_str()?)?
            }
            // What `now` meant when it was written is not known here.
            _ if target.base.category() == Category::DateTime
                && ["now", "today", "tomorrow", "yesterday"]
                    .iter()
                    .any(|word| self.text.to_lowercase().contains(word)) =>
            {
                return unknown_form();
            }
            _ if target.base == Type::Interval => {
                let ty = FullType { domain: None, ..target };
                return Ok(Self::constant(
                    printer,
                    text::parse(ty, literal.as_str()?, &printer.literal_format)?,
                    ty,
                ));
            }
            _ => text::parse(target.base, literal.as_str()?, &printer.literal_format)?,
        };
        Ok(Self::constant(printer, value, target.base))
    }

    /// With the cast that PostgreSQL adds to make it a `target`.
    pub fn coerced(self, printer: &Printer, target: Type) -> Result<Self> {
        let term = self.assigned(printer, target.into())?;
        if term.ty.base == target && term.ty.domain.is_none() {
            Ok(term)
        } else {
            term.cast(printer, target.into())
        }
    }

    pub fn cast(self, printer: &Printer, target: FullType) -> Result<Self> {
        let term = self.assigned(printer, target)?;
        let operand = match &term.constant {
            _ if term.ty == target => return Ok(term),
            Some(value) if term.ty == target.base.into() && target.domain.is_none() => {
                return Ok(Self::constant(printer, value.clone(), target));
            }
            _ if printer.pretty => term.within(printer, Shape::Loose, true),
            _ => format!("({})", term.text),
        };
        // A cast that calls no function is as loose as what it is applied to.
        let is_textual = [term.ty.base, target.base].iter().any(|ty| ty.category() == Category::String);
        let is_loose = is_textual
            && !matches!(term.shape, Shape::Column | Shape::Call | Shape::Closed)
            && target == target.base.into();
        Ok(Self::new(
            format!("{operand}::{}", printer.directory.type_name(target)),
            target,
            if is_loose { Shape::Loose } else { Shape::Closed },
        ))
    }
}

/// A constant's text, and whether that would be read as another type unless its own is added.
fn spell(printer: &Printer, value: &Value, ty: Type) -> (String, bool) {
    let text = value.to_text(&printer.directory.format);
    let is_unsigned = text.starts_with(|first: char| first.is_ascii_digit());
    match (value, ty) {
        (Value::Null, _) => ("NULL".into(), ty != Type::Unknown),
        (Value::Bool(truth), _) => (truth.to_string(), false),
        (_, Type::Int4) if is_unsigned => (text, false),
        (_, Type::Numeric) if is_unsigned && text.contains('.') => (text, false),
        _ => (format!("'{}'", text.replace('\'', "''")), ty != Type::Unknown),
    }
}

fn object_reference(printer: &Printer, ty: Type, literal: &str) -> Result<Value> {
    if ty == Type::Regclass
        && let Ok(QualifiedName { schema, name }) = QualifiedName::parse(literal)
        && let [binding] = printer.bindings(Namespace::Relation, schema.as_deref(), &name)[..]
    {
        return reference::label(printer.directory, ty, binding.oid.0 as u32);
    }
    reference::parse(printer.directory, ty, literal)
}

/// Brings alternatives to their common type.
pub fn unify(printer: &Printer, terms: Vec<Term>) -> Result<(Vec<Term>, FullType)> {
    if let Some(first) = terms
        .first()
        .filter(|first| first.ty.domain.is_some() && terms.iter().all(|term| term.ty == first.ty))
    {
        return Ok((terms.clone(), first.ty));
    }
    let common = common_type("a list", &terms.iter().map(|term| term.ty.base).collect::<Vec<_>>())?;
    Ok((terms.into_iter().map(|term| term.coerced(printer, common)).collect::<Result<_>>()?, common.into()))
}

pub fn list(terms: &[Term]) -> String {
    terms.iter().map(|term| term.text.as_str()).collect::<Vec<_>>().join(", ")
}
