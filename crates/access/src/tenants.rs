//! The server's token file. Each tenant has memory of its own, so none sees or evicts another's pages.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use mlcache_config::Size;

use crate::token::{Token, read_lines};

/// Of a token that names none, and of everyone on a server without tokens.
pub const DEFAULT_TENANT: &str = "default";
const MAX_TENANTS: usize = 256;
/// Shorter than any token, so that one in the wrong column is never logged as a name.
const MAX_NAME_BYTES: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    pub name: String,
    /// `None` for an equal part of what the others leave.
    pub size: Option<Size>,
}

/// What a server keeps of a connection's token, to check it again after a reload.
#[derive(Clone, Copy)]
pub struct TokenHash(blake3::Hash);

impl TokenHash {
    pub fn of(token: &[u8]) -> Self {
        Self(blake3::hash(token))
    }
}

#[derive(Clone)]
pub struct Tenants {
    tenants: Vec<Tenant>,
    /// The hash of each token, and its tenant's place.
    tokens: Vec<(blake3::Hash, usize)>,
}

impl Tenants {
    /// One tenant, and no token.
    pub fn open() -> Self {
        let (name, size) = (DEFAULT_TENANT.to_owned(), None);
        Self {
            tenants: vec![Tenant { name, size }],
            tokens: Vec::new(),
        }
    }

    /// Each line is `TOKEN`, `TENANT TOKEN` or `TENANT TOKEN SIZE`. A tenant may have several tokens.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let (tenants, tokens) = (Vec::new(), Vec::new());
        let mut all = Self { tenants, tokens };
        for (number, words) in read_lines(path)? {
            all.add(&words).with_context(|| format!("line {number}"))?;
        }
        ensure!(!all.tokens.is_empty(), "it holds no token");
        Ok(all)
    }

    fn add(&mut self, words: &[String]) -> anyhow::Result<()> {
        let (name, token, size) = match words {
            [token] => (DEFAULT_TENANT, token, None),
            [name, token] => (name.as_str(), token, None),
            [name, token, size] => (name.as_str(), token, Some(size)),
            _ => bail!("expected TOKEN, TENANT TOKEN or TENANT TOKEN SIZE"),
        };
        ensure!(
            name.len() <= MAX_NAME_BYTES
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
            "the tenant comes first, and is up to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
        );
        let token = Token::new(token)?;
        ensure!(
            self.admit(token.as_bytes()).is_none(),
            "this token is given twice"
        );
        let size = size.map(|size| size.parse::<Size>()).transpose();
        let size = size.map_err(|_| anyhow!("the third word is a size, such as 512MB"))?;

        let place = self.find(name).unwrap_or(self.tenants.len());
        ensure!(place < MAX_TENANTS, "the limit is {MAX_TENANTS} tenants");
        if place == self.tenants.len() {
            let name = name.to_owned();
            self.tenants.push(Tenant { name, size });
        }
        let own = &mut self.tenants[place].size;
        ensure!(
            own.zip(size).is_none_or(|(old, new)| old == new),
            "{name} has another size already"
        );
        *own = own.or(size);
        self.tokens.push((blake3::hash(token.as_bytes()), place));
        Ok(())
    }

    pub fn all(&self) -> &[Tenant] {
        &self.tenants
    }

    pub fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.tenants.iter().position(|tenant| tenant.name == name)
    }

    /// The place of the token's tenant. Every hash is compared, each in constant time.
    pub fn admit(&self, token: &[u8]) -> Option<usize> {
        self.recognise(TokenHash::of(token))
    }

    pub fn recognise(&self, TokenHash(given): TokenHash) -> Option<usize> {
        (self.tokens.iter()).fold(None, |found, (hash, place)| {
            found.or((*hash == given).then_some(*place))
        })
    }

    /// Each tenant's part of the memory.
    pub fn divide(&self, memory: Size) -> anyhow::Result<Vec<Size>> {
        let sizes = self.tenants.iter().filter_map(|tenant| tenant.size);
        let given = sizes.fold(0, |sum: u64, size| sum.saturating_add(size.0));
        let left = memory.0.checked_sub(given);
        let left = left.with_context(|| format!("the tenants' sizes add up to {}", Size(given)))?;
        let others = self
            .tenants
            .iter()
            .filter(|tenant| tenant.size.is_none())
            .count();
        let each = Size(left / others.max(1) as u64);
        Ok(self
            .tenants
            .iter()
            .map(|tenant| tenant.size.unwrap_or(each))
            .collect())
    }
}
