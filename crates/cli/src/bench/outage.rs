//! What each kind of outage costs an instance, against the tier being off just before.

use std::time::{Duration, Instant};

use mlcache_bench::ModelVolume;
use mlcache_sandbox::{Condition, Daemon, Sandbox, Signal, Wire, wait_until};
use postgres::Client;

use super::traffic::{self, Traffic};
use crate::table;

const ROWS: i32 = 500_000;
const SPAN: Duration = Duration::from_secs(4);
const SETTLING: Duration = Duration::from_millis(500);
const OS_CACHE_BYTES: u64 = 4 << 20;

struct Tier {
    proxy: Daemon,
    server: Daemon,
    wire: Wire,
}

type Change = fn(&mut Tier) -> anyhow::Result<()>;

fn set_wire(tier: &mut Tier, condition: Condition) -> anyhow::Result<()> {
    tier.wire.set(condition);
    Ok(())
}

/// Each with its cause and its cure.
const FAULTS: [(&str, Change, Change); 6] = [
    (
        "proxy dead",
        |tier| tier.proxy.signal(Signal::SIGKILL),
        |tier| tier.proxy.restart(),
    ),
    (
        "proxy frozen",
        |tier| tier.proxy.signal(Signal::SIGSTOP),
        |tier| tier.proxy.signal(Signal::SIGCONT),
    ),
    (
        "server dead",
        |tier| tier.server.signal(Signal::SIGKILL),
        |tier| tier.server.restart(),
    ),
    (
        "server frozen",
        |tier| tier.server.signal(Signal::SIGSTOP),
        |tier| tier.server.signal(Signal::SIGCONT),
    ),
    (
        "server cut off",
        |tier| set_wire(tier, Condition::Cut),
        |tier| set_wire(tier, Condition::Sound),
    ),
    (
        "server 10ms away",
        |tier| set_wire(tier, Condition::Slow(Duration::from_millis(10))),
        |tier| set_wire(tier, Condition::Sound),
    ),
];

pub fn run(sandbox: &Sandbox, is_local: bool) -> anyhow::Result<String> {
    let mut instance = traffic::origin(sandbox, ROWS)?;
    let server = sandbox.server(&["--memory", "128MB"])?;
    let wire = Wire::to(server.address())?;
    let proxy = sandbox.proxy(wire.address(), &[])?;
    let mut tier = Tier {
        proxy,
        server,
        wire,
    };
    if !is_local {
        ModelVolume::new(sandbox)?.attach(&mut instance, OS_CACHE_BYTES)?;
    }
    instance.set(&[("shared_buffers", "16MB")]).start()?;
    let mut admin = instance.connect()?;
    let traffic = Traffic::start(&instance, ROWS, 1)?;
    traffic.sample(SPAN)?;

    let mut rows = Vec::new();
    for (name, cause, cure) in FAULTS {
        set_enabled(&mut admin, false)?;
        traffic.sample(SETTLING)?;
        let off = traffic.sample(SPAN)?;
        set_enabled(&mut admin, true)?;
        time_until_hits(&mut admin)?;
        traffic.sample(SETTLING)?;
        cause(&mut tier)?;
        let during = traffic.sample(SPAN)?;
        cure(&mut tier)?;
        let millis = |time: Duration| time.as_millis().to_string();
        rows.push([
            name.to_owned(),
            format!("{:.0}", off.per_second),
            format!("{:.0}", during.per_second),
            format!("{:.2}", during.per_second / off.per_second),
            millis(off.slowest),
            millis(during.slowest),
            millis(time_until_hits(&mut admin)?),
        ]);
    }
    traffic.stop()?;
    let header = [
        "outage",
        "off txn/s",
        "during",
        "times",
        "off, slowest ms",
        "during",
        "hits back after ms",
    ];
    let volume = if is_local {
        "this machine's"
    } else {
        "a model"
    };
    Ok(format!(
        "{}\n\nNo lookup failed. The volume is {volume}.",
        table::render(header, 1, rows)
    ))
}

fn set_enabled(admin: &mut Client, is_enabled: bool) -> anyhow::Result<()> {
    admin.batch_execute(&format!("ALTER SYSTEM SET mlcache.enabled = {is_enabled}"))?;
    Ok(admin.batch_execute("SELECT pg_reload_conf()")?)
}

fn time_until_hits(admin: &mut Client) -> anyhow::Result<Duration> {
    const ENOUGH: i64 = 100;
    let mut hits = || {
        anyhow::Ok(
            admin
                .query_one("SELECT server_hits FROM mlcache.stats", &[])?
                .get::<_, i64>(0),
        )
    };
    let (started, before) = (Instant::now(), hits()?);
    wait_until("the tier hits", || {
        Ok((hits()? >= before + ENOUGH).then(|| started.elapsed()))
    })
}
