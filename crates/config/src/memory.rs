//! The forms of the server's `--memory`.

use std::fmt;
use std::str::FromStr;

use crate::Size;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MemoryLimit {
    /// The server takes what the host can spare.
    Auto,
    /// The same, up to this percentage of the host's or the control group's memory.
    Percent(f64),
    /// The server takes this much at the start, and keeps it.
    Fixed(Size),
}

impl MemoryLimit {
    /// The most that the server may have on a host with this much.
    pub fn most(self, Size(total): Size) -> Size {
        match self {
            Self::Auto => Size(total),
            Self::Percent(percent) => Size((total as f64 * percent / 100.0) as u64),
            Self::Fixed(size) => size,
        }
    }

    pub fn is_elastic(self) -> bool {
        !matches!(self, Self::Fixed(_))
    }
}

impl FromStr for MemoryLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        }
        let Some(number) = text.strip_suffix('%') else {
            return (text.parse().map(Self::Fixed))
                .map_err(|why: String| format!("{why}; auto and a percentage are also taken"));
        };
        let percent = number.trim().parse().ok();
        let percent = percent.filter(|&percent: &f64| percent > 0.0 && percent <= 100.0);
        (percent.map(Self::Percent))
            .ok_or_else(|| "expected a percentage above 0 and up to 100, such as 25%".to_owned())
    }
}

impl fmt::Display for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Percent(percent) => write!(f, "{percent}%"),
            Self::Fixed(size) => size.fmt(f),
        }
    }
}
