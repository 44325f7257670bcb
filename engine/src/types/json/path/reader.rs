//! Reading a path, by recursive descent.

use super::{ARITHMETIC, COMPARISON, LAST_LEVEL, METHODS, OPERATORS, Path, Step, Term};
use crate::error::{Error, Result, SqlState};
use crate::types::text::{invalid_syntax, is_space};
use crate::types::{Json, Numeric, Text, Type};

const MAX_PATH_BYTES: usize = 1 << 20;
/// Of parentheses, brackets and signs, and of the operators of a chain, which are printed in parentheses.
const MAX_DEPTH: usize = 200;

impl Path {
    /// The text of a `jsonpath` value. It is longer than what was written, so it is held to the limits too.
    pub fn normalised(input: &str) -> Result<String> {
        let text = Path::parse(input)?.to_string();
        Path::parse(&text).map(|_| text)
    }

    pub fn parse(input: &str) -> Result<Path> {
        if input.len() > MAX_PATH_BYTES {
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "jsonpath is too long"));
        }
        let mut reader = Reader { rest: input, nesting: 0, filters: 0, subscripts: 0 };
        let is_strict = !reader.take("lax") && reader.take("strict");
        if reader.rest.is_empty() {
            return Err(invalid_syntax(Type::JsonPath, input));
        }
        let (root, _) = reader.term(0)?;
        if reader.next_text().is_empty() { Ok(Path { is_strict, root }) } else { Err(reader.unexpected()) }
    }
}

/// A term, and how deep its tree is.
type Read = (Term, usize);

struct Reader<'a> {
    rest: &'a str,
    nesting: usize,
    /// How many of these it is inside, which `@` and `last` need.
    filters: usize,
    subscripts: usize,
}

