//! A daemon's TOML file, with the edits that are planned for it. An edit changes one value and nothing around it.

use std::ops::Range;

use anyhow::{Context, anyhow};
use toml::de::DeTable;
use toml::{Table, Value};

use super::{Access, Daemon, plan_file};
use crate::setup::files::{self, LineEdit};
use crate::setup::journal::{Change, Journal};
use crate::setup::plan::Plan;

pub struct ConfigFile {
    pub daemon: Daemon,
    /// A running daemon has to start again to see what is planned.
    pub must_restart: bool,
    is_new: bool,
    /// The file as it will be after the edits.
    text: String,
    values: Table,
    /// Each edit, with the assignment that it makes.
    edits: Vec<(String, LineEdit)>,
}

impl ConfigFile {
    /// A host without the file gets the one of the packages.
    pub fn open(daemon: Daemon) -> anyhow::Result<Self> {
        let path = daemon.config_file();
        if !path.exists() {
            let mut config = Self::parse(daemon, daemon.packaged_config())?;
            config.is_new = true;
            return Ok(config);
        }
        let text = String::from_utf8(files::read(&path)?).ok();
        text.filter(|text: &String| !text.contains('\0'))
            .context("this is not UTF-8 text; save the file as UTF-8")
            .and_then(|text: String| Self::parse(daemon, &text))
            .with_context(|| path.display().to_string())
    }

    pub fn parse(daemon: Daemon, text: &str) -> anyhow::Result<Self> {
        // The parser's own message quotes the line, which may have a password.
        let values = text.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.unwrap_or_default().matches('\n').count() + 1;
            anyhow!("line {line} is not TOML: {}", error.message())
        })?;
        Ok(Self {
            daemon,
            must_restart: false,
            is_new: false,
            text: text.to_owned(),
            values,
            edits: Vec::new(),
        })
    }

    /// The daemons take a list as an array, or as one string with commas.
    pub fn list(&self, key: &str) -> Vec<String> {
        let joined = self.get(key).unwrap_or_default();
        let items = joined.split_terminator(',');
        items.map(|item: &str| item.trim().to_owned()).collect()
    }

    pub fn get(&self, key: &str) -> Option<String> {
        let (_, value) = self.values.iter().find(|(name, _)| is_key(name, key))?;
        Some(as_flag(value))
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) -> anyhow::Result<()> {
        let value: Value = value.into();
        if self.get(key) == Some(as_flag(&value)) {
            return Ok(());
        }
        let (file, text) = (self.daemon.config_file(), self.text.as_bytes());
        let assignment = format!("{key} = {value}");
        let edit = match self.span_of(key) {
            Some(span) => LineEdit::replace(&file, text, span, value.to_string().as_bytes()),
            None => LineEdit::append(&file, text, assignment.as_bytes()),
        };
        let edited = edit.applied_to(text).unwrap_or_default();
        self.text = String::from_utf8(edited)?;
        self.values = Self::parse(self.daemon, &self.text)?.values;
        anyhow::ensure!(
            self.get(key) == Some(as_flag(&value)),
            "cannot edit {}; set {assignment} in it by hand",
            file.display()
        );
        self.edits.push((assignment, edit));
        self.must_restart = true;
        Ok(())
    }

    fn span_of(&self, key: &str) -> Option<Range<usize>> {
        let table = DeTable::parse(&self.text).ok()?;
        let mut entries = table.get_ref().iter();
        let (_, value) = entries.find(|(name, _)| is_key(name.get_ref(), key))?;
        Some(value.span())
    }

    pub fn plan_writing(self, plan: &mut Plan) {
        let (daemon, file) = (self.daemon, self.daemon.config_file());
        if self.is_new {
            let access = match daemon {
                // It may come to have the overflow's password.
                Daemon::Server => Access::DaemonsOnly,
                Daemon::Proxy => Access::Everyone,
            };
            plan_file(file.clone(), daemon.packaged_config().into(), access, plan);
        }
        for (assignment, edit) in self.edits {
            let what = format!("set {assignment} in {}", file.display());
            plan.step(what, move |journal: &mut Journal| {
                journal.record(Change::Key {
                    daemon,
                    edit: edit.clone(),
                })?;
                edit.apply()
            });
        }
    }

    #[cfg(test)]
    pub fn text(&self) -> &str {
        &self.text
    }
}

fn is_key(name: &str, key: &str) -> bool {
    name.replace('_', "-") == key
}

fn as_flag(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(as_flag)).join(","),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_changes_one_value_and_is_taken_back_exactly() {
        let cases = [
            ("#disk-size = 1", "#disk-size = 1\ndisk-size = \"2GB\"\n"),
            (
                "\u{feff}disk_size='1GB' # é\r\n",
                "\u{feff}disk_size=\"2GB\" # é\r\n",
            ),
            (
                "a = 1\n \"disk-size\" = [\n 1, # one\n] # all",
                "a = 1\n \"disk-size\" = \"2GB\" # all",
            ),
        ];
        for (text, expected) in cases {
            let mut config = ConfigFile::parse(Daemon::Server, text).unwrap();
            config.set("disk-size", "2GB").unwrap();
            config.set("disk-size", "2GB").unwrap();
            assert_eq!(config.text(), expected);
            let [(_, edit)] = &config.edits[..] else {
                panic!("the second call made an edit");
            };
            assert_eq!(
                edit.reverted_in(expected.as_ref()).unwrap(),
                text.as_bytes()
            );
        }
    }

    #[test]
    fn a_value_stays_text_and_a_wrong_line_is_named_but_not_quoted() {
        let mut config = ConfigFile::parse(Daemon::Server, "").unwrap();
        config.set("disk", "/a\"\\ #b").unwrap();
        assert_eq!(config.get("disk").unwrap(), "/a\"\\ #b");
        let error = ConfigFile::parse(Daemon::Server, "\noverflow = redis://:secret@a");
        let error = error.err().unwrap().to_string();
        assert!(error.contains("line 2") && !error.contains("secret"));
    }
}
