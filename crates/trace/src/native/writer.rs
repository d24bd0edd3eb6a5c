//! Writes a recording, up to a size.

use std::io::{self, Write};

use mlcache_policy::WriteCause;

use super::{CAUSES, MAGIC, OUTCOMES, VERSION};
use crate::{Hints, Outcome, Server};

/// `end`, a count and a line end.
const END_BYTES: u64 = 25;

/// One version of a block, as one client names it.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub client: u32,
    pub range: u64,
    pub block: u64,
    pub version: u32,
}

#[derive(Clone, Debug)]
pub enum Line<'a> {
    Client(u32, &'a str),
    /// A label for people.
    Range(u64, &'a str),
    Hints(u32, &'a Hints<u64>),
    Read {
        page: Page,
        outcome: Outcome,
        scan: bool,
    },
    Evict(Page),
    Write(Page, WriteCause),
    Overwritten(Page),
    Resident(Page),
    Leave(u32),
}

pub struct Writer<W> {
    output: W,
    line: Vec<u8>,
    bytes: u64,
    max_bytes: u64,
    is_full: bool,
}

fn word<T: PartialEq>(words: &[(T, &'static str)], value: &T) -> &'static str {
    words
        .iter()
        .find(|(known, _)| known == value)
        .map_or("", |(_, word)| word)
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

impl std::fmt::Display for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} {} {} {}",
            self.client, self.range, self.block, self.version
        )
    }
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W, server: &Server, max_bytes: u64) -> io::Result<Self> {
        let policy = one_line(&server.policy).replace(' ', "-");
        let head = format!("{MAGIC} {VERSION}\nserver {policy} {}\n", server.blocks);
        output.write_all(head.as_bytes())?;
        Ok(Self {
            output,
            line: Vec::new(),
            bytes: head.len() as u64,
            max_bytes,
            is_full: false,
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Once a line has not fitted, no later one is written.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    pub fn write(&mut self, line: &Line<'_>) -> io::Result<()> {
        let out = &mut self.line;
        out.clear();
        match line {
            Line::Client(client, name) => write!(out, "client {client} {}", one_line(name)),
            Line::Range(range, label) => write!(out, "range {range} {}", one_line(label)),
            Line::Hints(client, hints) => {
                write!(out, "hints {client} {}", serde_json::to_string(hints)?)
            }
            Line::Read {
                page,
                outcome,
                scan,
            } => {
                let scan = if *scan { " scan" } else { "" };
                write!(out, "read {page} {}{scan}", word(&OUTCOMES, outcome))
            }
            Line::Evict(page) => write!(out, "evict {page}"),
            Line::Write(page, cause) => write!(out, "write {page} {}", word(&CAUSES, cause)),
            Line::Overwritten(page) => write!(out, "overwritten {page}"),
            Line::Resident(page) => write!(out, "resident {page}"),
            Line::Leave(client) => write!(out, "leave {client}"),
        }?;
        out.push(b'\n');
        self.is_full |= self.bytes + out.len() as u64 + END_BYTES > self.max_bytes;
        if !self.is_full {
            self.bytes += out.len() as u64;
            self.output.write_all(out)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    pub fn finish(mut self, lost_events: u64) -> io::Result<()> {
        writeln!(self.output, "end {lost_events}")?;
        self.flush()
    }
}
