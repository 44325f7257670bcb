//! Where lines come from: a terminal or a script, with the statement and the `\if`s that it has left open.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::branches::Branches;
use super::interrupts::Interrupts;
use super::splitter::Splitter;
use super::terminal::{Prompt, Terminal};
use crate::Failure;
use crate::text::{self, Encoding, Lines};

const STANDARD_NAME: &str = "<stdin>";
const ENCODING_OPTION: &str = "--encoding=";

pub struct Input {
    source: Source,
    /// The further lines of what was pasted, recalled or edited in one piece.
    pub queued: VecDeque<String>,
    pub buffer: Splitter,
    pub branches: Branches,
}

enum Source {
    Terminal(Box<Terminal>),
    Script { path: PathBuf, lines: Box<Lines> },
}

pub enum Line {
    Text(String),
    /// Ctrl-C at the prompt.
    Interrupted,
    End,
}

impl Input {
    fn new(source: Source) -> Input {
        Input { source, queued: VecDeque::new(), buffer: Splitter::default(), branches: Branches::default() }
    }

    pub fn at(terminal: Terminal) -> Input {
        Input::new(Source::Terminal(Box::new(terminal)))
    }

    pub fn of(path: impl Into<PathBuf>, lines: Lines) -> Input {
        Input::new(Source::Script { path: path.into(), lines: Box::new(lines) })
    }

    /// Standard input, of which nothing is read until it is needed.
    pub fn standard(interrupts: &Interrupts, encoding: Option<&'static Encoding>) -> Input {
        Input::of(STANDARD_NAME, Lines::new(StandardInput(interrupts.clone()), encoding))
    }

    /// Standard input as a script. If it comes from a file, that is examined as any other is.
    pub fn standard_script(
        interrupts: &Interrupts,
        encoding: Option<&'static Encoding>,
    ) -> Result<Input, String> {
        match io::stdin().as_fd().try_clone_to_owned().map(File::from) {
            Ok(file) if is_regular(&file) => {
                Input::examined(Path::new(STANDARD_NAME), file, encoding, ENCODING_OPTION)
            }
            _ => Ok(Input::standard(interrupts, encoding)),
        }
    }

    pub fn file(path: &Path, encoding: Option<&'static Encoding>) -> Result<Input, String> {
        let file = File::open(path).map_err(|error| format!("{}: {error}", path.display()))?;
        match file.metadata() {
            Ok(metadata) if metadata.is_dir() => Err(format!("{}: Is a directory", path.display())),
            _ if is_regular(&file) => Input::examined(path, file, encoding, ENCODING_OPTION),
            _ => Ok(Input::of(path, Lines::new(file, encoding))),
        }
    }

    /// The file is decoded once beforehand, so that one in the wrong encoding is used not at all, not in part.
    pub fn examined(
        path: &Path,
        mut file: File,
        encoding: Option<&'static Encoding>,
        option: &str,
    ) -> Result<Input, String> {
        let name = path.display();
        let examined = text::examine(&mut file, encoding);
        let (lines, detected) = examined.map_err(|error| format!("{name}: {}", error.advising(option)))?;
        if detected.is_guess() {
            eprintln!("quire: reading {name} as {detected}; if that is wrong, give {option}NAME");
        }
        Ok(Input::of(path, lines))
    }

    pub fn terminal(&mut self) -> Option<&mut Terminal> {
        match &mut self.source {
            Source::Terminal(terminal) => Some(terminal),
            Source::Script { .. } => None,
        }
    }

    pub fn is_terminal(&self) -> bool {
        matches!(self.source, Source::Terminal(_))
    }

    /// Whether it is a script on standard input.
    pub fn is_standard(&self) -> bool {
        matches!(&self.source, Source::Script { path, .. } if path == Path::new(STANDARD_NAME))
    }

    /// One line of standard input, and not a byte more.
    pub fn standard_line(interrupts: &Interrupts) -> Result<Line, Failure> {
        let mut line = String::new();
        let read = io::BufReader::with_capacity(1, StandardInput(interrupts.clone())).read_line(&mut line);
        Ok(match read {
            Ok(0) => Line::End,
            Ok(_) => Line::Text(line.trim_end_matches(['\r', '\n']).to_owned()),
            Err(_) if interrupts.is_raised() => Line::Interrupted,
            Err(error) => return Err(Failure::from_doing("read standard input")(error)),
        })
    }

    pub fn read(&mut self, prompt: &Prompt) -> Result<Line, Failure> {
        if self.queued.is_empty() {
            match &mut self.source {
                Source::Terminal(terminal) => match terminal.read(prompt, self.buffer.text())? {
                    Line::Text(text) => self.queued.extend(text.split('\n').map(str::to_owned)),
                    other => return Ok(other),
                },
                Source::Script { path, lines } => {
                    let failure = |error: text::Error| {
                        format!("{}: {}", path.display(), error.advising(ENCODING_OPTION))
                    };
                    let line = lines.next().transpose().map_err(|error| Failure::General(failure(error)))?;
                    return Ok(line.map_or(Line::End, Line::Text));
                }
            }
        }
        let text = self.queued.pop_front().unwrap_or_default();
        if let Some(terminal) = self.terminal() {
            terminal.history.note(&text);
        }
        Ok(Line::Text(text))
    }

    /// The next bytes of a binary COPY, which takes all that is left. There are none at the end.
    pub fn read_binary(&mut self) -> Result<Vec<u8>, Failure> {
        let Source::Script { lines, .. } = &mut self.source else {
            return Err(Failure::General("binary data cannot be typed".to_owned()));
        };
        let bytes = lines.raw().fill_buf().map_err(Failure::from_doing("read"))?.to_vec();
        lines.raw().consume(bytes.len());
        Ok(bytes)
    }

    /// The file and the line that was read last, as messages give them after the program's name.
    pub fn place(&self) -> String {
        match &self.source {
            Source::Script { path, lines } if lines.number() > 0 => {
                format!("{}:{}: ", path.display(), lines.number())
            }
            _ => String::new(),
        }
    }

    /// What messages about the last line start with.
    pub fn location(&self) -> String {
        let place = self.place();
        if place.is_empty() { place } else { format!("quire:{place}") }
    }

    /// Where `\ir` looks for `name`.
    pub fn beside(&self, name: &Path) -> PathBuf {
        match &self.source {
            Source::Terminal(_) => name.into(),
            Source::Script { path, .. } => path.with_file_name(name),
        }
    }
}

fn is_regular(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| metadata.is_file())
}

/// Standard input whose reads give up at Ctrl-C, where a plain read would be restarted.
pub struct StandardInput(pub Interrupts);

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
