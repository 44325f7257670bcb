//! Finds where statements end and backslash commands begin, a line at a time, by psql's rules.
//!
//! A semicolon ends a statement unless it is in a string, a quoted name, a comment, parentheses, or the
//! `BEGIN ... END` body of a function. Nothing else about SQL is known here, and the text is passed on unchanged
//! but for the blank lines in it and the white space and `--` comments before it.

/// What comes next in a line.
#[derive(Debug, PartialEq)]
pub enum Piece {
    Statement(String),
    /// A `COPY ... FROM STDIN`, whose data follows it.
    CopyIn(String),
    /// The rest of the line starts with the command's name.
    Command,
    /// The rest of the line starts with a colon, which may refer to a variable.
    Colon,
}

#[derive(Clone, Default)]
pub struct Splitter {
    statement: String,
    /// A line has ended since the statement last grew.
    owes_newline: bool,
    within: Within,
    parentheses: usize,
    kind: Kind,
}

/// What the words outside parentheses have shown of the statement so far.
#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Unknown,
    Create,
    Routine {
        open_blocks: usize,
    },
    Copy,
    CopyFrom,
    CopyFromStdin,
    Other,
}

#[derive(Clone, Default, PartialEq)]
enum Within {
    #[default]
    Code,
    Quotes {
        quote: u8,
        has_escapes: bool,
    },
    /// With its delimiter, such as `$body$`.
    Dollars(String),
    Comment {
        depth: usize,
    },
}

impl Splitter {
    /// Consumes `line` up to the end of its next piece. `None` means that the line is used up.
    pub fn next(&mut self, line: &mut &str, has_standard_strings: bool) -> Option<Piece> {
        while let Some(first) = line.bytes().next() {
            if self.within == Within::Code && first == b'\\' {
                *line = &line[1..];
                // `\;` joins statements into one query, and `\:` is a plain colon.
                let Some(literal) = line.get(..1).filter(|next| [";", ":"].contains(next)) else {
                    return Some(Piece::Command);
                };
                self.append(literal);
                *line = &line[1..];
                continue;
            }
            if self.within == Within::Code && first == b':' && !line.starts_with("::") {
                return Some(Piece::Colon);
            }
            let is_nested = self.parentheses > 0 || matches!(self.kind, Kind::Routine { open_blocks: 1.. });
            let is_end = self.within == Within::Code && first == b';' && !is_nested;
            let (token, rest) = line.split_at(self.scan(line, has_standard_strings));
            *line = rest;
            if !(self.statement.is_empty() && (first.is_ascii_whitespace() || token.starts_with("--"))) {
                self.append(token);
            }
            if is_end {
                let piece = if self.kind == Kind::CopyFromStdin { Piece::CopyIn } else { Piece::Statement };
                return Some(piece(self.take()));
            }
        }
        None
    }

    pub fn end_line(&mut self) {
        if self.owes_newline && self.within != Within::Code {
            self.statement.push('\n');
        }
        self.owes_newline = !self.statement.is_empty();
    }

    /// The unfinished statement.
    pub fn text(&self) -> &str {
        &self.statement
    }

    /// What there is of an unfinished statement. The splitter starts afresh.
    pub fn take(&mut self) -> String {
        std::mem::take(self).statement
    }

    pub fn is_empty(&self) -> bool {
        self.statement.is_empty()
    }

    /// The character by which a prompt shows what is still open.
    pub fn prompt_mark(&self) -> char {
        match self.within {
            Within::Quotes { quote, .. } => quote.into(),
            Within::Dollars(_) => '$',
            Within::Comment { .. } => '*',
            Within::Code if self.parentheses > 0 => '(',
            Within::Code if self.is_empty() => '=',
            Within::Code => '-',
        }
    }

    /// Adds text as it is, without looking into it.
    pub fn append(&mut self, text: &str) {
        if std::mem::take(&mut self.owes_newline) {
            self.statement.push('\n');
        }
        self.statement.push_str(text);
    }

