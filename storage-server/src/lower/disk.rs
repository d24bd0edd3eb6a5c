//! Pages on an SSD, in foyer's block engine: a log of files, of which the oldest is reused.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder, Load,
    RecoverMode,
};
use mlcache_config::Size;
use mlcache_daemon::WrongFlags;
use mlcache_protocol::{PAGE_BYTES, Page};
use tracing::{info, warn};
use zerocopy::IntoBytes;

use super::Key;
use super::gate::Gate;
use super::space::{self, LEAST, Space};

/// An entry takes whole sectors, so a page that is not compressed takes three.
const SECTOR_BYTES: u64 = 4096;
const ENTRY_HEAD_BYTES: u64 = 64;
const COMPRESSION_LEVEL: i32 = -1;
/// The rest is being written or cleared, or is the files' indexes.
const USABLE: f64 = 0.8;
const CLOSE_LIMIT: Duration = Duration::from_secs(10);

pub struct Disk {
    pub gate: Arc<Gate>,
    /// From a page's request and tenant to its bytes, under zstd.
    cache: HybridCache<Vec<u8>, Vec<u8>>,
    size: Size,
    /// A moving average.
    entry_bytes: Arc<AtomicU64>,
    _lock: File,
}

fn key_bytes(key: Key<'_>) -> Vec<u8> {
    [key.page.as_bytes(), key.tenant.as_bytes()].concat()
}

impl Disk {
    /// It reads the index of what is there, and leaves out what is damaged. `None` on a full file system.
    pub async fn open(
        folder: &Path,
        size: Size,
        timeout: Duration,
    ) -> anyhow::Result<Option<Self>> {
        ensure!(
            size >= LEAST,
            WrongFlags::new(format!("--disk-size must be {LEAST} or more"))
        );
        // The files have table data, and foyer gives them the usual permissions.
        let folder = folder.join("pages-1");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .context("cannot make a folder there")?;
        let lock_file = |flags: i32| {
            OpenOptions::new()
                .create(true)
                .append(true)
                .custom_flags(flags)
                .open(folder.join("lock"))
        };
        let lock = lock_file(0).context("cannot write there")?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another server is using it"),
            outcome => outcome?,
        }
        let Some(Space { size, file_bytes }) =
            space::reserve(&folder, size).context("cannot make its files")?
        else {
            return Ok(None);
        };
        let is_direct = lock_file(libc::O_DIRECT).is_ok();
        let device = FsDeviceBuilder::new(&folder)
            .with_capacity(size.0 as usize)
            .with_direct(is_direct)
            .build()?;
        let engine = BlockEngineConfig::new(device).with_block_size(file_bytes as usize);
        let cache = (HybridCacheBuilder::new().memory(1).with_shards(1).storage())
            .with_engine_config(engine)
            .with_recover_mode(RecoverMode::Quiet)
            .build()
            .await?;
        info!(?folder, %size, "disk ready");
        let entry_bytes = Arc::new(AtomicU64::new(PAGE_BYTES as u64));
        Ok(Some(Self {
            gate: Gate::new("disk", timeout),
            cache,
            size,
            entry_bytes,
            _lock: lock,
        }))
    }

    /// In pages like the recent ones.
    pub fn capacity(&self) -> u64 {
        (self.size.0 as f64 * USABLE) as u64
            / self
                .entry_bytes
                .load(Relaxed)
                .next_multiple_of(SECTOR_BYTES / 4)
    }

    pub fn may_have(&self, key: Key<'_>) -> bool {
        self.gate.is_open() && self.cache.storage().may_contains(&key_bytes(key))
    }

    pub async fn get(&self, key: Key<'_>) -> Option<Box<Page>> {
        let (store, name) = (self.cache.storage().clone(), key_bytes(key));
        let unpack = |packed: &[u8]| zstd::bulk::decompress(packed, PAGE_BYTES);
        let read = async move {
            let loaded = match store.load(&name).await {
                Ok(Load::Entry { value, .. }) => unpack(&value).map_err(anyhow::Error::from),
                Ok(Load::Piece { piece, .. }) => unpack(piece.value()).map_err(anyhow::Error::from),
                Ok(Load::Miss | Load::Throttled) => return Ok(None),
                Err(cause) => Err(cause.into()),
            };
            // Forgotten, it can be written anew.
            loaded.map(Some).inspect_err(|_| store.delete(&name))
        };
        self.gate.verify(key.page, &self.gate.read(read).await??)
    }

    pub fn put(&self, key: Key<'_>, page: &Page) {
        const AVERAGED: u64 = 256;
        if self.may_have(key) {
            return;
        }
        self.gate.write(|| {
            let (cache, average, name, page) = (
                self.cache.clone(),
                self.entry_bytes.clone(),
                key_bytes(key),
                page.0.to_vec(),
            );
            async move {
                let packed = zstd::bulk::compress(&page, COMPRESSION_LEVEL)?;
                let bytes = (ENTRY_HEAD_BYTES + (name.len() + packed.len()) as u64)
                    .next_multiple_of(SECTOR_BYTES);
                average.store(
                    (average.load(Relaxed) * (AVERAGED - 1) + bytes) / AVERAGED,
                    Relaxed,
                );
                cache.storage_writer(name).insert(packed);
                Ok(())
            }
        });
    }

    pub async fn close(&self) {
        let cache = self.cache.clone();
        // In a task of its own, since foyer may panic here after a failed write.
        let closing = tokio::spawn(async move { cache.close().await });
        if !matches!(
            tokio::time::timeout(CLOSE_LIMIT, closing).await,
            Ok(Ok(Ok(())))
        ) {
            warn!("the last pages may not have reached the disk");
        }
    }
}
