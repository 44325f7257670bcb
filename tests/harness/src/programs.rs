//! Running outside programs, and reading what they and the command line say.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|why| panic!("{command:?}: {why}"));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout
}

/// For a server that refuses to run as root, and has an `account` for that case.
pub fn as_service(account: &str, program: &str) -> Command {
    let mut command = Command::new(program);
    if rustix::process::getuid().is_root() {
        let id = |kind| run(Command::new("id").args([kind, account])).trim().parse().unwrap();
        command.uid(id("-u")).gid(id("-g")).current_dir("/");
    }
    command
}

/// The number that follows `label` in a tool's report.
#[track_caller]
pub fn figure_after(label: &str, report: &str) -> f64 {
    let figure = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    figure.unwrap_or_else(|| panic!("no figure follows {label:?} in {report}"))
}

/// Those of `parts` that the command line names, or all if it names none.
pub fn chosen<T>(parts: &[T], name_of: impl Fn(&T) -> &str) -> Vec<&T> {
    let find = |name: String| {
        let part = parts.iter().find(|part| name_of(part) == name);
        part.unwrap_or_else(|| {
            panic!("{name} is none of {:?}", parts.iter().map(&name_of).collect::<Vec<_>>())
        })
    };
    let named: Vec<_> = env::args().skip(1).filter(|argument| !argument.starts_with('-')).map(find).collect();
    if named.is_empty() { parts.iter().collect() } else { named }
}
