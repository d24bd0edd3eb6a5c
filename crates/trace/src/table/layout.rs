//! Works out a table's separator, header and columns from its first lines.

use std::io::Cursor;

use super::fields::{BLANKS, Fields, number};
use super::{Column, Columns, comment, is_no_row, not_a_number};
use crate::Problem;
use crate::error::quote;
use crate::file::HEAD_BYTES;
use crate::lines::Lines;

/// Where they do equally well, the first wins: a comma may be within a number, and a space anywhere.
const SEPARATORS: [u8; 5] = [b'\t', b';', b'|', b',', BLANKS];
const SAMPLE_LINES: usize = 200;
const MOST_TITLE_LINES: usize = 20;
/// Headers that need no flag, best first, without their case and punctuation.
const BLOCK_NAMES: [&str; 13] = [
    "block",
    "blockid",
    "blocknumber",
    "blockno",
    "blk",
    "lba",
    "lbn",
    "page",
    "pageid",
    "objid",
    "objectid",
    "key",
    "id",
];
const CLIENT_NAMES: [&str; 3] = ["client", "clientid", "instance"];
/// First block, count, an unused field, and the request's number.
const LIS_WIDTH: usize = 4;

#[derive(Default)]
pub struct Layout {
    pub separator: u8,
    /// The lines up to this one are titles and the header.
    pub preamble_lines: u64,
    /// Of those, the ones that have text and are not the header.
    pub titles: usize,
    /// No row has more fields.
    pub width: usize,
    pub block: usize,
    pub client: Option<usize>,
    /// It is ARC's format, where the second field counts the blocks from the first on.
    pub is_lis: bool,
    pub title: String,
}

struct Row {
    line: u64,
    is_comment: bool,
    fields: Fields,
}

fn sample(head: &[u8]) -> Result<Vec<(u64, Vec<u8>)>, Problem> {
    let mut lines = Lines::new(Box::new(Cursor::new(head.to_vec())));
    let (mut sample, is_all) = (Vec::new(), head.len() < HEAD_BYTES);
    while sample.len() < SAMPLE_LINES && lines.advance()? {
        let line = lines.line();
        let has_text = line.iter().any(|byte| !b" \t;|,\"*".contains(byte));
        if has_text && (is_all || !lines.is_cut || sample.is_empty()) {
            sample.push((lines.number, line.to_vec()));
        }
    }
    Ok(sample)
}

/// The separator under which most lines have several fields and a number, unless as many lines are
/// a number alone. That is a table of one column, and a comma in it will be refused.
fn separator(sample: &[(u64, Vec<u8>)]) -> (u8, bool) {
    let rows = |separator: u8, alone: bool| {
        let lines = sample.iter().filter(|(_, line)| !is_no_row(line));
        let rows = lines.map(|(_, line)| (line, Fields::of(line, separator)));
        let is_split = |line: &[u8], row: &Fields| match separator {
            BLANKS => row.width() > 1,
            _ => row.width() > 1 || line.contains(&separator),
        };
        rows.filter(|(line, row)| row.has_number() && is_split(line, row) != alone)
            .count()
    };
    let best = SEPARATORS
        .into_iter()
        .rev()
        .max_by_key(|&separator| rows(separator, false));
    match best.filter(|&best| rows(best, false) > rows(b',', true)) {
        Some(best) => (best, false),
        None => (b',', true),
    }
}

fn simplified(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.chars().filter(|c| c.is_alphanumeric()).collect()
}

impl Row {
    /// The column of the first of these names that the row has.
    fn find(&self, names: &[&str]) -> Result<Option<usize>, Problem> {
        for name in names {
            let wanted = simplified(name.as_bytes());
            let is_named = |&column: &usize| simplified(self.fields.get(column)) == wanted;
            match Vec::from_iter((0..self.fields.width()).filter(is_named))[..] {
                [] => {}
                [column] => return Ok(Some(column)),
                _ => {
                    return Err(
                        self.problem(format!("several columns are named {name:?}; give a number"))
                    );
                }
            }
        }
        Ok(None)
    }

    fn problem(&self, why: String) -> Problem {
        Problem::Line(self.line, why)
    }

    fn listed(&self) -> String {
        Vec::from_iter(self.fields.iter().take(20).map(quote)).join(", ")
    }

    /// Whether a line above the first number is rather a row with a bad one.
    fn is_bad_row(&self, column: usize, width: usize) -> bool {
        let field = self.fields.get(column);
        let is_garbled = matches!(field, [b'0'..=b'9' | b'-' | b'+', ..])
            && field.iter().any(u8::is_ascii_digit);
        let is_like_the_rest = self.fields.width() == width && self.fields.has_number();
        !self.is_comment && (is_garbled && !field.contains(&b' ') || is_like_the_rest)
    }
}

