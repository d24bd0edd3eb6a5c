use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mlcache_page_map::*;
use mlcache_protocol::{Digest, Fork, PAGE_BYTES, Page, Part, RelationName};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zerocopy::FromZeros;

thread_local!(static SECONDS: Cell<u32> = const { Cell::new(0) });

/// A bucket is for this many blocks, and has room for an eighth more.
const BUCKET_BLOCKS: u32 = 112;

fn with_map(file_buckets: usize, block_buckets: usize, test: impl FnOnce(PageMap<'_>)) {
    let extents = Memory::lengths(block_buckets * BUCKET_BLOCKS as usize).extents;
    let memory = Memory {
        header: &Header::new_zeroed(),
        files: &Vec::from_iter((0..file_buckets).map(|_| FileBucket::new_zeroed())),
        blocks: &Vec::from_iter((0..block_buckets).map(|_| BlockBucket::new_zeroed())),
        extents: &Vec::from_iter((0..extents).map(|_| BlockExtent::new_zeroed())),
    };
    test(PageMap::new(memory, || SECONDS.get()));
}

fn pass_minutes(minutes: u32) {
    SECONDS.set(SECONDS.get() + minutes * 60);
}

fn file(number: u64) -> FileKey {
    FileKey {
        inode: Inode { device: 1, number },
        name: RelationFile::parse(format!("base/5/{}", number + 1).as_bytes()).unwrap(),
    }
}

fn entry(version: u64) -> Entry {
    Entry {
        digest: Digest((u128::from(version) * 0x1_0000_0000_0000_0001).to_le_bytes()),
        checksum: (version as u16).to_le_bytes(),
        part: Part::ALL[version as usize % 3],
    }
}

fn learn(map: PageMap<'_>, file: &FileKey, block: u32, version: u64) -> bool {
    map.record(map.ticket(file, block).unwrap(), entry(version))
}

#[test]
fn a_block_has_no_entry_during_a_write_nor_after_a_failed_one() {
    with_map(1, 8, |map| {
        learn(map, &file(1), 0, 1);
        let old = map.write(&file(1), 0, || {
            assert_eq!(map.lookup(&file(1), 0), None);
            Some(entry(2))
        });
        assert_eq!(
            (old, map.lookup(&file(1), 0)),
            (Some(entry(1)), Some(entry(2)))
        );
        map.write(&file(1), 0, || None);
        assert_eq!(map.lookup(&file(1), 0), None);
    });
}

#[test]
fn a_read_that_overlapped_a_write_records_nothing() {
    with_map(1, 8, |map| {
        let before = map.ticket(&file(1), 0).unwrap();
        let mut during = None;
        map.write(&file(1), 0, || {
            during = map.ticket(&file(1), 0);
            Some(entry(2))
        });
        assert!(!map.record(before, entry(1)));
        assert!(!map.record(during.unwrap(), entry(1)));
        assert_eq!(map.lookup(&file(1), 0), Some(entry(2)));
    });
}

#[test]
fn a_write_clears_a_generation_that_began_while_it_ran() {
    with_map(1, 8, |map| {
        map.write(&file(1), 0, || {
            map.forget_all();
            assert!(learn(map, &file(1), 0, 1));
            Some(entry(2))
        });
        assert_eq!(map.lookup(&file(1), 0), None);
    });
}

#[test]
fn a_truncation_drops_the_tail_only_even_if_it_was_read_meanwhile() {
    with_map(1, 8, |map| {
        learn(map, &file(1), 2, 1);
        map.change(file(1).inode, Some(3..9), || learn(map, &file(1), 3, 1));
        assert_eq!(
            [2, 3].map(|b| map.lookup(&file(1), b)),
            [Some(entry(1)), None]
        );
    });
}

#[test]
fn neither_a_recurring_name_nor_a_recurring_inode_inherits_entries() {
    with_map(1, 8, |map| {
        learn(map, &file(1), 0, 1);
        let (inode, name) = (file(2).inode, file(2).name);
        assert_eq!(map.lookup(&FileKey { inode, ..file(1) }, 0), None);
        assert_eq!(map.lookup(&FileKey { name, ..file(1) }, 0), None);
    });
}

#[test]
fn a_map_holds_nearly_all_the_data_that_it_was_sized_for_and_reuses_dropped_space() {
    let Lengths { files, blocks, .. } = Memory::lengths(20_000);
    with_map(files, blocks, |map| {
        for round in 0..3 {
            let all = || (0..4).flat_map(|f| (0..5000).map(move |b| (file(round * 4 + f), b)));
            all().for_each(|(file, block)| assert!(learn(map, &file, block, block.into())));
            let known = all().filter(|(file, block)| map.lookup(file, *block).is_some());
            assert!(known.count() >= 19_800);
            all().for_each(|(file, _)| map.forget(file.inode, None));
        }
    });
}

#[test]
fn a_ticket_is_void_after_a_write_whatever_became_of_the_blocks_extent() {
    for is_known in [false, true] {
        with_map(1, 64, |map| {
            assert!(!is_known || learn(map, &file(1), 0, 1));
            let ticket = map.ticket(&file(1), 0).unwrap();
            map.write(&file(1), 0, || None);
            // The extent goes to another bucket, and the first one then gets a new one.
            assert!(learn(map, &file(1), 16, 2));
            assert!(learn(map, &file(1), 64 * 16, 3));
            assert!(!map.record(ticket, entry(1)));
            assert_eq!(map.lookup(&file(1), 0), None);
        });
    }
}

#[test]
fn an_entry_is_found_and_cleared_after_an_extent_before_its_own_was_recycled() {
    with_map(1, 2, |map| {
        // These three share a bucket and a column.
        (0..3).for_each(|n| assert!(learn(map, &file(1), n * 32, n.into())));
        let used = map.usage().used_bytes;
        map.forget(file(1).inode, Some(0..1));
        assert!(learn(map, &file(1), 16, 9));
        assert_eq!(map.usage().used_bytes, used);
        let found = [0, 32, 64].map(|block| map.lookup(&file(1), block));
        assert_eq!(found, [None, Some(entry(1)), Some(entry(2))]);
        map.forget(file(1).inode, Some(32..65));
        assert_eq!(map.usage().known_blocks, 1);
    });
}

#[test]
fn memory_follows_what_is_described_while_files_come_and_go() {
    with_map(8, 4000, |map| {
        let empty = map.usage();
        assert!(empty.used_bytes < empty.reserved_bytes / 30);
        (0..5000).for_each(|block| assert!(learn(map, &file(0), block, 1)));
        assert!(map.usage().used_bytes - empty.used_bytes < 5000 * 33);
        for number in 1..50 {
            (0..5000).for_each(|block| assert!(learn(map, &file(number), block, 1)));
            map.forget(file(number).inode, None);
        }
        let usage = map.usage();
        assert_eq!((usage.known_blocks, usage.evicted_blocks), (5000, 0));
        let bytes_per_block = (usage.used_bytes - empty.used_bytes) / 10_000;
        assert!(bytes_per_block < 50, "{bytes_per_block}");
    });
}

#[test]
fn scattered_blocks_of_a_far_larger_database_fill_the_map_too() {
    with_map(8, 100, |map| {
        let (mut random, tracked) = (StdRng::seed_from_u64(1), 100 * BUCKET_BLOCKS);
        for _ in 0..tracked {
            let file = file(random.random_range(0..10));
            assert!(learn(map, &file, random.random_range(0..131_072), 1));
        }
        assert!(map.usage().known_blocks > u64::from(tracked) * 88 / 100);
    });
}

/// Reads blocks as the extension does, from a tier that has every page. Returns the hits.
fn read(map: PageMap<'_>, number: u64, blocks: Range<u32>, admission: Admission) -> usize {
    let file = file(number);
    let is_hit = |&block: &u32| {
        let is_known = map.lookup(&file, block).is_some();
        if is_known {
            map.note_hit(&file, block);
        } else {
            let ticket = map.ticket(&file, block).unwrap();
            map.record_as(ticket, entry(block.into()), admission);
        }
        is_known
    };
    blocks.filter(is_hit).count()
}

#[test]
fn entries_that_hit_outlast_any_number_that_do_not_also_when_they_are_rewritten() {
    for admission in [Admission::Always, Admission::OverIdle, Admission::IfRoom] {
        with_map(1, 8, |map| {
            let hot = || read(map, 1, 0..600, Admission::Always);
            assert_eq!([hot(), hot()], [0, 600]);
            for block in 0..300 {
                map.write(&file(1), block, || Some(entry(1)));
            }
            pass_minutes(15);
            read(map, 2, 0..50_000, admission);
            assert_eq!(hot(), 600);
        });
    }
}

#[test]
fn a_repeated_scan_keeps_its_part_until_it_has_been_idle_for_long() {
    // The second start is just before the leases wrap.
    for start in [0, (1 << 20) - 1000] {
        SECONDS.set(start);
        with_map(1, 8, |map| {
            let scan = |number: u64, admission: Admission| {
                pass_minutes(5);
                read(map, number, 0..10_000, admission)
            };
            let scans = |number: u64| [(); 3].map(|()| scan(number, Admission::OverIdle));
            assert_eq!(scans(1), [0, 1024, 1024]);
            assert_eq!(scans(2), [0, 0, 0]);
            pass_minutes(60);
            scan(3, Admission::IfRoom);
            assert_eq!(map.usage().evicted_blocks, 0);
            assert_eq!(scans(2), [0, 1024, 1024]);
            assert_eq!(map.usage().evicted_blocks, 1024);
        });
    }
}

#[test]
fn among_entries_that_never_hit_the_oldest_go_first() {
    with_map(1, 8, |map| {
        for number in 1..=3 {
            read(map, number, 0..512, Admission::Always);
            pass_minutes(1);
        }
        let known = [1, 2, 3].map(|number| read(map, number, 0..512, Admission::IfRoom));
        assert_eq!(known, [0, 512, 512]);
    });
}

/// The simulation's blocks are this far apart, so that they compete for the same column of their
/// extents, and an extent is often left empty.
const STRIDE: u32 = 16;

/// The model is the disk. Reads and changes take several steps, and other things happen between.
struct Simulation<'a> {
    map: PageMap<'a>,
    random: StdRng,
    disk: HashMap<(u64, u32), u64>,
    reads: Vec<(Ticket, Entry)>,
    changing: Vec<u64>,
    hits: u32,
}

