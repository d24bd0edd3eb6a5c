//! Traces that are rows of text: one block a line, ARC's `.lis`, and CSV.

mod fields;
mod layout;

use std::convert::Infallible;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::str::FromStr;

use mlcache_policy::ClientId;

pub(crate) use self::fields::decimal;
use self::fields::{Fields, number};
use self::layout::Layout;
use crate::clients::Clients;
use crate::error::quote;
use crate::file::Format;
use crate::lines::{Lines, MAX_LINE_BYTES};
use crate::{About, Event, Problem};

/// The most blocks that one line of a `.lis` file asks for.
const LONGEST_RUN: u64 = 1 << 24;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Column {
    Named(String),
    /// From 1.
    Numbered(NonZeroUsize),
}

impl FromStr for Column {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text
            .parse()
            .map_or_else(|_| Self::Named(text.to_owned()), Self::Numbered))
    }
}

/// Those that are not given are looked for under their usual names.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub block: Option<Column>,
    pub client: Option<Column>,
}

/// What follows the `#`, unless that starts one of a spreadsheet's errors, such as `#N/A`.
fn comment(line: &[u8]) -> Option<&[u8]> {
    let rest = line.trim_ascii_start().strip_prefix(b"#")?;
    let after_capitals = rest.iter().position(|byte| !byte.is_ascii_uppercase());
    let is_error = after_capitals.is_some_and(|end| end > 0 && b"/!?".contains(&rest[end]));
    (!is_error).then_some(rest)
}

/// A comment, or the `*` that divides the LIRS traces.
fn is_no_row(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [] | [b'*'] | [b'\x1a']) || comment(line).is_some()
}

fn not_a_number(field: &[u8], column: usize, width: usize) -> String {
    let place = match width.max(column + 1) {
        1 => String::new(),
        _ => format!(" in column {}", column + 1),
    };
    match field {
        [] => format!("there is no block number{place}"),
        _ => format!(
            "{}{place} is not a block number, which is a whole number from 0 to 2^64 - 1 without separators",
            quote(field)
        ),
    }
}

/// The blocks that one row asks for.
type Run = (RangeInclusive<u64>, ClientId);

pub(crate) struct Reader {
    lines: Lines,
    layout: Layout,
    fields: Fields,
    clients: Clients,
    /// What is left of the last row.
    run: Option<Run>,
}

impl Reader {
    pub fn new(
        head: &[u8],
        mut lines: Lines,
        name: &str,
        columns: &Columns,
    ) -> Result<Self, Problem> {
        let layout = Layout::of(head, name, columns)?;
        while lines.number < layout.preamble_lines && lines.advance()? {}
        Ok(Self {
            lines,
            fields: Fields::new(layout.separator),
            layout,
            clients: Clients::default(),
            run: None,
        })
    }

    /// Reads the row that starts in the current line.
    fn split_row(&mut self) -> Result<(), Problem> {
        let first = self.lines.number;
        while !self.fields.feed(self.lines.line()) {
            if self.fields.bytes() > MAX_LINE_BYTES || !self.lines.advance()? {
                return Err(Problem::Line(first, "a quote is never closed".to_owned()));
            }
        }
        Ok(())
    }

    fn parse_row(&mut self) -> Result<Option<Run>, String> {
        let (fields, layout) = (&self.fields, &self.layout);
        let width = fields.width();
        if width == 0 || width == 1 && fields.get(0) == b"*" {
            return Ok(None);
        } else if width > layout.width && layout.width == 1 {
            return Err(not_a_number(self.lines.line().trim_ascii(), 0, 1));
        } else if width > layout.width || layout.is_lis && width < layout.width {
            return Err(format!(
                "it has {width} fields, and the table has {}",
                layout.width
            ));
        }
        let field = fields.get(layout.block);
        let first = number(field).ok_or_else(|| not_a_number(field, layout.block, layout.width))?;
        let client = match layout.client.map(|column| (column, fields.get(column))) {
            None => ClientId(0),
            Some((column, [])) => {
                return Err(format!("there is no client in column {}", column + 1));
            }
            Some((_, label)) => self.clients.id(label)?,
        };
        if !layout.is_lis {
            return Ok(Some((first..=first, client)));
        }
        lis_run(first, number(fields.get(1)), client)
    }
}

fn lis_run(first: u64, count: Option<u64>, client: ClientId) -> Result<Option<Run>, String> {
    let count = count.filter(|&count| count <= LONGEST_RUN);
    let last = count.and_then(|count| first.checked_add(count.saturating_sub(1)));
    let last = last
        .ok_or_else(|| format!("the second field is not a count of up to {LONGEST_RUN} blocks"))?;
    Ok((count != Some(0)).then_some((first..=last, client)))
}

impl Format for Reader {
    fn fill(&mut self, batch: &mut Vec<Event>, most: usize) -> Result<(), Problem> {
        let Layout {
            separator,
            width,
            block,
            client,
            is_lis,
            ..
        } = self.layout;
        let mut numbers = vec![0; width];
        let is_plain = client.is_none() && block < width;
        while batch.len() < most {
            if is_plain && self.run.is_none() && self.lines.take_numbers(separator, &mut numbers) {
                match is_lis && numbers[1] != 1 {
                    true => {
                        self.run = lis_run(numbers[0], Some(numbers[1]), ClientId(0))
                            .map_err(|why| self.lines.problem(why))?
                    }
                    false => batch.push(Event::plain_read(numbers[block], ClientId(0))),
                }
            } else if let Some(event) = self.next()? {
                batch.push(event);
                self.run.take_if(|(blocks, _)| blocks.is_empty());
            } else {
                break;
            }
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Option<Event>, Problem> {
        loop {
            if let Some((blocks, client)) = &mut self.run
                && let Some(block) = blocks.next()
            {
                return Ok(Some(Event::plain_read(block, *client)));
            }
            if !self.lines.advance()? {
                return Ok(None);
            }
            if !is_no_row(self.lines.line()) {
                self.split_row()?;
                self.run = self.parse_row().map_err(|why| self.lines.problem(why))?;
            }
        }
    }

    fn about(&self) -> About {
        let note = match self.layout.titles {
            0 => None,
            1 => Some("1 line of text above the first request was skipped".to_owned()),
            lines => Some(format!(
                "{lines} lines of text above the first request were skipped"
            )),
        };
        About {
            title: self.layout.title.clone(),
            may_have_several_clients: self.layout.client.is_some(),
            clients: self.clients.names.clone(),
            notes: Vec::from_iter(note),
            ..About::default()
        }
    }
}
