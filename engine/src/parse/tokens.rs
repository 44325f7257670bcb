//! Turns lexemes into `sqlparser`'s tokens.
//!
//! Each token's span is on line 1, and its column is the character offset into the whole text. A few
//! spellings that `sqlparser` lacks become the tokens of what PostgreSQL defines them to mean.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Word};

use super::keywords::{self, Class};
use super::lexer::{Kind, Lexeme, Lexer};
use super::{literal, respell};
use crate::error::{Error, Result, SqlState};

/// A token and its share of the tree take some hundreds of bytes.
const MAX_LEXEMES: usize = 8_000_000;

/// Stands in for a lexeme that `sqlparser` would wrongly accept, so that the syntax error is there.
const UNACCEPTABLE: Token = Token::Char('\0');

/// The tokens of each statement that is not empty. The last of each is its `;`, or EOF.
pub fn statements(sql: &str, tick: &dyn Fn() -> Result<()>) -> Result<Vec<Vec<TokenWithSpan>>> {
    let (mut statements, mut tokens) = (Vec::new(), Vec::new());
    let (mut offset, mut position) = (0, 1);
    let mut advance = |to: usize| {
        position += sql[offset..to].chars().count();
        offset = to;
        position
    };
    for (count, lexeme) in Lexer::new(sql).enumerate() {
        if count == MAX_LEXEMES {
            let message = format!("a query string can have at most {MAX_LEXEMES} tokens");
            return Err(
                Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message).with_hint("Use COPY for bulk data.")
            );
        }
        tick()?;
        let lexeme = lexeme?;
        let position = advance(lexeme.start);
        push(&mut tokens, &lexeme, span(position)).map_err(|error| error.at(position))?;
        if lexeme.text == ";" {
            statements.extend(Some(std::mem::take(&mut tokens)).filter(|tokens| tokens.len() > 1));
        }
    }
    tokens.push(TokenWithSpan::new(Token::EOF, span(advance(sql.len()))));
    statements.push(tokens);
    statements.retain(|tokens| tokens.len() > 1);
    Ok(statements)
}

/// The text of an unquoted word, in lower case.
pub fn word(token: &TokenWithSpan) -> Option<&str> {
    match &token.token {
        Token::Word(Word { value, quote_style: None, keyword: _ }) => Some(value),
        _ => None,
    }
}

/// Whether the tokens begin with these words and symbols, which single spaces separate.
pub fn start_with(tokens: &[TokenWithSpan], words: &str) -> bool {
    let mut tokens = tokens.iter();
    words.split(' ').all(|expected| tokens.next().is_some_and(|token| token.token.to_string() == expected))
}

fn span(position: usize) -> Span {
    let location = Location::new(1, position as u64);
    Span::new(location, location)
}

fn push(tokens: &mut Vec<TokenWithSpan>, lexeme: &Lexeme, span: Span) -> Result<()> {
    if lexeme.is_word("only") && fetch_as_limit(tokens).is_some() {
        return Ok(());
    }
    // `sqlparser` reads `SELECT (*)` as `SELECT *`.
    if let [.., before, opening, star] = &mut tokens[..]
        && (&opening.token, &star.token, lexeme.text) == (&Token::LParen, &Token::Mul, ")")
        && (before.token == Token::Comma || matches!(word(before), Some("select" | "distinct" | "returning")))
    {
        star.token = UNACCEPTABLE;
    }
    let previous = tokens.last();
    let keyword = Token::make_keyword;
    let (leading, last) = match lexeme.kind {
        Kind::Word if lexeme.is_word("table") && starts_query(tokens) => {
            (vec![keyword("select"), Token::Mul], keyword("from"))
        }
        Kind::Word
            if previous.is_some_and(|token| token.token == Token::Period || word(token) == Some("as")) =>
        {
            (vec![], label(literal::identifier(lexeme), previous))
        }
        Kind::Word if is_no_table(tokens, lexeme) => (vec![], UNACCEPTABLE),
        Kind::Word if lexeme.is_word("isnull") => (vec![keyword("is")], keyword("null")),

        Kind::Word => (vec![], unquoted(literal::identifier(lexeme))),
        Kind::QuotedWord => (vec![], name(literal::identifier(lexeme), Some('"'))),
        Kind::Number => (vec![], Token::Number(lexeme.text.into(), false)),
        Kind::Parameter => (vec![], Token::Placeholder(lexeme.text.into())),
        Kind::NationalString => (vec![name("bpchar".into(), None)], string(lexeme)?),
        Kind::String | Kind::EscapeString | Kind::UnicodeString | Kind::DollarString => {
            (vec![], string(lexeme)?)
        }
        Kind::BitString => return Err(Error::unsupported("type bit")),
        Kind::Operator | Kind::Punctuation => (vec![], symbol(lexeme)),
    };
    tokens.extend(leading.into_iter().chain([last]).map(|token| TokenWithSpan::new(token, span)));
    respell::ending(tokens);
    Ok(())
}

