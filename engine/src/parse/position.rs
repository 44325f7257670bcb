//! Finds where a part of a syntax tree stands in the text, for errors.
//!
//! `sqlparser` keeps the spans of names and literals, but not of operators, parentheses or most keywords.
//! Those are found by counting lexemes back from the nearest part that has one.

use sqlparser::ast::{self, CastKind, Expr, SetExpr};
use sqlparser::tokenizer::Span;

use super::lexer::{Lexeme, Lexer, character_position};
use super::{keywords, syntax_error};
use crate::error::Result;

/// The 1-based character offset of an identifier.
pub fn position(identifier: &ast::Ident) -> usize {
    identifier.span.start.column as usize
}

/// The text of an identifier that names a table or a column, where `sqlparser` also lets a reserved word or a
/// string pass.
pub fn checked_name<'a>(sql: &str, identifier: &'a ast::Ident) -> Result<&'a str> {
    match identifier.quote_style {
        Some('"') => Ok(&identifier.value),
        None if keywords::is_name(&identifier.value) => Ok(&identifier.value),
        _ => Err(syntax_error(sql, position(identifier))),
    }
}

/// A lexeme of the text. The default is nowhere.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    position: usize,
    lexemes_back: usize,
}

impl From<Span> for Place {
    fn from(span: Span) -> Self {
        Self { position: span.start.column as usize, lexemes_back: 0 }
    }
}

impl Place {
    pub fn back(self, lexemes: usize) -> Self {
        Self { lexemes_back: self.lexemes_back + lexemes, ..self }
    }

    pub fn of_name(name: &ast::ObjectName) -> Self {
        name.0.first().and_then(|part| part.as_ident()).map_or_else(Self::default, |first| first.span.into())
    }

    /// Where an expression starts, as PostgreSQL reports it: inside any parentheses around the whole.
    pub fn of(mut expression: &Expr) -> Self {
        while let Expr::Nested(inner) = expression {
            expression = inner;
        }
        Self::first_lexeme(expression)
    }

    /// The operator or keyword just before an operand.
    pub fn before(expression: &Expr) -> Self {
        Self::first_lexeme(expression).back(1)
    }

    pub fn of_query(query: &ast::Query) -> Self {
        if let Some(with) = &query.with {
            return with.with_token.0.span.into();
        }
        let mut body = &*query.body;
        while let SetExpr::SetOperation { left, .. } = body {
            body = left;
        }
        match body {
            SetExpr::Select(select) => select.select_token.0.span.into(),
            SetExpr::Query(inner) => Self::of_query(inner).back(1),
            SetExpr::Values(values) if let Some(row) = values.rows.first() => {
                Self::from(row.opening_token.0.span).back(1)
            }
            _ => Self::default(),
        }
    }

    fn first_lexeme(mut expression: &Expr) -> Self {
        let mut lexemes_back = 0;
        loop {
            match leftmost_operand(expression) {
                Some((operand, skipped)) => (expression, lexemes_back) = (operand, lexemes_back + skipped),
                None => return Self::of_leaf(expression).back(lexemes_back),
            }
        }
    }

    fn of_leaf(expression: &Expr) -> Self {
        match expression {
            Expr::Identifier(name) | Expr::Prefixed { prefix: name, .. } => name.span.into(),
            Expr::CompoundIdentifier(names) if let Some(first) = names.first() => first.span.into(),
            Expr::Value(literal) => literal.span.into(),
            Expr::TypedString(literal) => match &literal.data_type {
                ast::DataType::Custom(name, _) => Self::of_name(name),
                other => Self::from(literal.value.span).back(Lexer::new(&other.to_string()).count()),
            },
            Expr::Function(ast::Function { name, .. }) | Expr::QualifiedWildcard(name, _) => {
                Self::of_name(name)
            }
            Expr::Case { case_token: token, .. } | Expr::Wildcard(token) => token.0.span.into(),
            Expr::Subquery(query) => Self::of_query(query).back(1),
            Expr::Exists { subquery, negated } => Self::of_query(subquery).back(2 + usize::from(*negated)),
            _ => Self::default(),
        }
    }

    /// The `::` that follows an operand. This reads the text again, so it is for errors only.
    pub fn of_double_colon(operand: &Expr, sql: &str) -> Self {
        let inner_casts = std::iter::successors(Some(operand), |operand| match operand {
            Expr::Cast { kind: CastKind::DoubleColon, expr, .. } => Some(expr),
            _ => None,
        });
        let operators = Self::first_lexeme(operand)
            .onwards(sql)
            .filter(|(lexeme, depth)| lexeme.text == "::" && *depth == 0);
        Self::of_lexeme(sql, operators.map(|(lexeme, _)| lexeme).nth(inner_casts.count() - 1))
    }

