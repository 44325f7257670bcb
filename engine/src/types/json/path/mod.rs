//! The SQL/JSON path language. A `jsonpath` value is the text of a [`Path`], in the form that it is printed in.

mod reader;

use std::fmt::{self, Display, Formatter};

use super::Json;
use crate::types::Text;

pub struct Path {
    /// Whether a step that does not fit the document is an error. If not, arrays are opened or made up to suit it.
    pub is_strict: bool,
    pub root: Term,
}

pub enum Term {
    /// `$`, `@` and `last`.
    Document,
    Current,
    Last,
    Variable(Text),
    Literal(Json),
    Chain(Box<Term>, Vec<Step>),
    Signed {
        is_negative: bool,
        operand: Box<Term>,
    },
    /// One of [`OPERATORS`].
    Binary(&'static str, Box<[Term; 2]>),
    Not(Box<Term>),
    IsUnknown(Box<Term>),
    Exists(Box<Term>),
    LikeRegex {
        subject: Box<Term>,
        pattern: Text,
        flags: String,
    },
}

pub enum Step {
    Member(Text),
    AnyMember,
    AnyElement,
    /// Each an index, or the two ends of a range.
    Elements(Vec<(Term, Option<Term>)>),
    /// `.**`, between two levels. [`LAST_LEVEL`] for both means the leaves.
    Descendants(u32, u32),
    Filter(Term),
    /// One of [`METHODS`].
    Method(&'static str),
}

pub const LAST_LEVEL: u32 = u32::MAX;
const METHODS: [&str; 7] = ["type", "size", "double", "abs", "floor", "ceiling", "keyvalue"];
/// Those that bind least come first. Those before [`ARITHMETIC`] give a truth value.
const OPERATORS: [&[&str]; 5] =
    [&["||"], &["&&"], &["==", "!=", "<=", ">=", "<", ">", "starts with"], &["+", "-"], &["*", "/", "%"]];
const COMPARISON: usize = 2;
const ARITHMETIC: usize = 3;

impl Term {
    fn precedence(&self) -> usize {
        match self {
            Self::Binary(symbol, _) => OPERATORS.iter().take_while(|level| !level.contains(symbol)).count(),
            Self::Signed { .. } => OPERATORS.len(),
            _ => usize::MAX,
        }
    }

    pub fn is_predicate(&self) -> bool {
        self.precedence() < ARITHMETIC
            || matches!(self, Self::Not(_) | Self::IsUnknown(_) | Self::Exists(_) | Self::LikeRegex { .. })
    }

    /// Writes it as an operand of something that binds this tightly.
    fn write_within(&self, precedence: usize, f: &mut Formatter) -> fmt::Result {
        if self.precedence() <= precedence { write!(f, "({self})") } else { self.fmt(f) }
    }
}

fn quoted(text: &Text) -> String {
    Json::String(text.clone()).to_text()
}

impl Display for Path {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(if self.is_strict { "strict " } else { "" })?;
        match &self.root {
            root @ Term::LikeRegex { .. } => write!(f, "({root})"),
            root => root.write_within(OPERATORS.len(), f),
        }
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Document => f.write_str("$"),
            Self::Current => f.write_str("@"),
            Self::Last => f.write_str("last"),
            Self::Variable(name) => write!(f, "${}", quoted(name)),
            Self::Literal(json) => f.write_str(&json.to_text()),
            Self::Chain(start, steps) => {
                match &**start {
                    start if start.is_predicate() || matches!(start, Self::Literal(Json::Number(_))) => {
                        write!(f, "({start})")?;
                    }
                    start => start.write_within(OPERATORS.len(), f)?,
                }
                steps.iter().try_for_each(|step| step.fmt(f))
            }
            Self::Signed { is_negative, operand } => {
                f.write_str(if *is_negative { "-" } else { "+" })?;
                operand.write_within(self.precedence(), f)
            }
            Self::Binary(symbol, operands) => {
                operands[0].write_within(self.precedence(), f)?;
                write!(f, " {symbol} ")?;
                operands[1].write_within(self.precedence(), f)
            }
            Self::Not(predicate) => write!(f, "!({predicate})"),
            Self::IsUnknown(predicate) => write!(f, "({predicate}) is unknown"),
            Self::Exists(operand) => write!(f, "exists ({operand})"),
            Self::LikeRegex { subject, pattern, flags } => {
                subject.write_within(OPERATORS.len(), f)?;
                write!(f, " like_regex {}", quoted(pattern))?;
                if flags.is_empty() { Ok(()) } else { write!(f, " flag \"{flags}\"") }
            }
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let level = |level: &u32| if *level == LAST_LEVEL { "last".into() } else { level.to_string() };
        match self {
            Self::Member(key) => write!(f, ".{}", quoted(key)),
            Self::AnyMember => f.write_str(".*"),
            Self::AnyElement => f.write_str("[*]"),
            Self::Elements(ranges) => {
                for (index, (first, last)) in ranges.iter().enumerate() {
                    write!(f, "{}{first}", if index == 0 { '[' } else { ',' })?;
                    last.iter().try_for_each(|last| write!(f, " to {last}"))?;
                }
                f.write_str("]")
            }
            Self::Descendants(0, LAST_LEVEL) => f.write_str(".**"),
            Self::Descendants(first, last) if first == last => write!(f, ".**{{{}}}", level(first)),
            Self::Descendants(first, last) => write!(f, ".**{{{} to {}}}", level(first), level(last)),
            Self::Filter(predicate) => write!(f, "?({predicate})"),
            Self::Method(name) => write!(f, ".{name}()"),
        }
    }
}
