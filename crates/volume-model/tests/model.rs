use std::sync::atomic::Ordering::Relaxed;

use mlcache_volume_model::{Host, Reader, Set, Totals, Volume};
use zerocopy::FromZeros;

const FILE_BLOCKS: u32 = 100_000;

fn with_host(cache_blocks: usize, test: impl FnOnce(&Host<'_>)) {
    let sets = Vec::from_iter((0..cache_blocks / Set::BLOCKS).map(|_| Set::new_zeroed()));
    test(&Host {
        volume: &Volume::default(),
        totals: &Totals::default(),
        cache: &sets,
    });
}

/// One after another, from `now`. Returns when the last is done.
fn read(host: &Host<'_>, blocks: impl Iterator<Item = u32>, now: u64) -> u64 {
    let mut reader = Reader::default();
    blocks.fold(now, |now, block| {
        host.read(1, &mut reader, block, || FILE_BLOCKS, now + 10)
    })
}

fn scattered(count: u32) -> impl Iterator<Item = u32> {
    (1..=count).map(|n| n * 7)
}

#[test]
fn one_reader_waits_the_latency_and_many_share_the_iops() {
    with_host(64, |host| {
        assert_eq!(read(host, scattered(2000), 0) / 1_000_000, 1000)
    });
    with_host(64, |host| {
        let done = scattered(3000)
            .map(|block| read(host, [block].into_iter(), 0))
            .max();
        assert_eq!(done.unwrap() / 1_000_000, 1000);
    });
}

#[test]
fn a_scan_gets_the_bandwidth_in_merged_requests() {
    with_host(256, |host| {
        let millis = read(host, 0..16_000, 0) / 1_000_000;
        assert!((1000..1010).contains(&millis), "{millis}");
        assert!(host.totals.requests.load(Relaxed) < 16_000 / 32 + 8);
    });
}

#[test]
fn read_ahead_stops_at_the_end_of_the_file() {
    with_host(256, |host| {
        read(host, FILE_BLOCKS - 100..FILE_BLOCKS, 0);
        assert_eq!(host.totals.blocks.load(Relaxed), 100);
    });
}

#[test]
fn blocks_that_were_used_twice_outlast_a_scan_and_others_do_not() {
    with_host(1024, |host| {
        let now = read(host, scattered(100).chain(scattered(50)), 0);
        read(host, 10_000..20_000, now);
        let held = Vec::from_iter(scattered(100).filter(|&block| host.holds(1, block)));
        assert_eq!(held, Vec::from_iter(scattered(50)));
    });
}

#[test]
fn a_prefetched_block_is_ready_when_its_request_is_done() {
    with_host(64, |host| {
        host.fetch(1, 10..14, 0);
        assert_eq!(read(host, 10..14, 0), Volume::LATENCY + 30);
        assert_eq!(host.totals.requests.load(Relaxed), 1);
        host.forget(1, 10..12);
        assert!(!host.holds(1, 11) && host.holds(1, 12));
    });
}

#[test]
fn a_file_that_is_declared_random_is_not_read_ahead() {
    with_host(256, |host| {
        let mut reader = Reader::random();
        for block in 0..100 {
            host.read(1, &mut reader, block, || FILE_BLOCKS, 0);
        }
        assert_eq!(host.totals.requests.load(Relaxed), 100);
    });
}
