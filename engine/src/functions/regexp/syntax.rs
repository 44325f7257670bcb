//! Translating PostgreSQL's regular expressions into the `regex` crate's, and SIMILAR TO into those.
//!
//! Every literal is escaped afresh, so nothing that is special only to the crate leaks through.

use std::iter::Peekable;
use std::str::Chars;

use regex::{Regex, RegexBuilder};

use crate::error::{Error, Result, SqlState};

const MAX_PATTERN_BYTES: usize = 1 << 20;
const MAX_REPETITIONS: u32 = 255;

fn invalid(reason: &str) -> Error {
    Error::new(SqlState::INVALID_REGULAR_EXPRESSION, format!("invalid regular expression: {reason}"))
}

fn too_complex() -> Error {
    invalid("regular expression is too complex")
}

#[derive(Default)]
struct Options {
    ignore_case: bool,
    /// Whether `.` and `[^x]` stop at a newline.
    stop_at_newline: bool,
    /// Whether `^` and `$` match at a newline.
    anchor_at_newline: bool,
    /// Whether white space and comments are left out.
    expanded: bool,
    literal: bool,
}

impl Options {
    fn set(&mut self, flag: char) -> Result<()> {
        match flag {
            'g' => {}
            'i' | 'c' => self.ignore_case = flag == 'i',
            'x' | 't' => self.expanded = flag == 'x',
            'q' => self.literal = true,
            'n' | 'm' | 'p' | 'w' | 's' => {
                self.stop_at_newline = !matches!(flag, 'w' | 's');
                self.anchor_at_newline = !matches!(flag, 'p' | 's');
            }
            'b' | 'e' => {
                return Err(Error::unsupported(format_args!("regular expression option \"{flag}\"")));
            }
            _ => {
                return Err(Error::invalid_parameter(format!(
                    "invalid regular expression option: \"{flag}\""
                )));
            }
        }
        Ok(())
    }
}

pub(super) fn compile(mut pattern: &str, flags: &str) -> Result<Regex> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(too_complex());
    }
    let mut options = Options::default();
    flags.chars().try_for_each(|flag| options.set(flag))?;
    if let Some(rest) = pattern.strip_prefix("***=").filter(|_| !options.literal) {
        (pattern, options.literal) = (rest, true);
    } else if let Some((embedded, rest)) = pattern.strip_prefix("(?").and_then(|rest| rest.split_once(')'))
        && embedded.starts_with(|first: char| first.is_ascii_alphabetic())
        && !options.literal
    {
        embedded
            .chars()
            .try_for_each(|flag| options.set(flag))
            .map_err(|_| invalid("invalid embedded option"))?;
        pattern = rest;
    }
    let translator = Translator { input: pattern.chars().peekable(), out: String::new(), options: &options };
    let translated = if options.literal { regex::escape(pattern) } else { translator.translate()? };
    RegexBuilder::new(&translated)
        .case_insensitive(options.ignore_case)
        .dot_matches_new_line(!options.stop_at_newline)
        .multi_line(options.anchor_at_newline)
        .build()
        .map_err(|error| match error {
            regex::Error::Syntax(message) if message.contains("range") => invalid("invalid character range"),
            _ => too_complex(),
        })
}

struct Translator<'a> {
    input: Peekable<Chars<'a>>,
    out: String,
    options: &'a Options,
}

