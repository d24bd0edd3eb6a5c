//! The parts of a store that move or hash bytes, and so come before and after the level's lock.

use mlcache_pool::Replacing;
use mlcache_protocol::{Offer, Page, PageRequest};

/// A page that has been compared with its digest.
#[derive(Clone, Copy)]
pub struct Offered<'a> {
    pub offer: &'a Offer,
    pub page: &'a Page,
    pub(crate) is_genuine: bool,
}

impl<'a> Offered<'a> {
    pub fn check(offer: &'a Offer, page: &'a Page) -> Self {
        let is_genuine = page.digest_of_copy() == offer.page.digest;
        Self {
            offer,
            page,
            is_genuine,
        }
    }

    /// For a page that has passed the check before.
    pub fn trusted(offer: &'a Offer, page: &'a Page) -> Self {
        Self {
            offer,
            page,
            is_genuine: true,
        }
    }

    pub fn is_genuine(&self) -> bool {
        self.is_genuine
    }
}

/// What a level made of an offer. The bytes are copied as this is dropped: do that after unlocking the
/// level, and before using it again.
pub struct Storing<'a> {
    /// It has the page now.
    pub kept: bool,
    /// What to offer the next level, if anything.
    pub onward: Offer,
    /// With the name of the slot's last page.
    pub(crate) placed: Option<(Option<PageRequest>, Replacing<'a>)>,
}

impl Storing<'_> {
    /// The page that makes room, whatever the policy thinks of it.
    pub fn evicted(&self) -> Option<(&PageRequest, &Page)> {
        let (name, slot) = self.placed.as_ref()?;
        Some((name.as_ref()?, slot.old()))
    }
}
