//! Names that follow from syntax alone: of types, and of result columns.

use sqlparser::ast::{self, ArrayElemTypeDef, DataType, Expr, SelectItem, SetExpr, TrimWhereField};

use crate::catalog::Names;
use crate::error::{Error, Result, SqlState};
use crate::types::FullType;

/// The type that a type name stands for.
pub fn data_type(names: &Names, data_type: &DataType) -> Result<FullType> {
    let (schema, name) = match data_type {
        DataType::Array(
            ArrayElemTypeDef::SquareBracket(element, _) | ArrayElemTypeDef::Qualified(element, _),
        ) => {
            let element = self::data_type(names, element)?;
            return if element.element().is_some() { Ok(element) } else { element.array() };
        }
        DataType::Custom(name, _) => {
            let name = names.qualify(&crate::ddl::name_parts(name)?)?;
            (name.schema, name.name)
        }
        // Another dialect's type is just a name here.
        other => (None, other.to_string().to_ascii_lowercase()),
    };
    built_in(data_type).or_else(|missing| match (names.user_type(schema.as_deref(), &name)?, data_type) {
        (Some(_), DataType::Custom(_, modifiers)) if !modifiers.is_empty() => {
            Err(Error::syntax(format!("type modifier is not allowed for type \"{name}\"")))
        }
        (Some(defined), _) => Ok(defined),
        (None, _) => schema.map_or(Ok(()), |schema| names.catalog().check_schema(&schema)).and(Err(missing)),
    })
}

fn built_in(data_type: &DataType) -> Result<FullType> {
    let (name, modifiers) = match data_type {
        DataType::Custom(name, modifiers) => {
            let parts: Vec<&ast::Ident> = name.0.iter().filter_map(|part| part.as_ident()).collect();
            let name = match parts[..] {
                [name] => name,
                [schema, name] if schema.value == "pg_catalog" => name,
                _ => {
                    return Err(Error::new(
                        SqlState::UNDEFINED_OBJECT,
                        format!("type \"{name}\" does not exist"),
                    ));
                }
            };
            let name = if name.value == "char" { "\"char\"".into() } else { name.value.clone() };
            (name, modifiers.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
        }
        // `sqlparser` has a variant for each spelling in every dialect, and prints each as it was written.
        built_in => {
            let text = built_in.to_string().to_ascii_lowercase();
            match text.split_once('(').and_then(|(before, rest)| Some((before, rest.split_once(')')?))) {
                Some((before, (modifiers, after))) => {
                    (format!("{}{after}", before.trim_end()), modifiers.into())
                }
                None => (text, String::new()),
            }
        }
    };
    let modifiers = modifiers.split_terminator(',').map(|modifier| {
        modifier
            .trim()
            .parse()
            .map_err(|_| Error::syntax("type modifiers must be simple constants or identifiers"))
    });
    FullType::from_name(&name, &modifiers.collect::<Result<Vec<i64>>>()?)
}

/// The name of a result column that has no alias.
pub fn output_name(expression: &Expr) -> String {
    suggested_name(expression).map_or_else(|| "?column?".into(), |(name, _)| name)
}

/// A name, and whether it is firm: one that is not gives way to that of an enclosing cast or CASE.
fn suggested_name(expression: &Expr) -> Option<(String, bool)> {
    let firm = |name: &str| Some((name.to_owned(), true));
    let weak = |name: &str| Some((name.to_owned(), false));
    let firm_within = |inner: &Expr| suggested_name(inner).filter(|(_, firm)| *firm);
    let type_name = |mut name: &DataType| {
        while let DataType::Array(
            ArrayElemTypeDef::SquareBracket(element, _) | ArrayElemTypeDef::Qualified(element, _),
        ) = name
        {
            name = element;
        }
        match (built_in(name), name) {
            (Ok(known), _) => weak(known.base.internal_name()),
            (Err(_), DataType::Custom(name, _)) => weak(&name.0.last()?.as_ident()?.value),
            (Err(_), other) => weak(&other.to_string().to_ascii_lowercase()),
        }
    };
    match expression {
        Expr::Identifier(name) => firm(&name.value),
        Expr::CompoundIdentifier(names) => firm(&names.last()?.value),
        Expr::Function(function) => firm(&function.name.0.last()?.as_ident()?.value),
        Expr::Array(_) => firm("array"),
        Expr::Tuple(_) => firm("row"),
        Expr::BinaryOp { op: ast::BinaryOperator::Overlaps, .. } => firm("overlaps"),
        Expr::QualifiedWildcard(name, _) => firm(&name.0.last()?.as_ident()?.value),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let fields = access_chain.iter().filter_map(|access| match access {
                ast::AccessExpr::Dot(field) => Some(field),
                ast::AccessExpr::Subscript(_) => None,
            });
            suggested_name([&**root].into_iter().chain(fields).next_back()?)
        }
        Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => suggested_name(inner),
        Expr::Cast { expr, data_type, .. } => firm_within(expr).or_else(|| type_name(data_type)),
        Expr::TypedString(literal) => type_name(&literal.data_type),
        Expr::Interval(_) => weak("interval"),
        Expr::Case { else_result, .. } => {
            else_result.as_deref().and_then(firm_within).or_else(|| weak("case"))
        }
        Expr::Exists { negated: false, .. } => firm("exists"),
        Expr::Subquery(query) => firm(&first_column_name(&query.body)?),
        Expr::Extract { .. } => firm("extract"),
        Expr::AtTimeZone { .. } => firm("timezone"),
        Expr::Position { .. } => firm("position"),
        Expr::Substring { .. } => firm("substring"),
        Expr::Overlay { .. } => firm("overlay"),
        Expr::Trim { trim_where, .. } => firm(trim_function(trim_where.as_ref())),
        _ => None,
    }
}

fn first_column_name(mut body: &SetExpr) -> Option<String> {
    loop {
        body = match body {
            SetExpr::Query(query) => &query.body,
            SetExpr::SetOperation { left, .. } => left,
            SetExpr::Values(_) => return Some("column1".into()),
            SetExpr::Select(select) => match select.projection.first()? {
                SelectItem::UnnamedExpr(expression) => return Some(output_name(expression)),
                SelectItem::ExprWithAlias { alias, .. } => return Some(alias.value.clone()),
                _ => return None,
            },
            _ => return None,
        };
    }
}

pub fn trim_function(side: Option<&TrimWhereField>) -> &'static str {
    match side {
        Some(TrimWhereField::Leading) => "ltrim",
        Some(TrimWhereField::Trailing) => "rtrim",
        Some(TrimWhereField::Both) | None => "btrim",
    }
}
