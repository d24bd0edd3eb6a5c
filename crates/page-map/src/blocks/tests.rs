//! What happens beside a process that was stopped while it held a bucket's lock.

use mlcache_protocol::{Digest, Part};

use super::*;
use crate::value::Now;
use crate::{Admission, FileBucket, FileKey, Inode, RelationFile};

const ENTRY: Entry = Entry {
    digest: Digest([1; 16]),
    checksum: [2, 3],
    part: Part::Inner,
};

/// The test gets two keys in different buckets.
fn with_blocks(test: impl FnOnce(&Blocks<'_>, Cursor<'_>, Cursor<'_>)) {
    let blocks = Blocks {
        files: Files {
            last_generation: &AtomicU64::new(0),
            buckets: &[FileBucket::new_zeroed()],
        },
        counters: &BlockCounters::new_zeroed(),
        buckets: &<[BlockBucket; 2]>::new_zeroed(),
        extents: &<[BlockExtent; 2 * WAYS]>::new_zeroed(),
    };
    let file = FileKey {
        inode: Inode::new_zeroed(),
        name: RelationFile::new_zeroed(),
    };
    let generation = blocks.files.find_or_add(&file).unwrap();
    let at = |block: usize| blocks.at(Key::new(generation, block as u32).unwrap());
    test(&blocks, at(7), at(7 + EXTENT_BLOCKS));
}

fn set(locked: &Locked<'_>) {
    assert!(locked.set(ENTRY, Admission::Always, Lease::from_bits(0), Now(0)));
}

#[test]
fn clearing_does_not_wait_for_a_stalled_lock_holder_and_still_takes_effect() {
    with_blocks(|_, at, _| {
        let stalled = at.lock().unwrap();
        let version = at.version();
        assert!(at.clear().1.is_none());
        assert_ne!(at.version(), version);
        set(&stalled);
        assert_eq!(stalled.get(), Some(ENTRY));
        drop(stalled);
        assert_eq!(at.lock().unwrap().get(), None);
    });
}

#[test]
fn an_empty_extent_is_recycled_unless_a_stalled_process_may_be_using_it() {
    for (is_stalled, extents) in [(false, 1), (true, 2)] {
        with_blocks(|blocks, first, second| {
            set(&first.lock().unwrap());
            let stalled = first.clear().1.filter(|_| is_stalled);
            set(&second.lock().unwrap());
            assert_eq!(blocks.used_extents().len(), extents);
            set(&stalled.or_else(|| first.lock()).unwrap());
            assert_eq!(blocks.count(), 2);
        });
    }
}