    /// Given the place of `::`, of CAST or of a typed literal, that of the type's name. For errors only.
    pub fn type_name_of_cast(self, sql: &str) -> Self {
        let mut lexemes = self.onwards(sql);
        match lexemes.next() {
            Some((first, _)) if first.text == "::" => {}
            Some((first, _)) if first.is_word("cast") => {
                lexemes.find(|(lexeme, depth)| lexeme.is_word("as") && *depth == 1);
            }
            _ => return self,
        }
        Self::of_lexeme(sql, lexemes.next().map(|(lexeme, _)| lexeme))
    }

    fn of_lexeme(sql: &str, lexeme: Option<Lexeme>) -> Self {
        Self { position: lexeme.map_or(0, |lexeme| character_position(sql, lexeme.start)), lexemes_back: 0 }
    }

    /// The lexemes from here on, each with how many parentheses have opened since and are still open.
    fn onwards(self, sql: &str) -> impl Iterator<Item = (Lexeme<'_>, isize)> {
        let start = self.offset(sql).unwrap_or(sql.len());
        Lexer::new(sql).flatten().skip_while(move |lexeme| lexeme.start < start).scan(0, |depth, lexeme| {
            *depth += isize::from(lexeme.text == "(") - isize::from(lexeme.text == ")");
            Some((lexeme, *depth))
        })
    }

    /// The 1-based character offset. This reads the text again, so it is for errors only.
    pub fn resolve(self, sql: &str) -> Option<usize> {
        self.offset(sql).map(|offset| character_position(sql, offset))
    }

    fn offset(self, sql: &str) -> Option<usize> {
        let (offset, _) = sql.char_indices().nth(self.position.checked_sub(1)?)?;
        let starts = Lexer::new(sql).flatten().map(|lexeme| lexeme.start);
        let starts: Vec<usize> = starts.take_while(|start| *start <= offset).collect();
        starts.into_iter().rev().nth(self.lexemes_back)
    }
}

/// The first operand of an expression, and how many lexemes come before it.
fn leftmost_operand(expression: &Expr) -> Option<(&Expr, usize)> {
    Some(match expression {
        Expr::BinaryOp { left: operand, .. }
        | Expr::AnyOp { left: operand, .. }
        | Expr::AllOp { left: operand, .. }
        | Expr::IsNull(operand)
        | Expr::IsNotNull(operand)
        | Expr::IsTrue(operand)
        | Expr::IsNotTrue(operand)
        | Expr::IsFalse(operand)
        | Expr::IsNotFalse(operand)
        | Expr::IsUnknown(operand)
        | Expr::IsNotUnknown(operand)
        | Expr::IsDistinctFrom(operand, _)
        | Expr::IsNotDistinctFrom(operand, _)
        | Expr::In { expr: operand, .. }
        | Expr::Between { expr: operand, .. }
        | Expr::Like { expr: operand, .. }
        | Expr::ILike { expr: operand, .. }
        | Expr::SimilarTo { expr: operand, .. }
        | Expr::Collate { expr: operand, .. }
        | Expr::AtTimeZone { timestamp: operand, .. }
        | Expr::CompoundFieldAccess { root: operand, .. }
        | Expr::Cast { kind: CastKind::DoubleColon, expr: operand, .. } => (operand, 0),
        Expr::Nested(operand)
        | Expr::UnaryOp { expr: operand, .. }
        | Expr::Interval(ast::Interval { value: operand, .. }) => (operand, 1),
        Expr::Tuple(fields) => (fields.first()?, 1),
        Expr::Array(array) => (array.elem.first()?, 1 + usize::from(array.named)),
        Expr::Cast { expr: operand, .. }
        | Expr::Position { expr: operand, .. }
        | Expr::Substring { expr: operand, .. }
        | Expr::Overlay { expr: operand, .. } => (operand, 2),
        Expr::Trim { trim_where, trim_what, expr, .. } => {
            (trim_what.as_ref().unwrap_or(expr), 2 + usize::from(trim_where.is_some()))
        }
        Expr::Extract { expr: operand, .. } => (operand, 4),
        _ => return None,
    })
}
