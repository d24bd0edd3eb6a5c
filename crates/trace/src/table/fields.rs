//! The fields of one row, and the numbers in them.

use csv_core::{ReadRecordResult, ReaderBuilder};

/// Stands for any run of spaces and tabs.
pub const BLANKS: u8 = b' ';
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();

pub struct Fields {
    separator: u8,
    /// It is slow to build, and most tables have no quotes.
    quoted: Option<csv_core::Reader>,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// A quoted field goes on in the next line.
    is_open: bool,
}

impl Fields {
    pub fn new(separator: u8) -> Self {
        Self {
            separator,
            quoted: None,
            bytes: Vec::new(),
            ends: Vec::new(),
            is_open: false,
        }
    }

    pub fn of(line: &[u8], separator: u8) -> Self {
        let mut fields = Self::new(separator);
        fields.feed(line);
        fields
    }

    /// Takes a row's first line, or the next one of an open row. Returns whether the row is whole.
    pub fn feed(&mut self, line: &[u8]) -> bool {
        if !self.is_open {
            self.bytes.clear();
            self.ends.clear();
        }
        if self.separator == BLANKS {
            let words = line.split(u8::is_ascii_whitespace);
            words
                .filter(|word| !word.is_empty())
                .for_each(|word| self.push(word));
        } else if self.is_open || line.contains(&b'"') {
            self.feed_quoted(line);
            self.feed_quoted(b"\n");
        } else {
            let separator = self.separator;
            line.split(|&byte| byte == separator)
                .for_each(|field| self.push(field));
        }
        !self.is_open
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Trimmed, and empty if the row is shorter.
    pub fn get(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else {
            return &[];
        };
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        let field = self.bytes[start..end].trim_ascii();
        let field = field.strip_prefix(NO_BREAK_SPACE).unwrap_or(field);
        field.strip_suffix(NO_BREAK_SPACE).unwrap_or(field)
    }

    /// Without the empty fields at the end.
    pub fn width(&self) -> usize {
        let last = (0..self.ends.len()).rfind(|&column| !self.get(column).is_empty());
        last.map_or(0, |column| column + 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.width()).map(|column| self.get(column))
    }

    pub fn has_number(&self) -> bool {
        self.iter().any(|field| number(field).is_some())
    }

    fn push(&mut self, field: &[u8]) {
        self.bytes.extend_from_slice(field);
        self.ends.push(self.bytes.len());
    }

    fn feed_quoted(&mut self, input: &[u8]) {
        // To csv-core, no input means the end of the file.
        if input.is_empty() {
            return;
        }
        let (bytes, ends) = (self.bytes.len(), self.ends.len());
        self.bytes.resize(bytes + input.len() + 1, 0);
        self.ends.resize(ends + input.len() + 1, 0);
        let reader = self
            .quoted
            .get_or_insert_with(|| ReaderBuilder::new().delimiter(self.separator).build());
        let (result, _, more_bytes, more_ends) =
            reader.read_record(input, &mut self.bytes[bytes..], &mut self.ends[ends..]);
        self.bytes.truncate(bytes + more_bytes);
        self.ends.truncate(ends + more_ends);
        self.is_open = result != ReadRecordResult::Record;
    }
}

pub fn decimal(digits: &[u8]) -> Option<u64> {
    let append = |sum: u64, byte: &u8| {
        let digit = byte.is_ascii_digit().then(|| byte - b'0')?;
        sum.checked_mul(10)?.checked_add(digit.into())
    };
    digits
        .iter()
        .try_fold(0, append)
        .filter(|_| !digits.is_empty())
}

/// Decimal, or hexadecimal after `0x`. A spreadsheet may have added `.0` or `.00`; `1.000` could be
/// a thousand, and is no number.
pub fn number(field: &[u8]) -> Option<u64> {
    match field {
        [b'0', b'x' | b'X', digits @ ..] if digits.iter().all(u8::is_ascii_hexdigit) => {
            u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
        }
        [whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0'] => decimal(whole),
        _ => decimal(field),
    }
}
