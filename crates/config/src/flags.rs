//! Gives every flag of a command two more sources. A flag wins over its `MLCACHE_*` variable, and
//! that over the TOML file that `--config` names.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, Parser, value_parser};
use toml::{Table, Value};

const CONFIG: &str = "config";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// On an error, prints it and exits.
pub fn parse<T: Parser>() -> T {
    try_parse_from(std::env::args_os().collect()).unwrap_or_else(|error| error.exit())
}

/// The same flags and variables, with the file as it is now.
pub fn parse_again<T: Parser>() -> Result<T, String> {
    try_parse_from(std::env::args_os().collect()).map_err(|error| {
        let text = error.to_string();
        let complaint = text.trim_start_matches("error: ").split("\n\n").next();
        Vec::from_iter(complaint.unwrap_or_default().split_whitespace()).join(" ")
    })
}

/// With `--config` and the variables.
pub fn command<T: Parser>() -> Command {
    let config = Arg::new(CONFIG)
        .long(CONFIG)
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .global(true)
        .help("Read flags from a TOML file, as in: name = \"value\"");
    with_variables(T::command().arg(config))
}

pub fn try_parse_from<T: Parser>(arguments: Vec<OsString>) -> Result<T, clap::Error> {
    let mut command = command::<T>();

    // The file may supply a required flag, so this first look must not insist on any.
    let early = command
        .clone()
        .ignore_errors(true)
        .try_get_matches_from(&arguments);
    if let Some(path) = early
        .as_ref()
        .ok()
        .and_then(|found| found.get_one::<PathBuf>(CONFIG))
    {
        let applied = read_table(path).and_then(|table| with_defaults(command, &table));
        command = applied.map_err(|why| {
            clap::Error::raw(
                ErrorKind::InvalidValue,
                format!("{}: {why}\n", path.display()),
            )
        })?;
    }
    T::from_arg_matches(&command.try_get_matches_from(arguments)?)
}

fn with_variables(command: Command) -> Command {
    let with_variable = |flag: Arg| match flag.get_long() {
        Some(name) => {
            let variable = format!("MLCACHE_{}", name.to_uppercase().replace('-', "_"));
            flag.env(variable).hide_env_values(true)
        }
        None => flag,
    };
    command
        .mut_args(with_variable)
        .mut_subcommands(with_variables)
}

fn read_table(path: &Path) -> Result<Table, String> {
    let text = crate::read_text(path, MAX_FILE_BYTES)?;
    // The parser's own text quotes the line, which may be a secret in the wrong file.
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start));
        let line = before.unwrap_or_default().matches('\n').count() + 1;
        format!("line {line} is not TOML: {}", error.message())
    })
}

fn with_defaults(mut command: Command, table: &Table) -> Result<Command, String> {
    let mut seen = Vec::new();
    for (key, value) in table {
        let name = key.replace('_', "-");
        let flags = flags(&command);
        let Some(flag) = flags.iter().find(|flag| flag.get_long() == Some(&name)) else {
            let mut names = Vec::from_iter(flags.iter().filter_map(|flag| flag.get_long()));
            names.sort_unstable();
            names.dedup();
            return Err(format!(
                "unknown key {key:?}; the keys are {}",
                names.join(", ")
            ));
        };
        if seen.contains(&name) {
            return Err(format!("{name} is given twice"));
        }
        let values = match value {
            Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => values,
            single => std::slice::from_ref(single),
        };
        let text = |value: &Value| match value {
            Value::String(text) => Ok(text.clone()),
            Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Ok(value.to_string()),
            _ => Err(format!(
                "{key} takes a single value, as in: {key} = \"...\""
            )),
        };
        let texts: Vec<String> = values.iter().map(text).collect::<Result<_, _>>()?;
        texts.iter().try_for_each(|text| check(flag, text))?;
        command = with_default(command, &name, &texts);
        seen.push(name);
    }
    Ok(command)
}

/// Parses the value on its own, so that a complaint about it can name the file.
fn check(flag: &Arg, text: &str) -> Result<(), String> {
    let name = flag.get_long().unwrap_or_default();
    let alone = Arg::new("value")
        .long(name.to_owned())
        .value_delimiter(flag.get_value_delimiter())
        .value_parser(flag.get_value_parser().clone());
    let command = Command::new("")
        .no_binary_name(true)
        .disable_help_flag(true)
        .arg(alone);
    match command.try_get_matches_from([format!("--{name}={text}")]) {
        Ok(_) => Ok(()),
        Err(error) => {
            let message = error
                .to_string()
                .replace(&format!("'--{name} <value>'"), name);
            Err(message.trim_start_matches("error: ").trim_end().to_owned())
        }
    }
}

fn with_default(command: Command, name: &str, texts: &[String]) -> Command {
    let set = |flag: Arg| match flag.get_long() == Some(name) {
        true => flag.default_values(texts.to_vec()).required(false),
        false => flag,
    };
    command
        .mut_args(set)
        .mut_subcommands(|inner| with_default(inner, name, texts))
}

fn flags(command: &Command) -> Vec<&Arg> {
    let own = command
        .get_arguments()
        .filter(|flag| flag.get_id() != CONFIG);
    own.chain(command.get_subcommands().flat_map(flags))
        .collect()
}
