//! The syntax of SEARCH and CYCLE, which `sqlparser` lacks.
//!
//! Each clause is respelled in tokens as one more WITH query, under a name that cannot be written without quotes:
//! `, cycle clause (a, b, mark, path) AS (SELECT true, false)`. [`Traversal::of`] reads that back.

use sqlparser::ast::{self, SelectItem, SetExpr};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::respell::{plain_word, siblings};
use super::tokens::{start_with, word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraversalKind {
    Depth,
    Breadth,
    Cycle,
}

/// Each kind with its first words, and the name that it is given.
const KINDS: [(TraversalKind, &str, &str); 3] = [
    (TraversalKind::Depth, ") search depth first by", "depth clause"),
    (TraversalKind::Breadth, ") search breadth first by", "breadth clause"),
    (TraversalKind::Cycle, ") cycle", "cycle clause"),
];

pub struct Traversal<'t> {
    pub kind: TraversalKind,
    /// The columns that it goes by, and those that it adds.
    pub columns: Vec<&'t ast::Ident>,
    pub added: Vec<&'t ast::Ident>,
    /// For CYCLE, what follows TO and DEFAULT.
    pub marks: Vec<&'t ast::Expr>,
}

impl Traversal<'_> {
    pub fn of(tree: &ast::Cte) -> Option<Traversal<'_>> {
        let name = Some(&tree.alias.name).filter(|name| name.quote_style.is_none())?;
        let (kind, ..) = *KINDS.iter().find(|(.., known)| *known == name.value)?;
        let mut columns: Vec<_> = tree.alias.columns.iter().map(|column| &column.name).collect();
        let added =
            columns.split_off(columns.len().checked_sub(1 + usize::from(kind == TraversalKind::Cycle))?);
        let SetExpr::Select(select) = &*tree.query.body else { return None };
        let marks = select.projection.iter().filter_map(|item| match item {
            SelectItem::UnnamedExpr(mark) => Some(mark),
            _ => None,
        });
        Some(Traversal { kind, columns, added, marks: marks.collect() })
    }
}

/// Respells a clause, if the last token is the name that ends one.
pub fn respell(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    const LONGEST: usize = 200;
    let [.., keyword, last] = &tokens[..] else { return None };
    let is_cycle = word(keyword).filter(|word| matches!(*word, "set" | "using"))? == "using";
    let starts = siblings(tokens, tokens.len())
        .take(LONGEST)
        .filter(|(_, token)| matches!(word(token), Some("search" | "cycle")));
    let (start, (_, words, name)) = starts.into_iter().find_map(|(start, _)| {
        let is_there = |(kind, words, _): &&(_, &str, _)| {
            (*kind == TraversalKind::Cycle) == is_cycle
                && start_with(&tokens[start.saturating_sub(1)..], words)
        };
        Some((start, KINDS.iter().find(is_there)?))
    })?;
    let clause = tokens.get(start + words.split(' ').count() - 1..tokens.len() - 2)?;
    let made = |token| TokenWithSpan::new(token, tokens[start].span);
    let keyword = |word| made(Token::make_keyword(word));
    let (columns, marks) = match clause.iter().position(|token| word(token) == Some("set")) {
        None if !is_cycle => (clause.to_vec(), Vec::new()),
        Some(set) if is_cycle => {
            let marks = match clause.get(set + 2..)? {
                [] => vec![keyword("true"), made(Token::Comma), keyword("false")],
                [to, rest @ ..] if word(to) == Some("to") => {
                    let parted = |token: &TokenWithSpan| {
                        if word(token) == Some("default") { made(Token::Comma) } else { token.clone() }
                    };
                    rest.iter().map(parted).collect()
                }
                _ => return None,
            };
            ([&clause[..set], &[made(Token::Comma), clause[set + 1].clone()]].concat(), marks)
        }
        _ => return None,
    };
    let opening = [Token::Comma, plain_word(name), Token::LParen].map(made);
    let middle = [
        made(Token::Comma),
        last.clone(),
        made(Token::RParen),
        keyword("as"),
        made(Token::LParen),
        keyword("select"),
    ];
    let query = [&opening[..], &columns, &middle, &marks, &[made(Token::RParen)]].concat();
    tokens.splice(start.., query);
    Some(())
}