fn name(value: String, quote_style: Option<char>) -> Token {
    Token::Word(Word { value, quote_style, keyword: Keyword::NoKeyword })
}

fn unquoted(value: String) -> Token {
    match keywords::class(&value) {
        Some(Class::Foreign) => name(value, None),
        _ => Token::make_word(&value, None),
    }
}

/// After a dot, even a reserved word is a name.
fn label(value: String, previous: Option<&TokenWithSpan>) -> Token {
    match previous {
        Some(token) if token.token == Token::Period && !keywords::is_name(&value) => name(value, Some('"')),
        _ => unquoted(value),
    }
}

/// Whether the next clause begins where a table's name was due. `sqlparser` would take its keyword for one.
fn is_no_table(tokens: &[TokenWithSpan], lexeme: &Lexeme) -> bool {
    const CLAUSES: [&str; 7] = ["where", "group", "order", "having", "limit", "on", "using"];
    // As a column's label, FROM may be followed by anything.
    let [.., before, previous] = tokens else { return false };
    matches!(word(previous), Some("from" | "join"))
        && word(before) != Some("as")
        && CLAUSES.iter().any(|clause| lexeme.is_word(clause))
}

/// Whether a query may come next, so that `TABLE t` means `SELECT * FROM t`.
fn starts_query(tokens: &[TokenWithSpan]) -> bool {
    /// Room for the names of all the columns of a table.
    const MAX_INSERT_HEAD: usize = 4096;
    let Some((previous, first)) = tokens.last().zip(tokens.first()) else { return true };
    let is_insert = || {
        tokens
            .windows(2)
            .rev()
            .take(MAX_INSERT_HEAD)
            .any(|pair| [word(&pair[0]), word(&pair[1])] == [Some("insert"), Some("into")])
    };
    matches!(previous.token, Token::LParen | Token::RParen)
        || matches!(word(previous), Some("union" | "intersect" | "except" | "all" | "distinct" | "explain"))
        || is_insert() && word(previous) != Some("as") && previous.token != Token::Period
        || matches!(word(first), Some("create" | "prepare" | "declare"))
            && matches!(word(previous), Some("as" | "for"))
            && tokens.iter().all(|token| word(token) != Some("select"))
}

/// Turns a trailing `FETCH FIRST (count) ROWS` into `LIMIT (count)`, where `sqlparser` takes any expression.
fn fetch_as_limit(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let (rows, before) = tokens.split_last()?;
    if !matches!(word(rows), Some("row" | "rows")) || before.last()?.token != Token::RParen {
        return None;
    }
    let mut depth = 0;
    let opening = before.iter().rposition(|token| {
        depth += i64::from(token.token == Token::RParen) - i64::from(token.token == Token::LParen);
        depth == 0
    })?;
    let fetch = opening.checked_sub(2)?;
    (start_with(&tokens[fetch..], "fetch first") || start_with(&tokens[fetch..], "fetch next")).then(|| {
        tokens.pop();
        tokens.remove(fetch + 1);
        tokens[fetch].token = Token::make_keyword("limit");
    })
}

fn string(lexeme: &Lexeme) -> Result<Token> {
    let value = literal::string(lexeme.kind, lexeme.text)?.into_owned();
    // The catalog stores expressions as `sqlparser` prints them, and only the E form prints quotes faithfully.
    let misprints = value.contains("''") || value.contains("\\'");
    Ok(if misprints { Token::EscapedStringLiteral(value) } else { Token::SingleQuotedString(value) })
}

fn symbol(lexeme: &Lexeme) -> Token {
    match lexeme.text {
        "," => Token::Comma,
        "(" => Token::LParen,
        ")" => Token::RParen,
        "[" => Token::LBracket,
        "]" => Token::RBracket,
        "." => Token::Period,
        ";" => Token::SemiColon,
        ":" => Token::Colon,
        "::" => Token::DoubleColon,
        ":=" => Token::Assignment,
        "=>" => Token::RArrow,
        "+" => Token::Plus,
        "-" => Token::Minus,
        "*" => Token::Mul,
        "/" => Token::Div,
        "%" => Token::Mod,
        "^" => Token::Caret,
        "=" => Token::Eq,
        "<" => Token::Lt,
        ">" => Token::Gt,
        "<=" => Token::LtEq,
        ">=" => Token::GtEq,
        "<>" | "!=" => Token::Neq,
        // All other operators share one precedence, which `sqlparser` gives only to this token.
        operator if lexeme.kind == Kind::Operator => Token::CustomBinaryOperator(operator.into()),
        other => Token::Char(other.chars().next().unwrap_or_default()),
    }
}
