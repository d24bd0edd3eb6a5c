//! Creates, updates and drops the extension's SQL objects.

use anyhow::Context;
use postgres::Client;

use super::Cluster;
use crate::setup::journal::{Change, Journal};

/// What a cluster's databases lack.
#[derive(Default)]
pub struct Missing {
    pub needs_creating: bool,
    /// It is a standby, which can only get the objects from its primary.
    pub awaits_primary: bool,
    /// The databases that have the objects of an earlier version.
    pub outdated: Vec<String>,
}

impl Missing {
    pub fn of(cluster: &Cluster, database: &str) -> anyhow::Result<Self> {
        let mut db = cluster.connect(database)?;
        if db
            .query_one("SELECT pg_is_in_recovery()", &[])?
            .try_get(0)?
        {
            return Ok(Self {
                awaits_primary: version(&mut db)?.is_none(),
                ..Self::default()
            });
        }
        let mut missing = Self {
            needs_creating: version(&mut db)?.is_none(),
            ..Self::default()
        };
        let query = "SELECT datname::text FROM pg_database WHERE datallowconn ORDER BY 1";
        for row in db.query(query, &[])? {
            let name: String = row.try_get(0)?;
            // pg_hba.conf may close a database. Its older objects go on working.
            if let Ok(mut other) = cluster.connect(&name)
                && version(&mut other)?.is_some_and(|it| it != mlcache_install::sql_version())
            {
                missing.outdated.push(name);
            }
        }
        Ok(missing)
    }
}

fn version(db: &mut Client) -> anyhow::Result<Option<String>> {
    let query = "SELECT max(extversion) FROM pg_extension WHERE extname = 'mlcache_hints'";
    Ok(db.query_one(query, &[])?.try_get(0)?)
}

pub fn create_extension(
    cluster: &Cluster,
    database: &str,
    journal: &mut Journal,
) -> anyhow::Result<()> {
    let mut db = cluster.connect(database)?;
    let query = "SELECT to_regnamespace('mlcache') IS NULL";
    journal.record(Change::Extension {
        pgdata: cluster.data.clone(),
        database: database.to_owned(),
        is_schema_new: db.query_one(query, &[])?.try_get(0)?,
    })?;
    Ok(db.batch_execute("CREATE EXTENSION IF NOT EXISTS mlcache_hints")?)
}

pub fn update_extension(cluster: &Cluster, database: &str) -> anyhow::Result<()> {
    let mut db = cluster.connect(database)?;
    Ok(db.batch_execute("ALTER EXTENSION mlcache_hints UPDATE")?)
}

/// It fails, and drops nothing, if an object of the user's depends on the extension.
pub fn drop_extension(
    cluster: &Cluster,
    database: &str,
    is_schema_new: bool,
) -> anyhow::Result<()> {
    let mut db = cluster.connect(database)?;
    db.batch_execute("DROP EXTENSION IF EXISTS mlcache_hints")?;
    if is_schema_new {
        db.batch_execute("DROP SCHEMA IF EXISTS mlcache")
            .context("only its schema is left")?;
    }
    Ok(())
}
