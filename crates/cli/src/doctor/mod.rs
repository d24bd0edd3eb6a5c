//! `mlcache doctor`: follows one instance from preloading to a verified round trip, and says whether the tier pays.

mod checks;
mod payoff;

use std::time::Duration;

use anyhow::Context;
use postgres::{Client, Config, NoTls};
use serde_json::json;

use crate::failure::Failure;
use crate::table::printable;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sudo -u postgres mlcache doctor\n  mlcache doctor --dsn 'host=db1 user=postgres dbname=app'"
)]
pub struct Flags {
    /// The database, as a superuser. What it leaves out comes from PGHOST, PGPORT, PGUSER, PGPASSWORD and PGDATABASE
    #[arg(long, value_name = "DSN")]
    dsn: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Ok,
    /// It works, and could work better.
    Note,
    Fail,
}

struct Finding {
    verdict: Verdict,
    found: String,
    mend: Option<String>,
}

impl Finding {
    fn ok(found: impl ToString) -> Self {
        Self {
            verdict: Verdict::Ok,
            found: found.to_string(),
            mend: None,
        }
    }

    fn note(found: impl ToString, mend: impl ToString) -> Self {
        Self {
            verdict: Verdict::Note,
            found: found.to_string(),
            mend: Some(mend.to_string()),
        }
    }

    fn fail(found: impl ToString, mend: impl ToString) -> Self {
        Self {
            verdict: Verdict::Fail,
            ..Self::note(found, mend)
        }
    }

    fn word(&self) -> &'static str {
        match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Note => "note",
            Verdict::Fail => "fail",
        }
    }
}

/// What `config` leaves out comes from libpq's variables.
pub fn connect(mut config: Config) -> anyhow::Result<Client> {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        match variable("PGHOST") {
            Some(host) => config.host(&host),
            None => config.host("/tmp").host("/var/run/postgresql"),
        };
    }
    if let Some(port) = variable("PGPORT").filter(|_| config.get_ports().is_empty()) {
        config.port(port.parse().context("PGPORT")?);
    }
    if let Some(user) = variable("PGUSER").filter(|_| config.get_user().is_none()) {
        config.user(&user);
    }
    if let Some(password) = variable("PGPASSWORD").filter(|_| config.get_password().is_none()) {
        config.password(password);
    }
    if let Some(database) = variable("PGDATABASE").filter(|_| config.get_dbname().is_none()) {
        config.dbname(&database);
    }
    let unreachable = || {
        Failure::Unreachable(
            "cannot connect to PostgreSQL (see --dsn, or run this as its user)".to_owned(),
        )
    };
    let mut client = config
        .connect_timeout(PATIENCE)
        .connect(NoTls)
        .with_context(unreachable)?;
    client.batch_execute(&format!(
        "SET statement_timeout = {}; SET search_path = pg_catalog",
        PATIENCE.as_millis()
    ))?;
    Ok(client)
}

/// The findings of the checks, up to the first that failed.
pub struct Report(Vec<(&'static str, Finding)>);

impl Report {
    pub fn text(&self) -> String {
        as_text(&self.0)
    }

    pub fn fault(&self) -> Option<Failure> {
        let (name, finding) = self.0.last()?;
        (finding.verdict == Verdict::Fail).then_some(Failure::Fault(name))
    }
}

pub fn examine(db: &mut Client) -> Report {
    let mut findings = Vec::new();
    for (name, check) in checks::ALL {
        let finding = check(db).unwrap_or_else(|error| {
            let cause = error
                .as_db_error()
                .map_or(error.to_string(), |error| error.message().to_owned());
            Finding::fail(
                cause,
                "See PostgreSQL's log. After an upgrade of mlcache, restart PostgreSQL.",
            )
        });
        // Each check builds on those before it.
        let is_last = finding.verdict == Verdict::Fail;
        findings.push((name, finding));
        if is_last {
            break;
        }
    }
    Report(findings)
}

pub fn run(flags: &Flags) -> anyhow::Result<String> {
    let dsn = flags.dsn.as_deref().unwrap_or_default();
    let report = examine(&mut connect(dsn.parse().context("--dsn")?)?);
    let text = if flags.json {
        as_json(&report.0)
    } else {
        report.text()
    };
    match report.fault() {
        Some(fault) => {
            crate::print(&text)?;
            Err(fault.into())
        }
        None => Ok(text),
    }
}

fn as_text(findings: &[(&str, Finding)]) -> String {
    let lines = |(name, finding): &(&str, Finding)| {
        let mend = finding
            .mend
            .iter()
            .map(|mend| format!("\n{:18}{}", "", printable(mend)));
        format!(
            "{:5} {name:11} {}{}",
            finding.word(),
            printable(&finding.found),
            String::from_iter(mend)
        )
    };
    Vec::from_iter(findings.iter().map(lines)).join("\n")
}

fn as_json(findings: &[(&str, Finding)]) -> String {
    let object = |(name, finding): &(&str, Finding)| json!({"check": name, "verdict": finding.word(), "found": finding.found, "mend": finding.mend});
    format!("{:#}", json!(Vec::from_iter(findings.iter().map(object))))
}
