//! Adds the extension to `shared_preload_libraries`, and takes it out again.

use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use mlcache_install::Installation;

use super::conf::{Configuration, Setting, quote, settings_in};
use super::{Cluster, option};
use crate::setup::files::{self, LineEdit};
use crate::setup::process::run;

const SETTING: &str = "shared_preload_libraries";
const LIBRARY: &[u8] = b"mlcache_hints";

/// What has to happen before a cluster preloads the extension.
pub enum Preload {
    Present,
    Edit {
        edit: LineEdit,
        list: String,
    },
    /// `setup` cannot make the change, and these are the user's instructions.
    ByUser(String),
}

/// A program that writes a cluster's configuration files, and would overwrite an edit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manager {
    Patroni,
    Kubernetes,
}

impl Manager {
    pub fn of(cluster: &Cluster, configuration: &Configuration) -> anyhow::Result<Option<Self>> {
        let is_in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some()
            || Path::new("/var/run/secrets/kubernetes.io").exists();
        if is_in_pod || configuration.last("cnpg.config_sha256").is_some() {
            return Ok(Some(Self::Kubernetes));
        }
        let text = files::read(&cluster.config_file)?;
        let has_heading = memchr::memmem::find(&text, b"overwritten by Patroni").is_some();
        let is_patroni = has_heading || cluster.data.join("patroni.dynamic.json").exists();
        Ok(is_patroni.then_some(Self::Patroni))
    }
}

impl Preload {
    pub fn of(
        cluster: &Cluster,
        installation: &Installation,
        configuration: &Configuration,
        manager: Option<Manager>,
    ) -> anyhow::Result<Self> {
        let setting = configuration.last(SETTING);
        let given = option(&cluster.command_line, SETTING);
        let in_files = setting.map(|setting: &Setting| setting.value.as_slice());
        let old = given.map(str::as_bytes).or(in_files).unwrap_or_default();
        if names(old) {
            return Ok(Self::Present);
        }
        let new = with_library(old)?;
        let list = String::from_utf8_lossy(&new).into_owned();
        let name = &cluster.name;
        let instructions = match (manager, given) {
            (Some(Manager::Patroni), _) => Some(format!(
                "Patroni manages {name}. Once mlcache setup has run on every member, run: \
                 patronictl edit-config --pg {}",
                shell_word(&format!("{SETTING}={list}"))
            )),
            (Some(Manager::Kubernetes), _) => Some(format!(
                "Kubernetes manages {name}. In its manifest, set {SETTING} to '{list}', use an image that has the \
                 extension, and run mlcache-proxy in the same pod with a shared volume at /run/mlcache."
            )),
            (None, Some(_)) => Some(format!(
                "The command line of {name} overrides its files. Change it there to: -c {}",
                shell_word(&format!("{SETTING}={list}"))
            )),
            (None, None) => None,
        };
        if let Some(instructions) = instructions {
            return Ok(Self::ByUser(instructions));
        }

        let actual = ask_postgres(cluster, installation)?;
        ensure!(
            actual == String::from_utf8_lossy(old),
            "the line that sets {SETTING} to '{actual}' was not found; add mlcache_hints to it by hand"
        );
        let edit = match setting.filter(|setting| belongs_to(cluster, &setting.file)) {
            Some(Setting { file, span, .. }) => {
                LineEdit::replace(file, &files::read(file)?, span.clone(), &quote(&new))
            }
            None => {
                let value = quote(&new);
                let line = [SETTING.as_bytes(), b" = ", &value, b"\t# mlcache setup"].concat();
                let file = &cluster.config_file;
                LineEdit::append(file, &files::read(file)?, &line)
            }
        };
        Ok(Self::Edit { edit, list })
    }
}

/// A file outside the cluster's own folders may also be included by a cluster that lacks the extension's files,
/// which could not start if that file named them.
fn belongs_to(cluster: &Cluster, file: &Path) -> bool {
    let is_within = |folder: &Path| match (fs::canonicalize(file), fs::canonicalize(folder)) {
        (Ok(file), Ok(folder)) => file.starts_with(folder),
        _ => false,
    };
    file == cluster.config_file
        || file == cluster.data.join("postgresql.auto.conf")
        || is_within(&cluster.data)
        || cluster.config_file.parent().is_some_and(is_within)
}

