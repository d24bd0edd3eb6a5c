//! libCacheSim's `oracleGeneral`: packed little-endian records of a u32 time, a u64 id, a u32 size,
//! and the i64 index of the next access. Only the id is used, so every object counts as one block.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use mlcache_policy::ClientId;

use crate::file::{Format, unreadable};
use crate::{About, Event, Problem};

pub const RECORD_BYTES: usize = 24;
/// The format has no mark of its own, so this many records have to look right.
const RECORDS_TO_RECOGNISE: usize = 64;

fn field(record: &[u8; RECORD_BYTES], offset: usize) -> [u8; 8] {
    std::array::from_fn(|byte| record[offset + byte])
}

/// No text passes this, in any encoding.
fn is_plausible(record: &[u8; RECORD_BYTES]) -> bool {
    matches!(
        i64::from_le_bytes(field(record, 16)),
        -1..0x100_0000_0000 | i64::MAX
    )
}

pub fn recognises(head: &[u8]) -> bool {
    let mut records = head.as_chunks().0.iter().take(RECORDS_TO_RECOGNISE);
    records.clone().all(is_plausible) && records.any(|record| *record != [0; RECORD_BYTES])
}

pub struct Reader {
    input: BufReader<Box<dyn Read>>,
    records: u64,
}

impl Reader {
    pub fn new(input: Box<dyn Read>) -> Self {
        let input = BufReader::with_capacity(RECORD_BYTES << 13, input);
        Self { input, records: 0 }
    }
}

impl Format for Reader {
    fn next(&mut self) -> Result<Option<Event>, Problem> {
        self.records += 1;
        let at = |why: String| Problem::Record(self.records, why);
        if self
            .input
            .fill_buf()
            .map_err(|error| at(unreadable(&error)))?
            .is_empty()
        {
            return Ok(None);
        }
        let mut record = [0; RECORD_BYTES];
        self.input
            .read_exact(&mut record)
            .map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => {
                    at(format!("the file ends within its {RECORD_BYTES} bytes"))
                }
                _ => at(unreadable(&error)),
            })?;
        if !is_plausible(&record) {
            return Err(at(
                "its next access is impossible, so it is not oracleGeneral".to_owned(),
            ));
        }
        Ok(Some(Event::plain_read(
            u64::from_le_bytes(field(&record, 4)),
            ClientId(0),
        )))
    }

    fn about(&self) -> About {
        About {
            title: "oracleGeneral".to_owned(),
            ..About::default()
        }
    }
}
