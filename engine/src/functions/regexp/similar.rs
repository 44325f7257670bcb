//! Translating SIMILAR TO into a regular expression.

use crate::error::{Error, Result, SqlState};

/// The part between two escaped double quotes becomes the only group.
pub(super) fn translate(pattern: &str, escape: Option<char>) -> Result<String> {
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
