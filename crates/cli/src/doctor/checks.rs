//! The checks, in the order in which each needs the last. All go through SQL, so they see what PostgreSQL's user sees.

use mlcache_config::Size;
use postgres::Client;
use postgres::types::FromSqlOwned;

use super::{Finding, payoff};

pub type Checked = Result<Finding, postgres::Error>;
type Check = fn(&mut Client) -> Checked;

pub const ALL: [(&str, Check); 13] = [
    ("postgres", postgres),
    ("installed", installed),
    ("preloaded", preloaded),
    ("created", created),
    ("enabled", enabled),
    ("round trip", round_trip),
    ("link", link),
    ("servers", servers),
    ("page map", page_map),
    ("os cache", payoff::os_cache),
    ("direct", payoff::direct_reads),
    ("memory", payoff::memory),
    ("payoff", payoff::payoff),
];

pub fn value<T: FromSqlOwned>(db: &mut Client, query: &str) -> Result<T, postgres::Error> {
    db.query_one(query, &[])?.try_get(0)
}

pub fn setting(db: &mut Client, name: &str) -> Result<String, postgres::Error> {
    db.query_one("SELECT coalesce(current_setting($1, true), '')", &[&name])?
        .try_get(0)
}

/// Whether the database has the views `link`, `modes` and `page_map`, which the objects of 0.1.0 lack.
pub fn has_views(db: &mut Client) -> Result<bool, postgres::Error> {
    value(db, "SELECT to_regclass('mlcache.link') IS NOT NULL")
}

fn postgres(db: &mut Client) -> Checked {
    let major: i32 = value(
        db,
        "SELECT current_setting('server_version_num')::int / 10000",
    )?;
    Ok(match setting(db, "is_superuser")?.as_str() {
        _ if !(15..=18).contains(&major) => Finding::fail(
            format!("this is version {major}"),
            "mlcache needs PostgreSQL 15 to 18.",
        ),
        "on" => Finding::ok(format!("version {}", setting(db, "server_version")?)),
        _ => Finding::fail(
            "this role is not a superuser",
            "Connect as one, as in: sudo -u postgres mlcache doctor",
        ),
    })
}

fn installed(db: &mut Client) -> Checked {
    let query =
        "SELECT max(default_version) FROM pg_available_extensions WHERE name = 'mlcache_hints'";
    Ok(match value::<Option<String>>(db, query)? {
        Some(version) => Finding::ok(format!("mlcache_hints {version}")),
        None => Finding::fail(
            "PostgreSQL has no mlcache_hints",
            "On its host, install the package postgresql-MAJOR-mlcache, or run: sudo mlcache install",
        ),
    })
}

fn preloaded(db: &mut Client) -> Checked {
    let libraries = setting(db, "shared_preload_libraries")?;
    if libraries.contains("mlcache_hints") {
        return Ok(Finding::ok("it is in shared_preload_libraries"));
    }
    let in_files = "SELECT EXISTS (SELECT FROM pg_file_settings WHERE name = 'shared_preload_libraries' AND setting LIKE '%mlcache_hints%')";
    let list = if libraries.trim().is_empty() {
        String::new()
    } else {
        format!("{libraries}, ")
    };
    Ok(match value(db, in_files)? {
        true => Finding::fail(
            "it is configured, but was not when PostgreSQL started",
            "Restart PostgreSQL.",
        ),
        false => Finding::fail(
            "it is not in shared_preload_libraries",
            format!(
                "Run sudo mlcache setup on its host. Or set shared_preload_libraries = '{list}mlcache_hints', and restart PostgreSQL."
            ),
        ),
    })
}

