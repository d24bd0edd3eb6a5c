//! The checks that say whether the tier is paying, and what would make it pay more. None of them finds a fault.

use std::net::IpAddr;

use mlcache_config::{HostPort, Size};
use postgres::Client;

use super::Finding;
use super::checks::{Checked, has_views, setting, value};

/// Fewer reads than this say little about a workload.
const ENOUGH_READS: i64 = 1000;
/// The rise in the hit ratio for which more memory is worth a note.
const WORTHWHILE_GAIN: f64 = 0.05;

/// A row of `mlcache.modes`.
struct Modes {
    os_cache: String,
    data: Size,
    room: Size,
    is_dormant: bool,
}

impl Modes {
    fn read(db: &mut Client) -> Result<Option<Self>, postgres::Error> {
        if !has_views(db)? {
            return Ok(None);
        }
        let query = "SELECT os_cache, coalesce(data_bytes, 0), coalesce(room_bytes, 0), is_dormant FROM mlcache.modes";
        let row = db.query_one(query, &[])?;
        let size = |column: usize| row.try_get(column).map(|n: i64| Size(n.unsigned_abs()));
        Ok(Some(Self {
            os_cache: row.try_get(0)?,
            data: size(1)?,
            room: size(2)?,
            is_dormant: row.try_get(3)?,
        }))
    }
}

