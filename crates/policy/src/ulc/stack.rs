//! The client's uniLRUstack. Each block has the time of its last access, and the blocks of each
//! level form a list whose coldest is the level's *yardstick*. So a block's recency status comes from
//! comparing times, and no yardstick has to be walked up the stack.

use foldhash::HashMap;

use crate::BlockId;
use crate::books::{Links, List, check, grown};

/// A level, counted from the client's own, or `None` for a block that is not cached.
pub type Status = Option<u8>;
pub const OWN: Status = Some(0);

/// Only a server that sends no notices lets the stack's idea of it grow this large.
const MOST_BLOCKS_BELOW: u32 = 1 << 20;
const MOST_BLOCKS_BELOW_PER_OWN: u32 = 64;

/// So that no request waits for a long list to be cut down.
pub const MOST_FORGOTTEN_AT_ONCE: u32 = 16;

struct Entry {
    block: BlockId,
    used_at: u64,
    status: Status,
    /// The status that it is to get when its read is answered.
    awaited: Option<Status>,
}

#[derive(Default)]
pub struct Stack {
    index: HashMap<BlockId, u32>,
    entries: slab::Slab<Entry>,
    links: Links,
    /// The uncached blocks, and then each level's.
    lists: Vec<List>,
    now: u64,
}

fn list_of(status: Status) -> usize {
    status.map_or(0, |level| usize::from(level) + 1)
}

impl Stack {
    pub fn len(&self, status: Status) -> u32 {
        self.lists.get(list_of(status)).map_or(0, List::len)
    }

    pub fn yardstick(&self, status: Status) -> Option<BlockId> {
        self.coldest(status).map(|entry| entry.block)
    }

    pub fn status(&self, block: BlockId) -> Status {
        self.find(block)?.status
    }

    /// The highest level that has the block, or whose yardstick was used longer ago.
    pub fn rank(&self, block: BlockId) -> Status {
        let entry = self.find(block)?;
        let mut levels = (1..self.lists.len()).map(|list| Some(list as u8 - 1));
        levels.find(|&level| {
            let yardstick = self.coldest(level);
            level == entry.status || yardstick.is_some_and(|y| y.used_at < entry.used_at)
        })?
    }

    /// Moves the block to the top of the stack, as an uncached one that is to have the status `rank`.
    pub fn access(&mut self, block: BlockId, rank: Status) {
        self.now += 1;
        let id = self.place(block, None);
        (self.entries[id].used_at, self.entries[id].awaited) = (self.now, Some(rank));
        self.prune();
    }

    pub fn take_awaited(&mut self, block: BlockId) -> Option<Status> {
        self.entries[*self.index.get(&block)? as usize]
            .awaited
            .take()
    }

    /// Puts the block on top of a level's list, if it is still in the stack.
    pub fn set_status(&mut self, block: BlockId, status: Status) {
        if self.index.contains_key(&block) {
            self.place(block, status);
        }
    }

    pub fn forget(&mut self, block: BlockId) {
        if let Some(id) = self.index.remove(&block) {
            let entry = self.entries.remove(id as usize);
            self.links
                .remove(&mut self.lists[list_of(entry.status)], id);
        }
    }

    pub fn validate(&self) -> Result<(), String> {
        self.lists
            .iter()
            .try_for_each(|list| self.links.validate(list))?;
        let listed: u32 = self.lists.iter().map(List::len).sum();
        check(
            listed as usize == self.index.len(),
            "each entry is on one list",
        )
    }

    fn find(&self, block: BlockId) -> Option<&Entry> {
        Some(&self.entries[*self.index.get(&block)? as usize])
    }

    fn coldest(&self, status: Status) -> Option<&Entry> {
        let id = self.lists.get(list_of(status))?.coldest()?;
        Some(&self.entries[id as usize])
    }

    fn place(&mut self, block: BlockId, status: Status) -> usize {
        let id = match self.index.get(&block) {
            Some(&id) => {
                let old = std::mem::replace(&mut self.entries[id as usize].status, status);
                self.links.remove(&mut self.lists[list_of(old)], id);
                id
            }
            None => {
                let entry = Entry {
                    block,
                    used_at: self.now,
                    status,
                    awaited: None,
                };
                let id = self.entries.insert(entry) as u32;
                self.index.insert(block, id);
                id
            }
        };
        self.links
            .push_hot(grown(&mut self.lists, list_of(status)), id);
        id as usize
    }

    /// As in the paper's experiments, the stack holds twice as many blocks as all the levels do.
    fn prune(&mut self) {
        let cached = self.index.len() as u32 - self.len(None);
        let most_below = self.len(OWN).saturating_mul(MOST_BLOCKS_BELOW_PER_OWN);
        for list in 0..self.lists.len() {
            let status = list.checked_sub(1).map(|level| level as u8);
            let most = match status {
                None => cached.max(1),
                _ => most_below.max(MOST_BLOCKS_BELOW),
            };
            for _ in 0..self
                .len(status)
                .saturating_sub(most)
                .min(MOST_FORGOTTEN_AT_ONCE)
            {
                if let Some(block) = self.yardstick(status) {
                    self.forget(block);
                }
            }
        }
    }
}
