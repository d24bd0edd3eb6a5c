//! Cuts text into lines, which may end in LF, CRLF or CR.

use std::io::{ErrorKind, Read};
use std::ops::Range;

use crate::Problem;

const BUFFER_BYTES: usize = 256 << 10;
/// The hints of an instance with many relations are the longest line that we write.
pub const MAX_LINE_BYTES: usize = 4 << 20;

pub struct Lines {
    input: Box<dyn Read>,
    buffer: Vec<u8>,
    /// Received, but not yet returned.
    unread: Range<usize>,
    line: Range<usize>,
    after_cr: bool,
    /// Of the current line, from 1.
    pub number: u64,
    /// The current line is the last, and has no line end.
    pub is_cut: bool,
}

impl Lines {
    pub fn new(input: Box<dyn Read>) -> Self {
        Self {
            input,
            buffer: vec![0; BUFFER_BYTES],
            unread: 0..0,
            line: 0..0,
            after_cr: false,
            number: 0,
            is_cut: false,
        }
    }

    pub fn line(&self) -> &[u8] {
        &self.buffer[self.line.clone()]
    }

    pub fn problem(&self, why: impl Into<String>) -> Problem {
        Problem::Line(self.number, why.into())
    }

    /// Moves to the next line. Returns false at the end.
    #[inline]
    pub fn advance(&mut self) -> Result<bool, Problem> {
        loop {
            let Range { start, end } = self.unread;
            match memchr::memchr2(b'\n', b'\r', &self.buffer[start..end]) {
                Some(length) => {
                    let is_cr = self.buffer[start + length] == b'\r';
                    let ends_crlf = self.after_cr && length == 0 && !is_cr;
                    (self.unread.start, self.after_cr) = (start + length + 1, is_cr);
                    if ends_crlf {
                        continue;
                    }
                    self.line = start..start + length;
                }
                None if self.fill()? => continue,
                None if self.unread.is_empty() => return Ok(false),
                None => (self.line, self.is_cut) = (std::mem::take(&mut self.unread), true),
            }
            self.number += 1;
            return Ok(true);
        }
    }

    /// The quick way through the usual line: nothing but as many numbers as there are `numbers`, a `separator` between each
    /// two. Any other line, or one that is not yet whole in the buffer, is left to [`Self::advance`].
    #[inline]
    pub fn take_numbers(&mut self, separator: u8, numbers: &mut [u64]) -> bool {
        const SURE_TO_FIT: usize = 19;
        let count = numbers.len();
        let (bytes, mut at) = (&self.buffer[..self.unread.end], self.unread.start);
        at += usize::from(self.after_cr && bytes.get(at) == Some(&b'\n'));
        for (nth, number) in numbers.iter_mut().enumerate() {
            let (start, mut value) = (at, 0u64);
            while let Some(digit @ 0..=9) = bytes.get(at).map(|byte| byte.wrapping_sub(b'0')) {
                (value, at) = (value.wrapping_mul(10).wrapping_add(digit.into()), at + 1);
            }
            let ends_well = match bytes.get(at) {
                Some(b'\n' | b'\r') => nth + 1 == count,
                other => nth + 1 < count && other == Some(&separator),
            };
            if !ends_well || !(1..=SURE_TO_FIT).contains(&(at - start)) {
                return false;
            }
            (*number, at) = (value, at + 1);
        }
        (self.after_cr, self.unread.start) = (bytes[at - 1] == b'\r', at);
        self.number += 1;
        true
    }

    /// Returns false at the end of the input.
    fn fill(&mut self) -> Result<bool, Problem> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        let at = |why: String| Problem::Line(self.number + 1, why);
        if self.unread.end >= MAX_LINE_BYTES {
            return Err(at("it is longer than 4MB".to_owned()));
        } else if self.unread.end == self.buffer.len() {
            self.buffer.resize(2 * self.buffer.len(), 0);
        }
        loop {
            match self.input.read(&mut self.buffer[self.unread.end..]) {
                Ok(bytes) => {
                    self.unread.end += bytes;
                    return Ok(bytes > 0);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(at(crate::file::unreadable(&error))),
            }
        }
    }
}
