//! `sqlparser`'s PostgreSQL dialect, corrected where it departs from PostgreSQL 15's grammar.
//!
//! Signs bind tighter than `^`, comparisons do not chain, reserved words are not names, and extensions
//! borrowed from other systems are off.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    BinaryOperator, CastKind, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident,
    TypedString, UnaryOperator, Value,
};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::keywords::{self, Class};
use super::respell::PART;
use super::tokens::word;

const BASE: PostgreSqlDialect = PostgreSqlDialect {};

/// Reserved words that begin an expression.
const EXPRESSION_WORDS: &str = "array case cast current_catalog current_date current_role current_schema \
    current_time current_timestamp current_user default false localtime localtimestamp not null session_user \
    true user";

#[derive(Debug)]
pub struct Postgres15 {
    /// The position of the furthest token that any attempt has reached. `sqlparser` backtracks, and reports
    /// the failure of its last attempt, where PostgreSQL reports the first token that nothing can accept.
    furthest: Cell<u64>,
    /// How many more operands may be tried. Backtracking inside backtracking would take exponential time.
    attempts_left: Cell<usize>,
}

impl Postgres15 {
    pub fn new(tokens: usize) -> Self {
        Self { furthest: Cell::new(0), attempts_left: Cell::new(100_000 + 4 * tokens) }
    }

    pub fn furthest(&self) -> usize {
        self.furthest.get() as usize
    }

    fn reach(&self, parser: &Parser) {
        self.furthest.set(self.furthest.get().max(parser.peek_token_ref().span.start.column));
    }
}

macro_rules! inherit {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $method(&self, $($argument: $type),*) -> $result { BASE.$method($($argument),*) })*
    };
    ($($flag:ident)*) => { inherit! { $($flag() -> bool;)* } };
}

impl Dialect for Postgres15 {
    inherit! {
        dialect() -> TypeId;
        is_identifier_start(character: char) -> bool;
        is_identifier_part(character: char) -> bool;
        is_reserved_for_identifier(keyword: Keyword) -> bool;
        is_interval_qualifier(keyword: Keyword) -> bool;
        is_custom_type_typed_string(keyword: Keyword, qualified: bool) -> bool;
        prec_value(precedence: Precedence) -> u8;
        supports_string_literal_column_alias(explicit: bool) -> bool;
        supports_string_literal_table_alias(explicit: bool) -> bool;
    }

    inherit! {
        allow_extract_custom allow_extract_single_quotes supports_add_column_if_not_exists
        supports_alter_column_type_using supports_array_typedef_with_brackets supports_attach_partition_of
        supports_column_generic_options supports_comma_separated_trim supports_comment_on
        supports_comparison_in_between_low_bound supports_create_index_with_clause
        supports_create_table_like_parenthesized supports_cte_materialization supports_detach_partition_of
        supports_empty_projections supports_exclude_constraint supports_filter_during_aggregation
        supports_insert_table_alias supports_interval_options
        supports_left_associative_joins_without_parens supports_named_fn_args_with_assignment_operator
        supports_notnull_operator supports_order_by_using_operator supports_select_wildcard_with_alias
        supports_sql_option_without_value supports_table_inheritance_markers supports_xml_expressions
    }

    fn is_column_alias(&self, _: &Keyword, parser: &mut Parser) -> bool {
        word(parser.get_current_token()).is_none_or(keywords::is_bare_label)
    }

