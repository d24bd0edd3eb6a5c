//! Other people's formats, as people save them.

use std::io::Write;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::files::{blocks_of, read};

const BLOCKS: [u64; 3] = [7, 8, 1000];

#[track_caller]
fn blocks(bytes: impl AsRef<[u8]>, column: Option<&str>) -> Vec<u64> {
    blocks_of(&read(bytes, column).unwrap().0)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn oracle(time: u32, blocks: &[u64]) -> Vec<u8> {
    let record = |id: &u64| {
        [
            &time.to_le_bytes()[..],
            &id.to_le_bytes(),
            &[1, 0, 0, 0],
            &[0xff; 8],
        ]
        .concat()
    };
    blocks.iter().flat_map(record).collect()
}

const TEXTS: [(&str, Option<&str>); 19] = [
    ("7\n8\n1000", None),
    ("*\n\n  7 \n# why\n*\n0x8\n1000.0\n", None),
    ("Monday's trace, part 2\n\n7\n8\n1000\n", None),
    ("block\n\"7\"\n\"8\"\n\"1000\"\n", None),
    ("7;\n8;\n;\n1000;\n", None),
    (",7\n,8\n,1000\n", None),
    ("7 2 0 0\n5 0 0 1\n1000 1 0 2\n", None),
    ("time,Block ID,size\n1,7,9\n2,8,9\n3,1000,9\n", None),
    ("# time\tlba\n1\t7\n2\t8\n3\t1000\n", None),
    (
        "sep=;\nExport;;\n;;\nZeit;page;Größe\n0,5;7;1,5\n0,6;8;1,5\n0,7;1000;\n",
        None,
    ),
    (
        "note,block\n\"a,\"\"b\"\"\",7\n\"two\n\nlines 9\",8\n5\" disk,1000\n",
        None,
    ),
    ("a|where\n1|7\n2|8\n3|1000\n", Some("WHERE")),
    ("id,Größe\n1,7\n2,8\n3,1000\n", Some("größe")),
    ("when,where\n1,7\n2,8\n3,1000\n", Some("2")),
    ("1,7\n2,8,more\n3,1000\n", Some("2")),
    (
        "2024-01-01 10:00,R,7\n2024-01-01 10:01,W,8\n2024-01-01 10:02,R,1000\n",
        Some("3"),
    ),
    ("1  7 0 0\n2  8 0 1\n3 1000 0 2\n", Some("2")),
    ("Block\ntime,block\n1,7\n2,8\n3,1000\n", None),
    ("1,where,3\n1,7,3\n1,8,3\n1,1000,3\n", Some("where")),
];

#[test]
fn text_reads_the_same_in_any_encoding_with_any_line_ends_and_packed_or_not() {
    for (text, column) in TEXTS {
        for text in ["\n", "\r\n", "\r"].map(|end| text.replace('\n', end)) {
            let marked = format!("\u{feff}{text}");
            for bytes in [
                text.clone().into_bytes(),
                marked.clone().into_bytes(),
                utf16(&marked, u16::to_le_bytes),
                utf16(&marked, u16::to_be_bytes),
                utf16(&text, u16::to_le_bytes),
            ] {
                for bytes in [
                    gzip(&bytes),
                    zstd::encode_all(&bytes[..], 1).unwrap(),
                    bytes,
                ] {
                    let read = read(bytes, column).map(|(events, _)| blocks_of(&events));
                    assert_eq!(read, Ok(BLOCKS.to_vec()), "{text:?}");
                }
            }
        }
    }
}

#[test]
fn oracle_general_is_told_from_text_even_if_it_starts_like_a_byte_order_mark() {
    for time in [0, 0xfeff, 0xbfbbef, u32::from_le_bytes(*b"12\n3")] {
        let records = oracle(time, &BLOCKS);
        assert_eq!(
            blocks(zstd::encode_all(&records[..], 1).unwrap(), None),
            BLOCKS
        );
        assert_eq!(blocks(records, None), BLOCKS);
    }
}

#[test]
fn a_long_file_loses_no_line_and_counts_them_all() {
    let text = String::from_iter((0..200_000).map(|block| format!("{block}\r\n")));
    let members = [gzip(&text.as_bytes()[..999]), gzip(&text.as_bytes()[999..])].concat();
    assert!(blocks(members, None).into_iter().eq(0..200_000));
    assert!(
        read(text + "x", None)
            .unwrap_err()
            .contains("line 200001: \"x\"")
    );
}

#[test]
fn a_skipped_title_is_owned_up_to() {
    let (_, about) = read("Title\n# no title\ntime,block\n1,2\n", None).unwrap();
    assert!(about.notes[0].ends_with("1 line of text above the first request was skipped"));
    assert!(about.title.ends_with("(column \"block\")"));
}

#[test]
fn anything_else_is_refused_with_its_place_and_its_cause() {
    let long = String::from_iter((0..100_000).map(|block| format!("{block}\n")));
    let (packed, records) = (gzip(long.as_bytes()), oracle(0, &[1; 100]));
    let clients = String::from_iter((0..1025).map(|client| format!("{client},1\n")));
    let cases: [(&[u8], Option<&str>, &str); 24] = [
        (b"1\n#N/A\n", None, "line 2: \"#N/A\""),
        (b"1\n2\n-3\n", None, "line 3: \"-3\" is not a block number"),
        (b"1x\n2\n3\n", None, "line 1: \"1x\""),
        (b"1\n2\n1,234\n", None, "line 3: \"1,234\""),
        (b"1\n1.234\n", None, "line 2: \"1.234\""),
        (b"1\n1.000\n", None, "line 2: \"1.000\""),
        (b"1\n1.23E+15\n", None, "line 2: \"1.23E+15\""),
        (
            b"1\n18446744073709551616\n",
            None,
            "line 2: \"18446744073709551616\"",
        ),
        (b"Dear reader,\nthis is a letter.\n", None, "line 1: "),
        (b"1,2\n3,4\n", None, "line 1: there are several columns"),
        (
            b"a,b\n1,2\n",
            Some("c"),
            "line 1: no column is named \"c\"; there are \"a\", \"b\"",
        ),
        (
            b"block,block\n1,2\n",
            None,
            "line 1: several columns are named",
        ),
        (
            b"1,2\n3,4\n",
            Some("3"),
            "line 1: there is no block number in column 3",
        ),
        (b"1,x\n2,3\n4,5\n", Some("2"), "line 1: \"x\" in column 2"),
        (
            b"t,block\n1,2\n2,3,456\n",
            None,
            "line 3: it has 3 fields, and the table has 2",
        ),
        (
            b"block,t\n1,2\n2,\"open\n3,4\n",
            None,
            "line 3: a quote is never closed",
        ),
        (b"1 1 0 0\n2 1 0 1\n3 1\n", None, "line 3: it has 2 fields"),
        (
            b"1 99999999999 0 0\n",
            None,
            "line 1: the second field is not a count",
        ),
        (
            &[b"client,block\n", clients.as_bytes()].concat(),
            None,
            "line 1026: a trace may have 1024 clients",
        ),
        (
            &[long.as_bytes(), &vec![b'1'; 5 << 20]].concat(),
            None,
            "line 100001: it is longer than 4MB",
        ),
        (&packed[..packed.len() - 99], None, "damaged or cut short"),
        (
            &records[..records.len() - 1],
            None,
            "record 100: the file ends within",
        ),
        (&[0; 100], None, "neither text nor oracleGeneral"),
        (b"PK\x03\x04....", None, "save it as CSV"),
    ];
    for (bytes, column, cause) in cases {
        let error = read(bytes, column)
            .map(|(events, _)| events.len())
            .expect_err(cause);
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn damage_causes_no_panic_and_invents_no_requests() {
    let random = &mut StdRng::seed_from_u64(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let (text, column) = TEXTS[random.random_range(0..TEXTS.len())];
        let mut bytes = text.as_bytes().to_vec();
        for _ in 0..2 {
            let place = random.random_range(0..bytes.len());
            bytes[place] = *b"\0\n\r\",; #x\xff"
                .get(random.random_range(0..10))
                .unwrap();
        }
        match read(&bytes, column) {
            Ok((events, _)) => assert!(events.len() <= 8, "{:?}", String::from_utf8_lossy(&bytes)),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 1000, "{refused}");
}
