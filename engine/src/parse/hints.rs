//! Hints, mostly on storage, that `sqlparser` cannot read. They mean nothing to Quire, so they are taken out
//! of a statement's tokens.

use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::{start_with, word};

/// The actions of ALTER TABLE that only tune, on a table and on a column.
const TABLE_HINTS: [&str; 3] = ["cluster on", "set without cluster", "replica identity"];
const COLUMN_HINTS: [&str; 3] = ["set statistics", "set storage", "set compression"];

pub fn remove(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if start_with(&tokens, "alter table") {
        neutralise_action(remove_key_parameters(tokens))
    } else if start_with(&tokens, "create table") || start_with(&tokens, "create unlogged table") {
        without_words(without_words(remove_key_parameters(tokens), ")", "using heap"), ")", "without oids")
    } else if start_with(&tokens, "drop index") {
        without_words(tokens, "index", "concurrently")
    } else {
        tokens
    }
}

/// Removes `words` where they first follow the token `after`.
fn without_words(mut tokens: Vec<TokenWithSpan>, after: &str, words: &str) -> Vec<TokenWithSpan> {
    let is_there =
        |at: &usize| start_with(&tokens[*at..], words) && tokens[at - 1].token.to_string() == after;
    if let Some(start) = (1..tokens.len()).find(is_there) {
        tokens.drain(start..start + words.split(' ').count());
    }
    tokens
}

/// How many tokens a list in parentheses takes up, if one comes first and holds no other.
fn list_length(tokens: &[TokenWithSpan]) -> Option<usize> {
    let (_, inside) = tokens.split_first().filter(|(first, _)| first.token == Token::LParen)?;
    let end = inside.iter().position(|token| matches!(token.token, Token::LParen | Token::RParen))?;
    (inside[end].token == Token::RParen).then_some(end + 2)
}

/// Removes the `WITH (...)` of `PRIMARY KEY (a) WITH (fillfactor = 80)`, and that of UNIQUE.
fn remove_key_parameters(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut is_kept = vec![true; tokens.len()];
    for start in 0..tokens.len() {
        let words = ["unique", "primary key"].iter().position(|words| start_with(&tokens[start..], words));
        let Some(columns) = words.map(|extra| start + 1 + extra) else { continue };
        let with = columns + list_length(&tokens[columns..]).unwrap_or(0);
        if start_with(&tokens[with..], "with")
            && let Some(length) = list_length(&tokens[with + 1..])
        {
            is_kept[with..=with + length].fill(false);
        }
    }
    tokens.into_iter().zip(is_kept).filter_map(|(token, is_kept)| is_kept.then_some(token)).collect()
}

/// If an ALTER TABLE's one action is a hint, puts in its place one that `sqlparser` knows and that does nothing.
fn neutralise_action(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let skip = |at: usize, words: &str| {
        at + if start_with(tokens.get(at..).unwrap_or_default(), words) {
            words.split(' ').count()
        } else {
            0
        }
    };
    let mut action = skip(skip(2, "if exists"), "only") + 1;
    while tokens.get(action).is_some_and(|token| token.token == Token::Period) {
        action += 2;
    }
    let from = |at: usize| tokens.get(at..).unwrap_or_default();
    let change = from(skip(action + 1, "column") + 1);
    let is_estimate = start_with(change, "set") && change.get(2).and_then(word) == Some("n_distinct");
    let is_column_hint = is_estimate || COLUMN_HINTS.iter().any(|hint| start_with(change, hint));
    let is_hint = TABLE_HINTS.iter().any(|hint| start_with(from(action), hint))
        || start_with(from(action), "alter") && is_column_hint;
    if is_hint && from(action).iter().all(|token| token.token != Token::Comma) {
        let (span, end) = (tokens[action].span, tokens.len() - 1);
        let reset = [
            Token::make_keyword("reset"),
            Token::LParen,
            Token::make_word("fillfactor", None),
            Token::RParen,
        ];
        tokens.splice(action..end, reset.map(|token| TokenWithSpan::new(token, span)));
    }
    tokens
}
