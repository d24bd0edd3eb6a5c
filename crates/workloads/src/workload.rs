//! The workloads, side by side.

use std::fmt;

use anyhow::{Context, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio_postgres::Client;

use crate::{Scripts, Transaction, accounts, tpcc, tpch};

/// A client's transactions.
pub type Terminal = Box<dyn Iterator<Item = Transaction>>;

#[derive(Clone)]
pub enum Workload {
    /// Uniform, by key, in `scale` times 100,000 accounts.
    Lookups {
        scale: u32,
    },
    /// Of the same accounts.
    Scans {
        scale: u32,
    },
    /// Each client runs all 22 queries, `streams` times.
    Tpch {
        scale: f64,
        streams: u32,
    },
    /// Instances take turns to repeat query 3 or query 7.
    TpchPair {
        scale: f64,
    },
    Tpcc {
        warehouses: u32,
    },
    Custom(Scripts),
}

impl Workload {
    /// Where its tables are, with its size in the name. A user's scripts choose their own.
    pub fn schema(&self) -> Option<String> {
        Some(match self {
            Self::Lookups { scale } | Self::Scans { scale } => format!("bench_accounts_{scale}"),
            Self::Tpch { scale, .. } | Self::TpchPair { scale } => {
                format!("bench_tpch_{scale}").replace('.', "_")
            }
            Self::Tpcc { warehouses } => format!("bench_tpcc_{warehouses}"),
            Self::Custom(_) => return None,
        })
    }

    pub fn writes(&self) -> bool {
        match self {
            Self::Tpcc { .. } => true,
            Self::Custom(scripts) => scripts.write(),
            _ => false,
        }
    }

    /// Whether its queries sort and hash enough to use their `work_mem`.
    pub fn is_analytic(&self) -> bool {
        matches!(
            self,
            Self::Tpch { .. } | Self::TpchPair { .. } | Self::Custom(_)
        )
    }

    /// The transactions that each client runs, if their number ends a run and not the time.
    pub fn length(&self) -> Option<usize> {
        match self {
            Self::Tpch { streams, .. } => Some(*streams as usize * tpch::QUERIES),
            _ => None,
        }
    }

    /// Has a new connection find the tables.
    pub async fn enter(&self, client: &Client) -> anyhow::Result<()> {
        if let Some(schema) = self.schema() {
            client
                .batch_execute(&format!("SET search_path = {schema}"))
                .await?;
        }
        Ok(())
    }

    /// Makes the schema and fills it, all or nothing. A schema that is there already is left alone.
    pub async fn load(&self, client: &Client, seed: u64) -> anyhow::Result<()> {
        let Some(schema) = self.schema() else {
            return self.fill(client, seed).await;
        };
        let exists = "SELECT FROM pg_namespace WHERE nspname = $1";
        if client.query_opt(exists, &[&schema]).await?.is_some() {
            return Ok(());
        }
        client
            .batch_execute(&format!("BEGIN; CREATE SCHEMA {schema}"))
            .await?;
        self.enter(client).await?;
        self.fill(client, seed).await?;
        client.batch_execute("COMMIT").await?;
        let tables =
            "SELECT string_agg(quote_ident(tablename), ', ') FROM pg_tables WHERE schemaname = $1";
        let tables: String = client.query_one(tables, &[&schema]).await?.get(0);
        Ok(client
            .batch_execute(&format!("VACUUM (FREEZE, ANALYZE) {tables}"))
            .await?)
    }

    async fn fill(&self, client: &Client, seed: u64) -> anyhow::Result<()> {
        match self {
            Self::Lookups { scale } | Self::Scans { scale } => accounts::load(client, *scale).await,
            Self::Tpch { scale, .. } | Self::TpchPair { scale } => tpch::load(client, *scale).await,
            Self::Tpcc { warehouses } => tpcc::load(client, *warehouses, seed).await,
            Self::Custom(scripts) => scripts.load(client).await,
        }
    }

    /// For a client of this instance, counted from 0. The same seed gives the same transactions.
    pub fn terminal(&self, instance: usize, seed: u64) -> Terminal {
        let mut random = StdRng::seed_from_u64(seed);
        let (workload, mut order) = (self.clone(), Vec::new());
        Box::new(std::iter::repeat_with(move || match &workload {
            Self::Lookups { scale } => accounts::lookup(*scale, &mut random),
            Self::Scans { scale } => accounts::scan(*scale),
            Self::Tpch { scale, .. } => tpch::next_in_stream(&mut order, *scale, &mut random),
            Self::TpchPair { scale } => tpch::query([3, 7][instance % 2], *scale, &mut random),
            Self::Tpcc { warehouses } => tpcc::transaction(*warehouses, &mut random),
            Self::Custom(scripts) => scripts.pick(&mut random),
        }))
    }

    /// Checks an instance's data after a run, and returns how many conditions held.
    pub async fn check(&self, client: &Client) -> anyhow::Result<usize> {
        if !matches!(self, Self::Tpcc { .. }) {
            return Ok(0);
        }
        let violations = tpcc::violations(client)
            .await
            .context("cannot check the data")?;
        for (condition, rows) in &violations {
            ensure!(
                *rows == 0,
                "{rows} rows break TPC-C's consistency condition {condition}"
            );
        }
        Ok(violations.len())
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lookups { scale } => write!(f, "lookups at scale {scale}"),
            Self::Scans { scale } => write!(f, "repeated scans at scale {scale}"),
            Self::Tpch { scale, .. } => write!(f, "TPC-H-derived queries at scale {scale}"),
            Self::TpchPair { scale } => write!(f, "TPC-H-derived queries 3 and 7 at scale {scale}"),
            Self::Tpcc { warehouses } => {
                write!(f, "TPC-C-derived transactions at scale {warehouses}")
            }
            Self::Custom(scripts) => write!(f, "the scripts in {}", scripts.folder().display()),
        }
    }
}
