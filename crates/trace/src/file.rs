//! Opens a trace: unpacks it, decodes it, and finds its format, all by its content.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::lines::Lines;
use crate::{About, Columns, Error, Event, Problem, Progress, Source, native, oracle, table};

/// The format is judged by this much.
pub const HEAD_BYTES: usize = 64 << 10;
/// Public traces are packed with `zstd --long=31`.
const ZSTD_WINDOW_LOG: u32 = 31;
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (
        b"PK\x03\x04",
        "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    ),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet; save it as CSV"),
    (
        b"\xfd7zXZ",
        "packed with xz; unpack it, or pack it with gzip or zstd",
    ),
    (
        b"BZh",
        "packed with bzip2; unpack it, or pack it with gzip or zstd",
    ),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
];

/// The reader of one format. Its [`About::title`] names only the format.
pub(crate) trait Format {
    fn next(&mut self) -> Result<Option<Event>, Problem>;

    fn fill(&mut self, batch: &mut Vec<Event>, most: usize) -> Result<(), Problem> {
        while batch.len() < most
            && let Some(event) = self.next()?
        {
            batch.push(event);
        }
        Ok(())
    }

    fn about(&self) -> About;
}

struct TraceFile {
    name: String,
    format: Box<dyn Format>,
    bytes_read: Rc<Cell<u64>>,
    bytes: u64,
}

struct Counted(Box<dyn Read>, Rc<Cell<u64>>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = |bytes: &usize| self.1.set(self.1.get() + *bytes as u64);
        self.0.read(buffer).inspect(count)
    }
}

/// `-` is the standard input.
pub fn open(path: &Path, columns: &Columns) -> Result<Box<dyn Source>, Error> {
    let (name, bytes_read) = (path.display().to_string(), Rc::<Cell<u64>>::default());
    let opened = || -> Result<(Box<dyn Format>, u64), Problem> {
        let (input, bytes): (Box<dyn Read>, u64) = match name.as_str() {
            "-" => (Box::new(io::stdin()), 0),
            _ => (Box::new(File::open(path)?), path.metadata()?.len()),
        };
        let input = Box::new(Counted(input, bytes_read.clone()));
        Ok((recognise(input, &name, columns)?, bytes))
    };
    match opened() {
        Ok((format, bytes)) => Ok(Box::new(TraceFile {
            name,
            format,
            bytes_read,
            bytes,
        })),
        Err(problem) => Err(Error::File { name, problem }),
    }
}

pub(crate) fn unreadable(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(_) => error.to_string(),
        None => format!("the compressed data is damaged or cut short ({error})"),
    }
}

/// Returns the first bytes, and all of the input again.
fn peek(mut input: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>), Problem> {
    let mut head = Vec::new();
    let read = input
        .by_ref()
        .take(HEAD_BYTES as u64)
        .read_to_end(&mut head);
    read.map_err(|error| Problem::Whole(unreadable(&error)))?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

fn unpack(input: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>), Problem> {
    let (head, input) = peek(input)?;
    match head[..] {
        [0x1f, 0x8b, 0x08, ..] => peek(Box::new(flate2::read::MultiGzDecoder::new(input))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(input)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            peek(Box::new(decoder))
        }
        _ => Ok((head, input)),
    }
}

/// Without a byte-order mark, UTF-16 shows in the zero half of each ASCII character.
fn encoding(head: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = head.as_chunks::<2>();
    let is_ascii = |pair: &&[u8; 2], half: usize| pair[half] != 0 && pair[1 - half] == 0;
    let mostly = |half: usize| {
        10 * pairs.iter().filter(|pair| is_ascii(pair, half)).count() > 8 * pairs.len()
    };
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    (marked.or(mostly(0).then_some(UTF_16LE))).or(mostly(1).then_some(UTF_16BE))
}

fn recognise(
    input: Box<dyn Read>,
    name: &str,
    columns: &Columns,
) -> Result<Box<dyn Format>, Problem> {
    let (head, input) = unpack(input)?;
    let encoding = encoding(&head);
    let format: Box<dyn Format> = if oracle::recognises(&head) {
        Box::new(oracle::Reader::new(input))
    } else if let Some((_, what)) = OTHER_FORMATS
        .iter()
        .find(|(magic, _)| head.starts_with(magic))
    {
        return Err(Problem::Whole(format!("this is {what}")));
    } else if encoding.is_none()
        && head
            .iter()
            .take(oracle::RECORD_BYTES * 8)
            .any(|&byte| byte == 0)
    {
        let why = "this is neither text nor oracleGeneral records, plain or in gzip or zstd";
        return Err(Problem::Whole(why.to_owned()));
    } else {
        let mut decoder = DecodeReaderBytesBuilder::new();
        let (head, text) = peek(Box::new(
            decoder.encoding(encoding).strip_bom(true).build(input),
        ))?;
        if !native::recognises(&head) {
            return Ok(Box::new(table::Reader::new(
                &head,
                Lines::new(text),
                name,
                columns,
            )?));
        }
        Box::new(native::Reader::new(Lines::new(text))?)
    };
    if columns.block.is_some() || columns.client.is_some() {
        let title = format.about().title;
        return Err(Problem::Whole(format!(
            "this has no columns to choose from: it is {title}"
        )));
    }
    Ok(format)
}

impl TraceFile {
    fn error(&self, problem: Problem) -> Error {
        let name = self.name.clone();
        Error::File { name, problem }
    }
}

impl Source for TraceFile {
    fn next(&mut self) -> Result<Option<Event>, Error> {
        self.format.next().map_err(|problem| self.error(problem))
    }

    fn fill(&mut self, batch: &mut Vec<Event>, most: usize) -> Result<(), Error> {
        self.format
            .fill(batch, most)
            .map_err(|problem| self.error(problem))
    }

    fn about(&self) -> About {
        let mut about = self.format.about();
        about.title = format!("{} ({})", self.name, about.title);
        about
            .notes
            .iter_mut()
            .for_each(|note| *note = format!("{}: {note}", self.name));
        if about.clients.is_empty() {
            about.clients.push(self.name.clone());
        }
        about
    }

    fn progress(&self) -> Progress {
        Progress {
            done: self.bytes_read.get(),
            total: self.bytes,
        }
    }
}
