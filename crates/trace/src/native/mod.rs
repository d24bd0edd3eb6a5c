//! Our own format, as `docs/traces.md` specifies it: text, with one event a line.

mod reader;
mod writer;

use mlcache_policy::WriteCause;

pub(crate) use self::reader::Reader;
pub use self::writer::{Line, Page, Writer};
use crate::Outcome;

const MAGIC: &str = "mlcache-trace";
const VERSION: u64 = 1;

const OUTCOMES: [(Outcome, &str); 4] = [
    (Outcome::Unasked, "unasked"),
    (Outcome::Miss, "miss"),
    (Outcome::Proxy, "proxy"),
    (Outcome::Server, "server"),
];
const CAUSES: [(WriteCause, &str); 4] = [
    (WriteCause::Eviction, "eviction"),
    (WriteCause::BackgroundWriter, "background-writer"),
    (WriteCause::Checkpoint, "checkpoint"),
    (WriteCause::Bulk, "bulk"),
];

/// The mark starts a line, and only comments, titles and blank lines are above that one.
pub(crate) fn recognises(head: &[u8]) -> bool {
    let lines = head
        .split(|byte| b"\r\n".contains(byte))
        .map(<[u8]>::trim_ascii);
    let mut preamble = lines.take_while(|line| !line.first().is_some_and(u8::is_ascii_digit));
    preamble.any(is_mark)
}

fn is_mark(line: &[u8]) -> bool {
    let rest = line.trim_ascii().strip_prefix(MAGIC.as_bytes());
    rest.is_some_and(|rest| matches!(rest.trim_ascii_start(), [b'0'..=b'9', ..]))
}
