//! A user's own folder of `.sql` files. `setup.sql` makes the data, and each other file is one
//! transaction.

mod reads;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rand::RngExt;
use rand::rngs::StdRng;
use tokio_postgres::Client;

use crate::{Answer, Call, Transaction};

const SETUP: &str = "setup.sql";
const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Clone)]
struct Script {
    name: Arc<str>,
    text: Arc<str>,
    only_reads: bool,
}

#[derive(Clone)]
pub struct Scripts {
    folder: PathBuf,
    setup: Option<Arc<str>>,
    /// One at least, by name.
    scripts: Vec<Script>,
}

impl Scripts {
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries =
            entries.with_context(|| format!("cannot list the folder {}", folder.display()))?;
        let (mut setup, mut scripts) = (None, Vec::new());
        for entry in entries {
            let name = entry.file_name().to_string_lossy().into_owned();
            // Editors and macOS leave hidden files with the same ending.
            if name.starts_with('.') || !name.to_lowercase().ends_with(".sql") {
                continue;
            }
            let text = mlcache_config::read_text(&entry.path(), MAX_FILE_BYTES);
            let text = text.map_err(|why| anyhow::anyhow!("{}: {why}", entry.path().display()))?;
            if name.eq_ignore_ascii_case(SETUP) {
                ensure!(
                    setup.replace(text.into()).is_none(),
                    "{} has {SETUP} twice",
                    folder.display()
                );
                continue;
            }
            let only_reads = reads::only_reads(&text);
            let only_reads = only_reads
                .with_context(|| format!("{} has no statement", entry.path().display()))?;
            scripts.push(Script {
                name: name.into(),
                text: text.into(),
                only_reads,
            });
        }
        ensure!(
            !scripts.is_empty(),
            "{} has nothing to run: give each transaction a .sql file, beside {SETUP}",
            folder.display()
        );
        scripts.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self {
            folder: folder.to_owned(),
            setup,
            scripts,
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether any of them may write.
    pub fn write(&self) -> bool {
        self.scripts.iter().any(|script| !script.only_reads)
    }

    pub(crate) async fn load(&self, client: &Client) -> anyhow::Result<()> {
        let setup = self.setup.as_ref().with_context(|| {
            let folder = self.folder.display();
            format!("{folder} has no {SETUP} to make the data; add one, or give --dsn")
        })?;
        client.batch_execute(setup).await.context(SETUP)?;
        Ok(client.batch_execute("VACUUM (FREEZE, ANALYZE)").await?)
    }

    pub(crate) fn pick(&self, random: &mut StdRng) -> Transaction {
        let Script {
            name,
            text,
            only_reads,
        } = self.scripts[random.random_range(..self.scripts.len())].clone();
        Transaction {
            name,
            call: Call::Text(text),
            only_reads,
            answer: Answer::Any,
        }
    }
}
