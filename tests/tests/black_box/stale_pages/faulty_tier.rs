//! The tier answers late or wrongly, or changes its size.

use std::thread;

use mlcache_sandbox::Signal;
use mlcache_tests::{Sql, Tampering, Transfers, eventually};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{ROWS, Scene, create, play, read, read_from_tier};

#[test]
fn a_query_is_cancelled_or_its_backend_ended_while_the_reply_is_late() {
    play(
        |Scene {
             db, instance, tap, ..
         }| {
            create(db, "", 1);
            for (signal, code) in [(Signal::SIGINT, "57014"), (Signal::SIGTERM, "57P01")] {
                let mut victim = instance.connect().unwrap();
                read_from_tier(&mut victim, ROWS, ROWS);
                let backend = Pid::from_raw(victim.int("SELECT pg_backend_pid()") as i32);
                victim.run("SET mlcache.timeout = '300ms'");
                tap.tamper(Tampering::HoldAnswers);
                thread::scope(|scope| {
                    let query = scope
                        .spawn(|| victim.simple_query("SELECT sum(version), pg_sleep(600) FROM t"));
                    eventually("a read is in flight", || tap.held_answers() > 0);
                    kill(backend, signal).unwrap();
                    let error = query.join().unwrap().unwrap_err();
                    assert!(
                        error.code().is_none_or(|given| given.code() == code),
                        "{error:?}"
                    );
                });
                tap.tamper(Tampering::None);
                eventually("the replies have come", || tap.held_answers() == 0);
                if signal == Signal::SIGINT {
                    read_from_tier(&mut victim, ROWS, ROWS);
                }
                read_from_tier(db, ROWS, ROWS);
            }
        },
    );
}

#[test]
fn short_frames_errors_and_replies_out_of_order_are_misses() {
    play(|Scene { db, tap, .. }| {
        create(db, "", 1);
        db.run("SET mlcache.timeout = '200ms'");
        let faults = [
            Tampering::CutAnswers,
            Tampering::RefuseReads,
            Tampering::PreviousAnswer,
            Tampering::PreviousPages,
        ];
        for (tampering, read_ahead) in faults
            .into_iter()
            .flat_map(|fault| [(fault, 0), (fault, 32)])
        {
            // On a busy machine, the tier may be skipped as slow before the fault shows.
            eventually("a read has failed", || {
                read_from_tier(db, ROWS, ROWS);
                let before = db.stat("errors");
                // Comparing with the file would repair a wrong page.
                db.run(&format!(
                    "SET mlcache.verify = 0; SET mlcache.read_ahead = {read_ahead}"
                ));
                tap.tamper(tampering);
                read(db, ROWS, ROWS);
                tap.tamper(Tampering::None);
                db.run("RESET mlcache.verify");
                db.stat("errors") > before
            });
        }
    });
}

#[test]
fn the_cache_changes_its_size_at_random_under_load() {
    play(
        |Scene {
             db, instance, tier, ..
         }| {
            let (transfers, mut random) =
                (Transfers::start(instance, 2), StdRng::seed_from_u64(18));
            let sizes =
                (0..5).map(|_| [random.random_range(9..3000), random.random_range(9..1000)]);
            for [server, proxy] in sizes.chain([[9, 0], [0, 0], [8000, 0]]) {
                tier.proxy
                    .set_flag("--memory", &format!("{proxy}kB"))
                    .restart()
                    .unwrap();
                if server == 0 {
                    tier.server.stop(Signal::SIGTERM).unwrap();
                } else {
                    tier.server
                        .set_flag("--memory", &format!("{server}kB"))
                        .restart()
                        .unwrap();
                    instance.wait_for_tier("up").unwrap();
                }
                transfers.wait_for_more(150);
                Transfers::check(db);
            }
            assert_eq!(transfers.stop(), 0);
        },
    );
}
