//! `mlcache doctor`, exit codes and completions.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mlcache_sandbox::{Instance, Signal};
use mlcache_tests::{Sql, Tier, eventually, mlcache, outcome};

fn doctor(host: &Path) -> (i32, String) {
    let dsn = format!(
        "host={} port=5432 user=postgres dbname=postgres",
        host.display()
    );
    let output = mlcache(&["doctor", "--dsn", &dsn]).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

#[track_caller]
fn fails(instance: &Instance, check: &str, mend: &str) {
    let (code, text) = doctor(instance.host());
    let (_, failure) = text.split_once("fail  ").unwrap_or_default();
    assert!(
        code == 4 && failure.starts_with(check) && failure.contains(mend),
        "{code}\n{text}"
    );
}

#[test]
fn doctor_leads_from_a_bare_instance_to_a_verified_round_trip() {
    let mut tier = Tier::new("16MB");
    let mut instance = tier.cluster(&[], &[]);
    assert_eq!(doctor(instance.host()).0, 3);
    instance.unset("shared_preload_libraries").start().unwrap();
    fails(
        &instance,
        "preloaded",
        "shared_preload_libraries = 'mlcache_hints'",
    );
    instance
        .connect()
        .unwrap()
        .run("ALTER SYSTEM SET shared_preload_libraries = mlcache_hints");
    fails(&instance, "preloaded", "Restart PostgreSQL.");
    instance.stop().unwrap();
    instance.start().unwrap();
    fails(&instance, "created", "CREATE EXTENSION");
    let mut db = instance.connect().unwrap();
    db.run("CREATE EXTENSION mlcache_hints; ALTER ROLE CURRENT_USER SET mlcache.enabled = off");
    fails(&instance, "enabled", "Set it to on");
    db.run("ALTER ROLE CURRENT_USER RESET ALL");

    tier.server.stop(Signal::SIGKILL).unwrap();
    fails(&instance, "round trip", "Start mlcache-server");
    fs::set_permissions(tier.proxy.socket(), Permissions::from_mode(0o000)).unwrap();
    fails(&instance, "round trip", "--socket-mode");
    tier.proxy.stop(Signal::SIGTERM).unwrap();
    fails(&instance, "round trip", "Start mlcache-proxy");
    tier.server.restart().unwrap();
    tier.proxy.restart().unwrap();
    eventually("all is well", || {
        let (code, text) = doctor(instance.host());
        // The proxy reaches this host's server by TCP, and nothing else could be better.
        let notes = Vec::from_iter(text.lines().filter(|line| line.starts_with("note")));
        code == 0
            && text.contains("with the right digest")
            && matches!(notes[..], [note] if note.contains("each hit takes a round trip"))
    });

    db.run("DROP EXTENSION mlcache_hints; CREATE EXTENSION mlcache_hints VERSION '0.1.0'");
    let (code, text) = doctor(instance.host());
    let advises_update = text.contains("ALTER EXTENSION mlcache_hints UPDATE");
    assert!(
        code == 0 && advises_update && text.contains("payoff"),
        "{text}"
    );
}

#[test]
fn exit_codes_tell_a_wrong_flag_from_a_missing_cache_and_there_are_completions() {
    let folder = tempfile::tempdir().unwrap();
    let code = |words: &[&str]| {
        mlcache(words)
            .current_dir(&folder)
            .output()
            .unwrap()
            .status
            .code()
    };
    assert_eq!(code(&["top", "--interval", "soon"]), Some(2));
    assert_eq!(code(&["top", "--socket", "absent"]), Some(3));
    for shell in ["bash", "zsh", "fish"] {
        let script = outcome(&mut mlcache(&["completions", shell])).unwrap();
        assert!(script.contains("doctor") && script.contains("token-file"));
    }
}
