//! A connection that only reads an instance's counters.

use tokio_postgres::{Client, Config};

use crate::session::connect;

pub struct Probe {
    pub client: Client,
    pub is_standby: bool,
    /// The extension is loaded, and created in this database.
    pub has_extension: bool,
}

/// In blocks.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub buffer_hits: u64,
    /// The misses of `shared_buffers`.
    pub reads: u64,
    pub tier_hits: u64,
    /// `None` if nothing tells them from hits in the OS cache.
    pub disk_reads: Option<u64>,
    pub tier_errors: u64,
    pub mismatches: u64,
}

impl Reading {
    pub fn since(self, before: Self) -> Self {
        Self {
            buffer_hits: self.buffer_hits.saturating_sub(before.buffer_hits),
            reads: self.reads.saturating_sub(before.reads),
            tier_hits: self.tier_hits.saturating_sub(before.tier_hits),
            disk_reads: self
                .disk_reads
                .zip(before.disk_reads)
                .map(|(now, then)| now.saturating_sub(then)),
            tier_errors: self.tier_errors.saturating_sub(before.tier_errors),
            mismatches: self.mismatches.saturating_sub(before.mismatches),
        }
    }
}

impl Probe {
    pub async fn open(address: &Config) -> anyhow::Result<Self> {
        let client = connect(address).await?;
        let kind = "SELECT pg_is_in_recovery(),
                           to_regclass('mlcache.stats') IS NOT NULL
                           AND EXISTS (SELECT FROM pg_settings WHERE name = 'mlcache.enabled')";
        let row = client.query_one(kind, &[]).await?;
        Ok(Self {
            is_standby: row.get(0),
            has_extension: row.get(1),
            client,
        })
    }

    pub async fn read(&self) -> anyhow::Result<Reading> {
        let buffers =
            "SELECT blks_hit, blks_read FROM pg_stat_database WHERE datname = current_database()";
        let [buffer_hits, reads] = self.numbers(buffers).await?;
        let reading = Reading {
            buffer_hits,
            reads,
            ..Reading::default()
        };
        if !self.has_extension {
            return Ok(reading);
        }
        let tier = "SELECT reads, proxy_hits + server_hits, disk_reads, errors, mismatches FROM mlcache.stats";
        let [reads, tier_hits, disk_reads, tier_errors, mismatches] = self.numbers(tier).await?;
        Ok(Reading {
            reads,
            tier_hits,
            disk_reads: Some(disk_reads),
            tier_errors,
            mismatches,
            ..reading
        })
    }

    /// How much of its WAL a primary has written, or a standby has replayed.
    pub async fn wal_bytes(&self) -> anyhow::Result<u64> {
        let position = if self.is_standby {
            "pg_last_wal_replay_lsn()"
        } else {
            "pg_current_wal_insert_lsn()"
        };
        Ok(self
            .numbers::<1>(&format!("SELECT ({position} - '0/0')::bigint"))
            .await?[0])
    }

    async fn numbers<const N: usize>(&self, query: &str) -> anyhow::Result<[u64; N]> {
        let row = self.client.query_one(query, &[]).await?;
        Ok(std::array::from_fn(|column| {
            row.get::<_, i64>(column) as u64
        }))
    }
}
