//! A program at a real pseudo-terminal, whose screen is kept by a terminal emulator.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use rustix::pty::{OpenptFlags, grantpt, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::process::{PATIENCE, Process};

pub const ROWS: u16 = 24;
const COLUMNS: u16 = 120;

pub struct Screen {
    pub process: Process,
    keyboard: File,
    shown: Arc<(Mutex<vt100::Parser>, Condvar)>,
}

impl Screen {
    /// `quire` with these arguments, at home in `home`.
    pub fn start(home: &Path, arguments: &[&str], variables: &[(&str, &str)]) -> Screen {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let near = openpt(flags).unwrap();
        grantpt(&near).and_then(|()| unlockpt(&near)).unwrap();
        tcsetwinsize(&near, Winsize { ws_row: ROWS, ws_col: COLUMNS, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
        let far = File::from(ioctl_tiocgptpeer(&near, flags).unwrap());
        // `setsid` makes it the program's controlling terminal, so that Ctrl-C becomes a signal.
        let mut command = Command::new("setsid");
        command.args(["--ctty", env!("CARGO_BIN_EXE_quire")]).args(arguments).current_dir(home).env_clear();
        command.env("HOME", home).envs([("TERM", "xterm"), ("PATH", "/usr/bin:/bin"), ("LANG", "C.UTF-8")]);
        command.envs(variables.iter().copied());
        command.stdin(far.try_clone().unwrap()).stdout(far.try_clone().unwrap()).stderr(far);
        let size = |count| std::num::NonZeroU16::new(count).unwrap();
        let shown = Arc::new((Mutex::new(vt100::Parser::new(size(ROWS), size(COLUMNS), 0)), Condvar::new()));
        let keyboard = File::from(near);
        let (mut display, shared) = (keyboard.try_clone().unwrap(), shown.clone());
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(length @ 1..) = display.read(&mut bytes) {
                shared.0.lock().process(&bytes[..length]);
                shared.1.notify_all();
            }
        });
        Screen { process: Process::spawn(&mut command), keyboard, shown }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits until `holds` is true of the text on the screen, and returns that text.
    #[track_caller]
    pub fn until(&self, holds: impl Fn(&str) -> bool) -> String {
        let (deadline, mut parser) = (Instant::now() + PATIENCE, self.shown.0.lock());
        loop {
            let contents = parser.screen().contents();
            let text = contents.trim_end().lines().map(str::trim_end).collect::<Vec<_>>().join("\n");
            if holds(&text) {
                return text;
            }
            assert!(
                !self.shown.1.wait_until(&mut parser, deadline).timed_out(),
                "gave up, with this on the screen:\n{text}"
            );
        }
    }

    /// Waits until the last line that has anything is `line`.
    #[track_caller]
    pub fn at(&self, line: &str) -> String {
        self.until(|text| text.lines().last() == Some(line))
    }

    /// At a prompt: clears the screen, types a line, and waits for `next` on a line below it.
    #[track_caller]
    pub fn enter(&mut self, line: &str, next: &str) -> String {
        self.submit(line);
        self.until(|text| text.lines().skip(1).last() == Some(next))
    }

    /// At a prompt: clears the screen and types a line.
    #[track_caller]
    pub fn submit(&mut self, line: &str) {
        self.press("\x0c");
        self.until(|text| text.lines().count() == 1);
        self.press(&format!("{line}\r"));
    }

    pub fn colour_at(&self, row: u16, column: u16) -> vt100::Color {
        self.shown.0.lock().screen().cell(row, column).unwrap().fgcolor()
    }

    pub fn echoes(&self) -> bool {
        tcgetattr(&self.keyboard).unwrap().local_modes.contains(LocalModes::ECHO)
    }

    #[track_caller]
    pub fn quit(&mut self) {
        self.press("\x04");
        assert_eq!(self.process.finish().code, Some(0));
    }
}
