//! The shape of a statement: its text with the literals that vary lifted out as parameters.
//!
//! Statements of one shape share a plan, and the lexer alone finds the shape. A literal is lifted only from
//! a WHERE, SET or VALUES clause, and only as the operand of an operator or an element of a row or an IN list.
//! There a parameter means what the literal did: it is no ordinal, type modifier or column name. A number
//! keeps its type, and a string takes one from its surroundings, as it would have.
//!
//! The shape's text has other positions than the original, so on any error before execution the caller goes
//! back to the original.

use std::fmt::Write;
use std::ops::Range;

use super::lexer::{Kind, Lexeme, Lexer};
use super::literal;
use crate::error::Result;
use crate::types::{Format, Type, Value, text};

/// Longer statements are seldom repeated, and their plans are large.
const MAX_SQL_BYTES: usize = 16 << 10;
/// A list of parameters is searched one by one, and a list of constants by halves.
const MAX_LIST_LENGTH: usize = 32;

/// Reusable buffers, which describe the statement that was last scanned.
#[derive(Debug, Default)]
pub struct Shape {
    /// The text, then a byte that SQL text cannot hold, then a letter for each literal's type.
    key: String,
    text_length: usize,
    literals: Vec<Literal>,
    /// For each open parenthesis, the context outside it.
    enclosing: Vec<Context>,
}

