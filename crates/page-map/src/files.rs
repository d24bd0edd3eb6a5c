//! The generation of each file. Looking one up or dropping it takes no lock.

use std::fs::Metadata;
use std::hash::BuildHasher;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::quality::FixedState;
use zerocopy::FromZeros;

use crate::RelationFile;

pub const WAYS: usize = 8;
/// Generations share a word with a block number.
pub const GENERATION_BITS: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, FromZeros)]
pub struct Inode {
    pub device: u64,
    pub number: u64,
}

impl Inode {
    pub fn of(status: &Metadata) -> Self {
        Self {
            device: status.dev(),
            number: status.ino(),
        }
    }
}

/// A file as it was opened. An inode that turns up under another name starts a new generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromZeros)]
pub struct FileKey {
    pub inode: Inode,
    pub name: RelationFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation {
    /// Never 0, and never given out twice.
    pub number: u64,
    /// Where in the table it is.
    pub slot: u32,
}

#[derive(FromZeros)]
struct Slot {
    /// 0 while the slot is free or being filled. The other fields change only then.
    generation: AtomicU64,
    device: AtomicU64,
    number: AtomicU64,
    name: AtomicU64,
}

#[derive(FromZeros)]
pub struct FileBucket {
    /// Held while a file is added, so that no inode gets two slots.
    adding: AtomicU64,
    slots: [Slot; WAYS],
}

#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub last_generation: &'a AtomicU64,
    pub buckets: &'a [FileBucket],
}

pub fn hash(value: impl std::hash::Hash) -> u64 {
    FixedState::default().hash_one(value)
}

impl Files<'_> {
    pub fn find(&self, inode: Inode) -> Option<Generation> {
        let (first_slot, bucket) = self.bucket(inode);
        (first_slot..)
            .zip(&bucket.slots)
            .find_map(|(slot, fields)| {
                let number = fields.generation.load(SeqCst);
                let found = number != 0
                    && fields.number.load(SeqCst) == inode.number
                    && fields.device.load(SeqCst) == inode.device
                    && fields.generation.load(SeqCst) == number;
                found.then_some(Generation { number, slot })
            })
    }

    /// Like [`Self::find`], but drops a generation that was begun under another name.
    pub fn find_named(&self, file: &FileKey) -> Option<Generation> {
        let known = self.find(file.inode)?;
        if self.slot(known.slot).name.load(SeqCst) != hash(file.name) {
            self.drop_generation(known);
            return None;
        }
        Some(known)
    }

    /// `None` if the table refuses the file for now.
    pub fn find_or_add(&self, file: &FileKey) -> Option<Generation> {
        if let Some(known) = self.find_named(file) {
            return Some(known);
        }
        let (first_slot, bucket) = self.bucket(file.inode);
        bucket.adding.compare_exchange(0, 1, SeqCst, SeqCst).ok()?;
        let generation = self.find(file.inode).or_else(|| {
            let number = self.last_generation.fetch_add(1, SeqCst) + 1;
            if number >> GENERATION_BITS != 0 {
                return None;
            }
            let is_free = |slot: &Slot| slot.generation.load(SeqCst) == 0;
            let way = bucket.slots.iter().position(is_free);
            let way = way.unwrap_or(hash(number) as usize % WAYS);
            let fields = &bucket.slots[way];
            fields.generation.store(0, SeqCst);
            fields.device.store(file.inode.device, SeqCst);
            fields.number.store(file.inode.number, SeqCst);
            fields.name.store(hash(file.name), SeqCst);
            fields.generation.store(number, SeqCst);
            let slot = first_slot + way as u32;
            Some(Generation { number, slot })
        });
        bucket.adding.store(0, SeqCst);
        generation
    }

    pub fn is_current(&self, generation: Generation) -> bool {
        self.slot(generation.slot).generation.load(SeqCst) == generation.number
    }

    pub fn drop_generation(&self, generation: Generation) {
        // If the exchange fails, the generation has gone already.
        let current = &self.slot(generation.slot).generation;
        let _ = current.compare_exchange(generation.number, 0, SeqCst, SeqCst);
    }

    pub fn drop_all(&self) {
        for slot in self.buckets.iter().flat_map(|bucket| &bucket.slots) {
            slot.generation.store(0, SeqCst);
        }
    }

    fn bucket(&self, inode: Inode) -> (u32, &FileBucket) {
        let index = hash(inode) as usize % self.buckets.len();
        ((index * WAYS) as u32, &self.buckets[index])
    }

    fn slot(&self, slot: u32) -> &Slot {
        &self.buckets[slot as usize / WAYS].slots[slot as usize % WAYS]
    }
}