impl Simulation<'_> {
    fn step(&mut self) {
        let map = self.map;
        let (number, block) = (
            self.random.random_range(0..10),
            self.random.random_range(0..4) * STRIDE,
        );
        let (file, on_disk) = (file(number), self.disk.get(&(number, block)).copied());
        // PostgreSQL's locks keep its own readers and writers off a block that is changing.
        let locked = self.changing.contains(&number);
        match self.random.random_range(0..100) {
            0..25 => self
                .reads
                .extend(map.ticket(&file, block).zip(on_disk.map(entry))),
            25..55 if !self.reads.is_empty() => {
                let read = self.random.random_range(0..self.reads.len());
                let (ticket, entry) = self.reads.swap_remove(read);
                let admissions = [Admission::Always, Admission::OverIdle, Admission::IfRoom];
                map.record_as(ticket, entry, admissions[self.random.random_range(0..3)]);
            }
            55..67 if !locked => {
                map.write(&file, block, || {
                    let version = self.random.random();
                    self.during(number, |disk| disk.extend([((number, block), version)]));
                    self.random.random_ratio(4, 5).then_some(entry(version))
                });
            }
            67..69 if !locked => {
                map.change(file.inode, (block > 0).then_some(block..4 * STRIDE), || {
                    self.during(number, |disk| {
                        disk.retain(|at, _| at.0 != number || at.1 < block)
                    });
                })
            }
            69 if self.random.random_ratio(1, 5) => map.forget_all(),
            70 => pass_minutes(7),
            71..74 => map.note_hit(&file, block),
            _ if !locked => {
                let found = map.lookup(&file, block);
                assert!(
                    found.is_none() || found == on_disk.map(entry),
                    "a stale entry"
                );
                self.hits += u32::from(found.is_some());
            }
            _ => {}
        }
    }

    fn during(&mut self, file: u64, change: impl FnOnce(&mut HashMap<(u64, u32), u64>)) {
        self.changing.push(file);
        let steps = if self.changing.len() < 3 { 8 } else { 0 };
        (0..steps).for_each(|_| self.step());
        change(&mut self.disk);
        (0..steps / 2).for_each(|_| self.step());
        self.changing.pop();
    }
}

