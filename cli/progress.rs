//! How far a long command has got: a bar on a terminal, and a line now and then anywhere else.
//!
//! It all goes to standard error, which leaves standard output to the command's result.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

const LINE_EVERY: Duration = Duration::from_secs(2);
const REDRAW_EVERY: Duration = Duration::from_millis(200);
const BAR: &str = "{msg} {wide_bar} {percent:>3}% {elapsed}";

/// One stage of the work at a time. Dropping it clears the bar.
#[derive(Default)]
pub struct Progress(Option<Stage>);

struct Stage {
    name: String,
    total: u64,
    bar: Option<ProgressBar>,
    last_line: Instant,
}

impl Progress {
    /// `total` may be an estimate.
    pub fn begin(&mut self, name: &str, total: u64) {
        self.end();
        let total = total.max(1);
        let bar = io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template(BAR).expect("the template is well formed");
            ProgressBar::new(total).with_style(style).with_message(name.to_owned())
        });
        match &bar {
            Some(bar) => bar.enable_steady_tick(REDRAW_EVERY),
            None => eprintln!("{name}..."),
        }
        self.0 = Some(Stage { name: name.to_owned(), total, bar, last_line: Instant::now() });
    }

    /// Says how much of the stage's total is done.
    pub fn reach(&mut self, done: u64) {
        let Some(stage) = &mut self.0 else { return };
        let done = done.min(stage.total);
        if let Some(bar) = &stage.bar {
            bar.set_position(done);
        } else if stage.last_line.elapsed() >= LINE_EVERY {
            eprintln!("{}: {}%", stage.name, u128::from(done) * 100 / u128::from(stage.total));
            stage.last_line = Instant::now();
        }
    }

    pub fn end(&mut self) {
        if let Some(bar) = self.0.take().and_then(|stage| stage.bar) {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.end();
    }
}
