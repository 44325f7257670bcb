//! Splitting a template into its keywords and its literal text.

use crate::error::{Error, Result, SqlState};

const MAX_TEMPLATE_BYTES: usize = 1 << 16;

/// Where one keyword starts another, the longer comes first.
const TIME_KEYWORDS: &str = "\
    A.D. A.M. AD AM B.C. BC CC DAY DDD DD DY D FF1 FF2 FF3 FF4 FF5 FF6 FM FX HH24 HH12 HH IDDD ID IW IYYY \
    IYY IY I J MI MM MONTH MON MS OF P.M. PM Q RM SSSSS SSSS SS TH TM TZH TZM TZ US WW W Y,YYY YYYY YYY YY \
    Y";
const NUMBER_KEYWORDS: &str = ", . 0 9 B C D EEEE FM G L MI PL PR RN SG S TH V";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Piece {
    Keyword(Keyword),
    Literal { character: char, quoted: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Keyword {
    /// In upper case, however it was written.
    pub name: &'static str,
    pub case: Case,
    /// Whether `FM` came before it, to turn off padding.
    pub compact: bool,
    /// The case of the `TH` after it, which asks for an ordinal.
    pub ordinal: Option<Case>,
}

/// How a keyword was written, which is how the words that it stands for are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Case {
    Upper,
    Capitalized,
    Lower,
}

impl Case {
    pub fn apply(self, word: &str) -> String {
        match self {
            Self::Upper => word.to_ascii_uppercase(),
            Self::Capitalized => word.to_owned(),
            Self::Lower => word.to_ascii_lowercase(),
        }
    }
}

pub(super) fn for_number(template: &str) -> Result<Vec<Piece>> {
    split(template, NUMBER_KEYWORDS)
}

/// Splits a template for dates and times, attaching `FM` and `TH` to the keywords that they modify.
pub(super) fn for_time(template: &str) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut compact = false;
    for piece in split(template, TIME_KEYWORDS)? {
        let follows_prefix = std::mem::take(&mut compact);
        match (piece, pieces.last_mut()) {
            (Piece::Keyword(Keyword { name: "FM" | "TM", .. }), _) => compact = true,
            (Piece::Keyword(Keyword { name: "TH", case, .. }), Some(Piece::Keyword(last))) => {
                last.ordinal = Some(case)
            }
            (Piece::Keyword(Keyword { name: "TH", case, .. }), _) => {
                pieces.extend(
                    case.apply("TH").chars().map(|character| Piece::Literal { character, quoted: false }),
                );
            }
            (Piece::Keyword(keyword), _) => {
                pieces.push(Piece::Keyword(Keyword { compact: follows_prefix, ..keyword }))
            }
            (literal, _) => pieces.push(literal),
        }
    }
    Ok(pieces)
}

fn split(template: &str, keywords: &'static str) -> Result<Vec<Piece>> {
    if template.len() > MAX_TEMPLATE_BYTES {
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "format template is too long"));
    }
    let mut pieces = Vec::new();
    let mut characters = template.chars();
    let mut quoted = false;
    loop {
        let rest = characters.as_str();
        if !quoted && let Some(keyword) = keywords.split(' ').find_map(|name| keyword_at(rest, name)) {
            pieces.push(Piece::Keyword(keyword));
            characters = rest[keyword.name.len()..].chars();
            continue;
        }
        match characters.next() {
            None => return Ok(pieces),
            Some('"') => quoted = !quoted,
            Some('\\') if quoted || rest.starts_with("\\\"") => {
                pieces.push(Piece::Literal { character: characters.next().unwrap_or('\\'), quoted });
            }
            Some(character) => pieces.push(Piece::Literal { character, quoted }),
        }
    }
}

fn keyword_at(template: &str, name: &'static str) -> Option<Keyword> {
    let written = template.get(..name.len()).filter(|written| written.eq_ignore_ascii_case(name))?;
    let is_lower = |part: &str| !part.bytes().any(|byte| byte.is_ascii_uppercase());
    let case = match name {
        _ if written == name => Case::Upper,
        _ if is_lower(written) => Case::Lower,
        "DAY" | "DY" | "MONTH" | "MON" if is_lower(&written[1..]) => Case::Capitalized,
        _ => return None,
    };
    Some(Keyword { name, case, compact: false, ordinal: None })
}
