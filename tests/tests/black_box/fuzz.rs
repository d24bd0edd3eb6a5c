//! Seeded mutations of valid input, for everything that decodes bytes from outside. Nothing may panic
//! or hang, and some inputs must get through. `MLCACHE_FUZZ_ROUNDS` and `MLCACHE_FUZZ_SEED` vary it.

use std::fs;

use mlcache_level::{BYTES_PER_PAGE, Level, Offered, Sharing};
use mlcache_page_map::{
    BlockBucket, BlockExtent, DataDirectory, Entry, FileBucket, FileKey, Inode, Memory, PageMap,
    RelationFile, saved,
};
use mlcache_policy::{Arrival, ClicOptions, Hint, Pattern, PolicyName, ReadMode, Seat, Tag};
use mlcache_protocol::*;
use mlcache_tests::pages::page;
use mlcache_tests::variable;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zerocopy::{FromZeros, IntoBytes};

/// `accepts` says whether it took the input. One that was taken may be mutated further.
fn fuzz(name: &str, mut corpus: Vec<Vec<u8>>, mut accepts: impl FnMut(&[u8]) -> bool) {
    const MOST_KEPT: usize = 200;
    let (rounds, seeds) = (variable("MLCACHE_FUZZ_ROUNDS", 10_000), corpus.len());
    let mut random = StdRng::seed_from_u64(variable("MLCACHE_FUZZ_SEED", 1));
    for (place, seed) in corpus.iter().enumerate() {
        assert!(accepts(seed), "seed {place}");
    }
    let mut accepted = 0;
    for _ in 0..rounds {
        let mut input = corpus[random.random_range(0..corpus.len())].clone();
        for _ in 0..random.random_range(1..4) {
            let other = &corpus[random.random_range(0..corpus.len())];
            mutate(&mut input, other, &mut random);
        }
        if accepts(&input) {
            accepted += 1;
            if corpus.len() >= MOST_KEPT {
                corpus.swap_remove(random.random_range(seeds..corpus.len()));
            }
            corpus.push(input);
        }
    }
    println!("{name}: {accepted} of {rounds} inputs accepted");
    assert!((1..rounds).contains(&accepted));
}

