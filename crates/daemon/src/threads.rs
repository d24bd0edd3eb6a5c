//! The threads that serve connections. Each has an event loop of its own and a connection stays with one,
//! so a request never waits for a second thread to wake.

use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::runtime::{Builder, Handle};

pub struct Threads {
    loops: Vec<Handle>,
    spawned: AtomicUsize,
}

impl Threads {
    /// The caller's is one of them. The others last as long as the process.
    pub fn start(count: NonZeroUsize) -> io::Result<Self> {
        let mut all = Self::this_one();
        for number in 1..count.get() {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            all.loops.push(runtime.handle().clone());
            let thread = std::thread::Builder::new().name(format!("serve-{number}"));
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        }
        Ok(all)
    }

    pub fn this_one() -> Self {
        Self {
            loops: vec![Handle::current()],
            spawned: AtomicUsize::new(0),
        }
    }

    /// They take turns, and each round starts one further on. A proxy opens two connections, and the
    /// busy one of each pair should not always meet the same threads.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (turn, count) = (self.spawned.fetch_add(1, Relaxed), self.loops.len());
        self.loops[(turn + turn / count) % count].spawn(task);
    }
}
