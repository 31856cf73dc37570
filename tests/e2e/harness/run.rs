//! Runs a program with a cleared environment, and keeps what it wrote.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, ChildStdin, Command, Stdio};

use rustix::process::{Pid, Signal};
use serde_json::Value;

/// A program that is about to run. Its standard input is empty unless it is given one.
pub struct Run(Command);

impl Run {
    pub(super) fn new(program: &str, directory: &Path) -> Self {
        let mut command = Command::new(program);
        command.current_dir(directory).env_clear().stdin(Stdio::null());
        Self(command)
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Self {
        self.args([arg])
    }

    pub fn args(self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.with(|command| command.args(args))
    }

    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.with(|command| command.env(name, value))
    }

    pub fn without(self, name: &str) -> Self {
        self.with(|command| command.env_remove(name))
    }

    pub fn stdin(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.rewind().unwrap();
        self.with(|command| command.stdin(file))
    }

    /// Any other setting, such as a user id or a piped input.
    pub fn with(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.0);
        self
    }

    /// The command itself, for a test that wires its output.
    pub fn into_command(self) -> Command {
        self.0
    }

    #[track_caller]
    pub fn spawn(mut self) -> Running {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.0.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let name = format!("{:?} {:?}", self.0.get_program(), self.0.get_args().collect::<Vec<_>>());
        let child = self.0.spawn().unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Running { child, name, stdout, stderr }
    }

    /// Runs to the end, whatever the exit code.
    #[track_caller]
    pub fn run(self) -> Outcome {
        self.spawn().wait()
    }

    #[track_caller]
    pub fn ok(self) -> Outcome {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        self.spawn().exits(code)
    }
}

/// A running program. Dropping it kills it.
pub struct Running {
    child: Child,
    name: String,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// The pipe to its standard input, if it was given one.
    pub fn take_stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// What it has written so far.
    pub fn so_far(&self) -> Outcome {
        let content = |file: &File| {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            bytes
        };
        let bytes = content(&self.stdout);
        let stderr = String::from_utf8_lossy(&content(&self.stderr)).into();
        Outcome { code: None, stdout: String::from_utf8_lossy(&bytes).into(), stderr, bytes }
    }

    /// Waits for its end. A hang or a panic fails the test.
    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        super::wait_until(&format!("{} ends", self.name), || self.has_ended());
        let outcome = Outcome { code: self.child.wait().unwrap().code(), ..self.so_far() };
        assert!(!outcome.stderr.contains("panicked at"), "{}\n{}", self.name, outcome.stderr);
        outcome
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        let name = self.name.clone();
        let outcome = self.wait();
        assert_eq!(outcome.code, Some(code), "{name}\n{:.2000}\n{}", outcome.stdout, outcome.stderr);
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// What a program left.
pub struct Outcome {
    /// `None` when a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    /// Standard output as it was written.
    pub bytes: Vec<u8>,
}

impl Outcome {
    /// Asserts that standard error holds `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.stderr.contains(text), "{text:?} is not in standard error:\n{}", self.stderr);
        self
    }

    /// Asserts that standard output holds `text`.
    #[track_caller]
    pub fn prints(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text), "{text:?} is not in standard output:\n{}", self.stdout);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}:\n{}", self.stdout))
    }

    pub fn json_lines(&self) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"));
        self.stdout.lines().map(parse).collect()
    }

    /// The last JSON line.
    pub fn summary(&self) -> Value {
        self.json_lines().pop().expect("a summary line")
    }
}
