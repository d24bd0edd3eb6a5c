//! The server and the proxies, with the flags that an installation gives them.

use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use mlcache_sandbox::{Daemon, DelayLine, Network, Sandbox, Signal, lift_throttle};

use super::Trial;
use super::catalog::Tier;
use crate::cluster::kilobytes;

const PORT: u16 = 7432;
const SSD_FOLDER: &str = "ssd";

pub struct Daemons {
    /// One for each database host.
    pub proxies: Vec<Daemon>,
    pub delay_line: Option<DelayLine>,
    server: Daemon,
    is_server_killed: bool,
}

/// A server that is reached over a network.
pub struct Remote<'a> {
    pub address: IpAddr,
    pub network: &'a Network,
    pub added_delay: Option<Duration>,
}

fn flag(name: &str, value: impl ToString) -> [String; 2] {
    [name.to_owned(), value.to_string()]
}

/// Makes a token and a certificate for these addresses. Returns the server's flags and the proxies'.
fn credentials(folder: &Path, addresses: &[IpAddr]) -> anyhow::Result<[Vec<String>; 2]> {
    let write = |name: &str, text: String| {
        let path = folder.join(name);
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?;
        file.write_all(text.as_bytes())?;
        anyhow::Ok(path.display().to_string())
    };
    let made = rcgen::generate_simple_self_signed(Vec::from_iter(
        addresses.iter().map(IpAddr::to_string),
    ))?;
    let token = flag(
        "--token-file",
        write("token", format!("{:032x}\n", rand::random::<u128>()))?,
    );
    let certificate = write("server.pem", made.cert.pem())?;
    let key = write("server.key", made.signing_key.serialize_pem())?;
    Ok([
        [
            token.clone(),
            flag("--tls-cert", &certificate),
            flag("--tls-key", key),
        ]
        .concat(),
        [token, flag("--tls-ca", certificate)].concat(),
    ])
}

/// Flags with their values, and then the user's, which replace those of the same name.
fn with_users(own: &[String], users: &[String]) -> Vec<String> {
    let is_replaced = |name: &str| {
        users
            .iter()
            .any(|word: &String| word.split('=').next() == Some(name))
    };
    let kept = own
        .chunks(2)
        .filter(|flag: &&[String]| !is_replaced(&flag[0]));
    kept.flatten().chain(users).cloned().collect()
}

impl Daemons {
    pub fn start(
        trial: &Trial,
        server_host: &Sandbox,
        hosts: &[Sandbox],
        remote: Option<Remote>,
    ) -> anyhow::Result<Self> {
        let (mut server_flags, mut proxy_flags, mut delay_line) = (Vec::new(), Vec::new(), None);
        match &remote {
            None => server_flags.extend(flag("--listen", "127.0.0.1:0")),
            Some(remote) => {
                let listen = SocketAddr::new(remote.address, PORT);
                if let Some(delay) = remote.added_delay {
                    delay_line = Some(DelayLine::new(remote.network.gateway()?, listen, delay)?);
                }
                let dialled = delay_line.as_ref().map_or(listen, DelayLine::address);
                [server_flags, proxy_flags] = credentials(server_host.path(), &[dialled.ip()])?;
                server_flags.extend(flag("--listen", listen));
                proxy_flags.extend(flag("--server", dialled));
            }
        }
        // This is the server's own default, which the sandbox would otherwise widen.
        server_flags.extend(flag("--direct-reads", "owner"));
        match trial.setup.tier {
            Tier::Fixed { bytes } => server_flags.extend(flag("--memory", kilobytes(bytes))),
            Tier::LocalSsd => {
                let folder = server_host.path().join(SSD_FOLDER);
                if folder.exists() {
                    fs::remove_dir_all(&folder)?;
                }
                fs::create_dir(&folder)?;
                server_flags.extend(flag("--disk", folder.display()));
                server_flags.extend(flag("--disk-size", kilobytes(4 * trial.instance_bytes)));
            }
            _ => {}
        }
        let server_flags = with_users(&server_flags, &trial.options.server_flags);
        let server = server_host.named_daemon(
            "mlcache-server",
            &format!("{}-server", trial.name),
            &server_flags,
        )?;
        if trial.setup.tier == Tier::LocalSsd && !trial.has_cache_host() {
            lift_throttle(server.id())
                .context("cannot exempt the server's SSD from the throttle")?;
        }

        if remote.is_none() {
            proxy_flags.extend(flag("--server", server.socket().display()));
        }
        proxy_flags.extend(flag("--direct-reads", "all"));
        let proxy_flags = with_users(&proxy_flags, &trial.options.proxy_flags);
        let start_proxy = |(number, host): (usize, &Sandbox)| {
            host.named_daemon(
                "mlcache-proxy",
                &format!("{}-proxy-{}", trial.name, number + 1),
                &proxy_flags,
            )
        };
        Ok(Self {
            proxies: hosts
                .iter()
                .enumerate()
                .map(start_proxy)
                .collect::<Result<_, _>>()?,
            delay_line,
            server,
            is_server_killed: false,
        })
    }

    pub fn kill_server(&mut self) -> anyhow::Result<()> {
        self.is_server_killed = true;
        self.server.stop(Signal::SIGKILL).map(drop)
    }

    /// PostgreSQL carries on without a daemon, so nothing else would show that one was lost.
    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        if !self.is_server_killed {
            self.server.ensure_running()?;
        }
        self.proxies.iter_mut().try_for_each(Daemon::ensure_running)
    }

    /// Each with the name of its daemon.
    pub fn logs(&self) -> impl Iterator<Item = (&'static str, String)> {
        let proxies = self
            .proxies
            .iter()
            .map(|proxy: &Daemon| ("proxy", proxy.log()));
        [("server", self.server.log())].into_iter().chain(proxies)
    }
}
