//! Translating PostgreSQL's regular expressions into the `regex` crate's.
//!
//! Every literal is escaped afresh, so nothing that is special only to the crate leaks through.

use std::iter::Peekable;
use std::str::Chars;

use crate::error::{Error, Result, SqlState};

const MAX_PATTERN_BYTES: usize = 1 << 20;
const MAX_REPETITIONS: u32 = 255;
/// A class of characters can take kilobytes, before the crate looks at the size of the whole.
const MAX_CLASSES: usize = 5000;
const MAX_MARKERS: usize = 100;

fn invalid(reason: &str) -> Error {
    Error::new(SqlState::INVALID_REGULAR_EXPRESSION, format!("invalid regular expression: {reason}"))
}

pub(super) fn too_complex() -> Error {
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

#[derive(Default)]
pub(super) struct Translation {
    pub text: String,
    /// Whether the match that Perl would take may not be the longest at its place, or that is not wanted.
    pub is_ambiguous: bool,
    pub prefers_shortest: bool,
    /// The group named `m0` stands for the first, and so on.
    pub markers: Vec<Marker>,
}

/// What the crate lacks.
#[derive(Clone)]
pub(super) enum Marker {
    Look { is_behind: bool, is_negated: bool, text: String },
    Reference { group: usize, ignores_case: bool },
}

/// A group that is being read, or the whole pattern. A part *leans* to its shortest match, or its longest, or neither.
#[derive(Default)]
struct Group {
    /// Where it starts in the translation.
    start: usize,
    /// Whether it leans to the shortest: as its first atom that leans at all, unless it has alternatives.
    leaning: Option<bool>,
    /// The same for its last atom, which a quantifier may yet change.
    last_leaning: Option<bool>,
    /// If it is a lookaround: whether it looks behind, and whether it is negated.
    look: Option<(bool, bool)>,
    /// Its number, if it captures.
    number: Option<usize>,
}

pub(super) fn refusal(error: regex::Error) -> Error {
    match error {
        regex::Error::Syntax(message) if message.contains("range") => invalid("invalid character range"),
        _ => too_complex(),
    }
}

pub(super) fn translate(mut pattern: &str, flags: &str) -> Result<Translation> {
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
    let flags = [
        (options.ignore_case, "(?i)"),
        (!options.stop_at_newline, "(?s)"),
        (options.anchor_at_newline, "(?m)"),
    ];
    let out: String = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
    if options.literal {
        return Ok(Translation { text: out + &regex::escape(pattern), ..Translation::default() });
    }
    let (input, (classes, markers, closed_groups, looks)) = (pattern.chars().peekable(), Default::default());
    Translator { input, out, options: &options, classes, markers, closed_groups, looks }.translate()
}

struct Translator<'a> {
    input: Peekable<Chars<'a>>,
    out: String,
    options: &'a Options,
    classes: usize,
    markers: Vec<Marker>,
    /// For each group that captures, whether it has ended.
    closed_groups: Vec<bool>,
    /// How many lookarounds it is inside.
    looks: usize,
}

