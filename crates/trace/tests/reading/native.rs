//! Our own format.

use mlcache_policy::*;
use mlcache_trace::*;

use crate::files::read;

/// Files of this version must open in every later release.
const VERSION_1: &str = r#"mlcache-trace 1
server mc2 2016
client 4 primary one
range 9 71/5/16384/main
hints 4 {"buffers":128,"hints":[{"range":9,"pattern":"loop","blocks":30,"accesses":1.5,"held_above":0}]}
resident 4 9 17 1
read 4 9 17 1 server scan
overwritten 4 9 17 1
write 4 9 17 2 background-writer
evict 4 9 17 2
leave 4
end 3
"#;

fn write(max_bytes: u64) -> String {
    let server = Server {
        policy: "mc2".into(),
        blocks: 2016,
    };
    let hints = Hints {
        buffers: 128,
        hints: vec![Hint::new(9, Pattern::Loop, 30, 1.5)],
    };
    let [old, new] = [1, 2].map(|version| Page {
        client: 4,
        range: 9,
        block: 17,
        version,
    });
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, &server, max_bytes).unwrap();
    for line in [
        Line::Client(4, "primary one"),
        Line::Range(9, "71/5/16384/main"),
        Line::Hints(4, &hints),
        Line::Resident(old),
        Line::Read {
            page: old,
            outcome: Outcome::Server,
            scan: true,
        },
        Line::Overwritten(old),
        Line::Write(new, WriteCause::BackgroundWriter),
        Line::Evict(new),
        Line::Leave(4),
    ] {
        writer.write(&line).unwrap();
    }
    writer.finish(3).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn the_writer_writes_the_documented_lines_and_stops_at_its_limit() {
    assert_eq!(write(1000), VERSION_1);
    for limit in 60..VERSION_1.len() {
        let text = write(limit as u64);
        assert!(
            text.len() <= limit && VERSION_1.starts_with(text.strip_suffix("end 3\n").unwrap())
        );
    }
}

#[test]
fn a_name_cannot_add_a_line() {
    let (server, mut bytes) = (
        Server {
            policy: "a\nb c".into(),
            blocks: 1,
        },
        Vec::new(),
    );
    let mut writer = Writer::new(&mut bytes, &server, 1000).unwrap();
    writer
        .write(&Line::Client(0, "x\nread 0 0 0\rread 0 0 0"))
        .unwrap();
    writer.finish(0).unwrap();
    assert_eq!(read(bytes, None).unwrap().0, []);
}

#[test]
fn version_1_reads_whole() {
    let (events, about) = read(VERSION_1, None).unwrap();
    let [
        Event::Hints(ClientId(0), hints),
        Event::Resident(old),
        Event::Read(read, Some(Outcome::Server)),
        Event::Overwritten(overwritten),
        Event::Write(new, WriteCause::BackgroundWriter),
        Event::Evict(evicted),
        Event::Leave(ClientId(0)),
    ] = &events[..]
    else {
        panic!("{events:?}");
    };
    assert_eq!(hints.hints, [Hint::new(old.range, Pattern::Loop, 30, 1.5)]);
    assert_eq!(
        (read, overwritten, evicted),
        (&Request { scan: true, ..*old }, old, new)
    );
    assert!(old.block != new.block && old.block.any_version() == new.block.any_version());
    assert_eq!(
        (about.server.unwrap().blocks, &about.clients[..]),
        (2016, &["primary one".to_owned()][..])
    );
    assert!(about.notes[0].contains("3 events were lost"));
}

#[test]
fn a_recording_that_was_cut_off_keeps_its_whole_lines_and_says_so() {
    let cut = &VERSION_1[..VERSION_1.find("7 1 server").unwrap()];
    let (events, about) = read(cut, None).unwrap();
    assert!(events.len() == 2 && about.notes[0].contains("cut short"));
}

#[test]
fn a_bad_line_is_refused_with_its_number_and_its_cause() {
    assert!(
        read("mlcache-trace 2\n", None)
            .unwrap_err()
            .contains("line 1: this trace is of version 2")
    );
    for (line, cause) in [
        ("read 0 0", "the block is missing"),
        ("read 0 0 -1", "\"-1\" is no number for the block"),
        ("read 0 0 1 0 scan fast", "\"fast\" does not belong"),
        ("write 0 0 1", "a write needs a cause"),
        ("evict 0 0 1", "\"evict\" needs a server line"),
        ("server lru 5", "the server must come before"),
        ("hints 0 {\"hints\":[]}", "the first hints must come before"),
        ("jump", "no line of an mlcache trace starts with \"jump\""),
    ] {
        let error = read(format!("mlcache-trace 1\nread 0 0 1\n{line}\n"), None).unwrap_err();
        assert!(error.contains(&format!("line 3: {cause}")), "{error}");
    }
}
