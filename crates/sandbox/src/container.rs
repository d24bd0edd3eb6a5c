//! A Docker container with limits on memory and reads, in which a sandbox's programs can run.
//!
//! Its image is empty, and the machine's own programs are mounted into it, so nothing is downloaded.

use std::ffi::OsString;
use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use nix::sys::stat::{major, minor};

use crate::process::{read_log, run};
use crate::{Cgroup, Network, Sandbox, wait_until};

const SYSTEM_PATHS: [&str; 5] = ["/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache"];
/// The limits as the kernel has them, under either version of cgroups.
const SHOW_LIMITS: &str = "cd /sys/fs/cgroup && cat memory.max io.max memory/memory.limit_in_bytes \
                           blkio/blkio.throttle.read_*_device 2>/dev/null; true";
/// A program's first line in its log has its id, which `docker exec` does not tell.
pub const ID_PREFIX: &str = "contained process ";

#[derive(Clone, Copy)]
pub struct Limits {
    /// For all its processes and the OS cache of their files, in whole megabytes.
    pub memory_bytes: u64,
    pub reads_per_second: u64,
    pub read_bytes_per_second: u64,
}

/// How fast a container may read from the sandbox's disk.
#[derive(Clone, Copy)]
pub struct Throttle {
    pub reads_per_second: u64,
    pub bytes_per_second: u64,
}

/// A container that stands for one host. By default it has no limits and no network.
#[derive(Clone, Default)]
pub struct HostSpec {
    /// For all its processes and the OS cache of their files, in whole megabytes.
    pub memory_bytes: Option<u64>,
    pub throttle: Option<Throttle>,
    pub network: Option<Arc<Network>>,
}

pub struct Container {
    /// Also the image's.
    name: String,
    /// The container ends when this loses its standard input, and so even if we are killed.
    client: Option<Child>,
    /// Of the shell that keeps the container alive.
    process_id: u32,
    spec: HostSpec,
    sandbox: Sandbox,
}

pub(crate) fn docker<const N: usize>(arguments: [&str; N]) -> Command {
    let mut docker = Command::new("docker");
    docker.args(arguments).stdin(Stdio::null());
    docker
}

/// The whole disk that holds a folder, in `/sys`. The kernel does not throttle partitions.
fn disk_of(folder: &Path) -> anyhow::Result<PathBuf> {
    let device = fs::metadata(folder)?.dev();
    let mut disk = fs::canonicalize(format!(
        "/sys/dev/block/{}:{}",
        major(device),
        minor(device)
    ))
    .with_context(|| {
        format!(
            "{} is not on a disk; set TMPDIR to a folder that is",
            folder.display()
        )
    })?;
    if disk.join("partition").exists() {
        disk.pop();
    }
    Ok(disk)
}

fn mount(path: &Path, mode: &str) -> [OsString; 2] {
    let mut volume = OsString::from(path);
    volume.extend([":".as_ref(), path.as_os_str(), mode.as_ref()]);
    ["--volume".into(), volume]
}

impl Sandbox {
    /// The kernel's largest read-ahead window on its disk.
    pub fn read_ahead_bytes(&self) -> anyhow::Result<u64> {
        let file = disk_of(self.path())?.join("queue/read_ahead_kb");
        let text = fs::read_to_string(&file).with_context(|| file.display().to_string())?;
        Ok(text.trim().parse::<u64>()? << 10)
    }

    /// Fails unless the kernel shows that it has taken the limits.
    pub fn container(&self, limits: Limits) -> anyhow::Result<Container> {
        let spec = HostSpec {
            memory_bytes: Some(limits.memory_bytes),
            throttle: Some(Throttle {
                reads_per_second: limits.reads_per_second,
                bytes_per_second: limits.read_bytes_per_second,
            }),
            network: None,
        };
        self.host("host", spec)
    }

    /// A name for one of this sandbox's Docker objects, which no other sandbox has.
    pub(crate) fn docker_name(&self, name: &str) -> String {
        let folder = self.path().file_name().unwrap_or_default();
        format!("{}-{name}", folder.display()).to_lowercase()
    }

