//! A proxy that uses servers on other hosts.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Args, FromArgMatches};
use mlcache_config::HostPort;

use super::config::ConfigFile;
use super::{Access, Daemon, Flags, OwnFiles};
use crate::server::ServerFlags;
use crate::setup::files;

pub fn configure(
    flags: &Flags,
    proxy: &mut ConfigFile,
    own_files: &mut OwnFiles,
) -> anyhow::Result<()> {
    for server in &flags.server {
        try_server(server, flags, proxy)?;
    }
    let addresses = Vec::from_iter(flags.server.iter().map(HostPort::as_str));
    proxy.set("server", addresses)?;
    for (key, given, name, access) in [
        (
            "token-file",
            &flags.token_file,
            "token",
            Access::DaemonsOnly,
        ),
        ("tls-ca", &flags.tls_ca, "ca.pem", Access::Everyone),
    ] {
        // The proxy's user may be unable to read the file where it is.
        if let Some(given) = given {
            let copy = Daemon::Proxy.config_file().with_file_name(name);
            proxy.set(key, copy.to_string_lossy().as_ref())?;
            proxy.must_restart |= own_files.provide(copy, files::read(given)?, access)?;
        }
    }
    if flags.insecure {
        proxy.set("insecure", true)?;
    }
    Ok(())
}

/// Asks for the server's status with the credentials that the proxy would have, before anything is changed.
fn try_server(server: &HostPort, flags: &Flags, proxy: &ConfigFile) -> anyhow::Result<()> {
    let mut words = Vec::from(["", "--server", server.as_str()].map(OsString::from));
    for (key, given) in [("token-file", &flags.token_file), ("tls-ca", &flags.tls_ca)] {
        if let Some(file) = given.clone().or(proxy.get(key).map(PathBuf::from)) {
            words.extend([format!("--{key}").into(), Path::new(".").join(file).into()]);
        }
    }
    if flags.insecure || proxy.get("insecure").is_some_and(|value| value == "true") {
        words.push("--insecure".into());
    }
    let matches = ServerFlags::augment_args(clap::Command::new("")).try_get_matches_from(words)?;
    let reached = ServerFlags::from_arg_matches(&matches)?.connect();
    reached.map(drop).context("nothing was changed")
}