fn created(db: &mut Client) -> Checked {
    let database: String = value(db, "SELECT current_database()::text")?;
    let query = "SELECT installed_version, default_version FROM pg_available_extensions WHERE name = 'mlcache_hints'";
    let row = db.query_one(query, &[])?;
    let (version, newest): (Option<String>, String) = (row.try_get(0)?, row.try_get(1)?);
    Ok(match version {
        Some(version) if version == newest => Finding::ok(format!("in database {database}")),
        Some(version) => Finding::note(
            format!("database {database} has the objects of {version}, and {newest} is installed"),
            "Once PostgreSQL has restarted with the new library, run there, or on its primary: ALTER EXTENSION mlcache_hints UPDATE;",
        ),
        None => Finding::fail(
            format!("database {database} lacks the extension"),
            "Run there, or on its primary: CREATE EXTENSION mlcache_hints;",
        ),
    })
}

fn enabled(db: &mut Client) -> Checked {
    let socket = setting(db, "mlcache.proxy_socket")?;
    Ok(
        match value::<String>(db, "SELECT tier FROM mlcache.stats")?.as_str() {
            _ if setting(db, "mlcache.enabled")? != "on" => Finding::fail(
                "mlcache.enabled is off",
                "Set it to on, and reload PostgreSQL.",
            ),
            _ if socket.is_empty() => Finding::fail(
                "mlcache.proxy_socket is empty",
                "Set it to the proxy's --socket, and reload PostgreSQL.",
            ),
            "off" => Finding::fail(
                "PostgreSQL's file calls cannot be intercepted",
                "The log of PostgreSQL's start says why. Mend that, and restart it.",
            ),
            _ => Finding::ok(format!(
                "file calls are intercepted, and the tier is at {socket}"
            )),
        },
    )
}

fn round_trip(db: &mut Client) -> Checked {
    let row = db.query_one(
        "SELECT outcome, coalesce(cause, ''), coalesce(time_ms, 0) FROM mlcache._round_trip()",
        &[],
    )?;
    let (outcome, cause, millis): (String, String, f64) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let has_errno = |errno: i32| cause.ends_with(&format!("(os error {errno})"));
    let mend = match outcome.as_str() {
        "verified" => {
            return Ok(Finding::ok(format!(
                "a page came back with the right digest, in {millis:.2}ms"
            )));
        }
        "declined" => {
            let found =
                format!("the cache answered in {millis:.2}ms, but did not keep the test page");
            return Ok(Finding::note(
                found,
                "A full cache does that when it has better pages. See server_hits in mlcache.stats.",
            ));
        }
        "unavailable" => {
            let mend = "Start mlcache-server, or mend the proxy's --server, token or certificate. The proxy's log has the cause.";
            return Ok(Finding::fail(
                "the proxy answers, but cannot reach a server",
                mend,
            ));
        }
        "corrupt" => {
            return Ok(Finding::fail(
                "a page came back changed",
                "PostgreSQL uses no such page. Check the cache's hosts for faulty memory.",
            ));
        }
        _ if has_errno(libc::EACCES) => {
            "Let PostgreSQL's user write to the socket: see --socket-mode, or add that user to the socket's group and restart PostgreSQL."
        }
        _ if has_errno(libc::ENOENT) || has_errno(libc::ECONNREFUSED) => {
            "Start mlcache-proxy on PostgreSQL's host, with mlcache.proxy_socket as its --socket."
        }
        _ => "See the proxy's log. It may be frozen, full, or of another version.",
    };
    Ok(Finding::fail(
        format!("{}: {cause}", setting(db, "mlcache.proxy_socket")?),
        mend,
    ))
}

fn link(db: &mut Client) -> Checked {
    /// The sender reconnects at least once a second.
    const TRIES: u32 = 15;
    for _ in 0..TRIES {
        if value(db, "SELECT tier = 'up' FROM mlcache.stats")? {
            return working_link(db);
        }
        db.batch_execute("SELECT pg_sleep(0.2)")?;
    }
    let mend = "PostgreSQL's log says why. Raise mlcache.timeout for a slow network, or max_worker_processes if \"mlcache sender\" could not start.";
    let mut found = "the instance counts the tier as down".to_owned();
    if has_views(db)? {
        let query = "SELECT concat(' since ' || date_trunc('second', since), ': ' || reason) FROM mlcache.link";
        found += &value::<String>(db, query)?;
    }
    Ok(Finding::fail(found, mend))
}

