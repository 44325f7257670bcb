//! The syntax of queries that `sqlparser` lacks, respelled in tokens as something that it reads.
//!
//! Each new spelling prints as text that parses to the same tree, since the catalog stores trees as text.
//!
//! | Written | Read as |
//! |---|---|
//! | `GROUPING SETS (...)`, `ROWS FROM (...)` | A call of a function with those two words for its name |
//! | `GROUP BY DISTINCT a`, `f(VARIADIC a)` | An expression with a prefix |
//! | `(a).*` | The selection of a field named `*` |
//! | `f() AS (a int)` | `f() AS f (a int)` |
//! | `SET a[1].b = c` | `SET a = part a[1].b := c`, which is one expression |
//! | A frame's `EXCLUDE TIES` | A last key of the window's order: `pg_catalog.exclude('ties')` |

use sqlparser::ast::{self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::tokens::word;
use super::traversal;

pub const GROUPING_SETS: &str = "grouping sets";
pub const ROWS_FROM: &str = "rows from";
pub(super) const PART: &str = "part of";

/// The rows that a window's frame leaves out, around the current one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exclusion {
    Nothing,
    CurrentRow,
    Group,
    Ties,
}

const EXCLUSIONS: [(&str, Exclusion); 4] = [
    ("no others", Exclusion::Nothing),
    ("current row", Exclusion::CurrentRow),
    ("group", Exclusion::Group),
    ("ties", Exclusion::Ties),
];

impl Exclusion {
    /// Parts a window's order, as it was parsed, into its real keys and its frame's exclusion.
    pub fn split(order: &[ast::OrderByExpr]) -> (&[ast::OrderByExpr], Self) {
        if let Some((ast::OrderByExpr { expr: Expr::Function(call), .. }, keys)) = order.split_last()
            && call.name.to_string() == "pg_catalog.exclude"
            && let FunctionArguments::List(list) = &call.args
            && let [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(literal)))] = &list.args[..]
            && let ast::Value::SingleQuotedString(words) = &literal.value
            && let Some((_, exclusion)) = EXCLUSIONS.iter().find(|(known, _)| known == words)
        {
            return (keys, *exclusion);
        }
        (order, Self::Nothing)
    }
}

/// Respells whatever the last token completes.
pub fn ending(tokens: &mut Vec<TokenWithSpan>) {
    let Some((last, before)) = tokens.split_last() else { return };
    match (&last.token, before) {
        (Token::LParen, [.., earlier, first, second]) => match (word(first), word(second)) {
            (Some("grouping"), Some("sets")) => join_words(tokens, GROUPING_SETS),
            (Some("rows"), Some("from")) if starts_item(before, earlier) => join_words(tokens, ROWS_FROM),
            (_, Some("as")) if first.token == Token::RParen => name_columns(tokens).unwrap_or_default(),
            _ => {}
        },
        (Token::Mul, [.., TokenWithSpan { token: Token::RParen | Token::RBracket, .. }, dot])
            if dot.token == Token::Period =>
        {
            let last = tokens.len() - 1;
            tokens[last].token = plain_word("*");
        }
        (
            Token::Eq,
            [.., TokenWithSpan { token: Token::RBracket, .. }]
            | [.., TokenWithSpan { token: Token::Period, .. }, _],
        ) => move_path(tokens).unwrap_or_default(),
        (Token::RParen, _) => move_exclusion(tokens).unwrap_or_default(),
        (Token::Word(_), [.., group, by])
            if (word(group), word(by), word(last)) == (Some("group"), Some("by"), Some("all")) =>
        {
            let last = tokens.len() - 1;
            tokens[last].token = plain_word("all");
        }
        (Token::Word(_), _) if matches!(word(last), Some("preceding" | "following")) => {
            enclose_offset(tokens).unwrap_or_default()
        }
        (Token::Word(_), _) => traversal::respell(tokens).unwrap_or_default(),
        _ => {}
    }
}

pub(super) fn plain_word(value: &str) -> Token {
    Token::Word(Word { value: value.into(), quote_style: None, keyword: Keyword::NoKeyword })
}

/// The tokens before `end` that are in the same parentheses, last first, each with its index.
pub(super) fn siblings(
    tokens: &[TokenWithSpan],
    end: usize,
) -> impl Iterator<Item = (usize, &TokenWithSpan)> {
    /// No clause that is looked for is longer, so a long statement is not searched again and again.
    const REACH: usize = 4096;
    let with_depths =
        tokens[..end].iter().enumerate().rev().take(REACH).scan(0usize, |depth, (index, token)| {
            *depth += usize::from(token.token == Token::RParen);
            *depth = depth.checked_sub(usize::from(token.token == Token::LParen))?;
            Some((*depth == 0).then_some((index, token)))
        });
    with_depths.flatten()
}

