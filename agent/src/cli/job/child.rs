//! Programs that a job starts. They inherit none of coffer's secrets.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context as _, Result};
use coffer_common::escape;

const CLOUD_SECRETS: [&str; 4] =
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_CONTAINER_AUTHORIZATION_TOKEN"];

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    let ours = std::env::vars_os()
        .map(|(name, _)| name)
        .filter(|name| name.as_encoded_bytes().starts_with(b"COFFER_"));
    for name in ours.chain(CLOUD_SECRETS.map(OsString::from)) {
        command.env_remove(name);
    }
    command
}

/// A program's output, which ends in an error unless the program succeeds. Dropping it ends the program.
pub struct CommandOutput {
    name: String,
    child: Child,
    output: ChildStdout,
}

impl CommandOutput {
    pub fn start(program: &OsStr, arguments: &[OsString]) -> Result<Self> {
        let name = escape::path(program);
        let started = command(program).args(arguments).stdout(Stdio::piped()).spawn();
        let mut child = started.with_context(|| format!("cannot start {name}"))?;
        let output = child.stdout.take().expect("the output was piped");
        Ok(Self { name, child, output })
    }
}

impl Read for CommandOutput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.output.read(buffer)?;
        if length == 0 && !buffer.is_empty() {
            let status = self.child.wait()?;
            if !status.success() {
                return Err(io::Error::other(format!("{} failed ({status})", self.name)));
            }
        }
        Ok(length)
    }
}

impl Drop for CommandOutput {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