#[test]
fn no_interleaving_leaves_a_stale_entry_in_a_roomy_map_or_a_full_one() {
    for seed in 0..60 {
        with_map(1 + seed % 2, [1, 3, 512][seed % 3], |map| {
            let empty = map.usage().used_bytes;
            let mut simulation = Simulation {
                map,
                random: StdRng::seed_from_u64(seed as u64),
                disk: HashMap::new(),
                reads: Vec::new(),
                changing: Vec::new(),
                hits: 0,
            };
            (0..3000).for_each(|_| simulation.step());
            assert!(simulation.hits > 100, "seed {seed} tested nothing");
            // Without recycling, the generations that came and went would have touched far more.
            let extents = (map.usage().used_bytes - empty) / size_of::<BlockExtent>() as u64;
            assert!(extents <= 60, "seed {seed} used {extents} extents");
        });
    }
}

#[test]
fn surveying_threads_never_outdate_a_writer() {
    with_map(1, 1, |map| {
        let (disk, done, file) = (AtomicU64::new(0), AtomicBool::new(false), file(1));
        let survey = || {
            while !done.load(SeqCst) {
                let ticket = map.ticket(&file, 0);
                let read = entry(disk.load(SeqCst));
                ticket.map(|ticket| map.record(ticket, read));
            }
        };
        let is_stale = |&version: &u64| {
            map.write(&file, 0, || {
                disk.store(version, SeqCst);
                Some(entry(version))
            });
            map.lookup(&file, 0)
                .is_some_and(|found| found != entry(version))
        };
        let stale = std::thread::scope(|scope| {
            scope.spawn(survey);
            scope.spawn(survey);
            let stale = (1..100_000).filter(is_stale).count();
            done.store(true, SeqCst);
            stale
        });
        assert_eq!(stale, 0);
    });
}