fn too_deep() -> Error {
    Error::new(SqlState::STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
        .with_detail("The jsonpath is too deep.")
}

fn is_in_word(character: char) -> bool {
    !is_space(character) && !"?%$.[]{}()|&!=<>@#,*:-+/\\\"".contains(character)
}

impl<'a> Reader<'a> {
    fn next_text(&mut self) -> &'a str {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest
    }

    fn unexpected(&mut self) -> Error {
        Error::syntax(match self.next_text().chars().next() {
            None => "syntax error at end of jsonpath input".into(),
            Some(next) => format!("syntax error at or near \"{next}\" of jsonpath input"),
        })
    }

    /// Takes a symbol, or whole words in any case.
    fn take(&mut self, expected: &str) -> bool {
        let start = self.rest;
        let is_there = expected.split(' ').all(|part| {
            let Some((found, rest)) = self.next_text().split_at_checked(part.len()) else { return false };
            self.rest = rest;
            found.eq_ignore_ascii_case(part) && !(part.ends_with(is_in_word) && rest.starts_with(is_in_word))
        });
        if !is_there {
            self.rest = start.trim_start_matches(is_space);
        }
        is_there
    }

    fn expect(&mut self, expected: &str) -> Result<()> {
        if self.take(expected) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn take_while(&mut self, holds: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.find(|next| !holds(next)).unwrap_or(self.rest.len()));
        taken
    }

    /// What binds at least as tightly as this level of [`OPERATORS`].
    fn term(&mut self, level: usize) -> Result<Read> {
        let Some(symbols) = OPERATORS.get(level) else { return self.signed() };
        let (mut left, mut depth) = self.term(level + 1)?;
        loop {
            if level == COMPARISON && !left.is_predicate() && self.take("like_regex") {
                return self.like_regex(left).map(|term| (term, depth + 1));
            }
            let is_unequal = level == COMPARISON && self.take("<>");
            let symbol =
                is_unequal.then_some("!=").or_else(|| symbols.iter().copied().find(|one| self.take(one)));
            let Some(symbol) = symbol else { return Ok((left, depth)) };
            let (right, right_depth) = self.term(level + 1)?;
            let is_prefix = matches!(right, Term::Literal(Json::String(_)) | Term::Variable(_));
            if [&left, &right].iter().any(|side| side.is_predicate() != (level < COMPARISON))
                || symbol == "starts with" && !is_prefix
            {
                return Err(self.unexpected());
            }
            (left, depth) = (Term::Binary(symbol, Box::new([left, right])), depth.max(right_depth) + 1);
            // An operator in parentheses has counted twice.
            if depth > 2 * MAX_DEPTH {
                return Err(too_deep());
            }
        }
    }

    fn like_regex(&mut self, subject: Term) -> Result<Term> {
        let pattern = self.string()?;
        let flags = if self.take("flag") { self.string()? } else { Text::default() };
        if flags.contains(|flag| !"ismxq".contains(flag)) {
            return Err(Error::syntax("invalid input syntax for type jsonpath")
                .with_detail("Unrecognized flag character in LIKE_REGEX predicate."));
        } else if flags.contains('x') && !flags.contains('q') {
            return Err(Error::unsupported("the flag \"x\" of like_regex"));
        }
        let flags = "ismxq".chars().filter(|flag| flags.contains(*flag)).collect();
        Ok(Term::LikeRegex { subject: Box::new(subject), pattern, flags })
    }

    fn signed(&mut self) -> Result<Read> {
        self.nesting += 1;
        if self.nesting > MAX_DEPTH {
            return Err(too_deep());
        }
        let is_negative = self.take("-");
        let (term, depth) = match (is_negative || self.take("+")).then(|| self.signed()).transpose()? {
            None => self.chain()?,
            Some((operand, _)) if operand.is_predicate() => return Err(self.unexpected()),
            Some((Term::Literal(Json::Number(number)), depth)) => {
                (Term::Literal(Json::Number(if is_negative { number.negate()? } else { number })), depth)
            }
            Some((operand, depth)) => (Term::Signed { is_negative, operand: Box::new(operand) }, depth),
        };
        self.nesting -= 1;
        Ok((term, depth + 1))
    }

    /// The rest of a parenthesis that must hold a predicate, or must not.
    fn enclosed(&mut self, is_predicate: bool) -> Result<Read> {
        self.expect("(")?;
        let inner = self.term(0)?;
        if inner.0.is_predicate() != is_predicate {
            return Err(self.unexpected());
        }
        self.expect(")").map(|()| inner)
    }

    fn exists(&mut self) -> Result<Read> {
        self.enclosed(false).map(|(operand, depth)| (Term::Exists(Box::new(operand)), depth))
    }

    fn chain(&mut self) -> Result<Read> {
        let (start, mut depth) = if self.take("!") {
            let (predicate, depth) = if self.take("exists") { self.exists()? } else { self.enclosed(true)? };
            return Ok((Term::Not(Box::new(predicate)), depth));
        } else if self.take("exists") {
            return self.exists();
        } else if self.take("(") {
            let (inner, depth) = self.term(0)?;
            self.expect(")")?;
            if inner.is_predicate() && self.take("is unknown") {
                return Ok((Term::IsUnknown(Box::new(inner)), depth));
            }
            (inner, depth)
        } else {
            (self.primary()?, 0)
        };
        let (start, mut steps) = match start {
            Term::Chain(start, steps) => (*start, steps),
            other => (other, Vec::new()),
        };
        while let Some(step) = self.step(&mut depth)? {
            steps.push(step);
        }
        Ok((if steps.is_empty() { start } else { Term::Chain(Box::new(start), steps) }, depth))
    }

    fn primary(&mut self) -> Result<Term> {
        if self.next_text().starts_with('"') {
            return self.string().map(|string| Term::Literal(Json::String(string)));
        } else if self.rest.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
            return self.number().map(|number| Term::Literal(Json::Number(number)));
        } else if self.take("$") {
            let is_named = self.rest.starts_with(|first| first == '"' || is_in_word(first));
            return if is_named { self.name().map(Term::Variable) } else { Ok(Term::Document) };
        } else if self.take("@") {
            let refusal = || Error::syntax("@ is not allowed in root expressions");
            return (self.filters > 0).then_some(Term::Current).ok_or_else(refusal);
        } else if self.take("last") {
            let refusal = || Error::syntax("LAST is allowed only in array subscripts");
            return (self.subscripts > 0).then_some(Term::Last).ok_or_else(refusal);
        }
        match self.take_while(is_in_word) {
            "null" => Ok(Term::Literal(Json::Null)),
            word @ ("true" | "false") => Ok(Term::Literal(Json::Bool(word == "true"))),
            _ => Err(self.unexpected()),
        }
    }

    fn number(&mut self) -> Result<Numeric> {
        let (start, is_digit) = (self.rest, |next: char| next.is_ascii_digit());
        let whole = self.take_while(is_digit);
        self.rest = self.rest.strip_prefix('.').unwrap_or(self.rest);
        self.take_while(is_digit);
        if let Some(exponent) = self.rest.strip_prefix(['e', 'E']) {
            self.rest = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            self.take_while(is_digit);
        }
        let number = start[..start.len() - self.rest.len()].parse().ok();
        let is_clean = !self.rest.starts_with(is_in_word) && (whole.len() == 1 || !whole.starts_with('0'));
        number.filter(|_| is_clean).ok_or_else(|| Error::syntax("invalid numeric literal in jsonpath input"))
    }

    fn name(&mut self) -> Result<Text> {
        if self.next_text().starts_with('"') {
            return self.string();
        }
        let word = self.take_while(is_in_word);
        if word.starts_with(|first: char| !first.is_ascii_digit()) {
            Ok(word.into())
        } else {
            Err(self.unexpected())
        }
    }

    /// With the escapes of JavaScript.
    fn string(&mut self) -> Result<Text> {
        self.expect("\"")?;
        let mut units = Vec::new();
        loop {
            units.extend(self.take_while(|next| next != '"' && next != '\\').encode_utf16());
            let mut characters = self.rest.chars();
            let letter = match (characters.next(), characters.clone().next()) {
                (Some('"'), _) => break self.rest = characters.as_str(),
                (Some(_), Some(letter)) => letter,
                _ => return Err(Error::syntax("unexpected end of quoted string in jsonpath input")),
            };
            self.rest = &characters.as_str()[letter.len_utf8()..];
            let code = match letter {
                'x' | 'u' => self.code(letter)?,
                _ => "bfnrtv".find(letter).map_or(letter.into(), |index| b"\x08\x0c\n\r\t\x0b"[index].into()),
            };
            match (u16::try_from(code), char::from_u32(code)) {
                (Ok(unit @ 1..), _) => units.push(unit),
                (Err(_), Some(character)) => units.extend_from_slice(character.encode_utf16(&mut [0; 2])),
                _ => {
                    return Err(Error::new(
                        SqlState::UNTRANSLATABLE_CHARACTER,
                        "unsupported Unicode escape sequence",
                    ));
                }
            }
        }
        String::from_utf16(&units)
            .map(Text::from)
            .map_err(|_| invalid_syntax(Type::JsonPath, "a lone surrogate"))
    }

    /// What follows `\x` or `\u`.
    fn code(&mut self, letter: char) -> Result<u32> {
        let parts = match self.rest.strip_prefix('{') {
            Some(braced) if letter == 'u' => braced.split_once('}'),
            _ => self.rest.split_at_checked(if letter == 'u' { 4 } else { 2 }),
        };
        let read = parts.and_then(|(digits, rest)| Some((u32::from_str_radix(digits, 16).ok()?, rest)));
        let code;
        (code, self.rest) = read.ok_or_else(|| Error::syntax("invalid escape sequence in jsonpath input"))?;
        Ok(code)
    }

    fn step(&mut self, depth: &mut usize) -> Result<Option<Step>> {
        let mut note = |(term, own_depth): Read| {
            *depth = own_depth.max(*depth);
            term
        };
        Ok(Some(if self.take("?") {
            self.filters += 1;
            let predicate = note(self.enclosed(true)?);
            self.filters -= 1;
            Step::Filter(predicate)
        } else if self.take("[ * ]") {
            Step::AnyElement
        } else if self.take("[") {
            self.subscripts += 1;
            let mut ranges = Vec::new();
            while ranges.is_empty() || self.take(",") {
                let first = note(self.term(ARITHMETIC)?);
                ranges.push((
                    first,
                    self.take("to").then(|| self.term(ARITHMETIC)).transpose()?.map(&mut note),
                ));
            }
            self.subscripts -= 1;
            self.expect("]").map(|()| Step::Elements(ranges))?
        } else if self.take(". ** {") {
            let first = self.level()?;
            let last = if self.take("to") { self.level()? } else { first };
            self.expect("}").map(|()| Step::Descendants(first, last))?
        } else if self.take(". **") {
            Step::Descendants(0, LAST_LEVEL)
        } else if self.take(". *") {
            Step::AnyMember
        } else if self.take(". datetime (") {
            return Err(Error::unsupported("the jsonpath method datetime()"));
        } else if !self.take(".") {
            return Ok(None);
        } else if let Some(method) = METHODS.into_iter().find(|method| self.take(&format!("{method} ( )"))) {
            Step::Method(method)
        } else {
            Step::Member(self.name()?)
        }))
    }

    fn level(&mut self) -> Result<u32> {
        if self.take("last") {
            return Ok(LAST_LEVEL);
        }
        self.take_while(|next| next.is_ascii_digit()).parse().map_err(|_| self.unexpected())
    }
}
