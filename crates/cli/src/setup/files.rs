//! Atomic changes to files, and edits of single lines that can be taken back.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

const MAX_TEXT_BYTES: u64 = 4 << 20;

pub fn with_advice(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("{error}; run this with sudo"),
        _ => error.into(),
    }
}

/// Reads a configuration file as bytes, since its comments may be in any encoding.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let read = || {
        ensure!(
            fs::metadata(path).map_err(with_advice)?.is_file(),
            "it is not a regular file"
        );
        let mut bytes = Vec::new();
        let file = File::open(path).map_err(with_advice)?;
        file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_TEXT_BYTES, "it is over 4MB");
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The new folders are open to all users, whatever the umask is.
pub fn create_folders(folder: &Path) -> io::Result<()> {
    let missing = Vec::from_iter(folder.ancestors().take_while(|step| !step.exists()));
    missing.into_iter().rev().try_for_each(|step: &Path| {
        fs::create_dir(step)?;
        fs::set_permissions(step, Permissions::from_mode(0o755))
    })
}

/// Gives `path` these contents at once, so that no reader and no crash sees a part of them.
pub fn create(
    path: &Path,
    contents: &[u8],
    mode: u32,
    owner: Option<(u32, u32)>,
) -> anyhow::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let write = || {
        create_folders(folder)?;
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(contents)?;
        if let Some((user, group)) = owner {
            fchown(file.as_file(), Some(user), Some(group))?;
        }
        (file.as_file()).set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write()
        .map_err(with_advice)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// The file keeps its owner and mode, and a symbolic link to it stays one.
pub fn rewrite(path: &Path, contents: &[u8]) -> anyhow::Result<()> {
    let path = fs::canonicalize(path)?;
    let old = fs::metadata(&path)?;
    let owner = (old.uid(), old.gid());
    create(&path, contents, old.mode() & 0o7777, Some(owner))
}

pub fn remove(path: &Path) -> anyhow::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(with_advice(error)),
        _ => Ok(()),
    }
}

pub fn hash(contents: &[u8]) -> String {
    blake3::hash(contents).to_string()
}

/// A change to one setting's line. The texts have no line ending, and one character for each byte of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LineEdit {
    pub file: PathBuf,
    /// `None` if the line is added at the end of the file.
    before: Option<String>,
    after: String,
    /// The file's last line had no ending, and got one.
    ends_last_line: bool,
}

impl LineEdit {
    pub fn append(file: &Path, text: &[u8], line: &[u8]) -> Self {
        Self {
            file: file.to_owned(),
            before: None,
            after: to_characters(line),
            ends_last_line: text.last().is_some_and(|last| *last != b'\n'),
        }
    }

    /// Replaces the value at `span`, and keeps the rest of its line.
    pub fn replace(file: &Path, text: &[u8], span: Range<usize>, value: &[u8]) -> Self {
        let start = text[..span.start].iter().rposition(|byte| *byte == b'\n');
        let start = start.map_or(0, |newline| newline + 1);
        let rest = text[span.end..].split(|byte| b"\r\n".contains(byte)).next();
        let rest = rest.unwrap_or_default();
        let line = |value: &[u8]| to_characters(&[&text[start..span.start], value, rest].concat());
        Self {
            file: file.to_owned(),
            before: Some(line(&text[span.clone()])),
            after: line(value),
            ends_last_line: false,
        }
    }

    /// The text with the edit, or `None` if it no longer has the line.
    pub fn applied_to(&self, text: &[u8]) -> Option<Vec<u8>> {
        let after = to_bytes(&self.after);
        let Some(before) = &self.before else {
            let ending = line_ending(text);
            let is_open = text.last().is_some_and(|last| *last != b'\n');
            let gap = if is_open { ending } else { b"" };
            return Some([text, gap, &after, ending].concat());
        };
        let line = find_line(text, &to_bytes(before))?;
        Some([&text[..line.start], &after, &text[line.end..]].concat())
    }