    fn is_table_factor_alias(&self, explicit: bool, keyword: &Keyword, parser: &mut Parser) -> bool {
        // In `UPDATE t SET`, SET is no alias.
        word(parser.get_current_token()).is_none_or(keywords::is_name)
            && (explicit || *keyword != Keyword::SET)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        self.reach(parser);
        let (next, after) = (parser.peek_token_ref(), parser.peek_nth_token_ref(1));
        match word(next) {
            Some("operator") if after.token == Token::LParen => {
                Some(Ok(self.prec_value(Precedence::PgOther)))
            }
            Some("similar") if word(after) != Some("to") => Some(Ok(self.prec_unknown())),
            Some("operator" | "match") => Some(Ok(self.prec_unknown())),
            Some("not") if matches!(word(after), Some("null" | "match")) => Some(Ok(self.prec_unknown())),
            _ => BASE.get_next_precedence(parser),
        }
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        self.reach(parser);
        if self.attempts_left.replace(self.attempts_left.get().saturating_sub(1)) == 0 {
            return Some(Err(ParserError::RecursionLimitExceeded));
        }
        let next = parser.peek_token_ref();
        let (operator, precedence) = match &next.token {
            Token::Minus => (UnaryOperator::Minus, sign_precedence()),
            Token::Plus => (UnaryOperator::Plus, sign_precedence()),
            Token::CustomBinaryOperator(symbol) => {
                (prefix_operator(symbol)?, self.prec_value(Precedence::PgOther))
            }
            Token::LParen if is_empty_set(parser) => {
                return Some(
                    parser
                        .expect_token(&Token::LParen)
                        .and(parser.expect_token(&Token::RParen))
                        .map(|_| Expr::Tuple(Vec::new())),
                );
            }
            Token::LParen if opens_query(parser) => return Some(subquery(parser)),
            Token::Colon => return Some(parser.expected_ref("an expression", next)),
            _ => return prefix_word(parser),
        };
        let span = parser.next_token().span;
        Some(parser.parse_subexpr(precedence).map(|operand| match (operator, number(&operand), &operand) {
            // The sign belongs to the literal, or the least integer of each type could not be written.
            (UnaryOperator::Minus, Some(digits), _) => {
                let negated = digits.strip_prefix('-').map_or_else(|| format!("-{digits}"), str::to_owned);
                Expr::Value(Value::Number(negated, false).with_span(span))
            }
            // Printed side by side, two operators would read as one, or as a comment.
            (op, _, Expr::UnaryOp { .. } | Expr::Value(_)) => {
                Expr::UnaryOp { op, expr: Box::new(Expr::Nested(Box::new(operand))) }
            }
            (op, ..) => Expr::UnaryOp { op, expr: Box::new(operand) },
        }))
    }

    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        precedence: u8,
    ) -> Option<Result<Expr, ParserError>> {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let left_level = match left {
            Expr::BinaryOp { op: Eq | NotEq | Lt | LtEq | Gt | GtEq, .. } => Precedence::Eq,
            Expr::Between { .. } | Expr::Like { .. } | Expr::ILike { .. } => Precedence::Like,
            Expr::IsDistinctFrom(..) | Expr::IsNotDistinctFrom(..) => Precedence::Is,
            _ => return quantified(parser, left),
        };
        if self.prec_value(left_level) == precedence {
            return Some(parser.expected_ref("an operator that associates", parser.peek_token_ref()));
        }
        quantified(parser, left)
    }
}

/// Whether the `()` of a grouping set comes next.
fn is_empty_set(parser: &Parser) -> bool {
    let previous = parser.get_current_token();
    parser.peek_nth_token_ref(1).token == Token::RParen
        && (matches!(previous.token, Token::Comma | Token::LParen)
            || matches!(word(previous), Some("by" | "distinct" | "all")))
}

/// ANY or ALL after an operator that `sqlparser` does not expect them after, such as `~` or NOT LIKE.
fn quantified(parser: &mut Parser, left: &Expr) -> Option<Result<Expr, ParserError>> {
    let token = |ahead| parser.peek_nth_token_ref(ahead);
    let negated = usize::from(word(token(0)) == Some("not"));
    let (symbol, length) = match (&token(negated).token, word(token(negated))) {
        (Token::CustomBinaryOperator(symbol), _) if negated == 0 => (symbol.clone(), 1),
        (_, Some("like")) => ("!".repeat(negated) + "~~", negated + 1),
        (_, Some("ilike")) => ("!".repeat(negated) + "~~*", negated + 1),
        (_, Some("operator")) if word(token(2)) == Some("pg_catalog") => (token(4).token.to_string(), 6),
        _ => return None,
    };
    let all = word(token(length)).filter(|word| matches!(*word, "any" | "some" | "all"))? == "all";
    (0..=length).for_each(|_| parser.advance_token());
    let (left, compare_op) = (Box::new(left.clone()), BinaryOperator::Custom(symbol));
    Some(parser.parse_prefix().map(|right| {
        let right = if let Expr::Nested(inner) = right { inner } else { Box::new(right) };
        match all {
            true => Expr::AllOp { left, compare_op, right },
            false => Expr::AnyOp { left, compare_op, right, is_some: false },
        }
    }))
}

/// Only subscripts and `::` bind tighter than a sign.
fn sign_precedence() -> u8 {
    BASE.prec_value(Precedence::DoubleColon) - 11
}

fn prefix_operator(symbol: &str) -> Option<UnaryOperator> {
    match symbol {
        "~" => Some(UnaryOperator::BitwiseNot),
        "@" => Some(UnaryOperator::PGAbs),
        "|/" => Some(UnaryOperator::PGSquareRoot),
        "||/" => Some(UnaryOperator::PGCubeRoot),
        _ => None,
    }
}

fn number(mut expression: &Expr) -> Option<&str> {
    while let Expr::Nested(inner) = expression {
        expression = inner;
    }
    match expression {
        Expr::Value(literal) if let Value::Number(digits, _) = &literal.value => Some(digits),
        _ => None,
    }
}

/// Whether the parenthesis that comes next holds a query, even one such as `((SELECT 1) UNION SELECT 2)`.
fn opens_query(parser: &Parser) -> bool {
    let inside = (parser.index() + 1..).map(|index| parser.token_at(index));
    let mut inside = inside.take_while(|token| token.token != Token::EOF).peekable();
    let mut depth = std::iter::from_fn(|| inside.next_if(|token| token.token == Token::LParen)).count();
    let starts_query = match inside.next().and_then(word) {
        Some("values") => inside.peek().is_some_and(|token| token.token == Token::LParen),
        first => matches!(first, Some("select" | "with")),
    };
    if !starts_query || depth == 0 {
        return starts_query;
    }
    inside.find(|token| {
        depth = depth + usize::from(token.token == Token::LParen) - usize::from(token.token == Token::RParen);
        depth == 0
    });
    let continuations = ["union", "intersect", "except", "order", "limit", "offset", "fetch"];
    inside.next().and_then(word).is_some_and(|next| continuations.contains(&next))
}

