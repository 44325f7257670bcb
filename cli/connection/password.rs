//! Where a password comes from when no parameter gives it: the password file, or the person at the terminal.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Once;

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

use super::target::Host;
use crate::text;

const CTRL_C: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Prompting {
    Never,
    IfNeeded,
}

/// The password on the first matching line of `file`, or of `~/.pgpass`.
pub fn look_up(file: Option<&str>, host: &Host, database: &str, user: &str) -> Option<String> {
    static WARNING: Once = Once::new();
    let path = file.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".pgpass")))?;
    let metadata = fs::metadata(&path).ok()?;
    let contents = match metadata.permissions().mode() & 0o077 {
        _ if !metadata.is_file() => Err("it is not a plain file".to_owned()),
        0 => text::read_settings(&path).map_err(|error| error.to_string()),
        _ => Err("it has group or world access; permissions should be u=rw (0600) or less".to_owned()),
    };
    let warn = |why| {
        WARNING.call_once(|| eprintln!("WARNING: password file \"{}\" is not used: {why}", path.display()))
    };
    find(&contents.map_err(warn).ok()?.0, host, database, user)
}

fn find(contents: &str, host: &Host, database: &str, user: &str) -> Option<String> {
    // `localhost` is libpq's name for the default host, which here is the loopback address.
    let is_local = host.name.starts_with('/') || host.name == "127.0.0.1";
    contents.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = fields(line.trim_start());
        let [name, port, base, role, password, ..] = &fields[..] else { return None };
        let fits = |(field, is_escaped): &(String, bool), value: &str| {
            field == value || (field == "*" && !is_escaped)
        };
        let is_host = fits(name, &host.name) || (is_local && name.0 == "localhost");
        let is_match =
            is_host && fits(port, &host.port.to_string()) && fits(base, database) && fits(role, user);
        is_match.then(|| password.0.clone())
    })
}

/// Each field of a line, and whether it had a backslash.
fn fields(line: &str) -> Vec<(String, bool)> {
    let (mut fields, mut field, mut characters) = (Vec::new(), (String::new(), false), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => {
                field.0.push(characters.next().unwrap_or('\\'));
                field.1 = true;
            }
            other => field.0.push(other),
        }
    }
    fields.push(field);
    fields
}

/// Reads a line without showing it, from the terminal even if standard input is a script.
pub fn ask_secret(prompt: &str) -> io::Result<String> {
    let mut terminal = File::options().read(true).write(true).open("/dev/tty")?;
    let usual = tcgetattr(&terminal)?;
    let mut quiet = usual.clone();
    // Ctrl-C ends the line instead of the process, which would leave the terminal without its echo.
    quiet.local_modes -= LocalModes::ECHO | LocalModes::ISIG;
    quiet.special_codes[SpecialCodeIndex::VEOL] = CTRL_C;
    tcsetattr(&terminal, OptionalActions::Drain, &quiet)?;
    let mut line = [0; 4096];
    let length = terminal.write_all(prompt.as_bytes()).and_then(|()| terminal.read(&mut line));
    tcsetattr(&terminal, OptionalActions::Drain, &usual)?;
    terminal.write_all(b"\n")?;
    match line[..length?].strip_suffix(b"\n") {
        Some(typed) => {
            String::from_utf8(typed.to_vec()).map_err(|_| io::Error::other("it is not valid UTF-8"))
        }
        None => Err(io::Error::new(io::ErrorKind::Interrupted, "canceled")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_that_matches_wins() {
        let file = "# db:*:*:*:comment\nshort:line\n\\*:*:*:*:star\ndb:1:shop:ann:a\\:b\\\\ \n\
                    localhost:*:*:ann:local\n*:*:*:*:any";
        for (name, user, password) in
            [("db", "ann", "a:b\\ "), ("db", "bob", "any"), ("127.0.0.1", "ann", "local")]
        {
            let host = Host { name: name.to_owned(), port: 1 };
            assert_eq!(find(file, &host, "shop", user).unwrap(), password);
        }
    }
}
