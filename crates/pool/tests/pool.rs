use std::fs::File;
use std::os::unix::fs::FileExt;

use mlcache_pool::{Pool, Sharing, View};
use mlcache_protocol::{PAGE_BYTES, Page, PageName, PageRequest};
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use zerocopy::FromZeros;

fn version(number: u32) -> (PageRequest, Page) {
    let mut page = Page([number as u8; PAGE_BYTES]);
    page.0[..4].copy_from_slice(&number.to_le_bytes());
    let (name, digest) = (PageName::new_zeroed(), page.digest());
    (PageRequest { name, digest }, page)
}

fn file(pool: &Pool) -> File {
    pool.file().unwrap().try_clone_to_owned().unwrap().into()
}

#[test]
fn a_view_finds_nearly_all_that_is_there_and_nothing_that_was_replaced() {
    const SLOTS: u32 = 2000;
    let mut pool = Pool::new(SLOTS, Sharing::Readable).unwrap();
    let view = View::new(file(&pool).into(), SLOTS).unwrap();
    for number in 0..3 * SLOTS {
        let (old, (new, bytes)) = (
            number.checked_sub(SLOTS).map(|old| version(old).0),
            version(number),
        );
        pool.put(number % SLOTS, old.as_ref(), &new, &bytes);
    }
    assert!(!(0..2 * SLOTS).any(|number| view.has(&version(number).0)));
    let mut page = Page::ZEROS;
    let found = (2 * SLOTS..3 * SLOTS)
        .map(version)
        .filter(|(request, bytes)| view.read(request, &mut page) && page == *bytes);
    assert!(found.count() as u32 > SLOTS * 95 / 100);
}

#[test]
fn a_page_that_is_replaced_during_a_read_is_whole_or_a_miss() {
    let mut pool = Pool::new(1, Sharing::Readable).unwrap();
    let view = View::new(file(&pool).into(), 1).unwrap();
    let versions = [version(1), version(2)];
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let ((request, bytes), mut page, mut hits) = (&versions[0], Page::ZEROS, 0);
            while hits < 200 {
                if view.read(request, &mut page) {
                    assert!(page == *bytes);
                    hits += 1;
                }
            }
        });
        for turn in (0..).take_while(|_| !reader.is_finished()) {
            let ((old, _), (new, bytes)) = (&versions[turn % 2], &versions[1 - turn % 2]);
            pool.put(0, Some(old), new, bytes);
            if turn % 101 == 0 {
                std::thread::yield_now();
            }
        }
    });
}

#[test]
fn a_pinned_page_stays_whole_while_another_thread_replaces_it() {
    let versions = [version(1), version(2)];
    let pool = std::sync::Mutex::new(Pool::new(1, Sharing::Private).unwrap());
    let put = |turn: usize| {
        let (request, bytes) = &versions[turn % 2];
        let replacing = pool.lock().unwrap().put(0, None, request, bytes);
        drop(replacing);
    };
    put(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..20_000).for_each(put));
        while !writer.is_finished() {
            let pinned = pool.lock().unwrap().page(0).unwrap();
            let first = pinned.clone();
            std::thread::yield_now();
            assert!(first == *pinned && versions.iter().any(|(_, bytes)| *bytes == first));
        }
    });
}

#[test]
fn a_reader_cannot_change_the_pool() {
    let pool = Pool::new(4, Sharing::Readable).unwrap();
    let file = file(&pool);
    assert!(file.write_at(&[1], 0).is_err());
    assert!(file.set_len(0).is_err() && file.set_len(1 << 30).is_err());
    assert!(
        fallocate(
            &file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            0,
            4096
        )
        .is_err()
    );
    assert!(memmap2::MmapOptions::new().map_raw(&file).is_err());
}

#[test]
fn a_file_that_is_too_small_or_could_shrink_is_not_mapped() {
    let pool = Pool::new(4, Sharing::Readable).unwrap();
    assert!(View::new(file(&pool).into(), 1 << 20).is_none());
    let unsealed = File::from(memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap());
    unsealed
        .set_len(file(&pool).metadata().unwrap().len())
        .unwrap();
    assert!(View::new(unsealed.into(), 4).is_none());
}
