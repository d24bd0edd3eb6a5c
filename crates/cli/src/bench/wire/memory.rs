//! A server's resident memory, after it has been offered six times what it can hold.

use mlcache_client::Connection;
use mlcache_config::Size;
use mlcache_policy::PolicyName;
use mlcache_protocol::PAGE_BYTES;
use mlcache_sandbox::{Sandbox, resident_bytes};

use crate::bench::pages::{self, INSTANCE, deadline};
use crate::table::{self, percent};

const MB: u64 = 1 << 20;
/// It fills the longest memory of evicted pages too.
const OFFERED: u64 = 6;
const SIZES: [Size; 3] = [Size(64 * MB), Size(256 * MB), Size(1024 * MB)];

pub fn run(sandbox: &Sandbox) -> anyhow::Result<String> {
    let mut rows = Vec::new();
    let others = PolicyName::ALL.map(|policy| (policy, SIZES[1]));
    let usual = SIZES.map(|memory| (PolicyName::Mc2Plus, memory));
    for (policy, memory) in usual
        .into_iter()
        .chain(others.into_iter().filter(|run| !usual.contains(run)))
    {
        let server =
            sandbox.server(&["--memory", &memory.to_string(), "--policy", policy.as_str()])?;
        pages::store(&server, (OFFERED * memory.0 / PAGE_BYTES as u64) as u32)?;
        let status = Connection::unix(server.socket(), INSTANCE)?.status(deadline())?;
        let megabytes = |bytes: f64| format!("{:.1}", bytes / MB as f64);
        let (asked, resident) = (memory.0 as f64, resident_bytes(server.id())? as f64);
        rows.push([
            policy.to_string(),
            memory.to_string(),
            megabytes(f64::from(status.cached_blocks) * PAGE_BYTES as f64),
            megabytes(resident),
            megabytes(resident - asked),
            percent(Some(resident / asked - 1.0)),
        ]);
    }
    let header = [
        "--policy",
        "--memory",
        "pages MB",
        "resident MB",
        "over MB",
        "over",
    ];
    Ok(table::render(header, 1, rows))
}
