use mlcache_level::{BYTES_PER_PAGE, Level, Offered, Sharing};
use mlcache_policy::{Arrival, ClicOptions, Hint, Pattern, PolicyName, ReadMode, Seat};
use mlcache_protocol::*;
use zerocopy::FromZeros;

const ONE: InstanceId = InstanceId(1);

fn level(pages: u64) -> Level {
    let clic = ClicOptions::default();
    Level::new(
        PolicyName::Mc2,
        clic,
        Seat::proxy,
        pages * BYTES_PER_PAGE,
        Sharing::Private,
    )
    .unwrap()
}

fn version(byte: u8) -> (PageRequest, Page) {
    let mut page = Page([byte; PAGE_BYTES]);
    let (name, digest) = (PageName::new_zeroed(), page.digest());
    (PageRequest { name, digest }, page)
}

#[test]
fn versions_of_one_page_are_kept_apart_and_the_evicted_one_is_handed_down_intact() {
    let mut level = level(2);
    let mut demoted = Vec::new();
    for (request, page) in [1, 2, 3].map(version) {
        let offer = Offer::new(request, Arrival::Demote, false);
        let down =
            |from, offer: &Offer, page: &Page| demoted.push((from, (offer.page, page.clone())));
        assert!(level.store(ONE, Offered::check(&offer, &page), down).kept);
    }
    assert!(demoted == [(ONE, version(1))]);
    let found = [1, 2, 3].map(|byte| {
        let item = ReadItem::new(version(byte).0, ReadMode::Read, false);
        let reading = level.read(ONE, &item);
        level.page(&reading).map(|page| page.0[100])
    });
    assert_eq!(found, [None, Some(2), Some(3)]);
}

#[test]
fn the_ranges_of_all_instances_are_limited() {
    let mut level = Level::new(
        PolicyName::Lru,
        ClicOptions::default(),
        Seat::server,
        BYTES_PER_PAGE,
        Sharing::Private,
    )
    .unwrap();
    let hint = Hint {
        range: version(1).0.name.range(),
        pattern: Pattern::Random,
        blocks: 1,
        accesses: 1.0,
        skew: None,
        held_above: 0,
    };
    let report = Report {
        hints: vec![hint; MAX_HINTS],
        ..Report::default()
    };
    for id in (0..32).chain(0..32) {
        level.report(InstanceId(id), &report).unwrap();
    }
    let refusal = level.report(InstanceId(32), &report).err().unwrap();
    assert!(refusal.to_string().contains("limit of 131072 ranges"));
}

#[test]
fn instances_are_limited_and_silent_ones_make_room() {
    let mut level = level(1);
    let report = Report::default();
    for id in 0..MAX_INSTANCES as u64 {
        level.report(InstanceId(id), &report).unwrap();
    }
    assert!(level.report(InstanceId(u64::MAX), &report).is_err());
    for _ in 0..15 {
        level.report(ONE, &report).unwrap();
        level.tick();
    }
    assert_eq!(level.status().instances.len(), 1);
    assert!(level.report(InstanceId(u64::MAX), &report).is_ok());
}

#[test]
fn an_elastic_level_serves_only_right_pages_and_refills_after_a_shrink_under_any_policy() {
    let numbered = |block: u32| {
        let mut page = Page([block as u8; PAGE_BYTES]);
        let name = PageName::new(PageName::new_zeroed().range(), Fork::Main, block);
        (
            PageRequest {
                name,
                digest: page.digest(),
            },
            page,
        )
    };
    let pass = |level: &mut Level, fills: bool| {
        let is_hit = |(request, page): &(PageRequest, Page)| {
            let reading = level.read(ONE, &ReadItem::new(*request, ReadMode::ReadSave, false));
            let found = level.page(&reading).map(|found| assert!(*found == *page));
            if fills && found.is_none() && reading.wanted {
                let offer = Offer::new(*request, Arrival::Fill(ReadMode::ReadSave), false);
                level.store(ONE, Offered::check(&offer, page), |_, _, _| {});
            }
            found.is_some()
        };
        (0..200).map(numbered).filter(is_hit).count()
    };
    let hits = |level: &mut Level| pass(level, true);
    for policy in [PolicyName::Mc2Plus, PolicyName::Lru, PolicyName::Arc] {
        let (clic, sizes) = (ClicOptions::default(), (2 << 20, 4 << 20));
        let level =
            &mut Level::elastic(policy, clic, Seat::server, sizes, Sharing::Readable).unwrap();
        let (backing, capacity) = (level.backing().unwrap(), level.capacity());
        assert_eq!([hits(level), hits(level)], [0, 200]);
        level.set_capacity(50);
        backing.release(50..capacity).unwrap();
        assert_eq!(pass(level, false), 50, "{policy}");
        assert!(hits(level) <= 50, "{policy}");
        backing.provide(50..capacity).unwrap();
        level.set_capacity(capacity);
        hits(level);
        assert_eq!(hits(level), 200, "{policy}");
    }
}
