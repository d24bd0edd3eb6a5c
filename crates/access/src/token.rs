//! Tokens, and the files that they come from.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::ensure;
use mlcache_protocol::MAX_TOKEN_BYTES;

const LEAST_BYTES: usize = 16;
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Token(String);

impl Token {
    pub fn new(text: &str) -> anyhow::Result<Self> {
        ensure!(
            (LEAST_BYTES..=MAX_TOKEN_BYTES).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_graphic()),
            "a token is {LEAST_BYTES} to {MAX_TOKEN_BYTES} ASCII characters without a space; `openssl rand -hex 32` makes one"
        );
        Ok(Self(text.to_owned()))
    }

    /// A client's file, which holds its token alone.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let lines = read_lines(path)?;
        match &lines[..] {
            [(_, words)] if words.len() == 1 => Self::new(&words[0]),
            _ => anyhow::bail!("a client's file must hold one token and nothing else"),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// The number and the words of each line that is neither empty nor a comment.
pub fn read_lines(path: &Path) -> anyhow::Result<Vec<(usize, Vec<String>)>> {
    let text = mlcache_config::read_text(path, MAX_FILE_BYTES).map_err(anyhow::Error::msg)?;
    let words = |line: &str| {
        let words = line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'));
        Vec::from_iter(words.map(str::to_owned))
    };
    let text = text.replace("\r\n", "\n");
    let lines = (1..).zip(text.split(['\n', '\r']).map(words));
    Ok(lines.filter(|(_, words)| !words.is_empty()).collect())
}

pub fn is_world_readable(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|status| status.permissions().mode() & 0o004 != 0)
}
