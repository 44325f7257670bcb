//! A person at a terminal: line editing, with a [`prompt`], [`completion`], colours and a [`history`].

mod completion;
mod history;
mod prompt;

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

use rustyline::completion::{Completer, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::history::{FileHistory, History as _};
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Editor, Helper};

use self::completion::Completion;
use self::history::History;
pub use self::prompt::Prompt;
use super::Interrupts;
use super::input::{Input, Line};
use super::tokens::{Class, tokens};
use super::variables::Variables;
use crate::Failure;
use crate::connection::Client;
use crate::connection::secrets::may_hold_secret;

const HISTORY_ENTRIES: usize = 2000;
/// A longer statement is not coloured, as that is done anew at each key.
const MAX_COLOURED_BYTES: usize = 32 << 10;

pub struct Terminal {
    /// `None` if lines are to be read as they are.
    editor: Option<Editor<Assistant, FileHistory>>,
    pub history: History,
    interrupts: Interrupts,
}

impl Terminal {
    pub fn open(
        client: Rc<RefCell<Client>>,
        interrupts: Interrupts,
        edits: bool,
    ) -> rustyline::Result<Terminal> {
        if !edits {
            return Ok(Terminal { editor: None, history: History::default(), interrupts });
        }
        let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.history_ignore_space(true);
        let config = config.completion_type(CompletionType::List).build();
        let (history, recalled) = History::open(&config);
        let mut editor = Editor::with_history(config, recalled)?;
        let completion = Completion { client, variables: Vec::new() };
        editor.set_helper(Some(Assistant { completion, earlier: String::new(), has_colour: has_colour() }));
        Ok(Terminal { editor: Some(editor), history, interrupts })
    }

    /// Notes the variables' names, to complete them.
    pub fn learn(&mut self, variables: &Variables) {
        if let Some(assistant) = self.editor.as_mut().and_then(Editor::helper_mut) {
            assistant.completion.variables = variables.all().map(|(name, _)| name.clone()).collect();
        }
    }

    /// `earlier` is the statement so far. What is pasted may have several lines.
    pub fn read(&mut self, prompt: &Prompt, earlier: &str) -> Result<Line, Failure> {
        let Some(editor) = &mut self.editor else {
            let shown = write!(io::stdout(), "{}", prompt.plain).and_then(|()| io::stdout().flush());
            return shown
                .map_err(Failure::from_doing("prompt"))
                .and_then(|()| Input::standard_line(&self.interrupts));
        };
        if let Some(assistant) = editor.helper_mut() {
            assistant.earlier = format!("{earlier}\n");
        }
        match editor.readline(&(&prompt.plain, if has_colour() { &prompt.styled } else { &prompt.plain })) {
            Ok(text) => Ok(Line::Text(text)),
            Err(ReadlineError::Interrupted) => Ok(Line::Interrupted),
            Err(ReadlineError::Eof) => Ok(Line::End),
            Err(error) => Err(Failure::from_doing("read from the terminal")(error)),
        }
    }

    /// Adds the lines since the last call to the history, as one entry.
    pub fn end_entry(&mut self) {
        if let (Some(entry), Some(editor)) = (self.history.end_entry(), &mut self.editor) {
            // In memory, it cannot fail.
            drop(editor.history_mut().add_owned(entry));
        }
    }

    /// The history, as far as it may be written down.
    pub fn recall(&self) -> String {
        let entries = self.editor.iter().flat_map(|editor| editor.history().iter());
        entries.filter(|entry| !may_hold_secret(entry)).cloned().collect::<Vec<_>>().join("\n")
    }
}

fn has_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// What the editor asks as a line is typed.
struct Assistant {
    completion: Completion,
    /// The statement's earlier lines, which may leave a string or a comment open.
    earlier: String,
    has_colour: bool,
}

impl Helper for Assistant {}

impl Validator for Assistant {}

impl Hinter for Assistant {
    type Hint = String;
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (start, candidates) =
            self.completion.at(&format!("{}{line}", self.earlier), self.earlier.len() + position);
        Ok(start.checked_sub(self.earlier.len()).map_or((position, Vec::new()), |start| (start, candidates)))
    }
}

impl Highlighter for Assistant {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        let is_coloured = self.has_colour && self.earlier.len() + line.len() <= MAX_COLOURED_BYTES;
        if is_coloured { coloured(&self.earlier, line).into() } else { line.into() }
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        self.has_colour && kind != CmdKind::MoveCursor
    }
}

/// Only the terminal's own eight colours are used, so that its theme keeps them legible.
fn coloured(earlier: &str, line: &str) -> String {
    let (whole, mut shown, mut end) = (format!("{earlier}{line}"), String::new(), earlier.len());
    for token in tokens(&whole).filter(|token| token.end() > earlier.len()) {
        let colour = match token.class {
            Class::Word if token.is_keyword() => "1;34",
            Class::String => "32",
            Class::Number => "35",
            Class::Comment => "2",
            Class::Command => "1;36",
            _ => continue,
        };
        let start = token.start.max(end);
        shown.extend([&whole[end..start], "\x1b[", colour, "m", &whole[start..token.end()], "\x1b[0m"]);
        end = token.end();
    }
    shown + &whole[end..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_keeps_its_colour_across_lines() {
        assert_eq!(coloured("select 'a\n", "from' from t"), "\x1b[32mfrom'\x1b[0m \x1b[1;34mfrom\x1b[0m t");
    }
}
