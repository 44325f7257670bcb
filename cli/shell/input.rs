//! Where lines come from: a terminal, with editing and history, or a script.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};

use super::interrupts::Interrupts;
use crate::Failure;
use crate::lines::Lines;

const HISTORY_ENTRIES: usize = 2000;

pub enum Input {
    Terminal(Box<Terminal>),
    Script { path: PathBuf, lines: Lines },
}

pub enum Line {
    Text(String),
    /// Ctrl-C at the prompt.
    Interrupted,
    End,
}

impl Input {
    /// A terminal if a person seems to be at one.
    pub fn interactive(interrupts: &Interrupts) -> Result<Input, Failure> {
        if io::stdin().is_terminal() && io::stdout().is_terminal() {
            Ok(Input::Terminal(Box::new(Terminal::open().map_err(Failure::from_doing("use the terminal"))?)))
        } else {
            Ok(Input::standard(interrupts))
        }
    }

    pub fn standard(interrupts: &Interrupts) -> Input {
        Input::Script { path: "<stdin>".into(), lines: Lines::new(StandardInput(interrupts.clone())) }
    }

    /// A regular file is decoded once beforehand, so that one in the wrong encoding runs not at all, not in part.
    pub fn file(path: &Path) -> Result<Input, Failure> {
        let open = || -> Result<Lines, crate::lines::Error> {
            let mut file = File::open(path)?;
            let metadata = file.metadata()?;
            if metadata.is_file() || metadata.is_dir() {
                Lines::new(file.try_clone()?).try_for_each(|line| line.map(drop))?;
                file.rewind()?;
            }
            Ok(Lines::new(file))
        };
        let lines = open().map_err(|error| Failure::General(format!("{}: {error}", path.display())))?;
        Ok(Input::Script { path: path.to_owned(), lines })
    }

    pub fn is_terminal(&self) -> bool {
        matches!(self, Input::Terminal(_))
    }

    pub fn read(&mut self, prompt: &str) -> Result<Line, Failure> {
        match self {
            Input::Terminal(terminal) => terminal.read(prompt),
            Input::Script { path, lines } => match lines.next() {
                Some(Ok(text)) => Ok(Line::Text(text)),
                Some(Err(error)) => Err(Failure::General(format!("{}: {error}", path.display()))),
                None => Ok(Line::End),
            },
        }
    }

    /// The next bytes of a binary COPY, which takes all that is left. There are none at the end.
    pub fn read_binary(&mut self) -> Result<Vec<u8>, Failure> {
        let Input::Script { lines, .. } = self else {
            return Err(Failure::General("binary data cannot be typed".to_owned()));
        };
        let bytes = lines.raw().fill_buf().map_err(Failure::from_doing("read"))?.to_vec();
        lines.raw().consume(bytes.len());
        Ok(bytes)
    }

    /// What messages about the last line start with.
    pub fn location(&self) -> String {
        match self {
            Input::Script { path, lines } if lines.number() > 0 => {
                format!("quire:{}:{}: ", path.display(), lines.number())
            }
            _ => String::new(),
        }
    }

    /// Where `\ir` looks for `name`.
    pub fn beside(&self, name: &str) -> PathBuf {
        match self {
            Input::Terminal(_) => name.into(),
            Input::Script { path, .. } => path.with_file_name(name),
        }
    }

    /// Forgets the lines that were pasted and have not run yet.
    pub fn discard_queued(&mut self) {
        if let Input::Terminal(terminal) = self {
            terminal.queued.clear();
        }
    }

    /// Adds what was typed since the last call to the history, as one entry.
    pub fn end_entry(&mut self) {
        if let Input::Terminal(terminal) = self {
            terminal.end_entry();
        }
    }
}

pub struct Terminal {
    editor: DefaultEditor,
    history_file: Option<PathBuf>,
    entry: Vec<String>,
    /// The further lines of what was pasted or recalled in one piece.
    queued: VecDeque<String>,
}

impl Terminal {
    fn open() -> rustyline::Result<Terminal> {
        let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.history_ignore_space(true).build();
        let mut editor = DefaultEditor::with_config(config)?;
        let in_home = || Some(std::env::home_dir()?.join(".quire_history"));
        let history_file = std::env::var_os("QUIRE_HISTORY").map(PathBuf::from).or_else(in_home);
        let history_file = history_file.filter(|path| !path.as_os_str().is_empty());
        if let Some(path) = history_file.as_ref().filter(|path| path.exists())
            && let Err(error) = editor.load_history(path)
        {
            eprintln!("quire: could not read {}: {error}", path.display());
        }
        Ok(Terminal { editor, history_file, entry: Vec::new(), queued: VecDeque::new() })
    }

    fn read(&mut self, prompt: &str) -> Result<Line, Failure> {
        if self.queued.is_empty() {
            match self.editor.readline(prompt) {
                Ok(text) => self.queued.extend(text.split('\n').map(str::to_owned)),
                Err(ReadlineError::Interrupted) => return Ok(Line::Interrupted),
                Err(ReadlineError::Eof) => return Ok(Line::End),
                Err(error) => return Err(Failure::from_doing("read from the terminal")(error)),
            }
        }
        let text = self.queued.pop_front().unwrap_or_default();
        self.entry.push(text.clone());
        Ok(Line::Text(text))
    }

    fn end_entry(&mut self) {
        let entry = std::mem::take(&mut self.entry).join("\n");
        if entry.trim().is_empty() || may_hold_secret(&entry) {
            return;
        }
        let added = self.editor.add_history_entry(entry).map(drop);
        if let Some(path) = &self.history_file
            && let Err(error) = added.and_then(|()| self.editor.append_history(path))
        {
            eprintln!("quire: could not save the history in {}: {error}", path.display());
            self.history_file = None;
        }
    }
}

fn may_hold_secret(entry: &str) -> bool {
    let has_password =
        |url: &str| url.split_once('@').is_some_and(|(credentials, _)| credentials.contains(':'));
    entry.to_ascii_lowercase().contains("password") || entry.split("://").skip(1).any(has_password)
}

/// Standard input whose reads give up at Ctrl-C, where a plain read would be restarted.
struct StandardInput(Interrupts);

impl Read for StandardInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const GLANCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        let stdin = io::stdin();
        while !self.0.is_raised() {
            match poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&GLANCE)) {
                Ok(0) | Err(rustix::io::Errno::INTR) => {}
                _ => return Ok(rustix::io::read(&stdin, buffer)?),
            }
        }
        Err(io::Error::other("interrupted"))
    }
}