    /// The text without the edit, or `None` if someone has changed the line since.
    pub fn reverted_in(&self, text: &[u8]) -> Option<Vec<u8>> {
        let line = find_line(text, &to_bytes(&self.after))?;
        let (head, tail) = (&text[..line.start], &text[line.end..]);
        if let Some(before) = &self.before {
            return Some([head, &to_bytes(before), tail].concat());
        }
        let tail = tail.strip_prefix(b"\r").unwrap_or(tail);
        let tail = tail.strip_prefix(b"\n").unwrap_or(tail);
        let head = match self.ends_last_line && tail.is_empty() {
            true => head.strip_suffix(line_ending(text)).unwrap_or(head),
            false => head,
        };
        Some([head, tail].concat())
    }

    pub fn apply(&self) -> anyhow::Result<()> {
        let edited = self.applied_to(&read(&self.file)?);
        let edited = edited.context("the file has just changed; run this again")?;
        rewrite(&self.file, &edited)
    }

    /// Returns whether the line was still as the edit left it.
    pub fn revert(&self) -> anyhow::Result<bool> {
        if !self.file.exists() {
            return Ok(false);
        }
        match self.reverted_in(&read(&self.file)?) {
            Some(text) => rewrite(&self.file, &text).map(|()| true),
            None => Ok(false),
        }
    }

    /// The setting's name.
    pub fn name(&self) -> &str {
        self.after.split('=').next().unwrap_or_default().trim()
    }
}

fn to_characters(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn to_bytes(characters: &str) -> Vec<u8> {
    characters.chars().map(|c: char| c as u8).collect()
}

fn line_ending(text: &[u8]) -> &'static [u8] {
    match memchr::memmem::find(text, b"\r\n") {
        Some(_) => b"\r\n",
        None => b"\n",
    }
}

/// The last place where `line` is a whole line, since the last setting is the one that counts.
fn find_line(text: &[u8], line: &[u8]) -> Option<Range<usize>> {
    let is_whole = |found: &Range<usize>| {
        matches!(text[..found.start].last(), None | Some(b'\n'))
            && matches!(text.get(found.end), None | Some(b'\r' | b'\n'))
    };
    memchr::memmem::rfind_iter(text, line)
        .map(|start: usize| start..start + line.len())
        .find(is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_added_line_follows_the_files_endings_and_goes_without_a_trace() {
        let cases: [(&[u8], &[u8]); 4] = [
            (b"", b"b = 2\n"),
            (b"a = 1", b"a = 1\nb = 2\n"),
            (b"# \xe9\r\na = 1", b"# \xe9\r\na = 1\r\nb = 2\r\n"),
            (b"#b = 2\n", b"#b = 2\nb = 2\n"),
        ];
        for (text, expected) in cases {
            let edit = LineEdit::append(Path::new("f"), text, b"b = 2");
            assert_eq!(edit.applied_to(text).unwrap(), expected);
            assert_eq!(edit.reverted_in(expected).unwrap(), text);
        }
    }

    #[test]
    fn reverting_leaves_later_edits_alone() {
        let edit = LineEdit::append(Path::new("f"), b"a = 1", b"b = 2");
        let reverted = edit.reverted_in(b"a = 1\nb = 2\nc = 3\n");
        assert_eq!(reverted.unwrap(), b"a = 1\nc = 3\n");
        assert_eq!(edit.reverted_in(b"a = 1\nb = 25\n"), None);
    }

    #[test]
    fn a_rewritten_file_keeps_its_mode_and_its_link() {
        let folder = tempfile::tempdir().unwrap();
        let (file, link) = (folder.path().join("file"), folder.path().join("link"));
        create(&file, b"old", 0o640, None).unwrap();
        std::os::unix::fs::symlink(&file, &link).unwrap();
        rewrite(&link, b"new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read(&file).unwrap(), b"new");
        assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o640);
    }
}
