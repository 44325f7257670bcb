//! The walk-through in `docs/operations.md`, run as it stands there.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use quire_harness::has_own_network;
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::QUIRE;

const END_OF_BLOCK: &str = "--- end of block";

/// A shell, and all that it has started, which is killed when this is dropped.
struct Shell(Child);

impl Drop for Shell {
    fn drop(&mut self) {
        // Nothing is left if all went well.
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
    }
}

/// Each block of commands, with the last lines that the page says it prints.
fn blocks() -> Vec<(&'static str, &'static str)> {
    let page = include_str!("../../docs/operations.md");
    let walk = page.split("\n## ").find(|section| section.starts_with("A walk-through")).unwrap();
    let mut blocks = Vec::new();
    for fenced in walk.split("```").skip(1).step_by(2) {
        match fenced.split_once('\n').unwrap() {
            ("sh", commands) => blocks.push((commands, "")),
            (_, output) => blocks.last_mut().unwrap().1 = output,
        }
    }
    blocks
}

#[test]
fn the_walk_through_loses_no_acknowledged_write() {
    assert!(has_own_network(), "the page's addresses are fixed, so this needs tests/isolated.sh");
    let (home, blocks) = (TempDir::new().unwrap(), blocks());
    let script: String =
        blocks.iter().map(|(commands, _)| format!("{commands}echo '{END_OF_BLOCK}'\n")).collect();
    let output = |name| File::create(home.path().join(name)).unwrap();
    let mut command = Command::new("timeout");
    command.args(["300", "bash", "-euo", "pipefail", "-c", &script]).current_dir(&home).env_clear();
    command.env("PATH", format!("{}:/usr/bin:/bin", Path::new(QUIRE).parent().unwrap().display()));
    command.stdin(Stdio::null()).stdout(output("stdout")).stderr(output("stderr")).process_group(0);
    let status = Shell(command.spawn().unwrap()).0.wait().unwrap();

    let read = |name: &str| fs::read_to_string(home.path().join(name)).unwrap_or_default();
    let logs =
        ["n1", "n2", "n3", "n4", "client"].map(|name| read(&format!("quire-cluster/{name}.log"))).join("\n");
    let (stdout, everything) = (read("stdout"), [read("stdout"), read("stderr"), logs].join("\n"));
    assert!(status.success() && !everything.contains("panicked"), "{everything}");
    let printed: Vec<_> = stdout.split_terminator(&format!("{END_OF_BLOCK}\n")).collect();
    assert_eq!(printed.len(), blocks.len());
    for ((commands, expected), printed) in blocks.iter().zip(printed) {
        assert!(
            format!("\n{printed}").ends_with(&format!("\n{expected}")),
            "{commands}printed:\n{printed}\n{everything}"
        );
    }

    let [at_backup, at_end] =
        ["-before-backup", ""].map(|when| read(&format!("quire-cluster/acknowledged{when}")));
    assert!(!at_backup.is_empty() && at_end.len() > at_backup.len(), "{everything}");
    assert!(everything.contains("handed over to"), "{everything}");
    for secret in ["cluster.secret", "postgres.password"] {
        assert!(!everything.contains(read(&format!("quire-cluster/{secret}")).trim()));
    }
}