#[test]
fn threads_that_recycle_each_others_extents_see_only_their_own_current_entries() {
    with_map(1, 16, |map| {
        let empty = map.usage().used_bytes;
        // Each thread has one entry at a time, which moves from bucket to bucket.
        let work = |number: u64| {
            let (file, mut hits) = (file(number), 0);
            for round in 0..100_000 {
                let (block, own) = (round % 64 * STRIDE, entry(number << 32 | u64::from(round)));
                assert_eq!(map.lookup(&file, block), None);
                let outdated = map.ticket(&file, block);
                map.write(&file, block, || Some(own));
                assert!(!outdated.is_some_and(|ticket| map.record(ticket, entry(0))));
                let found = map.lookup(&file, block);
                assert!(found.is_none_or(|found| found == own));
                hits += u32::from(found.is_some());
                map.forget(file.inode, Some(block..block + 1));
            }
            assert!(hits > 10_000);
        };
        std::thread::scope(|scope| {
            for number in 1..=4 {
                scope.spawn(move || work(number));
            }
        });
        let usage = map.usage();
        assert_eq!(usage.known_blocks, 0);
        assert!(usage.used_bytes > empty);
    });
}

#[test]
fn only_the_storage_managers_own_paths_are_relation_files() {
    let parse = |path: &str| {
        let file = RelationFile::parse(path.as_bytes())?;
        let RelationName {
            database,
            relfilenode,
        } = file.relation;
        Some((database, relfilenode, file.fork, file.segment))
    };
    assert_eq!(parse("global/1262"), Some((0, 1262, Fork::Main, 0)));
    assert_eq!(
        parse("base/5/77_vm.12"),
        Some((5, 77, Fork::Visibility, 12))
    );
    assert_eq!(
        parse("pg_tblspc/9/PG_15_2022/5/77_fsm"),
        Some((5, 77, Fork::FreeSpace, 0))
    );
    let others = "global/pg_control base/5/t3_77 base/5/pg_filenode.map base/5/77.0 base/5/077 \
        base/5/+77 base/5/77_x base/5/77/1 /base/5/77 ./base/5/77 base/5 base/5/99999999999 \
        base/pgsql_tmp/pgsql_tmp1.0 pg_wal/000000010000000000000001 pg_xact/0000";
    for path in others.split(' ') {
        assert_eq!(parse(path), None, "{path}");
    }
}

#[test]
fn inner_btree_pages_are_told_from_leaves_and_from_other_pages() {
    let part = |special: u16, flags: u16, last: u16| {
        let mut page = Page([1; PAGE_BYTES]);
        for (offset, value) in [(16, special), (8188, flags), (8190, last)] {
            page.0[offset..offset + 2].copy_from_slice(&value.to_ne_bytes());
        }
        Entry::of(&mut page, Fork::Main).unwrap().part
    };
    assert_eq!(
        [0, 2, 8].map(|flags| part(8176, flags, 0)),
        [Part::Inner; 3]
    );
    assert_eq!([1, 3, 4].map(|flags| part(8176, flags, 0)), [Part::Main; 3]);
    assert_eq!([part(8192, 0, 0), part(8176, 0, 0xff81)], [Part::Main; 2]);
    assert_eq!(Entry::of(&mut { Page::ZEROS }, Fork::Main), None);
}
