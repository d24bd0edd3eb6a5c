//! A text file as people's editors save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

use crate::Size;

/// UTF-8, or UTF-16 with a byte order mark. The error does not name the file.
pub fn read_text(path: &Path, most_bytes: u64) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(most_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read this file: {error}"))?;
    if bytes.len() as u64 > most_bytes {
        return Err(format!("this file may be {} at most", Size(most_bytes)));
    }
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.filter(|text| !text.contains('\0'));
    Ok(text
        .ok_or("this is not UTF-8 text; save the file as UTF-8")?
        .into_owned())
}
