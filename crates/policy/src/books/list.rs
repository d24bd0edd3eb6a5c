//! Doubly linked lists of indices, ordered from cold to hot.

use super::{check, grown};

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub struct List {
    coldest: u32,
    hottest: u32,
    len: u32,
}

impl Default for List {
    fn default() -> Self {
        Self {
            coldest: NONE,
            hottest: NONE,
            len: 0,
        }
    }
}

impl List {
    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn coldest(&self) -> Option<u32> {
        (self.len > 0).then_some(self.coldest)
    }

    pub fn hottest(&self) -> Option<u32> {
        (self.len > 0).then_some(self.hottest)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    colder: u32,
    hotter: u32,
}

/// The links of items that are each in at most one of several lists.
#[derive(Debug, Default)]
pub struct Links(Vec<Link>);

impl Links {
    pub fn with_capacity(items: usize) -> Self {
        Self(Vec::with_capacity(items))
    }

    #[inline(always)]
    pub fn push_hot(&mut self, list: &mut List, item: u32) {
        let (colder, hotter) = (std::mem::replace(&mut list.hottest, item), NONE);
        *grown(&mut self.0, item as usize) = Link { colder, hotter };
        *self.hotter_than(colder, list) = item;
        list.len += 1;
    }

    pub fn push_cold(&mut self, list: &mut List, item: u32) {
        let (colder, hotter) = (NONE, std::mem::replace(&mut list.coldest, item));
        *grown(&mut self.0, item as usize) = Link { colder, hotter };
        *self.colder_than(hotter, list) = item;
        list.len += 1;
    }

    #[inline(always)]
    pub fn remove(&mut self, list: &mut List, item: u32) {
        let Link { colder, hotter } = self.0[item as usize];
        *self.hotter_than(colder, list) = hotter;
        *self.colder_than(hotter, list) = colder;
        list.len -= 1;
    }

    #[inline(always)]
    pub fn make_hottest(&mut self, list: &mut List, item: u32) {
        if list.hottest != item {
            self.remove(list, item);
            self.push_hot(list, item);
        }
    }

    /// The items, coldest first.
    pub fn iter(&self, list: &List) -> impl Iterator<Item = u32> {
        let next = |&item: &u32| Some(self.0[item as usize].hotter).filter(|&next| next != NONE);
        std::iter::successors(list.coldest(), next)
    }

    pub fn validate(&self, list: &List) -> Result<(), String> {
        let (mut previous, mut len) = (NONE, 0);
        for item in self.iter(list).take(self.0.len() + 1) {
            check(self.0[item as usize].colder == previous, "links agree")?;
            (previous, len) = (item, len + 1);
        }
        check(
            (previous, len) == (list.hottest, list.len),
            "a list knows its length and its end",
        )
    }

    /// The link up from an item, or from below the list if that is `NONE`.
    #[inline(always)]
    fn hotter_than<'a>(&'a mut self, item: u32, list: &'a mut List) -> &'a mut u32 {
        self.0
            .get_mut(item as usize)
            .map_or(&mut list.coldest, |link| &mut link.hotter)
    }

    #[inline(always)]
    fn colder_than<'a>(&'a mut self, item: u32, list: &'a mut List) -> &'a mut u32 {
        self.0
            .get_mut(item as usize)
            .map_or(&mut list.hottest, |link| &mut link.colder)
    }
}
