//! Runs the `quire` binary, and makes sure that no process outlives its test.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Far longer than anything takes, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The binary, in an environment that names no server of the developer's.
pub fn quire() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_quire"));
    command.env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn free_address() -> SocketAddr {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Killed when dropped.
pub struct Process(pub Child);

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        Process(command.spawn().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Writes a little to its standard input, which stays open.
    pub fn feed(&mut self, input: impl AsRef<[u8]>) {
        self.0.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
    }

    /// Waits for it to exit by itself, with its standard input still open.
    #[track_caller]
    pub fn finish(&mut self) -> Finished {
        fn drain(pipe: Option<impl Read + Send + 'static>) -> thread::JoinHandle<String> {
            thread::spawn(|| pipe.map(|pipe| std::io::read_to_string(pipe).unwrap()).unwrap_or_default())
        }
        let (stdout, stderr) = (drain(self.0.stdout.take()), drain(self.0.stderr.take()));
        eventually("the process exits", || self.0.try_wait().unwrap().is_some());
        let code = self.0.wait().unwrap().code();
        Finished { code, stdout: stdout.join().unwrap(), stderr: stderr.join().unwrap() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs a command to its end, on all of `input`.
#[track_caller]
pub fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let mut process = Process::spawn(command);
    process.feed(input);
    drop(process.0.stdin.take());
    process.finish()
}

/// A node that runs alone.
pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
    pub directory: TempDir,
}

impl Server {
    pub fn start() -> Server {
        Server::start_with(|_| ())
    }

    /// `adjust` may add flags and variables.
    pub fn start_with(adjust: impl FnOnce(&mut Command)) -> Server {
        let (address, directory) = (free_address(), TempDir::new().unwrap());
        let mut command = quire();
        command
            .args(["serve", "--tethered", "--listen", &address.to_string(), "--data"])
            .arg(directory.path());
        adjust(&mut command);
        let mut server = Server { process: Process::spawn(&mut command), address, directory };
        eventually("the node listens", || {
            assert!(server.process.0.try_wait().unwrap().is_none(), "{:?}", server.process.finish());
            std::net::TcpStream::connect(address).is_ok()
        });
        server
    }

    pub fn url(&self) -> String {
        format!("postgresql://postgres@{}/postgres", self.address)
    }

    /// Stops it cleanly, and checks that nothing in it has panicked. Returns its log.
    #[track_caller]
    pub fn stop(&mut self) -> String {
        self.process.signal(Signal::TERM);
        let finished = self.process.finish();
        assert!(finished.code == Some(0) && !finished.stderr.contains("panicked"), "{finished:?}");
        finished.stderr
    }
}
