use mlcache_policy::{Arrival, BlockId, Hint, Pattern, ReadMode, Replacement, Skew, Tag};
use mlcache_protocol::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zerocopy::IntoBytes;

const RANGE: RangeName = RangeName {
    system: u64::MAX,
    relation: RelationName {
        database: 0xa4a3_a2a1,
        relfilenode: 0xb4b3_b2b1,
    },
    part: Part::Inner,
};

fn header(kind: Kind) -> Header {
    Header {
        kind,
        request: 7,
        instance: InstanceId(9),
    }
}

fn page() -> PageRequest {
    PageRequest {
        name: PageName::new(RANGE, Fork::Visibility, 5),
        digest: Digest([0xdd; 16]),
    }
}

fn decode(bytes: &[u8]) -> Result<Frame<'_>, ProtocolError> {
    let (head, body) = bytes.split_first_chunk().unwrap();
    Header::decode(head).map(|(header, _)| Frame { header, body })
}

#[test]
fn a_read_has_the_documented_bytes() {
    let mut frame = Vec::new();
    let item = ReadItem::new(page(), ReadMode::ReadSave, false);
    header(Kind::Read).write(&mut frame, item.as_bytes());
    let expected: &[&[u8]] = &[
        b"ML\x02\x02",
        &[41, 0, 0, 0],
        &[7, 0, 0, 0, 0, 0, 0, 0],
        &[9, 0, 0, 0, 0, 0, 0, 0],
        &[0xff; 8],
        &[0xa1, 0xa2, 0xa3, 0xa4, 0xb1, 0xb2, 0xb3, 0xb4],
        &[5, 0, 0, 0, 2, 1],
        &[0xdd; 16],
        &[1, 0, 0],
    ];
    assert_eq!(frame, expected.concat());
    assert_eq!(decode(&frame).unwrap().items(), Ok(&[item][..]));
}

#[test]
fn the_digest_is_blake3_without_the_checksum() {
    let mut page = Page(std::array::from_fn(|byte| byte as u8));
    let mut zeroed = page.0;
    zeroed[8..10].fill(0);
    assert_eq!(page.digest().0, blake3::hash(&zeroed).as_bytes()[..16]);
    assert_eq!(page.checksum(), [8, 9]);
}

#[test]
fn a_bad_header_is_refused_with_its_cause() {
    let with = |offset: usize, byte: u8| {
        let mut bytes = header(Kind::Read).encode(0);
        bytes[offset] = byte;
        Header::decode(&bytes).unwrap_err().to_string()
    };
    assert_eq!(with(0, b'G'), "this is not the mlcache protocol");
    assert!(with(2, 9).contains("version 9 is not supported"));
    assert_eq!(with(3, 77), "unknown frame kind 77");
    assert!(with(5, 11).contains("2816 bytes is over its limit of 2624"));
}

#[test]
fn answers_must_be_as_many_as_asked_and_whole() {
    let mut frame = Vec::new();
    header(Kind::Answers).write_with(&mut frame, |out| {
        Answer::miss(Source::Wanted, Tag(3)).write(out);
        Answer::hit(Source::Server, Tag::NONE, &Page([3; PAGE_BYTES])).write(out);
        Answers::write_departure(out, BlockId(4));
    });
    let answers = Answers::new(decode(&frame).unwrap(), 2).unwrap();
    assert!(answers.departures().eq([BlockId(4)]));
    assert!(answers.clone().map(|a| a.tag).eq([Tag(3), Tag::NONE]));
    let seen = Vec::from_iter(answers.map(|a| (a.source, a.page.map(|page| page.0[8191]))));
    assert_eq!(seen, [(Source::Wanted, None), (Source::Server, Some(3))]);
    assert!(Answers::new(decode(&frame).unwrap(), 1).is_err());
    assert!(Answers::new(decode(&frame[..frame.len() - 1]).unwrap(), 2).is_err());
}

#[test]
fn the_largest_control_messages_fit_in_a_frame_and_larger_ones_are_refused() {
    let (name, counters) = (
        "n".repeat(MAX_NAME_BYTES),
        Counters::<u64>::default().map(|_| u64::MAX),
    );
    let hint = Hint {
        skew: Some(Skew::try_from(vec![(0.1, 0.1); MAX_SKEW_PAIRS]).unwrap()),
        held_above: u32::MAX,
        ..Hint::new(RANGE, Pattern::Sequential, u32::MAX, 0.1)
    };
    let mut report = Report {
        name: name.clone(),
        counters,
        hints: vec![hint.clone(); MAX_HINTS],
        buffers: u32::MAX,
        lost_events: u64::MAX,
        os_cache: Some(OsCacheUse {
            data_blocks: u64::MAX,
            room_blocks: u64::MAX,
            volume_blocks: u64::MAX,
            is_missing: true,
            is_rereading: true,
        }),
        proxy: Some(ProxyLevel {
            blocks: u32::MAX,
            life: Some(0.1),
            allocated: vec![u32::MAX; MAX_HINTS],
        }),
    };
    let resend = |report: &Report| {
        let mut frame = Vec::new();
        header(Kind::Report).write_message(&mut frame, report);
        Report::decode(decode(&frame).unwrap())
    };
    assert_eq!(resend(&report).as_ref(), Ok(&report));
    let mut padded = report.clone();
    padded.proxy.as_mut().unwrap().allocated.push(0);
    assert!(
        resend(&padded)
            .unwrap_err()
            .to_string()
            .contains("4097 allocations")
    );
    report.hints.push(hint);
    assert!(
        resend(&report)
            .unwrap_err()
            .to_string()
            .contains("4097 hints")
    );

    let instance = InstanceStatus {
        id: InstanceId(u64::MAX),
        name,
        counters,
        share_blocks: u32::MAX,
        cached_blocks: u32::MAX,
        writes_by_cause: [u64::MAX; 4],
    };
    let partition = PartitionStatus {
        range: Some(RANGE),
        blocks: u32::MAX,
        replacement: Replacement::Lru,
        shared: true,
        clients: u32::MAX,
        hits: u64::MAX,
    };
    let cached = CachedRange {
        range: partition.range.unwrap(),
        blocks: u32::MAX,
    };
    let status = Status {
        cached: vec![cached; MAX_LISTED_PARTITIONS],
        rejected_pages: u64::MAX,
        version: "0.1.0".into(),
        policy: "mc2".into(),
        capacity_blocks: u32::MAX,
        cached_blocks: u32::MAX,
        instances: vec![instance; MAX_INSTANCES],
        partitions: vec![partition; MAX_LISTED_PARTITIONS],
        ..Status::default()
    };
    let mut frame = Vec::new();
    header(Kind::Status).write_message(&mut frame, &status);
    assert_eq!(decode(&frame).unwrap().message(), Ok(status));
}

#[test]
fn a_damaged_item_is_refused_or_decodes_to_exactly_its_bytes() {
    let mut body = Vec::new();
    Offer::new(page(), Arrival::Demote, false).write(&mut body, &Page::ZEROS);
    let (mut random, mut refused) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..2000 {
        let mut body = body.clone();
        body[random.random_range(0..48)] = random.random();
        body.truncate(body.len() - usize::from(random.random_ratio(1, 10)));
        let (header, body) = (header(Kind::Store), &body[..]);
        match (Frame { header, body }).items::<StoreItem>() {
            Ok(items) => assert_eq!(items.as_bytes(), body),
            Err(_) => refused += 1,
        }
    }
    assert!((200..600).contains(&refused), "{refused}");
}