/// Whether an item of FROM comes after `previous`. After a comma, `rows` could also be a column of a select list.
fn starts_item(tokens: &[TokenWithSpan], previous: &TokenWithSpan) -> bool {
    let mut words = siblings(tokens, tokens.len() - 2).filter_map(|(_, token)| word(token));
    matches!(word(previous), Some("from" | "join" | "lateral"))
        || previous.token == Token::Comma
            && words.find(|word| matches!(*word, "select" | "from")) == Some("from")
}

/// Makes one name of the two words before the last token.
fn join_words(tokens: &mut Vec<TokenWithSpan>, name: &str) {
    let first = tokens.len() - 3;
    tokens.remove(first + 1);
    tokens[first].token = plain_word(name);
}

/// A WITH query's columns and a function's definition may also be followed by `AS (`, but not after FROM.
fn name_columns(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let opening = tokens.len() - 1;
    let mut before = siblings(tokens, opening - 1).skip(1).map(|(_, token)| token);
    let name = before.next().filter(|name| matches!(name.token, Token::Word(_)))?.clone();
    let clause = before.filter_map(word).find(|word| matches!(*word, "from" | "join" | "with" | "select"));
    matches!(clause, Some("from" | "join")).then(|| tokens.insert(opening, name))
}

/// Moves the subscripts and fields of an assignment's target to the right of its `=`.
fn move_path(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let (mut start, mut depth) = (tokens.len() - 1, 0);
    // A path goes back to the first name that is in no brackets and follows no dot.
    loop {
        start = start.checked_sub(1).filter(|start| *start > 0 && tokens.len() - start < 200)?;
        depth += i32::from(tokens[start].token == Token::RBracket)
            - i32::from(tokens[start].token == Token::LBracket);
        match &tokens[start].token {
            Token::Word(_) if depth == 0 && tokens[start - 1].token != Token::Period => break,
            Token::Word(_) | Token::Period | Token::LBracket => {}
            _ if depth > 0 => {}
            _ => return None,
        }
    }
    if tokens[start - 1].token != Token::Comma && word(&tokens[start - 1]) != Some("set") {
        return None;
    }
    let mut words = siblings(tokens, start).filter_map(|(_, token)| word(token));
    words
        .find(|word| matches!(*word, "set" | "where" | "returning" | "select"))
        .filter(|word| *word == "set")?;
    words.find(|word| *word == "update")?;
    drop(words);
    let (column, last) = (tokens[start].clone(), tokens.len() - 1);
    let made = [Token::Eq, plain_word(PART)].map(|token| TokenWithSpan::new(token, column.span));
    tokens[last].token = Token::Assignment;
    tokens.splice(start..start, [column].into_iter().chain(made));
    Some(())
}

/// The index of the word with which the frame that contains `end` begins.
fn frame_start(tokens: &[TokenWithSpan], end: usize) -> Option<usize> {
    siblings(tokens, end)
        .find(|(_, token)| matches!(word(token), Some("rows" | "range" | "groups")))
        .map(|(index, _)| index)
}

/// `sqlparser` takes any offset that begins with a string for an interval.
fn enclose_offset(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let end = tokens.len() - 1;
    let frame = frame_start(tokens, end)?;
    let is_before = |(index, token): &(usize, &TokenWithSpan)| {
        *index == frame || matches!(word(token), Some("between" | "and"))
    };
    let start = siblings(tokens, end).find(is_before)?.0 + 1;
    matches!(tokens[start].token, Token::SingleQuotedString(_)).then(|| {
        tokens.insert(end, TokenWithSpan::new(Token::RParen, tokens[end].span));
        tokens.insert(start, TokenWithSpan::new(Token::LParen, tokens[start].span));
    })
}

fn move_exclusion(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let end = tokens.len() - 1;
    let clause = (end.saturating_sub(3)..end).find(|index| word(&tokens[*index]) == Some("exclude"))?;
    let written = tokens[clause + 1..end].iter().map(word).collect::<Option<Vec<_>>>()?.join(" ");
    EXCLUSIONS.iter().find(|(words, _)| *words == written)?;
    let frame = frame_start(tokens, clause)?;
    let is_ordered = siblings(tokens, frame).any(|(_, token)| word(token) == Some("order"));
    let lead = if is_ordered { vec![Token::Comma] } else { ["order", "by"].map(Token::make_keyword).into() };
    let name = [plain_word("pg_catalog"), Token::Period, plain_word("exclude")];
    let key = name.into_iter().chain([Token::LParen, Token::SingleQuotedString(written), Token::RParen]);
    let span = tokens[clause].span;
    tokens.drain(clause..end);
    tokens.splice(frame..frame, lead.into_iter().chain(key).map(|token| TokenWithSpan::new(token, span)));
    Some(())
}
