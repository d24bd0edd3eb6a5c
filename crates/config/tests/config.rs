use std::time::Duration;

use clap::Parser;
use mlcache_config::*;

#[derive(Debug, Parser)]
struct Flags {
    #[arg(long)]
    test_size: Size,
    #[arg(long)]
    test_switch: bool,
}

fn with_file(contents: &[u8], more: &[&str]) -> Result<Flags, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flags.toml");
    std::fs::write(&path, contents).unwrap();
    let arguments = [&["program", "--config", path.to_str().unwrap()], more].concat();
    try_parse_from(arguments.into_iter().map(Into::into).collect()).map_err(|e| e.to_string())
}

#[test]
fn sizes_and_times_take_postgresqls_units() {
    let sizes = ["0", "8kB", "1.5 GB", " 2mb "].map(|text| text.parse::<Size>().unwrap().0);
    assert_eq!(sizes, [0, 8192, 3 << 29, 2 << 20]);
    assert_eq!(Size(3 << 29).to_string(), "1.5GB");
    assert_eq!(parse_duration("2min"), Ok(Duration::from_secs(120)));
    for bad in ["", "4096", "-1MB", "GB", "4 gigs", "1,5GB", "1e3MB"] {
        assert!(
            bad.parse::<Size>().unwrap_err().contains("such as 512MB"),
            "{bad}"
        );
    }
    assert!(
        "99999999TB"
            .parse::<Size>()
            .unwrap_err()
            .contains("too large")
    );
    assert!(parse_duration("0").unwrap_err().contains("above zero"));
}

#[test]
fn an_address_needs_a_host_and_a_port() {
    for good in ["cache-1.example:7432", "[::1]:1", "127.0.0.1:0"] {
        assert_eq!(good.parse::<HostPort>().unwrap().as_str(), good);
    }
    for bad in ["7432", ":7432", "host", "host:70000", "::1", "tcp://host:1"] {
        assert!(bad.parse::<HostPort>().is_err(), "{bad}");
    }
}

#[test]
fn a_file_supplies_flags_and_the_command_line_wins() {
    let file = b"test_size = '1MB'\ntest-switch = true";
    let flags = with_file(file, &[]).unwrap();
    assert_eq!((flags.test_size, flags.test_switch), (Size(1 << 20), true));
    assert_eq!(
        with_file(file, &["--test-size", "2B"]).unwrap().test_size,
        Size(2)
    );
}

#[test]
fn files_as_windows_saves_them_are_read() {
    let text = "\u{feff}# Größe\r\ntest-size = \"1kB\"\r\n";
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for file in [text.as_bytes(), &utf16] {
        assert_eq!(with_file(file, &[]).unwrap().test_size, Size(1024));
    }
}

#[test]
fn a_bad_file_is_refused_by_name_with_the_cause() {
    for (file, cause) in [
        (
            &b"test-size = 'big'"[..],
            "'big' for test-size: expected a number and a unit",
        ),
        (
            b"tset-size = '1MB'",
            "unknown key \"tset-size\"; the keys are test-size, test-switch",
        ),
        (b"test-size = ['1MB']", "takes a single value"),
        (b"test-size = '1MB'\ntest_size = '2MB'", "given twice"),
        (b"\ntest-size = 1MB", "line 2"),
        (b"# Gr\xf6\xdfe", "not UTF-8"),
    ] {
        let error = with_file(file, &[]).unwrap_err();
        assert!(
            error.contains("flags.toml") && error.contains(cause),
            "{error}"
        );
    }
}
