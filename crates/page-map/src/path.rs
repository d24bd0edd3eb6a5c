//! Which paths are relation files.

use mlcache_protocol::{Fork, RelationName};
use zerocopy::FromZeros;

/// One segment of one fork of a relation that is not temporary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, FromZeros)]
pub struct RelationFile {
    pub relation: RelationName,
    pub fork: Fork,
    pub segment: u32,
}

impl RelationFile {
    /// Accepts just what PostgreSQL's storage manager writes, relative to the data directory.
    /// Allocates nothing.
    pub fn parse(path: &[u8]) -> Option<Self> {
        let mut steps = str::from_utf8(path).ok()?.split('/');
        let database = match steps.next()? {
            "global" => 0,
            "base" => number(steps.next()?)?,
            "pg_tblspc" => {
                number(steps.next()?)?;
                steps.next()?.strip_prefix("PG_")?;
                number(steps.next()?)?
            }
            _ => return None,
        };
        let (file, None) = (steps.next()?, steps.next()) else {
            return None;
        };
        let (stem, segment) = match file.split_once('.') {
            Some((stem, segment)) => (stem, number(segment)?),
            None => (file, 0),
        };
        let (relfilenode, fork) = match stem.split_once('_') {
            None => (stem, Fork::Main),
            Some((node, "fsm")) => (node, Fork::FreeSpace),
            Some((node, "vm")) => (node, Fork::Visibility),
            Some((node, "init")) => (node, Fork::Init),
            Some(_) => return None,
        };
        let relation = RelationName {
            database,
            relfilenode: number(relfilenode)?,
        };
        Some(Self {
            relation,
            fork,
            segment,
        })
    }
}

fn number(text: &str) -> Option<u32> {
    let canonical = matches!(text.as_bytes().first(), Some(b'1'..=b'9'));
    text.parse().ok().filter(|_| canonical)
}
