//! `mlcache-server`: the cache level that PostgreSQL instances share.

#![forbid(unsafe_code)]

mod cache;
mod flags;
mod lower;
mod memory;
mod metrics;
mod reads;
mod recording;
mod security;
mod session;
mod tenancy;

use std::process::ExitCode;

use mlcache_daemon::{Caller, Listener, Reloads, Threads, every_second, serve, serve_http};
use tracing::warn;

use crate::flags::Flags;
use crate::lower::Lower;
use crate::session::ServerSession;
use crate::tenancy::Tenancy;

fn main() -> ExitCode {
    if let Some(exit_code) = mlcache_daemon::act_as_janitor() {
        return exit_code;
    }
    let flags: Flags = mlcache_config::parse();
    mlcache_daemon::run(flags.watch.clone(), run(flags))
}

async fn run(flags: Flags) -> anyhow::Result<()> {
    let (shutdown, mut reloads) = (mlcache_daemon::shutdown_signal()?, Reloads::catch()?);
    mlcache_daemon::volunteer_for_oom_kill();
    let mut listeners = vec![flags.security.listen(&flags.listen).await?];
    let tenancy = Tenancy::new(Lower::open(&flags.lower, flags.security.insecure).await?);
    tenancy.apply(&flags).await?;
    let limit_raised = memory::govern(tenancy.clone())?;
    if let Some(address) = &flags.watch.metrics {
        serve_http(address, tenancy.clone()).await?;
    }
    if let Some(path) = &flags.socket {
        listeners.push(Listener::unix(path, flags.socket_mode)?);
    }

    let ticking = every_second(|| {
        let caches = tenancy.caches();
        caches.iter().for_each(|cache| cache.tick(caches.len()));
    });
    let reloading = async {
        let mut current = flags.clone();
        loop {
            tokio::select! {
                () = reloads.wait() => {}
                () = limit_raised.notified() => {
                    if let Err(cause) = tenancy.follow_limit(&current).await {
                        warn!(cause = ?format!("{cause:#}"), "cannot follow the host's larger memory limit");
                    }
                    continue;
                }
            }
            let apply = async |given: Flags| {
                let new = flags.reloaded(&given);
                if new != given {
                    warn!(
                        "only the memory, the policy, the shares and the tokens change without a restart"
                    );
                }
                tenancy.apply(&new).await.map(|()| current = new)
            };
            Reloads::apply(apply).await;
        }
    };
    let (door, direct_reads) = (tenancy.clone(), flags.direct_reads);
    let admit = move |caller: Caller<'_>| {
        ServerSession::admit(&door, caller.into(), direct_reads.admits(caller))
    };
    tokio::select! {
        () = serve(listeners, Threads::start(flags.threads())?, flags.max_connections, admit, shutdown) => {}
        () = ticking => {}
        () = reloading => {}
    }
    if let Some(lower) = &tenancy.lower {
        lower.close().await;
    }
    Ok(())
}