fn subquery(parser: &mut Parser) -> Result<Expr, ParserError> {
    parser.expect_token(&Token::LParen)?;
    let query = parser.parse_query()?;
    parser.expect_token(&Token::RParen).map(|_| Expr::Subquery(query))
}

fn assignment_to_part(parser: &mut Parser) -> Result<Expr, ParserError> {
    parser.advance_token();
    let column = Expr::Identifier(parser.parse_identifier()?);
    let left = Box::new(parser.parse_compound_expr(column, Vec::new())?);
    parser.expect_token(&Token::Assignment)?;
    Ok(Expr::BinaryOp { left, op: BinaryOperator::Assignment, right: Box::new(parser.parse_expr()?) })
}

/// Read as an ordinary call, `t.*` among the fields would be no expression.
fn row(parser: &mut Parser) -> Result<Expr, ParserError> {
    let name = parser.parse_object_name(false)?;
    let mut row = parser.parse_function(name)?;
    if let Expr::Function(Function { args: FunctionArguments::List(list), .. }) = &mut row {
        for field in &mut list.args {
            if let FunctionArg::Unnamed(argument) = field
                && let FunctionArgExpr::QualifiedWildcard(table) = argument
            {
                *argument =
                    FunctionArgExpr::Expr(Expr::QualifiedWildcard(table.clone(), AttachedToken::empty()));
            }
        }
    }
    Ok(row)
}

/// The second and third arguments follow commas, FROM and FOR in either order, or SIMILAR and ESCAPE.
fn substring(parser: &mut Parser) -> Result<Expr, ParserError> {
    parser.advance_token();
    parser.expect_token(&Token::LParen)?;
    let expr = Box::new(parser.parse_expr()?);
    let special = parser.peek_token_ref().token == Token::Comma;
    let mut arguments = [None, None];
    loop {
        let next = parser.peek_token_ref();
        let index = match word(next) {
            _ if special && next.token == Token::Comma => usize::from(arguments[0].is_some()),
            Some("from" | "similar") if !special => 0,
            Some("for" | "escape") if !special => 1,
            _ => break,
        };
        if arguments[index].is_some() {
            break;
        }
        parser.advance_token();
        arguments[index] = Some(Box::new(parser.parse_expr()?));
    }
    parser.expect_token(&Token::RParen)?;
    let [substring_from, substring_for] = arguments;
    Ok(Expr::Substring { expr, substring_from, substring_for, special, shorthand: false })
}

fn prefix_word(parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
    let next = parser.peek_token_ref();
    let text = word(next)?;
    let previous = parser.get_current_token();
    let operand_precedence = match (word(previous), text) {
        (Some("between"), "symmetric" | "asymmetric") => Some(BASE.prec_value(Precedence::Between)),
        (Some("by"), "distinct" | "all") | (None, "variadic") => Some(BASE.prec_unknown()),
        _ => None,
    };
    if let Some(precedence) = operand_precedence {
        let prefix = Ident::with_span(next.span, text);
        parser.advance_token();
        return Some(
            parser.parse_subexpr(precedence).map(|value| Expr::Prefixed { prefix, value: Box::new(value) }),
        );
    }
    if text == PART {
        return Some(assignment_to_part(parser));
    } else if text == "row" && parser.peek_nth_token_ref(1).token == Token::LParen {
        return Some(row(parser));
    }
    if text == "substring" && parser.peek_nth_token_ref(1).token == Token::LParen {
        return Some(substring(parser));
    }
    // `sqlparser` would drop the precision of `interval(0) '1.5 s'`.
    if text == "interval"
        && parser.peek_nth_token_ref(1).token == Token::LParen
        && matches!(parser.peek_nth_token_ref(4).token, Token::SingleQuotedString(_))
    {
        return Some(parser.parse_data_type().and_then(|data_type| {
            Ok(Expr::TypedString(TypedString {
                data_type,
                value: parser.parse_value()?,
                uses_odbc_syntax: false,
            }))
        }));
    }
    let begins_expression = || EXPRESSION_WORDS.split(' ').any(|listed| listed == text);
    let after = parser.peek_nth_token_ref(1);
    let refused = match keywords::class(text)? {
        Class::Reserved if !begins_expression() => next,
        Class::FunctionOnly if !begins_expression() && after.token != Token::LParen => after,
        // Left to itself, a failed CASE, CAST or NOT would be tried again as a column of that name.
        Class::Reserved if matches!(text, "case" | "cast" | "not") => {
            return Some(match word(&parser.next_token()) {
                Some("case") => parser.parse_case_expr(),
                Some("cast") => parser.parse_cast_expr(CastKind::Cast),
                _ => parser.parse_not(),
            });
        }
        _ => return None,
    };
    Some(parser.expected_ref("an expression", refused))
}