fn names<'a>(column: &'a Option<Column>, usual: &[&'a str]) -> Vec<&'a str> {
    match column {
        Some(Column::Named(name)) => vec![name],
        Some(Column::Numbered(_)) => Vec::new(),
        None => usual.to_vec(),
    }
}

/// The first row that names the column of blocks or of clients.
fn find_header(rows: &[Row], columns: &Columns, is_alone: bool) -> Result<Option<usize>, Problem> {
    let names = match columns.block {
        Some(Column::Numbered(_)) => names(&columns.client, &CLIENT_NAMES),
        _ => names(&columns.block, &BLOCK_NAMES),
    };
    let is_asked_for = matches!(columns.block, Some(Column::Named(_)));
    let is_data =
        |row: &Row| !row.is_comment && row.fields.iter().all(|field| number(field).is_some());
    let above_data = rows
        .iter()
        .take(MOST_TITLE_LINES)
        .take_while(|row| !is_data(row));
    let mut narrow = None;
    for (index, row) in above_data.enumerate() {
        if (is_asked_for || !row.fields.has_number()) && row.find(&names)?.is_some() {
            // Above several columns, a word alone is rather a title.
            if is_alone || row.fields.width() > 1 {
                return Ok(Some(index));
            }
            narrow.get_or_insert(index);
        }
    }
    Ok(narrow)
}

fn is_lis(data: &[&Row], separator: u8, name: &str) -> bool {
    let numbers = |row: &&Row| row.fields.iter().map(number).collect::<Option<Vec<u64>>>();
    let rows = data
        .iter()
        .filter_map(numbers)
        .filter(|row| row.len() == LIS_WIDTH);
    let sequence = Vec::from_iter(rows.map(|row| row[LIS_WIDTH - 1]));
    let is_named = name.to_lowercase().contains(".lis");
    let is_counted = matches!(separator, BLANKS | b'\t') && sequence.is_sorted_by(|a, b| a < b);
    2 * sequence.len() >= data.len().max(1) && (is_named || is_counted)
}

impl Layout {
    pub fn of(head: &[u8], name: &str, columns: &Columns) -> Result<Self, Problem> {
        let sample = sample(head)?;
        let (separator, is_alone) = separator(&sample);
        let row = |(line, text): &(u64, Vec<u8>)| {
            let comment = comment(text);
            Row {
                line: *line,
                is_comment: comment.is_some(),
                fields: Fields::of(comment.unwrap_or(text), separator),
            }
        };
        let rows = Vec::from_iter(sample.iter().map(row));
        let header = find_header(&rows, columns, is_alone)?;
        let below = &rows[header.map_or(0, |index| index + 1)..];
        let data = below
            .iter()
            .filter(|row| !row.is_comment && row.fields.has_number());
        let data = Vec::from_iter(data);
        let header = header.map(|index| &rows[index]);
        let Some(last) = data
            .last()
            .copied()
            .or(rows.iter().find(|row| !row.is_comment))
        else {
            return Ok(Self {
                separator,
                width: 1,
                title: "empty".to_owned(),
                ..Self::default()
            });
        };

        let locate = |column: &Option<Column>, usual: &[&str]| match (column, header) {
            (Some(Column::Numbered(nth)), _) => Ok(Some(nth.get() - 1)),
            (_, Some(header)) => header.find(&names(column, usual)),
            (_, None) => Ok(None),
        };
        let (block, client) = (
            locate(&columns.block, &BLOCK_NAMES)?,
            locate(&columns.client, &CLIENT_NAMES)?,
        );
        let widest = rows
            .iter()
            .take(MOST_TITLE_LINES)
            .rev()
            .max_by_key(|row| row.fields.width());
        let shown = header.or(widest).unwrap_or(last);
        for (column, found) in [(&columns.block, block), (&columns.client, client)] {
            if let (Some(Column::Named(name)), None) = (column, found) {
                return Err(shown.problem(format!(
                    "no column is named {name:?}; there are {}",
                    shown.listed()
                )));
            }
        }

        let is_lis = block.is_none() && is_lis(&data, separator, name);
        let filled =
            Vec::from_iter((0..last.fields.width()).filter(|&c| !last.fields.get(c).is_empty()));
        let block = match (block, &filled[..]) {
            (Some(block), _) => block,
            _ if is_lis || is_alone => 0,
            (None, &[only]) => only,
            _ => {
                let why = "there are several columns; give the one with the blocks, by its name or \
                           its number, as in --column 2";
                return Err(shown.problem(format!("{why}. The line has {}", shown.listed())));
            }
        };
        let width = match header {
            Some(header) => header.fields.width(),
            None if is_lis => LIS_WIDTH,
            None if is_alone => 1,
            None if columns.block.is_none() => block + 1,
            None => data.iter().map(|row| row.fields.width()).max().unwrap_or(1),
        };

        let is_first = |row: &Row| !row.is_comment && number(row.fields.get(block)).is_some();
        let first = match header {
            Some(_) => rows.len() - below.len(),
            None => {
                let first = rows.iter().position(is_first);
                let titles = rows[..first.unwrap_or(rows.len())]
                    .iter()
                    .filter(|row| !row.is_comment);
                let is_hopeless = first.is_none() || titles.clone().count() > MOST_TITLE_LINES;
                if let Some(bad) = titles
                    .into_iter()
                    .find(|row| is_hopeless || row.is_bad_row(block, width))
                {
                    return Err(bad.problem(not_a_number(bad.fields.get(block), block, width)));
                }
                first.unwrap_or(0)
            }
        };
        let preamble = &rows[..first];
        let is_title =
            |row: &&Row| !row.is_comment && header.is_none_or(|header| header.line != row.line);
        let title = match header {
            _ if is_lis => "ARC's .lis".to_owned(),
            _ if width == 1 => "one block a line".to_owned(),
            Some(header) => format!("column {}", quote(header.fields.get(block))),
            None => format!("column {}", block + 1),
        };
        Ok(Self {
            separator,
            preamble_lines: preamble.last().map_or(0, |row| row.line),
            titles: preamble.iter().filter(is_title).count(),
            width,
            block,
            client,
            is_lis,
            title,
        })
    }
}
