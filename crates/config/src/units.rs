//! Sizes and times in PostgreSQL's units.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

const SIZE_UNITS: [(&str, u64); 5] = [
    ("B", 1),
    ("kB", 1 << 10),
    ("MB", 1 << 20),
    ("GB", 1 << 30),
    ("TB", 1 << 40),
];
const MICROSECOND_UNITS: [(&str, u64); 6] = [
    ("us", 1),
    ("ms", 1_000),
    ("s", 1_000_000),
    ("min", 60_000_000),
    ("h", 3_600_000_000),
    ("d", 86_400_000_000),
];

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_quantity(text, &SIZE_UNITS, "512MB").map(Self)
    }
}

/// In the largest unit that leaves a number of at least 1, to one decimal.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fitting = SIZE_UNITS.iter().rfind(|&&(_, bytes)| bytes <= self.0);
        let &(unit, bytes) = fitting.unwrap_or(&SIZE_UNITS[0]);
        let number = (self.0 as f64 / bytes as f64 * 10.0).round() / 10.0;
        f.pad(&format!("{number}{unit}"))
    }
}

/// A time above zero.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match parse_quantity(text, &MICROSECOND_UNITS, "50ms")? {
        0 => Err("expected a time above zero, such as 50ms".to_owned()),
        micros => Ok(Duration::from_micros(micros)),
    }
}

/// Only 0 may come without a unit: `4096` could mean bytes, blocks or megabytes.
fn parse_quantity(text: &str, units: &[(&str, u64)], example: &str) -> Result<u64, String> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let known = units
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit.trim_start()));
    match (number.parse::<f64>(), known) {
        (Ok(0.0), None) if unit.is_empty() => Ok(0),
        (Ok(number), Some(&(_, scale))) if number * (scale as f64) < i64::MAX as f64 => {
            Ok((number * scale as f64).round() as u64)
        }
        (Ok(_), Some(_)) => Err("the number is too large".to_owned()),
        _ => {
            let names = Vec::from_iter(units.iter().map(|&(name, _)| name)).join(", ");
            Err(format!(
                "expected a number and a unit ({names}), such as {example}"
            ))
        }
    }
}
