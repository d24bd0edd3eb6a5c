//! What the map remembers about a page.

use mlcache_protocol::{Digest, Fork, PAGE_BYTES, Page, Part};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub digest: Digest,
    /// The file's own `pd_checksum`, which the digest leaves out. Computing it anew would bless a
    /// corrupt page.
    pub checksum: [u8; 2],
    pub part: Part,
}

impl Entry {
    /// `None` for a page that was never initialised, which is about to be overwritten.
    pub fn of(page: &mut Page, fork: Fork) -> Option<Self> {
        const PD_UPPER: usize = 14;
        (u16_at(page, PD_UPPER) != 0).then(|| Self {
            digest: page.digest(),
            checksum: page.checksum(),
            part: Self::part_of(page, fork),
        })
    }

    /// A guess for other access methods with a 16-byte special area; it affects speed only.
    pub fn part_of(page: &Page, fork: Fork) -> Part {
        const PD_SPECIAL: usize = 16;
        const SPECIAL: usize = PAGE_BYTES - 16;
        const LEAF_OR_DELETED: u16 = 0b101;
        // Hash, GiST and SP-GiST pages end in an id above this.
        const MAX_CYCLE_ID: u16 = 0xff7f;

        let btree = usize::from(u16_at(page, PD_SPECIAL)) == SPECIAL
            && u16_at(page, SPECIAL + 14) <= MAX_CYCLE_ID;
        match fork {
            Fork::Main if btree && u16_at(page, SPECIAL + 12) & LEAF_OR_DELETED == 0 => Part::Inner,
            Fork::Main => Part::Main,
            _ => Part::Maps,
        }
    }
}

fn u16_at(page: &Page, offset: usize) -> u16 {
    u16::from_ne_bytes([page.0[offset], page.0[offset + 1]])
}
