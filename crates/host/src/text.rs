//! The kernel's two formats: one number in a file, and a name with a number on each line.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// These files claim to be empty, so without a large buffer each would take many calls to read.
pub fn read(path: &Path) -> io::Result<String> {
    let mut text = String::with_capacity(8 << 10);
    File::open(path)?.take(1 << 24).read_to_string(&mut text)?;
    Ok(text)
}

/// `None` for a file that is missing, or that has a word such as `max`.
pub fn number(path: &Path) -> Option<u64> {
    read(path).ok()?.trim().parse().ok()
}

pub fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let rest = line.strip_prefix(name)?.strip_prefix([' ', ':'])?;
        rest.split_whitespace().next()?.parse().ok()
    })
}
