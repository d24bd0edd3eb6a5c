//! The tenants and their caches, as the flags and the token file last described them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use mlcache_access::{Tenants, TokenHash};
use mlcache_config::{MemoryLimit, Share, Size};
use mlcache_daemon::{
    Caller, DirectReads, LevelPlan, WrongFlags, check_first_room, check_room, replace_level,
};
use mlcache_host::Gauge;
use mlcache_level::Sharing;
use parking_lot::Mutex;
use tracing::info;

use crate::cache::Cache;
use crate::flags::Flags;
use crate::lower::Lower;
use crate::memory::Demand;

/// What a connection was let in on.
#[derive(Clone, Copy)]
pub enum Pass {
    Socket,
    Anonymous,
    Token(TokenHash),
}

impl From<Caller<'_>> for Pass {
    fn from(caller: Caller<'_>) -> Self {
        match caller {
            Caller::Local { .. } => Self::Socket,
            Caller::Anonymous => Self::Anonymous,
            Caller::WithToken(token) => Self::Token(TokenHash::of(token)),
        }
    }
}

struct Roll {
    tenants: Tenants,
    /// The socket's tenant.
    local: Option<usize>,
    /// One for each tenant.
    caches: Vec<Arc<Cache>>,
}

pub struct Tenancy {
    roll: Mutex<Option<Roll>>,
    /// Counts the rolls, so that a connection can tell cheaply when to show its pass again.
    edition: AtomicU64,
    pub lower: Option<Arc<Lower>>,
    pub demand: Mutex<Demand>,
    /// `--memory`, and what it came to when the caches were made.
    pub limit: Mutex<(MemoryLimit, Size)>,
}

impl Tenancy {
    /// Without any tenant.
    pub fn new(lower: Option<Arc<Lower>>) -> Arc<Self> {
        Arc::new(Self {
            roll: Mutex::new(None),
            edition: AtomicU64::new(0),
            lower,
            demand: Mutex::default(),
            limit: Mutex::new((MemoryLimit::Fixed(Size(0)), Size(0))),
        })
    }

    pub fn edition(&self) -> u64 {
        self.edition.load(Relaxed)
    }

    pub fn caches(&self) -> Vec<Arc<Cache>> {
        self.roll
            .lock()
            .as_ref()
            .map_or(Vec::new(), |roll| roll.caches.clone())
    }

    pub fn admit(&self, pass: Pass) -> Option<Arc<Cache>> {
        let roll = self.roll.lock();
        let Roll {
            tenants,
            local,
            caches,
        } = roll.as_ref()?;
        let place = match pass {
            Pass::Socket => *local,
            Pass::Anonymous => (!tenants.has_tokens()).then_some(0),
            Pass::Token(token) => tenants.recognise(token),
        };
        Some(caches[place?].clone())
    }

    /// All is checked before anything changes. The tokens change first, since memory takes a while.
    pub async fn apply(&self, flags: &Flags) -> anyhow::Result<()> {
        self.apply_to(flags.security.tenants()?, flags).await
    }

    /// Sizes the caches anew by the host's memory. It does not read the token file, which may be half edited.
    pub async fn follow_limit(&self, flags: &Flags) -> anyhow::Result<()> {
        let tenants = self.roll.lock().as_ref().map(|roll| roll.tenants.clone());
        self.apply_to(tenants.context("there are no tenants yet")?, flags)
            .await
    }

