//! Reads PostgreSQL's configuration files, to learn which line decides a setting.
//!
//! It skips a line that it does not understand. `postgres -C` is the judge of whether the files are valid.

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::setup::files;

/// PostgreSQL's own limit.
const MAX_INCLUDE_DEPTH: usize = 10;

pub struct Setting {
    pub file: PathBuf,
    /// In lower case.
    pub name: String,
    /// Without its quotes and escapes.
    pub value: Vec<u8>,
    /// Where the value is in the file, with its quotes.
    pub span: Range<usize>,
}

impl Setting {
    pub fn path(&self) -> PathBuf {
        OsStr::from_bytes(&self.value).into()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.value).into_owned()
    }
}

/// The settings in the order in which PostgreSQL reads them.
#[derive(Default)]
pub struct Configuration(Vec<Setting>);

impl Configuration {
    pub fn read(config_file: &Path, data: &Path) -> anyhow::Result<Self> {
        let mut configuration = Self::default();
        configuration.include(config_file)?;
        let altered = data.join("postgresql.auto.conf");
        if altered.exists() {
            configuration.include(&altered)?;
        }
        Ok(configuration)
    }

    pub fn last(&self, name: &str) -> Option<&Setting> {
        self.0.iter().rfind(|setting| setting.name == name)
    }

    pub fn include(&mut self, file: &Path) -> anyhow::Result<()> {
        self.include_at(file, 0)
    }

    fn include_at(&mut self, file: &Path, depth: usize) -> anyhow::Result<()> {
        ensure!(
            depth <= MAX_INCLUDE_DEPTH,
            "{} is included too deeply, or by itself",
            file.display()
        );
        for setting in settings_in(file, &files::read(file)?) {
            let target = file.parent().unwrap_or(file).join(setting.path());
            let included = match setting.name.as_str() {
                "include_if_exists" if !target.exists() => Vec::new(),
                "include" | "include_if_exists" => vec![target],
                "include_dir" => conf_files_in(&target)?,
                _ => {
                    self.0.push(setting);
                    continue;
                }
            };
            for file in included {
                self.include_at(&file, depth + 1)?;
            }
        }
        Ok(())
    }
}

fn conf_files_in(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).map_err(files::with_advice);
    let mut found = Vec::new();
    for entry in entries.with_context(|| format!("cannot read {}", folder.display()))? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().as_bytes();
        if name.ends_with(b".conf") && !name.starts_with(b".") && !path.is_dir() {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

pub fn settings_in(file: &Path, text: &[u8]) -> Vec<Setting> {
    let mut settings = Vec::new();
    let mut start = 0;
    for line in text.split(|byte| *byte == b'\n') {
        if let Some((name, value, span)) = parse_line(line) {
            settings.push(Setting {
                file: file.to_owned(),
                name: String::from_utf8_lossy(name).to_ascii_lowercase(),
                value,
                span: start + span.start..start + span.end,
            });
        }
        start += line.len() + 1;
    }
    settings
}

/// A line is a name, an optional `=`, and a value that is one word or in single quotes.
fn parse_line(line: &[u8]) -> Option<(&[u8], Vec<u8>, Range<usize>)> {
    let word = |text: &[u8]| {
        let is_in_word = |byte: &&u8| !byte.is_ascii_whitespace() && !b"='#".contains(byte);
        text.iter().take_while(is_in_word).count()
    };
    let rest = line.trim_ascii_start();
    let (name, rest) = rest.split_at(word(rest));
    let rest = rest.trim_ascii_start();
    let rest = rest.strip_prefix(b"=").unwrap_or(rest).trim_ascii_start();
    let (value, length) = match rest.first()? {
        b'\'' => unquote(rest)?,
        _ => (rest[..word(rest)].to_vec(), word(rest)),
    };
    let start = line.len() - rest.len();
    (!name.is_empty() && length > 0).then_some((name, value, start..start + length))
}

/// Returns the string that starts `text`, and its length there.
fn unquote(text: &[u8]) -> Option<(Vec<u8>, usize)> {
    let mut value = Vec::new();
    let mut rest = &text[1..];
    loop {
        let (byte, length) = match rest {
            [] => return None,
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', ..] => return Some((value, text.len() - rest.len() + 1)),
            [b'\\', b'0'..=b'7', ..] => {
                let is_octal = |byte: &&u8| (b'0'..=b'7').contains(byte);
                let digits = rest[1..].iter().take(3).take_while(is_octal);
                digits.fold((0u8, 1), |(byte, length), digit: &u8| {
                    ((byte << 3) | (digit - b'0'), length + 1)
                })
            }
            [b'\\', b'b', ..] => (0x08, 2),
            [b'\\', b'f', ..] => (0x0c, 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', escaped, ..] => (*escaped, 2),
            [byte, ..] => (*byte, 1),
        };
        value.push(byte);
        rest = &rest[length..];
    }
}

pub fn quote(value: &[u8]) -> Vec<u8> {
    let mut quoted = vec![b'\''];
    for byte in value {
        match byte {
            b'\'' | b'\\' => quoted.extend([byte, byte]),
            b'\n' => quoted.extend(b"\\n"),
            b'\r' => quoted.extend(b"\\r"),
            _ => quoted.push(*byte),
        }
    }
    quoted.push(b'\'');
    quoted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_as_postgresql_reads_it() {
        let cases = [
            ("a = 'x, y' # it's", Some(("x, y", "'x, y'"))),
            ("\tA x\r", Some(("x", "x"))),
            ("a=x#y", Some(("x", "x"))),
            (r"a'it''s \'#\101'", Some(("it's '#A", r"'it''s \'#\101'"))),
            ("a = ''", Some(("", "''"))),
            ("#a = 'x'", None),
            ("a = 'x", None),
            ("a = # x", None),
        ];
        for (line, expected) in cases {
            let settings = settings_in(Path::new("f"), line.as_bytes());
            let found = settings.iter().find(|setting| setting.name == "a");
            let found = found.map(|setting| (setting.text(), &line[setting.span.clone()]));
            let expected = expected.map(|(value, raw)| (value.to_owned(), raw));
            assert_eq!(found, expected, "{line}");
        }
        let awkward = b"a'b\\c\n\xe9";
        assert_eq!(unquote(&quote(awkward)).unwrap().0, awkward);
    }

    #[test]
    fn the_last_line_of_all_included_files_decides() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            files::create(&folder.path().join(name), text.as_bytes(), 0o600, None).unwrap();
        };
        let read = || Configuration::read(&folder.path().join("main"), folder.path());
        let value = || read().unwrap().last("a").unwrap().text();
        write("main", "a = 1\ninclude_dir 'd'\ninclude_if_exists 'no'");
        write("d/2.conf", "include '../other'");
        write("d/10.conf", "a = 2");
        write("d/3.conf.old", "a = 0");
        write("other", "a = 3");
        assert_eq!(value(), "3");
        write("postgresql.auto.conf", "a = '4'");
        assert_eq!(value(), "4");
        write("other", "include 'other'");
        assert!(read().is_err());
    }
}
