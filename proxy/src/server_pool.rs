//! The memory of a server on this host, which the proxy passes on so that backends can read it directly.

use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlcache_client::Connection;
use mlcache_protocol::{InstanceId, PoolInfo};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

/// An instance waits two seconds for the answer to its report, and that includes this.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Pool {
    id: NonZeroU64,
    pub info: PoolInfo,
    pub file: OwnedFd,
}

/// It is fetched when a server's answer to a report names a new one, so a backend never waits for that.
/// It outlasts a broken connection, after which the server may still have the same memory.
#[derive(Default)]
pub struct ServerPool(Mutex<Option<Arc<Pool>>>);

impl ServerPool {
    pub fn current(&self) -> Option<Arc<Pool>> {
        self.0.lock().clone()
    }

    /// Returns whether the proxy has the pool of this id now.
    pub async fn fetch(&self, id: NonZeroU64, socket: PathBuf) -> bool {
        if self.current().is_some_and(|pool| pool.id == id) {
            return true;
        }
        let ask = move || {
            Connection::unix(&socket, InstanceId::default())?.pool(Instant::now() + PATIENCE)
        };
        let Ok(Ok(Some((info, file)))) = spawn_blocking(ask).await else {
            return false;
        };
        *self.0.lock() = Some(Arc::new(Pool { id, info, file }));
        true
    }
}