impl Translator<'_> {
    fn eat(&mut self, expected: char) -> bool {
        self.input.next_if_eq(&expected).is_some()
    }

    fn literal(&mut self, character: char) {
        self.out.push_str(&regex::escape(character.encode_utf8(&mut [0; 4])));
    }

    fn translate(mut self) -> Result<String> {
        let unbalanced = || invalid("parentheses () not balanced");
        let (mut depth, mut after_atom) = (0usize, false);
        while let Some(character) = self.input.next() {
            let is_bound = character == '{' && self.input.peek().is_some_and(char::is_ascii_digit);
            let is_quantifier = is_bound || matches!(character, '*' | '+' | '?');
            match character {
                _ if self.options.expanded && character.is_whitespace() => continue,
                '#' if self.options.expanded => {
                    self.input.find(|next| *next == '\n');
                    continue;
                }
                _ if is_quantifier && !after_atom => return Err(invalid("quantifier operand invalid")),
                _ if is_quantifier => self.quantifier(character)?,
                '(' => {
                    depth += 1;
                    self.group()?;
                }
                ')' => {
                    depth = depth.checked_sub(1).ok_or_else(unbalanced)?;
                    self.out.push(')');
                }
                '[' => self.bracket()?,
                '\\' => self.escape(false)?,
                '.' | '|' | '^' | '$' => self.out.push(character),
                _ => self.literal(character),
            }
            after_atom = !is_quantifier && !matches!(character, '(' | '|' | '^' | '$');
        }
        if depth == 0 { Ok(self.out) } else { Err(unbalanced()) }
    }

    fn group(&mut self) -> Result<()> {
        match self.eat('?').then(|| self.input.next()) {
            None => self.out.push('('),
            Some(Some(':')) => self.out.push_str("(?:"),
            Some(Some('=' | '!' | '<' | '#')) => {
                return Err(Error::unsupported("lookaround or a comment in a regular expression"));
            }
            Some(_) => return Err(invalid("quantifier operand invalid")),
        }
        Ok(())
    }

    /// Reads up to `max_digits` digits.
    fn number(&mut self, radix: u32, max_digits: usize) -> Option<u32> {
        let digits = std::iter::from_fn(|| self.input.next_if(|next| next.is_digit(radix))?.to_digit(radix));
        digits.take(max_digits).reduce(|number, digit| number.saturating_mul(radix).saturating_add(digit))
    }

    fn quantifier(&mut self, first: char) -> Result<()> {
        if first == '{' {
            let least = self.number(10, usize::MAX).unwrap_or(0);
            let most = if self.eat(',') { self.number(10, usize::MAX) } else { Some(least) };
            if self.input.peek().is_none() {
                return Err(invalid("braces {} not balanced"));
            }
            if !self.eat('}') || !(least..=MAX_REPETITIONS).contains(&most.unwrap_or(least)) {
                return Err(invalid("invalid repetition count(s)"));
            }
            self.out
                .push_str(&format!("{{{least},{}}}", most.map(|most| most.to_string()).unwrap_or_default()));
        } else {
            self.out.push(first);
        }
        if self.eat('?') {
            self.out.push('?');
        }
        Ok(())
    }

    fn escape(&mut self, in_bracket: bool) -> Result<()> {
        let invalid_escape = || invalid("invalid escape \\ sequence");
        let letter = self.input.next().ok_or_else(invalid_escape)?;
        let class = match letter {
            'd' => Some("[0-9]"),
            'D' => Some("[^0-9]"),
            's' => Some(r"\s"),
            'S' => Some(r"\S"),
            'w' => Some(r"\w"),
            'W' => Some(r"\W"),
            _ if in_bracket => None,
            'A' => Some(r"\A"),
            'Z' => Some(r"\z"),
            'm' => Some(r"\b{start}"),
            'M' => Some(r"\b{end}"),
            'y' => Some(r"\b"),
            'Y' => Some(r"\B"),
            _ => None,
        };
        if let Some(class) = class {
            self.out.push_str(class);
            return Ok(());
        }
        let code = match letter {
            '1'..='9' => return Err(Error::unsupported("a back reference in a regular expression")),
            '0' => self.number(8, 2).or(Some(0)),
            'x' => self.number(16, usize::MAX),
            'u' => self.number(16, 4),
            'U' => self.number(16, 8),
            'c' => self.input.next().map(|control| u32::from(control) & 0x1f),
            _ if letter.is_ascii_alphanumeric() => {
                "abBefnrtv".find(letter).map(|index| b"\x07\x08\\\x1b\x0c\n\r\t\x0b"[index].into())
            }
            _ => Some(letter.into()),
        };
        self.literal(code.and_then(char::from_u32).ok_or_else(invalid_escape)?);
        Ok(())
    }

    fn bracket(&mut self) -> Result<()> {
        let negated = self.eat('^');
        self.out.push_str(if negated { "[^" } else { "[" });
        let start = self.out.len();
        loop {
            let is_first = self.out.len() == start;
            match self.input.next().ok_or_else(|| invalid("brackets [] not balanced"))? {
                ']' if !is_first => break,
                '[' if self.eat(':') => self.named_class()?,
                '[' if self.eat('.') || self.eat('=') => {
                    return Err(Error::unsupported("a collating element in a regular expression"));
                }
                '\\' => self.escape(true)?,
                '-' if !is_first && !self.out.ends_with('-') && self.input.peek() != Some(&']') => {
                    self.out.push('-')
                }
                character => self.literal(character),
            }
        }
        self.out.push_str(if negated && self.options.stop_at_newline { r"\n]" } else { "]" });
        Ok(())
    }

    fn named_class(&mut self) -> Result<()> {
        let name: String = self.input.by_ref().take_while(|next| *next != ':').collect();
        if !self.eat(']') {
            return Err(invalid("brackets [] not balanced"));
        }
        match name.as_str() {
            "alpha" => self.out.push_str(r"\p{Alphabetic}"),
            "alnum" => self.out.push_str(r"\p{Alphabetic}0-9"),
            "upper" => self.out.push_str(r"\p{Uppercase}"),
            "lower" => self.out.push_str(r"\p{Lowercase}"),
            "space" => self.out.push_str(r"\s"),
            "word" => self.out.push_str(r"\w"),
            "print" => self.out.push_str(r"\P{Control}"),
            "graph" => self.out.push_str(r"[^\p{Control}\s]"),
            "ascii" | "blank" | "cntrl" | "digit" | "punct" | "xdigit" => {
                self.out.push_str(&format!("[:{name}:]"))
            }
            "<" | ">" => return Err(Error::unsupported("a word boundary in brackets")),
            _ => return Err(invalid("invalid character class")),
        }
        Ok(())
    }
}

/// Rewrites a SIMILAR TO pattern. The part between two escaped double quotes becomes the only group.
pub(super) fn from_similar(pattern: &str, escape: Option<char>) -> Result<String> {
    let mut out = String::from("^(?:");
    let mut separators = ["){1,1}?(", "){1,1}(?:"].into_iter();
    let mut bracket_depth = 0usize;
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some('"') if bracket_depth == 0 => out.push_str(separators.next().ok_or_else(|| {
                    let message =
                        "SQL regular expression may not contain more than two escape-double-quote separators";
                    Error::new(SqlState::INVALID_USE_OF_ESCAPE_CHARACTER, message)
                })?),
                Some(escaped) => out.extend(['\\', escaped]),
                None => {}
            },
            '\\' => out.push_str(r"\\"),
            '[' | ']' => {
                let opens_class = bracket_depth == 0 || characters.as_str().starts_with([':', '.', '=']);
                let is_member = out.ends_with('[') || out.ends_with("[^");
                match character {
                    '[' => bracket_depth += usize::from(opens_class),
                    _ => bracket_depth = bracket_depth.saturating_sub(usize::from(!is_member)),
                }
                out.push(character);
            }
            _ if bracket_depth > 0 => out.push(character),
            '%' => out.push_str(".*"),
            '_' => out.push('.'),
            '(' => out.push_str("(?:"),
            '.' | '^' | '$' => out.extend(['\\', character]),
            _ => out.push(character),
        }
    }
    Ok(out + ")$")
}
