//! `mlcache-proxy`: carries the pages and hints of one host's instances to the cache servers.

#![forbid(unsafe_code)]

mod breaker;
mod cache;
mod calls;
mod flags;
mod link;
mod merge;
mod metrics;
mod relay;
mod ring;
mod server_pool;
mod servers;
mod window;

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use mlcache_daemon::{
    Caller, Holder, Listener, Reloads, Threads, check_first_room, check_room, every_second,
    replace_level, serve, serve_http,
};
use tokio::time::timeout;
use tracing::{info, warn};

use crate::cache::{CachingSession, OwnLevel};
use crate::flags::Flags;
use crate::metrics::Proxy;
use crate::relay::Relay;
use crate::servers::{BETWEEN_LOOKUPS, Directory};

fn main() -> ExitCode {
    if let Some(exit_code) = mlcache_daemon::act_as_janitor() {
        return exit_code;
    }
    let flags: Flags = mlcache_config::parse();
    mlcache_daemon::run(flags.watch.clone(), run(flags))
}

async fn run(flags: Flags) -> anyhow::Result<()> {
    let (shutdown, reloads) = (mlcache_daemon::shutdown_signal()?, Reloads::catch()?);
    let mut level = None;
    if let Some(plan) = flags.level() {
        mlcache_daemon::volunteer_for_oom_kill();
        let about_memory = || format!("--memory {}", flags.memory);
        plan.check().with_context(about_memory)?;
        check_first_room(plan.memory).with_context(about_memory)?;
        let built = plan.build().await.with_context(about_memory)?;
        info!(policy = %flags.policy, memory = %flags.memory, pages = built.capacity(), "cache ready");
        level = Some(OwnLevel::new(built));
    }
    let directory = Directory::start(&flags.server, &flags.credentials, flags.timeout).await?;
    let servers = directory.servers.clone();
    if let Some(address) = &flags.watch.metrics {
        serve_http(
            address,
            Arc::new(Proxy {
                servers: servers.clone(),
                level: level.clone(),
            }),
        )
        .await?;
    }
    let listeners = vec![Listener::unix(&flags.socket, flags.socket_mode)?];

    let (threads, most, direct_reads) = (
        Threads::this_one(),
        flags.max_connections,
        flags.direct_reads,
    );
    let relay = move |reads_directly: bool| Relay::new(servers.clone(), reads_directly);
    let serving = async {
        match level.clone() {
            None => {
                let admit = move |caller: Caller<'_>| Some(relay(direct_reads.admits(caller)));
                serve(listeners, threads, most, admit, shutdown).await;
            }
            Some(level) => {
                let admit = move |caller: Caller<'_>| {
                    Some(CachingSession::new(
                        level.clone(),
                        relay(false),
                        direct_reads.admits(caller),
                    ))
                };
                serve(listeners, threads, most, admit, shutdown).await;
            }
        }
    };
    tokio::select! {
        () = serving => {}
        () = every_second(|| level.iter().for_each(|own| own.with_level(|level| level.tick()))) => {}
        () = keep_current(&flags, reloads, directory, level.as_ref()) => {}
    }
    Ok(())
}

/// Follows DNS and SIGHUP, for ever.
async fn keep_current(
    flags: &Flags,
    mut reloads: Reloads,
    mut directory: Directory,
    level: Option<&OwnLevel>,
) {
    let mut plan = flags.level();
    loop {
        if timeout(BETWEEN_LOOKUPS, reloads.wait()).await.is_err() {
            directory.refresh().await;
            continue;
        }
        Reloads::apply(async |given: Flags| {
            let new = flags.reloaded(&given);
            if new != given {
                warn!("only the servers, the credentials, and the size and policy of a level change without a restart");
            }
            if let Some((old, new)) = plan.zip(new.level()) {
                new.check()?;
                check_room(old.memory, new.memory)?;
            }
            directory.name(&new.server, &new.credentials).await?;
            match (level, &mut plan, new.level()) {
                (Some(level), Some(plan), Some(new)) => replace_level(level, plan, new).await,
                _ => Ok(()),
            }
        })
        .await;
    }
}