    async fn apply_to(&self, tenants: Tenants, flags: &Flags) -> anyhow::Result<()> {
        let had_tokens = self
            .roll
            .lock()
            .as_ref()
            .is_some_and(|roll| roll.tenants.has_tokens());
        ensure!(
            tenants.has_tokens() || !had_tokens,
            "a server does without its tokens only after a restart"
        );
        let local = flags
            .socket
            .as_ref()
            .map(|_| flags.security.socket_tenant(&tenants))
            .transpose()?;
        Share::check_together(&flags.share)
            .map_err(WrongFlags::new)
            .context("--share")?;
        ensure!(
            flags.share.is_empty() || flags.policy.keeps_bounds(),
            WrongFlags::new("--share needs --policy mc2-plus")
        );
        let about_memory = || format!("--memory {}", flags.memory);
        let (present, mut caches, mut plans) = (self.caches(), Vec::new(), Vec::new());
        let most = most_memory(flags.memory).with_context(about_memory)?;
        let parts = tenants.divide(most).map_err(WrongFlags::new);
        let parts = parts.with_context(about_memory)?;
        let fixed = match flags.memory {
            MemoryLimit::Fixed(size) => size,
            _ => Size(
                tenants
                    .all()
                    .iter()
                    .filter_map(|tenant| Some(tenant.size?.0))
                    .sum(),
            ),
        };
        let held = present.iter().map(|cache| cache.held().0).sum();
        let room = match held {
            0 => check_first_room(fixed),
            _ => check_room(Size(held), fixed).map(drop),
        };
        // A size that no host could give is a wrong flag, which the plan's own check reports.
        if mlcache_level::capacity(flags.policy, fixed.0).is_ok() {
            room.with_context(about_memory)?;
        }
        for (place, (tenant, memory)) in tenants.all().iter().zip(parts).enumerate() {
            let is_readable = local == Some(place) && flags.direct_reads != DirectReads::Off;
            let plan = LevelPlan {
                policy: flags.policy,
                clic: flags.clic.options(),
                is_server: true,
                memory,
                is_elastic: flags.memory.is_elastic() && tenant.size.is_none(),
                sharing: if is_readable {
                    Sharing::Readable
                } else {
                    Sharing::Private
                },
            };
            let whose = || match tenants.all() {
                [_] => about_memory(),
                _ => format!("{}: tenant {} gets {memory}", about_memory(), tenant.name),
            };
            plan.check().with_context(whose)?;
            caches.push(match present.iter().find(|cache| cache.tenant == tenant.name) {
                Some(cache) => cache.clone(),
                None => {
                    // A newcomer gets its memory once the others have given that up.
                    let first = if present.is_empty() { plan } else { plan.stopgap() };
                    let cache = Cache::new(&tenant.name, first, self.lower.clone()).await.with_context(whose)?;
                    let pages = cache.state.lock().level.capacity();
                    info!(tenant = tenant.name, policy = %flags.policy, memory = %first.first_memory(), elastic = first.is_elastic, pages, "cache ready");
                    cache
                }
            });
            plans.push((caches[place].clone(), plan));
        }
        // An idle connection may hold on to the cache of a tenant that has gone.
        for gone in present
            .iter()
            .filter(|old| !caches.iter().any(|new| Arc::ptr_eq(old, new)))
        {
            plans.push((gone.clone(), gone.plan.lock().stopgap()));
        }
        *self.roll.lock() = Some(Roll {
            tenants,
            local,
            caches,
        });
        self.edition.fetch_add(1, Relaxed);
        *self.limit.lock() = (flags.memory, most);

        plans.sort_by_cached_key(|(cache, plan)| plan.first_memory() > cache.held());
        let mut first_failure = Ok(());
        for (cache, new) in plans {
            cache.state.lock().level.set_shares(&flags.share);
            let mut plan = *cache.plan.lock();
            let outcome = replace_level(&*cache, &mut plan, new).await;
            *cache.plan.lock() = plan;
            first_failure =
                first_failure.and(outcome.with_context(|| format!("tenant {}", cache.tenant)));
        }
        first_failure
    }
}

fn most_memory(limit: MemoryLimit) -> anyhow::Result<Size> {
    if let MemoryLimit::Fixed(size) = limit {
        return Ok(size);
    }
    let memory = Gauge::of_this_process().read();
    let memory = memory.context("cannot tell how much memory the host has; give a size")?;
    Ok(limit.most(Size(memory.total)))
}