fn working_link(db: &mut Client) -> Checked {
    let mut found = "the instance is using the tier".to_owned();
    if !has_views(db)? {
        return Ok(Finding::ok(found));
    }
    let query = "SELECT outages, down_time_ms, coalesce(reason, 'unknown'), read_share, shed_reads FROM mlcache.link";
    let row = db.query_one(query, &[])?;
    let (outages, down_ms, reason): (i64, f64, String) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let (read_share, shed_reads): (f64, i64) = (row.try_get(3)?, row.try_get(4)?);
    if outages > 0 {
        let seconds = down_ms / 1000.0;
        found += &format!("; outages: {outages}, of {seconds:.1}s in all (the last: {reason})");
    }
    if shed_reads > 0 {
        found += &format!("; {shed_reads} reads went to the disk while the tier was busy");
    }
    Ok(match read_share < 1.0 {
        true => Finding::note(
            format!(
                "{found}; it now gets {:.0}% of the reads",
                read_share * 100.0
            ),
            "The tier is slower than the disk for now. Give the server more processor time or a faster network, or add a server.",
        ),
        false => Finding::ok(found),
    })
}

fn servers(db: &mut Client) -> Checked {
    let query =
        "SELECT count(*) FILTER (WHERE is_up), coalesce(sum(capacity_blocks), 0)::bigint * 8192,
                        string_agg(address, ', ') FILTER (WHERE NOT is_up) FROM mlcache.servers";
    let row = db.query_one(query, &[])?;
    let (up, bytes, down): (i64, i64, Option<String>) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let found = format!("{up} up, with {} of pages", Size(bytes.unsigned_abs()));
    Ok(match down {
        None if up > 0 => Finding::ok(found),
        None => Finding::fail(found, "See the proxy's log."),
        Some(down) => Finding::note(
            format!("{found}; down: {down}"),
            "The others stand in. The proxy's log has the cause.",
        ),
    })
}

fn page_map(db: &mut Client) -> Checked {
    let query = "SELECT mismatches, pg_size_bytes(current_setting('mlcache.tracked_size')),
                        (SELECT coalesce(sum(relpages), 0)::bigint * 8192 FROM pg_class) FROM mlcache.stats";
    let row = db.query_one(query, &[])?;
    let (mismatches, tracked, data): (i64, i64, i64) =
        (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    let mut found = format!(
        "it can describe {}, and this database has {}",
        Size(tracked.unsigned_abs()),
        Size(data.unsigned_abs())
    );
    let mut is_too_small = data > tracked;
    if has_views(db)? {
        let query = "SELECT known_blocks * 8192, capacity_blocks * 8192, used_bytes, evicted_blocks * 8192 FROM mlcache.page_map";
        let row = db.query_one(query, &[])?;
        let size = |column: usize| row.try_get(column).map(|n: i64| Size(n.unsigned_abs()));
        let (known, capacity, used, evicted) = (size(0)?, size(1)?, size(2)?, size(3)?);
        found = format!("it describes {known} of a possible {capacity}, in {used} of memory");
        // The map costs only what it describes, so a large database alone is no reason to raise its limit.
        is_too_small = evicted > Size(0);
        if is_too_small {
            found += &format!(", and has had to forget {evicted}");
        }
    }
    Ok(if mismatches > 0 {
        let mend = "Something but PostgreSQL has changed a data file. Find it, and run: SELECT mlcache.forget(), mlcache.reset_stats();";
        Finding::fail(
            format!("{mismatches} pages differed from their files"),
            mend,
        )
    } else if is_too_small {
        Finding::note(
            found,
            "Raise mlcache.tracked_size to the data that is in use, and restart PostgreSQL.",
        )
    } else {
        Finding::ok(found)
    })
}
