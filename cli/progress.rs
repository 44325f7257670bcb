//! How far a long command has got: a bar on a terminal, and a line now and then anywhere else.
//!
//! That goes to standard error. Findings and notes are the command's result, and go to standard output.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use quire_storage::backup::Event;

const LINE_EVERY: Duration = Duration::from_secs(2);
const REDRAW_EVERY: Duration = Duration::from_millis(200);
const BAR: &str = "{msg} {wide_bar} {percent:>3}% {elapsed}";
const SPINNER: &str = "{msg} {spinner} {elapsed}";

/// One stage of the work at a time. Dropping it clears the bar.
#[derive(Default)]
pub struct Progress {
    stage: Option<Stage>,
    findings: usize,
}

struct Stage {
    name: String,
    total: u64,
    bar: Option<ProgressBar>,
    last_line: Instant,
}

impl Progress {
    /// `total` may be an estimate, and is 0 if there is none.
    pub fn begin(&mut self, name: &str, total: u64) {
        self.end();
        let (template, total) = if total == 0 { (SPINNER, 1) } else { (BAR, total) };
        let bar = io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template(template).expect("the template is well formed");
            ProgressBar::new(total).with_style(style).with_message(name.to_owned())
        });
        match &bar {
            Some(bar) => bar.enable_steady_tick(REDRAW_EVERY),
            None => eprintln!("{name}..."),
        }
        self.stage = Some(Stage { name: name.to_owned(), total, bar, last_line: Instant::now() });
    }

    /// Says how much of the stage's total is done.
    pub fn reach(&mut self, done: u64) {
        let Some(stage) = &mut self.stage else { return };
        let done = done.min(stage.total);
        if let Some(bar) = &stage.bar {
            bar.set_position(done);
        } else if stage.last_line.elapsed() >= LINE_EVERY {
            eprintln!("{}: {}%", stage.name, u128::from(done) * 100 / u128::from(stage.total));
            stage.last_line = Instant::now();
        }
    }

    pub fn show(&mut self, event: Event) {
        let line = match event {
            Event::Stage { name, total } => return self.begin(&name, total),
            Event::Reached(done) => return self.reach(done),
            Event::Note(note) => note,
            Event::Finding(finding) => {
                self.findings += 1;
                format!("Fault: {finding}")
            }
        };
        // The work goes on if the reader has left, and the exit status still tells.
        let print = || drop(writeln!(io::stdout(), "{line}"));
        self.stage.as_ref().and_then(|stage| stage.bar.as_ref()).map_or_else(print, |bar| bar.suspend(print));
    }

    pub fn listener(&mut self) -> impl FnMut(Event) -> quire_storage::Result<()> {
        |event| {
            self.show(event);
            Ok(())
        }
    }

    pub fn findings(&self) -> usize {
        self.findings
    }

    pub fn end(&mut self) {
        if let Some(bar) = self.stage.take().and_then(|stage| stage.bar) {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.end();
    }
}