    /// Moves past the token that `text` starts with, and returns its length.
    fn scan(&mut self, text: &str, has_standard_strings: bool) -> usize {
        let (within, length) = match (&self.within, text.as_bytes()) {
            (Within::Code, _) => return self.scan_code(text, has_standard_strings),
            (Within::Quotes { quote, has_escapes }, _) => match closing_quote(text, *quote, *has_escapes) {
                Some(offset) => (Within::Code, offset + 1),
                None => return text.len(),
            },
            (Within::Dollars(delimiter), _) => match text.find(delimiter.as_str()) {
                Some(offset) => (Within::Code, offset + delimiter.len()),
                None => return text.len(),
            },
            (Within::Comment { depth }, [b'/', b'*', ..]) => (Within::Comment { depth: depth + 1 }, 2),
            (Within::Comment { depth: 1 }, [b'*', b'/', ..]) => (Within::Code, 2),
            (Within::Comment { depth }, [b'*', b'/', ..]) => (Within::Comment { depth: depth - 1 }, 2),
            (Within::Comment { .. }, _) => return text.ceil_char_boundary(1),
        };
        self.within = within;
        length
    }

    fn scan_code(&mut self, text: &str, has_standard_strings: bool) -> usize {
        let (within, length) = match text.as_bytes() {
            [b'-', b'-', ..] => return text.find(['\r', '\n']).unwrap_or(text.len()),
            [b':', b':', ..] => return 2,
            [b'/', b'*', ..] => (Within::Comment { depth: 1 }, 2),
            [b'"', ..] => (Within::Quotes { quote: b'"', has_escapes: false }, 1),
            [b'\'', ..] => (Within::Quotes { quote: b'\'', has_escapes: !has_standard_strings }, 1),
            [b'e' | b'E', b'\'', ..] => (Within::Quotes { quote: b'\'', has_escapes: true }, 2),
            [b'$', ..] => match dollar_delimiter(text) {
                Some(delimiter) => (Within::Dollars(delimiter.to_owned()), delimiter.len()),
                None => return 1,
            },
            [b'(', ..] => {
                self.parentheses += 1;
                return 1;
            }
            [b')', ..] => {
                self.parentheses = self.parentheses.saturating_sub(1);
                return 1;
            }
            [first, ..] if is_letter(*first) => {
                let length =
                    text.bytes().take_while(|byte| is_letter_or_digit(*byte) || *byte == b'$').count();
                self.note_word(&text[..length]);
                return length;
            }
            _ => return 1,
        };
        self.within = within;
        length
    }

    fn note_word(&mut self, word: &str) {
        if self.parentheses > 0 || matches!(self.kind, Kind::Other | Kind::CopyFromStdin) {
            return;
        }
        self.kind = match (self.kind, word.to_ascii_lowercase().as_str()) {
            (Kind::Unknown, "create") | (Kind::Create, "or" | "replace") => Kind::Create,
            (Kind::Create, "function" | "procedure") => Kind::Routine { open_blocks: 0 },
            (Kind::Routine { open_blocks }, "begin")
            | (Kind::Routine { open_blocks: open_blocks @ 1.. }, "case") => {
                Kind::Routine { open_blocks: open_blocks + 1 }
            }
            (Kind::Routine { open_blocks }, "end") => {
                Kind::Routine { open_blocks: open_blocks.saturating_sub(1) }
            }
            (Kind::Unknown, "copy") => Kind::Copy,
            (Kind::Copy, "from") => Kind::CopyFrom,
            (Kind::CopyFrom, "stdin") => Kind::CopyFromStdin,
            (Kind::Routine { .. } | Kind::Copy, _) => self.kind,
            _ => Kind::Other,
        };
    }
}