impl Translator<'_> {
    fn eat(&mut self, expected: char) -> bool {
        self.input.next_if_eq(&expected).is_some()
    }

    fn eat_all(&mut self, expected: &str) -> bool {
        let mut ahead = self.input.clone();
        let is_there = expected.chars().all(|character| ahead.next() == Some(character));
        if is_there {
            self.input = ahead;
        }
        is_there
    }

    fn literal(&mut self, character: char) {
        self.out.push_str(&regex::escape(character.encode_utf8(&mut [0; 4])));
    }

    fn translate(mut self) -> Result<Translation> {
        let unbalanced = || invalid("parentheses () not balanced");
        let (mut group, mut outer, mut closed) = (Group::default(), Vec::new(), None);
        let (flags, mut after_atom, mut is_ambiguous) = (self.out.clone(), false, false);
        while let Some(character) = self.input.next() {
            let is_bound = character == '{' && self.input.peek().is_some_and(char::is_ascii_digit);
            let is_quantifier = is_bound || matches!(character, '*' | '+' | '?');
            if self.options.expanded && (character.is_whitespace() || character == '#') {
                if character == '#' {
                    self.input.find(|next| *next == '\n');
                }
                continue;
            } else if character == '(' && self.eat_all("?#") {
                self.input.find(|next| *next == ')');
                continue;
            } else if !is_quantifier {
                (group.leaning, closed) = (group.leaning.or(group.last_leaning.take()), None);
            }
            match character {
                _ if is_quantifier && !after_atom => return Err(invalid("quantifier operand invalid")),
                _ if is_quantifier => {
                    let leaning = self.quantifier(character)?;
                    group.last_leaning = leaning.or(group.last_leaning);
                    is_ambiguous |= closed.is_some() || leaning == Some(true);
                    // This is how a pattern says that a whole group is to take as little as it can.
                    if let Some(start) = closed.filter(|_| self.out.ends_with("{1,1}?")) {
                        self.out.insert_str(start, "(?U:");
                        self.out.push(')');
                    }
                }
                '(' => outer.push(std::mem::replace(&mut group, self.group())),
                ')' => {
                    let inner = std::mem::replace(&mut group, outer.pop().ok_or_else(unbalanced)?);
                    self.out.push(')');
                    inner.number.into_iter().for_each(|number| self.closed_groups[number - 1] = true);
                    if let Some((is_behind, is_negated)) = inner.look {
                        let text = flags.clone() + &self.out.split_off(inner.start);
                        self.mark(Marker::Look { is_behind, is_negated, text });
                        (self.looks, after_atom) = (self.looks - 1, false);
                        continue;
                    }
                    (group.last_leaning, closed) = (inner.leaning, Some(inner.start));
                }
                '|' => {
                    (group.leaning, is_ambiguous) = (Some(false), true);
                    self.out.push('|');
                }
                '[' if self.eat_all("[:<:]]") => self.out.push_str(r"\b{start}"),
                '[' if self.eat_all("[:>:]]") => self.out.push_str(r"\b{end}"),
                '[' => self.bracket()?,
                '\\' => self.escape(false)?,
                '.' | '^' | '$' => self.out.push(character),
                _ => self.literal(character),
            }
            after_atom = !is_quantifier && !matches!(character, '(' | '|' | '^' | '$');
        }
        let prefers_shortest = group.leaning.or(group.last_leaning) == Some(true);
        match outer[..] {
            [] if self.classes > MAX_CLASSES || self.markers.len() > MAX_MARKERS => Err(too_complex()),
            [] => Ok(Translation { text: self.out, is_ambiguous, prefers_shortest, markers: self.markers }),
            _ => Err(unbalanced()),
        }
    }

    fn group(&mut self) -> Group {
        let mut group = Group { start: self.out.len(), ..Group::default() };
        if let Some(opening) = ["?=", "?!", "?<=", "?<!"].into_iter().find(|opening| self.eat_all(opening)) {
            group.look = Some((opening.contains('<'), opening.contains('!')));
            self.looks += 1;
        } else if !self.eat_all("?:") && self.looks == 0 {
            self.closed_groups.push(false);
            group.number = Some(self.closed_groups.len());
        }
        self.out.push_str(if group.number.is_some() { "(" } else { "(?:" });
        group
    }

    fn mark(&mut self, marker: Marker) {
        self.out.push_str(&format!("(?<m{}>)", self.markers.len()));
        self.markers.push(marker);
    }

    /// Digits that are not a back reference are a character in octal, unless there is only one.
    fn reference(&mut self, first: char, in_bracket: bool) -> Result<()> {
        let digits: String =
            [first].into_iter().chain(self.input.clone().take(2).take_while(char::is_ascii_digit)).collect();
        let group = digits.parse::<usize>().unwrap_or(usize::MAX);
        if digits.len() > 1 && (in_bracket || group > self.closed_groups.len()) {
            let octal: String = digits.chars().take_while(|digit| digit.is_digit(8)).collect();
            let code = u8::from_str_radix(&octal, 8).map_err(|_| invalid("invalid escape \\ sequence"))?;
            self.eat_all(&octal[1..]);
            self.literal(code.into());
        } else if in_bracket || self.looks > 0 || self.closed_groups.get(group - 1) != Some(&true) {
            return Err(invalid("invalid backreference number"));
        } else {
            self.eat_all(&digits[1..]);
            self.mark(Marker::Reference { group, ignores_case: self.options.ignore_case });
        }
        Ok(())
    }

    /// Reads up to `max_digits` digits.
    fn number(&mut self, radix: u32, max_digits: usize) -> Option<u32> {
        let digits = std::iter::from_fn(|| self.input.next_if(|next| next.is_digit(radix))?.to_digit(radix));
        digits.take(max_digits).reduce(|number, digit| number.saturating_mul(radix).saturating_add(digit))
    }

    /// Says how it leans. A bare count does not.
    fn quantifier(&mut self, first: char) -> Result<Option<bool>> {
        let mut leans = true;
        if first == '{' {
            let least = self.number(10, usize::MAX).unwrap_or(0);
            leans = self.eat(',');
            let most = if leans { self.number(10, usize::MAX) } else { Some(least) };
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
        let is_lazy = self.eat('?');
        self.out.extend(is_lazy.then_some('?'));
        Ok(leans.then_some(is_lazy))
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
            self.classes += 1;
            self.out.push_str(class);
            return Ok(());
        }
        let code = match letter {
            '1'..='9' => return self.reference(letter, in_bracket),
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
        self.classes += 1;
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
        self.classes += 1;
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
            _ => return Err(invalid("invalid character class")),
        }
        Ok(())
    }
}
