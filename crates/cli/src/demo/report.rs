//! What the demo prints at its end.

use std::path::Path;

use mlcache_sandbox::{Daemon, Instance, Sandbox, wait_until};
use postgres::Row;

use super::workload::Outcome;
use crate::table::{self, percent};

const COLUMNS: [&str; 8] = [
    "instance",
    "buffer_hits",
    "reads",
    "server_hits",
    "disk_reads",
    "errors",
    "tier_hit_ratio",
    "share",
];

const SLOWER: &str = "
The second run took longer: this machine's disk is quicker than a round trip for each page.
The tier saves time where a disk read costs more than a hit, as on a busy network volume.";

pub fn comparison(
    clone: &Instance,
    without: &Outcome,
    with: &Outcome,
    surveyed: i64,
) -> anyhow::Result<String> {
    let query = format!("SELECT {} FROM mlcache.instances", COLUMNS.join(", "));
    let mut client = clone.connect()?;
    let rows = wait_until("every clone has reported its counters", || {
        crate::interrupt::check()?;
        let rows = client.query(&query, &[])?;
        let reads: i64 = rows.iter().map(|row| row.get::<_, i64>("reads")).sum();
        Ok((reads >= with.reads).then_some(rows))
    })?;
    let cells = |row: &Row| -> [String; COLUMNS.len()] {
        std::array::from_fn(|column| match COLUMNS[column] {
            "instance" => row.get(column),
            "tier_hit_ratio" | "share" => percent(row.get(column)),
            _ => row.get::<_, i64>(column).to_string(),
        })
    };
    let instances = table::render(COLUMNS, 1, rows.iter().map(cells));

    let run = |name: &str, outcome: &Outcome| {
        let seconds = format!("{:.1}", outcome.took.as_secs_f64());
        [name.to_owned(), outcome.disk_reads.to_string(), seconds]
    };
    let runs = [run("tier off", without), run("tier on", with)];
    let runs = table::render(["", "disk reads", "seconds"], 1, runs);
    let saved = without.disk_reads - with.disk_reads;
    let on_time = match with.took > without.took {
        true => SLOWER,
        false => "",
    };
    Ok(format!(
        "
mlcache.instances, with the tier on:

{instances}

{runs}

The tier saved {saved} disk reads ({}), and the answers were the same.
Both runs started cold and bypassed the OS cache, as if the data were too large for it.
Before the second, mlcache.survey() read each clone's files once: {surveyed} blocks.{on_time}",
        percent(Some(saved as f64 / without.disk_reads as f64)),
    ))
}

pub fn how_to_connect(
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

Everything is still running. Connect with:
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