/// The list that the cluster's files give, in PostgreSQL's own reading. It fails if they are not valid.
fn ask_postgres(cluster: &Cluster, installation: &Installation) -> anyhow::Result<String> {
    let mut postgres = cluster.command(&installation.bin.join("postgres"));
    postgres.args(["-C", SETTING, "-D"]).arg(&cluster.data);
    postgres.arg(format!("--config-file={}", cluster.config_file.display()));
    let printed = run(&mut postgres).context("PostgreSQL rejects its configuration")?;
    Ok(printed.strip_suffix('\n').unwrap_or(&printed).to_owned())
}

/// Makes the edit, and takes it back unless PostgreSQL then reads the list that was meant.
pub fn apply(
    cluster: &Cluster,
    installation: &Installation,
    edit: &LineEdit,
    list: &str,
) -> anyhow::Result<()> {
    edit.apply()?;
    let checked = ask_postgres(cluster, installation).and_then(|actual: String| {
        ensure!(actual == list, "PostgreSQL read the list as '{actual}'");
        Ok(())
    });
    if checked.is_err() {
        edit.revert()?;
    }
    checked
}

/// Restores the line. If the user has changed it since, only the extension's name is taken out of it.
pub fn revert(edit: &LineEdit) -> anyhow::Result<()> {
    if edit.revert()? || !edit.file.exists() {
        return Ok(());
    }
    let mut text = files::read(&edit.file)?;
    let settings = settings_in(&edit.file, &text);
    let last = settings.into_iter().rfind(|one| one.name == SETTING);
    if let Some(setting) = last.filter(|setting: &Setting| names(&setting.value)) {
        text.splice(setting.span, quote(&without_library(&setting.value)));
        files::rewrite(&edit.file, &text)?;
    }
    Ok(())
}

/// Whether the cluster would load the extension at its next start.
pub fn is_configured(cluster: &Cluster) -> anyhow::Result<bool> {
    let configuration = Configuration::read(&cluster.config_file, &cluster.data)?;
    let setting = configuration.last(SETTING);
    Ok(setting.is_some_and(|setting: &Setting| names(&setting.value)))
}

/// Splits at the commas that are outside double quotes.
fn items(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    list.split(move |byte: &u8| {
        is_quoted ^= *byte == b'"';
        *byte == b',' && !is_quoted
    })
}

/// An item may be quoted, and have a folder and a suffix.
fn is_library(item: &[u8]) -> bool {
    let item = item.trim_ascii();
    let item = item.strip_prefix(b"\"").unwrap_or(item);
    let item = item.strip_suffix(b"\"").unwrap_or(item);
    let file = item.rsplit(|byte| *byte == b'/').next().unwrap_or(item);
    file.strip_suffix(b".so").unwrap_or(file) == LIBRARY
}

fn names(list: &[u8]) -> bool {
    items(list).any(is_library)
}

/// The extension goes last, since some libraries, such as Citus, refuse to be anywhere but first.
fn with_library(list: &[u8]) -> anyhow::Result<Vec<u8>> {
    if list.trim_ascii().is_empty() {
        return Ok(LIBRARY.to_vec());
    }
    ensure!(
        !items(list).any(|item: &[u8]| matches!(item.trim_ascii(), b"" | b"\"\"")),
        "{SETTING} is '{}', which has an empty name that PostgreSQL cannot load; remove that",
        String::from_utf8_lossy(list)
    );
    Ok([list.trim_ascii_end(), b", ", LIBRARY].concat())
}

fn without_library(list: &[u8]) -> Vec<u8> {
    let others = Vec::from_iter(items(list).filter(|item| !is_library(item)));
    others.join(&b',').trim_ascii().to_vec()
}

pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-=@".contains(c);
    match text.chars().all(is_plain) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_extension_goes_last_and_is_known_under_any_spelling() {
        assert_eq!(with_library(b" ").unwrap(), b"mlcache_hints");
        assert_eq!(
            with_library(b"citus,a ").unwrap(),
            b"citus,a, mlcache_hints"
        );
        assert!(with_library(b"a,").is_err());
        assert!(names(b"a, \"$libdir/mlcache_hints.so\" ,b"));
        assert!(!names(b"not_mlcache_hints, \"a,mlcache_hints\""));
        assert_eq!(without_library(b"mlcache_hints, a, b"), b"a, b");
    }
}