fn mutate(input: &mut Vec<u8>, other: &[u8], random: &mut StdRng) {
    const TELLING: [&[u8]; 12] = [
        &[0; 8],
        &[0xff; 8],
        &[0xff; 4],
        &[0x7f, 0xff, 0xff, 0xff],
        &[0x7f, 0xf8, 0, 0, 0, 0, 0, 0],
        &[0x7f, 0xef, 0xff, 0xff],
        &[0x9b, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
        b"18446744073709551615",
        b"4294967296",
        b"-1e308",
        b"NaN",
        b"\"\n",
    ];
    // Headers are at the start, and pages make up most of the rest.
    let reach = if random.random() {
        input.len().min(256)
    } else {
        input.len()
    };
    let at = random.random_range(0..=reach);
    let end = |length: usize| input.len().min(at + length);
    let telling = TELLING[random.random_range(0..TELLING.len())];
    let (replaced, new) = match random.random_range(0..8) {
        0..3 => (at..end(1), vec![random.random()]),
        3 => (at..end(telling.len()), telling.to_vec()),
        4 => (at..at, telling.to_vec()),
        5 => (at..end(random.random_range(1..32)), Vec::new()),
        6 => (at..input.len(), Vec::new()),
        _ => {
            let from = random.random_range(0..=other.len());
            (at..at, other[from..other.len().min(from + 64)].to_vec())
        }
    };
    input.splice(replaced, new);
}

fn frame(kind: Kind, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let (request, instance, mut out) = (1, InstanceId(1), Vec::new());
    Header {
        kind,
        request,
        instance,
    }
    .write_with(&mut out, fill);
    out
}

/// What is decoded also goes to a level of each policy, since a valid frame can still be absurd.
#[test]
fn frames() {
    let new_level = |policy| {
        Level::new(
            policy,
            ClicOptions::default(),
            Seat::server,
            8 * BYTES_PER_PAGE,
            Sharing::Readable,
        )
        .unwrap()
    };
    let mut levels = PolicyName::ALL.map(new_level);
    let (request, bytes) = page(1);
    let hint = |(block, pattern): (u32, &str)| Hint {
        range: page(block).0.name.range(),
        pattern: Pattern::ALL
            .into_iter()
            .find(|one| one.as_str() == pattern)
            .unwrap(),
        blocks: 1_000_000,
        accesses: 0.3,
        skew: None,
        held_above: 70_000,
    };
    let report = Report {
        hints: [(1, "loop"), (1_000_000, "skewed"), (2_000_000, "random")]
            .map(hint)
            .to_vec(),
        buffers: 100_000,
        proxy: Some(ProxyLevel {
            blocks: 100_000,
            life: Some(0.3),
            allocated: vec![100_000; 3],
        }),
        ..Report::default()
    };
    levels[0].report(InstanceId(1), &report).unwrap();
    let event = TraceItem::new(request, Happening::Evicted, false);
    let traced = frame(Kind::Traced, |out| out.extend(event.as_bytes()));
    let (old, cause) = (request, WriteCause::Bulk);
    let corpus = vec![
        frame(Kind::Read, |out| {
            out.extend(ReadItem::new(request, ReadMode::Read, true).as_bytes())
        }),
        frame(Kind::Store, |out| {
            Offer::new(request, Arrival::Demote, false).write(out, &bytes)
        }),
        frame(Kind::Written, |out| {
            out.extend(WriteItem { old, cause }.as_bytes())
        }),
        frame(Kind::Answers, |out| {
            Answer::hit(Source::Server, Tag::NONE, &bytes).write(out)
        }),
        frame(Kind::Report, |out| write_message(out, &report)),
        frame(Kind::Status, |out| write_message(out, &levels[0].status())),
        frame(Kind::Placement, |out| {
            write_message(out, &Placement::default())
        }),
        frame(Kind::Trace, |out| {
            out.extend([&[0; 8], &traced[..]].concat())
        }),
        traced,
    ];
    fuzz("frames", corpus, |input| {
        let Some((head, body)) = input.split_first_chunk() else {
            return false;
        };
        // The declared length is checked, but the body is taken as it is, so that more gets through.
        Header::decode(head)
            .and_then(|(header, _)| handle(Frame { header, body }, &mut levels))
            .is_ok()
    });
}

fn handle(frame: Frame<'_>, levels: &mut [Level]) -> Result<(), ProtocolError> {
    let instance = InstanceId(frame.header.instance.0 % 4);
    for level in levels {
        match frame.header.kind {
            Kind::Read | Kind::Noted => frame
                .items()?
                .iter()
                .for_each(|item| _ = level.read(instance, item)),
            Kind::Store => {
                for StoreItem { offer, bytes } in frame.items()? {
                    level.store(instance, Offered::check(offer, bytes), |_, _, _| {});
                }
            }
            Kind::Written => frame
                .items()?
                .iter()
                .for_each(|item| level.written(instance, item)),
            Kind::Report => {
                level.report(instance, &Report::decode(frame)?).unwrap();
                level.tick();
                assert!(level.status().cached_blocks <= level.capacity());
            }
            Kind::Answers => {
                return Answers::new(frame, 1).map(|answers| assert_eq!(answers.count(), 1));
            }
            Kind::Traced => return frame.items::<TraceItem>().map(drop),
            Kind::Status => return frame.message::<Status>().map(drop),
            Kind::Placement => return frame.message::<Placement>().map(drop),
            Kind::GetTrace => return frame.message::<TraceRequest>().map(drop),
            Kind::Trace => return TraceBatch::decode(frame).map(drop),
            _ => return frame.message::<Notice>().map(drop),
        }
    }
    Ok(())
}

fn with_map<T>(work: impl FnOnce(PageMap<'_>) -> T) -> T {
    let memory = Memory {
        header: &FromZeros::new_zeroed(),
        files: &[FileBucket::new_zeroed()],
        blocks: &<[BlockBucket; 4]>::new_zeroed(),
        extents: &<[BlockExtent; 32]>::new_zeroed(),
    };
    work(PageMap::new(memory, || 0))
}

/// In memory, since the loader syncs its folder.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap()
}

#[test]
fn saved_maps() {
    let folder = scratch();
    let directory = DataDirectory {
        path: folder.path().to_owned(),
        major: 15,
    };
    let create = |name: &str, bytes: &[u8]| {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        Inode::of(&path.metadata().unwrap())
    };
    create(
        "global/pg_control",
        &[0, 0, 0, 0, 1_u32].map(u32::to_ne_bytes).concat(),
    );
    let files = ["base/5/1", "global/2_vm", "pg_tblspc/3/PG_15_1/5/4.1"].map(|name| FileKey {
        inode: create(name, &[0; 8 * PAGE_BYTES]),
        name: RelationFile::parse(name.as_bytes()).unwrap(),
    });
    let entry = Entry::of(&mut page(1).1, Fork::Main).unwrap();
    with_map(|map| {
        files
            .iter()
            .for_each(|file| assert!(map.record(map.ticket(file, 7).unwrap(), entry)));
        assert_eq!(saved::save(&directory, map, false).unwrap().pages, 3);
    });
    let whole = fs::read(folder.path().join(saved::FILE_NAME)).unwrap();
    let load = |bytes: &[u8]| {
        create(saved::FILE_NAME, bytes);
        with_map(|map| {
            (
                saved::load(&directory, map).is_ok(),
                files.map(|file| map.lookup(&file, 7)),
            )
        })
    };
    let (body, hash) = whole.split_at(whole.len() - 32);
    fuzz("saved maps", vec![body.to_vec()], |input| {
        let intact = input == body;
        assert_eq!(
            load(&[input, hash].concat()),
            (intact, [intact.then_some(entry); 3])
        );
        // With a hash to match, the damage gets as far as it can.
        let (is_taken, entries) = load(&[input, blake3::hash(input).as_bytes()].concat());
        assert!(is_taken || entries == [None; 3]);
        is_taken
    });
}

#[test]
fn traces() {
    let folder = scratch();
    let path = folder.path().join("trace");
    let native = r#"mlcache-trace 1
server mc2 2016
client 0 primary
range 3 7/5/16384/main
hints 0 {"buffers":128,"hints":[{"range":3,"pattern":"skewed","blocks":30,"accesses":1.5,"skew":[[80,20]]}]}
read 0 3 17 884201 server scan
evict 0 3 17 884201
write 0 3 17 5 checkpoint
end 0
"#;
    let oracle = (1..6_u64).flat_map(|id| {
        [
            &7_u32.to_le_bytes()[..],
            &id.to_le_bytes(),
            &4096_u32.to_le_bytes(),
            &(-1_i64).to_le_bytes(),
        ]
        .concat()
    });
    let mut corpus = vec![native.into(), oracle.collect()];
    let texts = [
        "1\n2\n# note\n1\n",
        "time,client,op,block\n1,a,R,5\n2,\"b\",W,6\n",
        "lba;size\r\n16;4096\r\n8;8192\r\n",
        "10 4 0 0\n12 2 0 1\n",
    ];
    corpus.extend(texts.map(|text| text.as_bytes().to_vec()));
    corpus.push(
        "\u{feff}1\n2\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
    );
    fuzz("traces", corpus, |input| {
        fs::write(&path, input).unwrap();
        // One line may stand for billions of blocks.
        let read = mlcache_trace::open(&path, &Default::default())
            .and_then(|mut source| source.fill(&mut Vec::new(), 1000));
        read.is_ok()
    });
}
