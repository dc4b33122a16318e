//! Child processes that end with their test.

use crate::running::eventually;
use std::io::{BufRead, BufReader, Seek, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};

pub const KEELWS: &str = env!("CARGO_BIN_EXE_keelws");

/// Killed when dropped.
pub struct Process {
    child: Child,
    stderr: tempfile::NamedTempFile,
}

pub fn keelws(arguments: &str) -> Command {
    let mut command = Command::new(KEELWS);
    command.args(arguments.split_whitespace()).env_remove("RUST_LOG");
    command
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let stderr = tempfile::NamedTempFile::new().unwrap();
        let child = command.stderr(stderr.reopen().unwrap()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")), stderr }
    }

    /// Starts a server that prints its URL on its first line.
    pub fn listening(command: &mut Command) -> (Self, SocketAddr) {
        let (mut process, mut line) = (Self::start(command.stdout(Stdio::piped())), String::new());
        BufReader::new(process.child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address = line.trim().split('/').nth(2).unwrap_or_else(|| panic!("{}", process.log()));
        (process, address.parse().unwrap())
    }

    pub fn serve(arguments: &str) -> (Self, SocketAddr) {
        Self::listening(keelws(arguments).args(["--listen", "127.0.0.1:0"]))
    }

    /// Starts `connect`, and returns when a line has come back. Its input stays open.
    pub fn echoed(command: &mut Command) -> Self {
        let mut process = Self::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        process.child.stdin.as_mut().unwrap().write_all(b"ready\n").unwrap();
        let mut line = String::new();
        BufReader::new(process.child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{}", process.log());
        process
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.stderr.path()).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually(|| self.has_ended());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs to the end. Returns standard output, or on failure standard error.
pub fn run(command: &mut Command, input: &[u8]) -> Result<Vec<u8>, String> {
    let (mut stdin, stdout) =
        (tempfile::tempfile().unwrap(), tempfile::NamedTempFile::new().unwrap());
    stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
    let mut process = Process::start(command.stdin(stdin).stdout(stdout.reopen().unwrap()));
    if process.wait().success() {
        Ok(std::fs::read(stdout.path()).unwrap())
    } else {
        Err(process.log())
    }
}
