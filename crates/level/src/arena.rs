//! The pages' memory, all taken at the start.

use std::io;

use memmap2::{Advice, MmapMut};
use mlcache_policy::{ClientId, Slot};
use mlcache_protocol::{PAGE_BYTES, Page, PageRequest};
use zerocopy::FromBytes;

/// A page, with an allowance for its name and the policy's bookkeeping.
pub const BYTES_PER_PAGE: u64 = PAGE_BYTES as u64 + 128;
const MAX_PAGES: u64 = 1 << 31;
const OS_PAGE_BYTES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum MemoryError {
    #[error("it must hold at least one page: give 9kB or more")]
    TooSmall,
    #[error("the most that one level can manage is 16TB")]
    TooLarge,
    #[error("the system cannot provide that much memory: {0}")]
    Unavailable(io::Error),
}

#[derive(Clone, Copy)]
pub struct Resident {
    pub page: PageRequest,
    /// The client that sent it.
    pub owner: ClientId,
}

pub struct Arena {
    memory: MmapMut,
    residents: Vec<Option<Resident>>,
}

impl Arena {
    pub fn new(bytes: u64) -> Result<Self, MemoryError> {
        let pages = match bytes / BYTES_PER_PAGE {
            0 => return Err(MemoryError::TooSmall),
            MAX_PAGES.. => return Err(MemoryError::TooLarge),
            pages => pages as usize,
        };
        let mut memory = MmapMut::map_anon(pages * PAGE_BYTES).map_err(MemoryError::Unavailable)?;
        // Huge pages only save time, so a kernel without them is fine.
        let _ = memory.advise(Advice::HugePage);
        // A shortage should show now, and no request should wait for a page fault.
        memory
            .iter_mut()
            .step_by(OS_PAGE_BYTES)
            .for_each(|byte| *byte = 1);
        let residents = vec![None; pages];
        Ok(Self { memory, residents })
    }

    pub fn capacity(&self) -> u32 {
        self.residents.len() as u32
    }

    pub fn get(&self, slot: Slot) -> Option<(&Resident, &Page)> {
        let resident = self.residents[slot.index()].as_ref()?;
        let (page, _) = Page::ref_from_prefix(&self.memory[slot.index() * PAGE_BYTES..]).ok()?;
        Some((resident, page))
    }

    pub fn put(&mut self, slot: Slot, page: PageRequest, owner: ClientId, bytes: &Page) {
        self.memory[slot.index() * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(&bytes.0);
        self.residents[slot.index()] = Some(Resident { page, owner });
    }
}