pub fn closing_quote(text: &str, quote: u8, has_escapes: bool) -> Option<usize> {
    let mut offset = 0;
    loop {
        offset += match text.as_bytes().get(offset..)? {
            [] => return None,
            [b'\\', ..] if has_escapes => 2,
            [first, second, ..] if *first == quote && *second == quote => 2,
            [first, ..] if *first == quote => return Some(offset),
            _ => 1,
        };
    }
}

/// `$$` or `$tag$`, but not the parameter `$1`.
pub fn dollar_delimiter(text: &str) -> Option<&str> {
    let tag_length = text[1..].bytes().take_while(|byte| is_letter_or_digit(*byte)).count();
    let is_tag = !text[1..].starts_with(|first: char| first.is_ascii_digit());
    (is_tag && text[1 + tag_length..].starts_with('$')).then(|| &text[..tag_length + 2])
}

/// Every byte of a character beyond ASCII counts, so a run of letters ends on a character boundary.
pub fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

pub fn is_letter_or_digit(byte: u8) -> bool {
    is_letter(byte) || byte.is_ascii_digit()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(script: &str, has_standard_strings: bool) -> Vec<String> {
        let mut splitter = Splitter::default();
        let mut pieces = Vec::new();
        for mut line in script.split('\n') {
            while let Some(piece) = splitter.next(&mut line, has_standard_strings) {
                pieces.push(match piece {
                    Piece::Statement(sql) => sql,
                    Piece::CopyIn(sql) => format!("{sql} and data"),
                    Piece::Command => format!("<{}>", std::mem::take(&mut line)),
                    Piece::Colon => format!("[{}]", std::mem::take(&mut line)),
                });
            }
            splitter.end_line();
        }
        pieces.extend((!splitter.is_empty()).then(|| splitter.take()));
        pieces
    }

    #[test]
    fn a_semicolon_or_a_backslash_that_is_enclosed_ends_nothing() {
        for sql in [
            "select 'a;''\\', \"b;\"\"\\\";",
            "select E'a\\';''\\';é\\é', e'\\\\';",
            "select $$;\\q$$, $é$ $$; $x$ $é$;",
            "select /* a; /* é; */ \\q; */ 1;",
            "select 1 -- ; \\q '\n;",
            "create rule r as on insert to t do (select 1; select 2);",
            "select 'a\n\n\n-- b;\n\\q';",
            "CREATE OR REPLACE FUNCTION f() BEGIN ATOMIC select case when a then 1 end; select 2; END;",
        ] {
            assert_eq!(split(&format!("{sql} next;"), true), [sql, "next;"]);
        }
    }

    #[test]
    fn what_only_looks_like_an_opening_opens_nothing() {
        for sql in [
            "select a$b$, $1$2;",
            "select date'\\';",
            "begin;",
            "select 1);",
            "create table function (begin int);",
        ] {
            assert_eq!(split(&format!("{sql}next;"), true), [sql, "next;"]);
        }
    }

    #[test]
    fn a_cast_or_a_quoted_colon_is_no_variable() {
        assert_eq!(split("select a::int, ':b', \\:c, :d", true), ["[:d]", "select a::int, ':b', :c, "]);
    }

    #[test]
    fn only_copy_from_stdin_has_data() {
        assert_eq!(split("COPY s.t (a) FROM stdin CSV;", true), ["COPY s.t (a) FROM stdin CSV; and data"]);
        for sql in
            ["copy (select * from stdin) to stdout;", "copy t from 'stdin';", "select copy from stdin;"]
        {
            assert_eq!(split(sql, true), [sql]);
        }
    }

    #[test]
    fn plain_strings_have_escapes_when_the_server_says_so() {
        assert_eq!(split("'\\';';", false), ["'\\';';"]);
        assert_eq!(split("'\\';';", true), ["'\\';", "';"]);
    }

    #[test]
    fn commands_and_blank_lines_are_left_out_of_a_statement() {
        assert_eq!(
            split("-- hi\n\n  select\n\n\\x on\n 1 \\; select 2", true),
            ["<x on>", "select\n 1 ; select 2"]
        );
    }
}