/// Whether all the servers are on PostgreSQL's host. One without an address is used without a proxy.
fn are_servers_local(db: &mut Client) -> Result<bool, postgres::Error> {
    let query = "SELECT coalesce(array_agg(address) FILTER (WHERE address IS NOT NULL), '{}') FROM mlcache.servers";
    let is_loopback = |address: HostPort| {
        let host = address.host();
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    let is_local =
        |address: &String| address.contains('/') || address.parse().is_ok_and(is_loopback);
    Ok(value::<Vec<String>>(db, query)?.iter().all(is_local))
}

pub fn os_cache(db: &mut Client) -> Checked {
    let (modes, is_local) = (Modes::read(db)?, are_servers_local(db)?);
    let chosen = setting(db, "mlcache.os_cache")?;
    Ok(judge_os_cache(&chosen, modes.as_ref(), is_local))
}

fn judge_os_cache(setting: &str, modes: Option<&Modes>, is_local: bool) -> Finding {
    const USE_AUTO: &str = "Remove mlcache.os_cache from the configuration, and reload PostgreSQL.";
    let Some(Modes {
        os_cache,
        data,
        room,
        ..
    }) = modes
    else {
        return Finding::ok(format!("mlcache.os_cache is {setting}"));
    };
    let sizes = format!("{data} is in use, and it has room for {room}");
    match (setting, os_cache.as_str()) {
        ("bypass", _) => Finding::ok("the tier takes its place"),
        ("prefer", _) if is_local && data > room => Finding::note(
            format!("{sizes}, but mlcache.os_cache = prefer keeps pages in both it and the tier"),
            USE_AUTO,
        ),
        (_, "sufficient") => Finding::ok(format!("the data fits: {sizes}")),
        (_, "replaced") => Finding::ok(format!("the tier has taken its place: {sizes}")),
        _ => Finding::ok(format!("the tier sees what it misses: {sizes}")),
    }
}

pub fn direct_reads(db: &mut Client) -> Checked {
    if !has_views(db)? {
        return Ok(Finding::ok("not known until the extension is updated"));
    }
    Ok(if value(db, "SELECT is_direct FROM mlcache.link")? {
        Finding::ok("backends read the cache's memory, without a round trip")
    } else if are_servers_local(db)? {
        Finding::note(
            "the server is on this host, but each hit takes a round trip",
            "Give the proxy the server's --socket as its --server, and --direct-reads all; sudo mlcache setup does both. \
             Without a proxy, give the server --direct-reads all.",
        )
    } else {
        Finding::ok("no, since a server is on another host")
    })
}

pub fn memory(db: &mut Client) -> Checked {
    let query = "SELECT size, hit_ratio FROM mlcache.sizing WHERE factor >= 1 AND hit_ratio IS NOT NULL ORDER BY factor";
    let mut curve = Vec::new();
    for row in db.query(query, &[])? {
        curve.push((row.try_get(0)?, row.try_get(1)?));
    }
    let mut finding = judge_memory(&curve);
    let is_replaced = Modes::read(db)?.is_some_and(|modes: Modes| modes.os_cache == "replaced");
    let shares = "SELECT EXISTS (SELECT FROM mlcache.partitions WHERE shared)";
    if let Some(remedy) = finding.mend.as_mut().filter(|_| is_replaced)
        && value(db, shares)?
    {
        remedy.push_str(
            ". Or lower shared_buffers: each instance keeps its own copy of a page there, and the tier one for all.",
        );
    }
    Ok(finding)
}

/// The curve has sizes with their predicted hit ratios, from the present size upwards.
fn judge_memory(curve: &[(String, f64)]) -> Finding {
    let Some(((size, ratio), larger)) = curve.split_first() else {
        return Finding::ok("the servers have had too few reads to say what more would bring");
    };
    let hits = |(size, ratio): &(String, f64)| format!("{size} would hit {:.0}%", ratio * 100.0);
    let better = larger
        .iter()
        .filter(|(_, it)| it - ratio >= WORTHWHILE_GAIN);
    let better = Vec::from_iter(better.map(hits));
    let now = format!("{size} hits {:.0}% of the reads", ratio * 100.0);
    match better.is_empty() {
        true => Finding::ok(format!("{now}, and more would add little")),
        false => Finding::note(
            format!("{now}; {}", better.join(", and ")),
            "Raise a fixed --memory or set it to auto, add RAM or a server, or add a local SSD: sudo mlcache setup --disk FOLDER",
        ),
    }
}

/// This instance's counters, since they were last reset.
struct Reads {
    tier_hits: i64,
    disk_reads: i64,
    /// What the backends spent on asking the tier and on demotions.
    tier_time_ms: f64,
    disk_time_ms: f64,
    /// How many instances use the cache.
    instances: i64,
}

pub fn payoff(db: &mut Client) -> Checked {
    let query =
        "SELECT proxy_hits + server_hits, disk_reads, tier_time_ms + demote_time_ms, disk_time_ms,
                        (SELECT count(*) FROM mlcache.instances) FROM mlcache.stats";
    let row = db.query_one(query, &[])?;
    let reads = Reads {
        tier_hits: row.try_get(0)?,
        disk_reads: row.try_get(1)?,
        tier_time_ms: row.try_get(2)?,
        disk_time_ms: row.try_get(3)?,
        instances: row.try_get(4)?,
    };
    Ok(judge_payoff(&reads, Modes::read(db)?.as_ref()))
}

fn judge_payoff(reads: &Reads, modes: Option<&Modes>) -> Finding {
    if let Some(modes) = modes.filter(|modes: &&Modes| modes.os_cache == "sufficient") {
        let state = if modes.is_dormant { "dormant" } else { "idle" };
        return Finding::ok(format!(
            "there is nothing to gain while the data in use fits in RAM, so the tier is {state}"
        ));
    }
    let (hits, all) = (reads.tier_hits, reads.tier_hits + reads.disk_reads);
    if all < ENOUGH_READS {
        return Finding::ok(format!(
            "too early to say: only {all} reads have needed the tier or the disk"
        ));
    }
    let percent = hits as f64 * 100.0 / all as f64;
    let served = format!("the tier served {percent:.0}% of the {all} reads that missed RAM");
    if percent < 5.0 {
        let sharing = match reads.instances {
            ..=1 => " It pays most when replicas or clones share it, and this instance is alone.",
            _ => "",
        };
        return Finding::note(
            format!("not yet: {served}"),
            format!(
                "A page hits from its second read on. If this stays low, see mlcache.sizing and mlcache.relations.{sharing}"
            ),
        );
    }
    if reads.disk_reads == 0 {
        return Finding::ok(format!("yes: {served}"));
    }
    let disk_ms = reads.disk_time_ms / reads.disk_reads as f64;
    let hit_ms = reads.tier_time_ms / hits as f64;
    let times = format!("at {hit_ms:.3}ms a hit against {disk_ms:.3}ms a disk read");
    match hit_ms < disk_ms {
        true => Finding::ok(format!(
            "yes: {served}, {times}, which saved about {:.1}s",
            (disk_ms - hit_ms) * hits as f64 / 1000.0
        )),
        false => Finding::note(
            format!("in disk reads, but not in time: {served}, {times}"),
            "Unless the volume's reads are rationed, move the server closer or set mlcache.enabled = off.",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn modes(os_cache: &str, data_gb: u64) -> Modes {
        Modes {
            os_cache: os_cache.to_owned(),
            data: Size(data_gb << 30),
            room: Size(4 << 30),
            is_dormant: true,
        }
    }

    #[track_caller]
    fn says(finding: Finding, verdict: &str, words: &str) {
        let is_right = finding.word() == verdict && finding.found.contains(words);
        assert!(is_right, "{} {}", finding.word(), finding.found);
    }

    #[test]
    fn prefer_is_questioned_only_on_a_short_host_with_its_own_server() {
        let (short, roomy) = (modes("preferred", 9), modes("sufficient", 1));
        let judge = |setting, modes, is_local| judge_os_cache(setting, Some(modes), is_local);
        says(judge("prefer", &short, true), "note", "9GB is in use");
        says(judge("prefer", &short, false), "ok", "what it misses");
        says(judge("auto", &short, true), "ok", "what it misses");
        says(judge("prefer", &roomy, true), "ok", "fits");
    }

    #[test]
    fn more_memory_is_advised_from_the_size_at_which_it_helps() {
        let curve = |ratios: [f64; 3]| {
            let sizes = ["1 GB", "2 GB", "4 GB"].map(str::to_owned);
            judge_memory(&Vec::from_iter(sizes.into_iter().zip(ratios)))
        };
        let advice = "50% of the reads; 4 GB would hit 90%";
        says(curve([0.5, 0.52, 0.9]), "note", advice);
        says(curve([0.97, 0.99, 1.0]), "ok", "little");
        says(judge_memory(&[]), "ok", "too few");
    }

    #[test]
    fn the_payoff_weighs_the_hits_against_the_disk_and_an_idle_tier_is_no_fault() {
        let reads = |tier_hits: i64, tier_time_ms: f64| Reads {
            tier_hits,
            disk_reads: 900,
            tier_time_ms,
            disk_time_ms: 900.0,
            instances: 1,
        };
        let judge = |hits: i64, time_ms: f64| judge_payoff(&reads(hits, time_ms), None);
        says(judge(9100, 100.0), "ok", "saved about 9.0s");
        says(judge(9100, 20_000.0), "note", "not in time");
        says(judge(5, 1.0), "ok", "too early");
        let mut cold = reads(10, 1.0);
        cold.disk_reads = 5000;
        says(judge_payoff(&cold, None), "note", "not yet");
        let fits = modes("sufficient", 1);
        says(judge_payoff(&cold, Some(&fits)), "ok", "dormant");
    }
}
