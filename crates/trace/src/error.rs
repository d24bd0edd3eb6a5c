//! Why a trace cannot be read.

use std::io;

const LONGEST_QUOTE: usize = 60;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name}: {problem}")]
    File { name: String, problem: Problem },
    #[error("{0}")]
    Combination(String),
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {0}: {1}")]
    Line(u64, String),
    #[error("record {0}: {1}")]
    Record(u64, String),
    #[error("{0}")]
    Whole(String),
}

/// Shows a piece of a file in a message.
pub(crate) fn quote(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST_QUOTE)]);
    let more = if bytes.len() > LONGEST_QUOTE {
        "..."
    } else {
        ""
    };
    format!("{text:?}{more}")
}