    /// One of several containers, each with a name of its own. Fails unless the kernel shows that it
    /// has taken the limits.
    pub fn host(&self, name: &str, spec: HostSpec) -> anyhow::Result<Container> {
        let (memory_bytes, throttle) = (spec.memory_bytes, spec.throttle);
        let mut container = Container {
            name: self.docker_name(name),
            client: None,
            process_id: 0,
            spec,
            sandbox: self.clone(),
        };
        container.start()?;
        let shown = run(&mut docker([
            "exec",
            &container.name,
            "sh",
            "-c",
            SHOW_LIMITS,
        ]))?;
        let numbers = Vec::from_iter(shown.split(|c: char| !c.is_ascii_digit()));
        for (what, limit) in [
            ("memory", memory_bytes),
            (
                "reads",
                throttle.map(|throttle: Throttle| throttle.reads_per_second),
            ),
            (
                "bytes read",
                throttle.map(|throttle: Throttle| throttle.bytes_per_second),
            ),
        ] {
            ensure!(
                limit.is_none_or(|limit: u64| numbers.contains(&&*limit.to_string())),
                "this machine's Docker does not limit {what}"
            );
        }
        Ok(container)
    }
}

impl Container {
    /// Where the kernel counts what its processes use.
    pub fn cgroup(&self) -> anyhow::Result<Cgroup> {
        Cgroup::of(self.process_id)
    }

    /// Its address on its network.
    pub fn address(&self) -> anyhow::Result<IpAddr> {
        let format = "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
        let address = run(&mut docker(["container", "inspect", format, &self.name]))?;
        let address = address.trim().parse();
        address.with_context(|| format!("the container {} has no address", self.name))
    }

    fn start(&mut self) -> anyhow::Result<()> {
        const EMPTY_ARCHIVE: [u8; 1024] = [0; 1024];
        let (sandbox, name) = (&self.sandbox, self.name.as_str());
        let disk = disk_of(sandbox.path())?;
        let disk = format!("/dev/{}", disk.file_name().unwrap_or_default().display());
        let archive = sandbox.path().join("empty.tar");
        let log = sandbox.path().join(format!("{name}.log"));
        fs::write(&archive, EMPTY_ARCHIVE)?;
        run(docker(["import"]).arg(&archive).arg(name)).context("Docker is not available")?;

        let mut client = docker(["run", "--rm", "--interactive", "--name", name]);
        let network = self.spec.network.as_deref().map_or("none", Network::name);
        client.args(["--pid=host", "--log-driver=none", "--network", network]);
        if let Some(bytes) = self.spec.memory_bytes {
            client.args([
                format!("--memory={bytes}"),
                format!("--memory-swap={bytes}"),
            ]);
        }
        if let Some(throttle) = self.spec.throttle {
            client.args([
                format!("--device-read-iops={disk}:{}", throttle.reads_per_second),
                format!("--device-read-bps={disk}:{}", throttle.bytes_per_second),
            ]);
        }
        let system = &sandbox.system;
        let own = [sandbox.programs.folder(), &system.lib, &system.share];
        let own = own.into_iter().filter(|folder| !folder.starts_with("/usr"));
        for path in SYSTEM_PATHS
            .map(Path::new)
            .into_iter()
            .chain(own)
            .filter(|path| path.exists())
        {
            client.args(mount(path, ":ro"));
        }
        client.args(mount(sandbox.path(), ":rw"));
        client.args([name, "/bin/sh", "-c", "echo ready $$ >&2; read -r end"]);
        client
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(fs::File::create(&log)?);
        let client = self.client.insert(client.spawn()?);
        self.process_id = wait_until("the container runs", || {
            let (ended, log) = (client.try_wait()?.is_some(), read_log(&log));
            if ended {
                bail!("the container did not start:\n{log}");
            }
            let id = |line: &str| {
                line.strip_prefix("ready ")?
                    .strip_suffix('\n')?
                    .parse()
                    .ok()
            };
            Ok(log.split_inclusive('\n').find_map(id))
        })?;
        Ok(())
    }

    /// The same command, to be run inside as this user and group.
    pub(crate) fn enclose(&self, command: &Command, (user, group): (u32, u32)) -> Command {
        let mut exec = docker(["exec", &format!("--user={user}:{group}"), "--workdir"]);
        exec.arg(
            command
                .get_current_dir()
                .map_or(PathBuf::from("/"), Path::to_owned),
        );
        for (name, value) in command.get_envs() {
            let parts = [name, "=".as_ref(), value.unwrap_or_default()];
            exec.arg("--env").arg(OsString::from_iter(parts));
        }
        let script = format!("echo '{ID_PREFIX}'$$ >&2; exec \"$@\"");
        exec.args([&self.name, "/bin/sh", "-c", &script, "sh"]);
        exec.arg(command.get_program()).args(command.get_args());
        exec
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if let Some(mut client) = self.client.take() {
            drop(client.stdin.take());
            if wait_until("the container has ended", || Ok(client.try_wait()?)).is_err() {
                eprintln!("warning: the container {} may still run", self.name);
            }
        }
        // Either may be gone already, or may never have been made.
        let _ = run(&mut docker(["rm", "--force", &self.name]));
        let _ = run(&mut docker(["rmi", "--force", &self.name]));
    }
}
