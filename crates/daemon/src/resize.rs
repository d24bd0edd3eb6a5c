//! Gives a level another size or policy while it serves.

use std::time::Duration;

use anyhow::{Context, ensure};
use mlcache_config::Size;
use mlcache_host::{Gauge, Memory};
use mlcache_level::{Level, Sharing};
use mlcache_policy::{ClicOptions, PolicyName, Seat};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::WrongFlags;
use crate::oom::start_janitor;

/// Every instance reports within this, and then also lets go of memory that a level has given up.
const REPORTS: Duration = Duration::from_millis(1500);

/// All that a level is made from.
#[derive(Clone, Copy, PartialEq)]
pub struct LevelPlan {
    pub policy: PolicyName,
    pub clic: ClicOptions,
    pub is_server: bool,
    /// For an elastic level, this is the most that it may come to have.
    pub memory: Size,
    pub is_elastic: bool,
    pub sharing: Sharing,
}

impl LevelPlan {
    /// An elastic level starts with this much, and keeps it even while nobody needs it.
    pub const LEAST_ELASTIC: Size = Size(8 << 20);

    /// What building it takes.
    pub fn first_memory(self) -> Size {
        match self.is_elastic {
            true => self.memory.min(Self::LEAST_ELASTIC),
            false => self.memory,
        }
    }

    /// Of the size alone.
    pub fn check(self) -> Result<(), WrongFlags> {
        let capacity = mlcache_level::capacity(self.policy, self.memory.0);
        capacity.map(drop).map_err(WrongFlags::new)
    }

    /// A tiny level that stands in while memory changes hands.
    pub fn stopgap(self) -> Self {
        Self {
            memory: Size(64 << 10),
            is_elastic: false,
            ..self
        }
    }

    /// A level of a fixed size takes all its memory, and so some time.
    pub async fn build(self) -> anyhow::Result<Level> {
        self.check()?;
        let seat = if self.is_server {
            Seat::server
        } else {
            Seat::proxy
        };
        let (
            sizes,
            Self {
                policy,
                clic,
                sharing,
                ..
            },
        ) = ((self.first_memory().0, self.memory.0), self);
        let build = move || match self.is_elastic {
            true => Level::elastic(policy, clic, seat, sizes, sharing),
            false => Level::new(policy, clic, seat, self.memory.0, sharing),
        };
        let level = spawn_blocking(build).await??;
        if let Some(backing) = level.backing().filter(|_| sharing == Sharing::Readable)
            && let Err(error) = start_janitor(&backing)
        {
            warn!(%error, "cannot start the janitor, so backends may keep this memory in use after a crash");
        }
        Ok(level)
    }
}

/// Lends a level, locked.
pub trait Holder {
    fn with_level<T>(&self, work: impl FnOnce(&mut Level) -> T) -> T;
}

/// Of the machine, or of this process's control group if that has less. Without `/proc`, no size is refused.
fn available_memory() -> Size {
    Size((Gauge::of_this_process().read()).map_or(u64::MAX, |memory| memory.available))
}

/// Whether the host can give a daemon that is starting this much.
pub fn check_first_room(wanted: Size) -> anyhow::Result<()> {
    /// A daemon takes about 10MB beyond its levels.
    const OWN_BYTES: u64 = 16 << 20;
    let gauge = Gauge::of_this_process();
    let spare = |memory: Memory| memory.total.min(memory.available + gauge.zfs_cache_bytes());
    let available = Size(
        gauge
            .read()
            .map_or(u64::MAX, spare)
            .saturating_sub(OWN_BYTES),
    );
    ensure!(
        wanted <= available,
        "the system cannot provide that much memory: the host or this control group has {available} to spare"
    );
    Ok(())
}

/// Whether this process, which has `held`, could have `wanted` in its place. Returns how much more it may take.
pub fn check_room(held: Size, wanted: Size) -> anyhow::Result<Size> {
    const LEFT_FREE: u64 = 10;
    let Size(free) = available_memory();
    let available = Size(free - free / LEFT_FREE);
    ensure!(
        wanted.0 <= available.0.saturating_add(held.0),
        "{wanted} is more than the present {held} and the {available} that is free"
    );
    Ok(available)
}

/// The pages are kept if there is memory for both levels at once. After an error, `plan` still says what is there.
pub async fn replace_level(
    holder: &impl Holder,
    plan: &mut LevelPlan,
    new: LevelPlan,
) -> anyhow::Result<()> {
    if *plan == new {
        return Ok(());
    }
    new.check()?;
    let held = holder.with_level(|level| level.memory());
    let available = check_room(held.max(plan.first_memory()), new.first_memory())?;
    if new.first_memory() > available {
        warn!(%available, "the old cache and the new one do not fit together, so the new one starts empty");
        let stopgap = new.stopgap();
        succeed(holder, stopgap, false).await?;
        *plan = stopgap;
        sleep(2 * REPORTS).await;
    }
    succeed(holder, new, true).await?;
    *plan = new;
    info!(policy = %new.policy, memory = %new.first_memory(), elastic = new.is_elastic, "cache changed");
    Ok(())
}

/// Gives an elastic level room for the pages of the one before it, as far as half of the free memory goes.
fn make_room(mut level: Level, plan: LevelPlan, Size(held): Size) -> Level {
    let bytes = held.min(available_memory().0 / 2);
    let wanted = mlcache_level::capacity(plan.policy, bytes).unwrap_or(0);
    let slots = level.capacity()..wanted.min(level.most_capacity());
    if !slots.is_empty()
        && (level.backing()).is_some_and(|backing| backing.provide(slots.clone()).is_ok())
    {
        level.set_capacity(slots.end);
    }
    level
}

async fn succeed(holder: &impl Holder, plan: LevelPlan, with_pages: bool) -> anyhow::Result<()> {
    let mut successor = plan
        .build()
        .await
        .with_context(|| format!("memory {}", plan.memory))?;
    if plan.is_elastic && with_pages {
        let held = holder.with_level(|level| level.memory());
        successor = spawn_blocking(move || make_room(successor, plan, held)).await?;
    }
    holder.with_level(|level| level.name_successor(successor));
    let mut next = with_pages.then_some(0);
    if with_pages {
        sleep(REPORTS).await;
    }
    while let Some(first) = next {
        next = holder.with_level(|level| level.hand_over(first));
        yield_now().await;
    }
    let old = holder.with_level(Level::retire);
    Ok(spawn_blocking(move || drop(old)).await?)
}
