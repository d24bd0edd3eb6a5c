//! A running `mlcache trace`.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Tier, mlcache};

pub struct Recorder {
    pub path: String,
    child: Child,
    errors: BufReader<ChildStderr>,
}

impl Recorder {
    /// Returns once every instance is being recorded.
    pub fn start(tier: &Tier, flags: &[&str]) -> Self {
        let path = tier.sandbox.path().join("recorded.trace");
        let path = path.to_str().unwrap().to_owned();
        let mut command = mlcache(&["trace", &path, "--force", "--server", tier.server.address()]);
        command
            .args(flags)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let (mut errors, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        errors.read_line(&mut line).unwrap();
        assert!(line.starts_with("recording from"), "{line}");
        Self {
            path,
            child,
            errors,
        }
    }

    /// As by Ctrl-C. Returns the summary, or else the error.
    pub fn stop(&mut self) -> Result<String, String> {
        kill(Pid::from_raw(self.child.id() as i32), Signal::SIGINT).unwrap();
        self.wait()
    }

    pub fn wait(&mut self) -> Result<String, String> {
        let (mut summary, mut error) = (String::new(), String::new());
        self.child
            .stdout
            .take()
            .unwrap()
            .read_to_string(&mut summary)
            .unwrap();
        self.errors.read_to_string(&mut error).unwrap();
        match self.child.wait().unwrap().success() {
            true => Ok(summary),
            false => Err(error),
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _already_ended = self.child.kill().and_then(|()| self.child.wait());
    }
}
