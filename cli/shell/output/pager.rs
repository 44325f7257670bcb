//! Shows text at a terminal, through a pager if it is taller or wider than the screen.

use std::io::{self, IsTerminal, Write};
use std::process::Stdio;

use unicode_width::UnicodeWidthStr;

use super::style::{Paging, Style};
use super::{Interruptible, system, unwritable};
use crate::shell::commands::variable;
use crate::shell::{Interrupts, Step};

const DEFAULT_PAGER: &str = "if command -v less >/dev/null; then exec less; else exec more; fi";
/// Leave at once if it fits, scroll long lines sideways, and leave the text on the screen.
const DEFAULT_LESS: &str = "FSX";
/// The status by which the system's shell says that it could not run the command.
const NOT_RUN: [i32; 2] = [126, 127];

/// Rows and columns, if a person is at a terminal.
pub fn screen_size() -> Option<(usize, usize)> {
    let size = rustix::termios::tcgetwinsize(io::stdout()).ok().filter(|_| io::stdin().is_terminal())?;
    Some(if size.ws_row == 0 { (24, 80) } else { (size.ws_row.into(), size.ws_col.into()) })
}

pub fn show(text: &[u8], style: &Style, interrupts: &Interrupts) -> Step {
    let overflows = |(height, width): (usize, usize)| {
        let lines = || text.split(|byte| *byte == b'\n');
        let is_tall = lines().nth(height.max(style.pager_min_lines)).is_some();
        is_tall
            || lines()
                .any(|line| line.len() > width && String::from_utf8_lossy(line).trim_end().width() > width)
    };
    let is_wanted = screen_size().is_some_and(|size| match style.paging {
        Paging::Off => false,
        Paging::On => overflows(size),
        Paging::Always => true,
    });
    let command = ["QUIRE_PAGER", "PSQL_PAGER", "PAGER"].into_iter().find_map(variable);
    let command = command.as_deref().unwrap_or(DEFAULT_PAGER);
    if is_wanted && !command.trim().is_empty() && page(command, text).is_ok_and(|has_run| has_run) {
        // Ctrl-C in the pager was meant for the pager.
        interrupts.take();
        return Ok(());
    }
    let mut out = Interruptible(io::stdout(), interrupts);
    match text.chunks(8 << 10).try_for_each(|chunk| out.write_all(chunk)).and_then(|()| out.flush()) {
        Err(_) if interrupts.is_raised() => super::say(""),
        written => written.map_err(unwritable),
    }
}

fn page(command: &str, text: &[u8]) -> io::Result<bool> {
    let less = variable("LESS").unwrap_or_else(|| DEFAULT_LESS.to_owned());
    let mut pager = system(command).env("LESS", less).stdin(Stdio::piped()).spawn()?;
    // The reader may leave before the end.
    drop(pager.stdin.take().map(|mut pipe| pipe.write_all(text)));
    Ok(!pager.wait()?.code().is_some_and(|code| NOT_RUN.contains(&code)))
}
