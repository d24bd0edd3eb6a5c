use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mlcache_page_map::*;
use mlcache_protocol::{Digest, Fork, PAGE_BYTES, Page, Part, RelationName};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zerocopy::FromZeros;

fn with_map(file_buckets: usize, block_buckets: usize, test: impl FnOnce(PageMap<'_>)) {
    test(PageMap::new(Memory {
        last_generation: &AtomicU64::new(0),
        files: &Vec::from_iter((0..file_buckets).map(|_| FileBucket::new_zeroed())),
        blocks: &Vec::from_iter((0..block_buckets).map(|_| BlockBucket::new_zeroed())),
    }));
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
    let (files, blocks) = Memory::lengths(20_000);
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
            self.random.random_range(0..4),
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
                map.record(ticket, entry);
            }
            55..67 if !locked => {
                map.write(&file, block, || {
                    let version = self.random.random();
                    self.during(number, |disk| disk.extend([((number, block), version)]));
                    self.random.random_ratio(4, 5).then_some(entry(version))
                });
            }
            67..69 if !locked => map.change(file.inode, (block > 0).then_some(block..4), || {
                self.during(number, |disk| {
                    disk.retain(|at, _| at.0 != number || at.1 < block)
                });
            }),
            69 if self.random.random_ratio(1, 5) => map.forget_all(),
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
        with_map(1 + seed % 2, [1, 3, 64][seed % 3], |map| {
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
