//! Gives a level another size or policy while it serves.

use std::time::Duration;

use anyhow::{Context, ensure};
use mlcache_config::Size;
use mlcache_level::{Level, Sharing};
use mlcache_policy::{ClicOptions, PolicyName, Seat};
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::WrongFlags;

/// Every instance reports within this, and then also lets go of memory that a level has given up.
const REPORTS: Duration = Duration::from_millis(1500);

/// All that a level is made from.
#[derive(Clone, Copy, PartialEq)]
pub struct LevelPlan {
    pub policy: PolicyName,
    pub clic: ClicOptions,
    pub is_server: bool,
    pub memory: Size,
    pub sharing: Sharing,
}

impl LevelPlan {
    /// Of the size alone.
    pub fn check(self) -> Result<(), WrongFlags> {
        let capacity = mlcache_level::capacity(self.policy, self.memory.0);
        capacity.map(drop).map_err(WrongFlags::new)
    }

    /// A tiny level that stands in while memory changes hands.
    pub fn stopgap(self) -> Self {
        Self {
            memory: Size(64 << 10),
            ..self
        }
    }

    /// It takes all the memory, and so some time.
    pub async fn build(self) -> anyhow::Result<Level> {
        self.check()?;
        let seat = if self.is_server {
            Seat::server
        } else {
            Seat::proxy
        };
        let build = move || Level::new(self.policy, self.clic, seat, self.memory.0, self.sharing);
        Ok(spawn_blocking(build).await??)
    }
}

/// Lends a level, locked.
pub trait Holder {
    fn with_level<T>(&self, work: impl FnOnce(&mut Level) -> T) -> T;
}

/// Of the machine, or of this process's control group if that has less.
fn available_memory() -> Size {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let own = sysinfo::get_current_pid().ok().and_then(|pid| {
        system.refresh_processes(sysinfo::ProcessesToUpdate::Some(&[pid]), false);
        system.process(pid)?.cgroup_limits()
    });
    // A group without a limit has all the machine's, and its file cache would count as used.
    let own = own.filter(|limits| limits.total_memory < system.total_memory());
    Size(
        own.map_or(u64::MAX, |limits| limits.free_memory)
            .min(system.available_memory()),
    )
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
    let available = check_room(plan.memory, new.memory)?;
    if new.memory > available {
        warn!(%available, "the old cache and the new one do not fit together, so the new one starts empty");
        let stopgap = new.stopgap();
        succeed(holder, stopgap, false).await?;
        *plan = stopgap;
        sleep(2 * REPORTS).await;
    }
    succeed(holder, new, true).await?;
    *plan = new;
    info!(policy = %new.policy, memory = %new.memory, "cache changed");
    Ok(())
}

async fn succeed(holder: &impl Holder, plan: LevelPlan, with_pages: bool) -> anyhow::Result<()> {
    let successor = plan
        .build()
        .await
        .with_context(|| format!("memory {}", plan.memory))?;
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
