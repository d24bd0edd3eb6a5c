//! Running other programs, and what `/proc` says about those that run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::table::printable;

/// Returns what the command printed. The error of one that fails has its complaint.
pub fn run(command: &mut Command) -> anyhow::Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        printable(&Vec::from_iter(complaint.split_whitespace()).join(" "))
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn has_systemd() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

pub fn systemctl(arguments: &[&str]) -> anyhow::Result<String> {
    run(Command::new("systemctl").args(arguments))
}

/// Returns whether the condition came true in time.
pub fn wait_until(patience: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    true
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process(pub u32);

impl Process {
    /// The host's processes, without those of its containers, whose paths mean other files.
    pub fn all() -> impl Iterator<Item = Self> {
        let own_depth = Self(std::process::id()).status("NSpid").len();
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Self))
            .filter(move |process| process.status("NSpid").len() == own_depth)
    }

    /// One of its files in `/proc`. Some are closed even to root, in a container.
    pub fn read(self, name: &str) -> Option<String> {
        let bytes = fs::read(format!("/proc/{}/{name}", self.0)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn link(self, name: &str) -> Option<PathBuf> {
        fs::read_link(format!("/proc/{}/{name}", self.0)).ok()
    }

    /// It is empty for a process that has ended.
    pub fn command_line(self) -> Vec<String> {
        let line = self.read("cmdline").unwrap_or_default();
        line.split_terminator('\0').map(str::to_owned).collect()
    }

    /// The numbers in one line of its `status` file.
    pub fn status(self, field: &str) -> Vec<u32> {
        let status = self.read("status").unwrap_or_default();
        let mut lines = status.lines();
        let line = lines.find_map(|line: &str| line.strip_prefix(field)?.strip_prefix(':'));
        let words = line.unwrap_or_default().split_whitespace();
        words.filter_map(|word: &str| word.parse().ok()).collect()
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        Self::all().filter(move |process| process.status("PPid") == [self.0])
    }
}