#[derive(Debug)]
enum Literal {
    Number(Value, Type),
    /// Where the quoted string is in the statement.
    String(Range<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Context {
    /// A clause whose literals stay.
    Fixed,
    /// Inside WHERE or SET.
    Expression,
    /// Between the rows of VALUES.
    Rows,
    /// Directly inside a row of VALUES.
    Row,
    /// Directly inside an IN list, after this many commas.
    List(usize),
}

impl Shape {
    /// Returns whether `sql` has a shape: it is one SELECT, INSERT, UPDATE or DELETE, without parameters.
    pub fn scan(&mut self, sql: &str) -> bool {
        self.key.clear();
        self.literals.clear();
        self.enclosing.clear();
        if sql.len() > MAX_SQL_BYTES || self.lift_literals(sql).is_none() {
            return false;
        }
        self.text_length = self.key.len();
        self.key.push('\0');
        self.key.extend(self.literals.iter().map(|literal| match literal {
            Literal::Number(_, Type::Int4) => 'i',
            Literal::Number(_, Type::Int8) => 'l',
            Literal::Number(..) => 'n',
            Literal::String(_) => 's',
        }));
        true
    }

    /// Equal for statements that can share a plan.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The statement with `$1`, `$2`, ... in place of the lifted literals.
    pub fn text(&self) -> &str {
        &self.key[..self.text_length]
    }

    /// The types to declare when binding [`Shape::text`].
    pub fn parameter_types(&self) -> Vec<Option<Type>> {
        let declared = self.literals.iter().map(|literal| match literal {
            Literal::Number(_, ty) => Some(*ty),
            Literal::String(_) => None,
        });
        declared.collect()
    }

    /// The lifted literals of `sql`, as values of the types that binding gave the parameters.
    pub fn values(&self, sql: &str, types: &[Type], format: &Format) -> Result<Vec<Value>> {
        let values = self.literals.iter().zip(types).map(|(literal, ty)| match literal {
            Literal::Number(value, _) => Ok(value.clone()),
            Literal::String(range) => {
                text::parse(*ty, &literal::string(Kind::String, &sql[range.clone()])?, format)
            }
        });
        values.collect()
    }

    fn lift_literals(&mut self, sql: &str) -> Option<()> {
        let mut lexer = Lexer::new(sql);
        let mut previous = lexer.next()?.ok()?;
        if !["select", "insert", "update", "delete"].iter().any(|word| previous.is_word(word)) {
            return None;
        }
        let (mut context, mut copied) = (Context::Fixed, 0);
        while let Some(lexeme) = lexer.next() {
            let mut lexeme = lexeme.ok()?;
            if lexeme.kind == Kind::Parameter || previous.text == ";" {
                return None;
            }
            if let Some((literal, last)) = liftable(sql, context, &previous, lexeme, &lexer) {
                self.literals.push(literal);
                // The blanks keep the parameter apart from a word before it and a digit after it.
                write!(self.key, "{} ${} ", &sql[copied..lexeme.start], self.literals.len()).ok()?;
                if last.start != lexeme.start {
                    lexer.next();
                }
                (lexeme, copied) = (last, last.end());
            }
            context = self.context_after(context, &previous, &lexeme)?;
            previous = lexeme;
        }
        self.key.push_str(&sql[copied..]);
        Some(())
    }

    fn context_after(&mut self, context: Context, previous: &Lexeme, lexeme: &Lexeme) -> Option<Context> {
        const FIXING: [&str; 9] =
            ["select", "from", "group", "order", "having", "limit", "offset", "fetch", "returning"];
        Some(match lexeme.text {
            "(" => {
                self.enclosing.push(context);
                match context {
                    Context::Fixed => Context::Fixed,
                    Context::Rows => Context::Row,
                    _ if previous.is_word("in") => Context::List(0),
                    _ => Context::Expression,
                }
            }
            "," if let Context::List(commas) = context => {
                Context::List(Some(commas + 1).filter(|commas| *commas < MAX_LIST_LENGTH)?)
            }
            ")" => self.enclosing.pop()?,
            _ if lexeme.kind != Kind::Word || previous.text == "." || previous.is_word("as") => context,
            _ if lexeme.is_word("where") || lexeme.is_word("set") => Context::Expression,
            _ if lexeme.is_word("values") => Context::Rows,
            _ if FIXING.iter().any(|word| lexeme.is_word(word)) => Context::Fixed,
            _ => context,
        })
    }
}

/// The literal that starts at `first`, if it may be lifted, and its last lexeme.
fn liftable<'a>(
    sql: &str,
    context: Context,
    previous: &Lexeme,
    first: Lexeme<'a>,
    rest: &Lexer<'a>,
) -> Option<(Literal, Lexeme<'a>)> {
    if !matches!(first.kind, Kind::Number | Kind::String) && first.text != "-" {
        return None;
    }
    let is_operand = matches!(previous.text, "=" | "<>" | "!=" | "<" | "<=" | ">" | ">=" | "+" | "*")
        || previous.is_word("between")
        || previous.is_word("and");
    // After a sign, only a subtraction is sure to leave the literal's type alone. A small number has the same
    // type either way.
    let is_subtrahend = previous.text == "-" && first.kind == Kind::Number && first.text.len() < 10;
    let is_element = matches!(context, Context::Row | Context::List(_)) && matches!(previous.text, "(" | ",");
    if matches!(context, Context::Fixed | Context::Rows) || !(is_operand || is_subtrahend || is_element) {
        return None;
    }
    let mut rest = rest.clone();
    let last = if first.text == "-" { rest.next()?.ok()? } else { first };
    if rest.next().is_some_and(|next| next.is_ok_and(|next| next.text == "::")) {
        return None;
    }
    let literal = match last.kind {
        Kind::String if first.kind == Kind::String => Literal::String(first.start..first.end()),
        Kind::Number if last.start == first.start || last.start == first.end() => {
            let (value, ty) = text::parse_number(&sql[first.start..last.end()]).ok()?;
            Literal::Number(value, ty)
        }
        _ => return None,
    };
    Some((literal, last))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(sql: &str) -> Option<String> {
        let mut shape = Shape::default();
        shape.scan(sql).then(|| shape.text().split_whitespace().collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn operands_and_elements_are_lifted() {
        assert_eq!(
            shape("update t set a = a + -5 where b='x';").unwrap(),
            "update t set a = a + $1 where b= $2 ;"
        );
        assert_eq!(
            shape("insert into t values (1, 'a'), (2, now())").unwrap(),
            "insert into t values ( $1 , $2 ), ( $3 , now())"
        );
        assert_eq!(
            shape("select 1 from t where a in (1,2)").unwrap(),
            "select 1 from t where a in ( $1 , $2 )"
        );
    }

    #[test]
    fn literals_with_another_meaning_stay() {
        for sql in [
            "select a + 1 from t group by a + 1 order by 1 limit 5",
            "select * from t where a = date '2020-01-01' and b::varchar(3) = '1'::text",
            "select * from t where a = - 2147483648 and b like 'x%' and c = 'a'::text",
            "insert into t values (round(a, 2), cast(b as numeric(4, 2)))",
        ] {
            assert_eq!(shape(sql).unwrap(), sql);
        }
    }

    #[test]
    fn only_single_statements_without_parameters_have_shapes() {
        for sql in ["", "begin", "select 1; select 2", "select $1", "select 'open", "select )"] {
            assert_eq!(shape(sql), None, "{sql}");
        }
    }

    #[test]
    fn the_types_of_numbers_are_part_of_the_key() {
        let key = |sql| {
            let mut shape = Shape::default();
            assert!(shape.scan(sql));
            shape.key().to_owned()
        };
        assert_eq!(key("delete from t where a = 1"), key("delete from t where a = -2147483648"));
        assert_ne!(key("delete from t where a = 1"), key("delete from t where a = 2147483648"));
        assert_ne!(key("delete from t where a = 1"), key("delete from t where a = '1'"));
    }
}
