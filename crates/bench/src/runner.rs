//! Runs the asynchronous steps, with a progress bar, until they end or the user interrupts.

use std::pin::pin;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::runtime::{Builder, Runtime};

const TICK: Duration = Duration::from_millis(100);
const BAR_LENGTH: f64 = 1000.0;

pub struct Runner {
    /// One thread, which leaves the other cores to what is measured.
    runtime: Runtime,
    /// Fails once the user has interrupted.
    check: fn() -> anyhow::Result<()>,
}

impl Runner {
    pub fn new(check: fn() -> anyhow::Result<()>) -> anyhow::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime, check })
    }

    /// For a step that is over at once.
    pub(crate) fn now<T>(
        &self,
        work: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        self.watch(work, || {})
    }

    /// `progress` gives the part that is done, if it is known.
    pub(crate) fn step<T>(
        &self,
        what: String,
        work: impl Future<Output = anyhow::Result<T>>,
        progress: Option<&dyn Fn() -> f64>,
    ) -> anyhow::Result<T> {
        let style = ProgressStyle::with_template(match progress {
            Some(_) => "{msg:40} {bar:24} {percent:>3}% {elapsed}",
            None => "{msg:40} {spinner} {elapsed}",
        })?;
        let bar = ProgressBar::new(BAR_LENGTH as u64).with_style(style);
        if bar.is_hidden() {
            eprintln!("{what}");
        }
        let bar = bar.with_message(what).with_finish(ProgressFinish::AndClear);
        self.watch(work, || {
            bar.set_position((BAR_LENGTH * progress.map_or(0.0, |done| done())) as u64);
            bar.tick();
        })
    }

    fn watch<T>(
        &self,
        work: impl Future<Output = anyhow::Result<T>>,
        tick: impl Fn(),
    ) -> anyhow::Result<T> {
        self.runtime.block_on(async {
            let mut work = pin!(work);
            loop {
                (self.check)()?;
                match tokio::time::timeout(TICK, &mut work).await {
                    Ok(outcome) => return outcome,
                    Err(_) => tick(),
                }
            }
        })
    }
}
