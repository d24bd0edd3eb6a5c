//! What `--keep` leaves running: three small clones on a cache, outside any container.

use std::path::Path;

use mlcache_sandbox::{Daemon, Instance, Sandbox};

use crate::interrupt;

const CLONES: [&str; 3] = ["shop", "reports", "staging"];
const SCHEMA: [&str; 4] = [
    "CREATE EXTENSION mlcache_hints",
    "CREATE TABLE customers AS
         SELECT id, id % 997 AS balance, repeat(md5(id::text), 5) AS notes
         FROM generate_series(1, 200000) id;
     ALTER TABLE customers ADD PRIMARY KEY (id)",
    "CREATE TABLE orders AS
         SELECT id, id % 89 AS amount, repeat(md5(id::text), 5) AS notes
         FROM generate_series(1, 240000) id",
    "VACUUM (FREEZE, ANALYZE) customers, orders",
];
/// Each clone runs these, so that the views have something to show.
const FIRST_QUERIES: &str = "SELECT mlcache.survey();
                             SELECT sum(amount) FROM orders;
                             SELECT sum((SELECT balance FROM customers WHERE id = key))
                             FROM generate_series(1, 200000, 37) key";

/// Returns the text that says how to connect, and how to stop it all.
pub fn start(sandbox: &Sandbox) -> anyhow::Result<String> {
    let server = sandbox.server(&["--memory", "128MB"])?;
    let proxy = sandbox.proxy(&server.socket().to_string_lossy(), &[])?;
    let mut clones = make_clones(sandbox)?;
    for clone in &mut clones {
        interrupt::check()?;
        clone.unset("mlcache.enabled").start()?;
        clone.wait_for_tier("up")?;
        clone.connect()?.batch_execute(FIRST_QUERIES)?;
    }
    let text = how_to_connect(sandbox, &clones, &server)?;
    interrupt::check()?;
    sandbox.keep(clones, vec![proxy, server])?;
    Ok(text)
}

fn make_clones(sandbox: &Sandbox) -> anyhow::Result<Vec<Instance>> {
    let mut origin = sandbox.instance(CLONES[0], &[])?;
    origin.set(&[
        ("shared_buffers", "16MB"),
        ("wal_level", "minimal"),
        ("max_wal_senders", "0"),
        ("mlcache.enabled", "off"),
        // So little data fits in this machine's OS cache, and by default the tier would stay idle.
        ("mlcache.os_cache", "bypass"),
    ]);
    origin.start()?;
    let mut client = origin.connect()?;
    for statement in SCHEMA {
        interrupt::check()?;
        client.batch_execute(statement)?;
    }
    origin.stop()?;
    let copies = CLONES[1..].iter().map(|name: &&str| origin.clone_as(name));
    let mut clones: Vec<Instance> = copies.collect::<anyhow::Result<_>>()?;
    clones.insert(0, origin);
    Ok(clones)
}

fn how_to_connect(
    sandbox: &Sandbox,
    clones: &[Instance],
    server: &Daemon,
) -> anyhow::Result<String> {
    let (psql, this) = (
        quoted(&sandbox.system.bin.join("psql")),
        quoted(&std::env::current_exe()?),
    );
    let line = |clone: &Instance| {
        format!(
            "  {psql} -h {} -p 5432 -U postgres postgres\n",
            quoted(clone.host())
        )
    };
    Ok(format!(
        "

Three small clones and their cache are now running. Connect with:
{}and try:
  SELECT * FROM mlcache.partitions;
  SELECT * FROM mlcache.explain('SELECT * FROM orders JOIN customers USING (id) WHERE amount = 1');
Watch the cache, and stop it all, with:
  {this} status --server {}
  {this} demo --stop {}",
        clones.iter().map(line).collect::<String>(),
        server.address(),
        quoted(sandbox.path()),
    ))
}

fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => text.into_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
