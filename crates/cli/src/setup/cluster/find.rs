//! Finds the host's clusters: those of Debian's postgresql-common, those that run, or those that were named.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::unistd::{Uid, User};

use super::conf::Configuration;
use super::{Cluster, Postmaster, folder_option, option};
use crate::setup::files;
use crate::setup::plan::Plan;
use crate::setup::process::Process;

const DEBIAN_CLUSTERS: &str = "/etc/postgresql";
/// Lower ids belong to services.
const FIRST_ORDINARY_UID: u32 = 1000;

pub fn find(named: &[PathBuf], plan: &mut Plan) -> anyhow::Result<Vec<Cluster>> {
    let mut clusters = Vec::new();
    for data in named {
        let cluster = Cluster::at(data);
        clusters.push(cluster.with_context(|| format!("--pgdata {}", data.display()))?);
    }
    if named.is_empty() {
        let mut folders = BTreeSet::from_iter(running_clusters());
        for folder in debian_folders() {
            match DebianCluster::read(&folder) {
                Ok(debian) => folders.extend([debian.data]),
                Err(error) => plan.remark(format!("{} is left alone: {error:#}", folder.display())),
            }
        }
        for data in folders {
            match Cluster::at(&data) {
                // Whoever is on the cache can read all its pages, and any user can start a postmaster.
                Ok(cluster) if !cluster.is_a_service() => plan.remark(format!(
                    "{} is left alone, as it belongs to the user {}. To include it, name it with --pgdata.",
                    cluster.name, cluster.owner.name
                )),
                Ok(cluster) => clusters.push(cluster),
                Err(error) => plan.remark(format!("{} is left alone: {error:#}", data.display())),
            }
        }
    }
    clusters.sort_by(|a: &Cluster, b: &Cluster| a.name.cmp(&b.name));
    clusters.dedup_by(|a: &mut Cluster, b: &mut Cluster| a.data == b.data);
    Ok(clusters)
}

impl Cluster {
    pub fn at(data: &Path) -> anyhow::Result<Self> {
        let data = fs::canonicalize(data).map_err(files::with_advice)?;
        let version = files::read(&data.join("PG_VERSION"))?;
        let major = String::from_utf8_lossy(&version).trim().to_owned();
        let uid = Uid::from_raw(fs::metadata(&data)?.uid());
        let owner = User::from_uid(uid)?;
        let owner = owner.with_context(|| format!("its owner, {uid}, is no user of this host"))?;

        let last_start = fs::read_to_string(data.join("postmaster.opts")).unwrap_or_default();
        let mut command_line = split_last_start(&last_start);
        // A copy of a cluster has the original's file until its own first start.
        if folder_option(&command_line).is_some_and(|folder| is_other_cluster(folder, &data)) {
            command_line.truncate(1);
        }
        let mut registered = debian_folders().flat_map(|folder| DebianCluster::read(&folder));
        let debian = registered.find(|one: &DebianCluster| one.data == data);
        let given_file = option(&command_line, "config_file").map(PathBuf::from);
        let given_folder = folder_option(&command_line).map(|it| it.join("postgresql.conf"));
        let config_file = (debian.as_ref().map(|debian| debian.config_file.clone()))
            .or(given_file)
            .or(given_folder.filter(|file: &PathBuf| file.is_absolute() && file.exists()))
            .unwrap_or_else(|| data.join("postgresql.conf"));
        Ok(Self {
            name: match &debian {
                Some(debian) => format!("{major}/{}", debian.name),
                None => data.display().to_string(),
            },
            config_file: data.join(config_file),
            debian_name: debian.map(|debian: DebianCluster| debian.name),
            data,
            owner,
            major,
            command_line,
        })
    }

    fn is_a_service(&self) -> bool {
        self.debian_name.is_some()
            || self.owner.uid.as_raw() < FIRST_ORDINARY_UID
            || self.owner.name == "postgres"
    }
}

fn is_other_cluster(folder: &Path, data: &Path) -> bool {
    folder.is_absolute()
        && folder.join("global").is_dir()
        && fs::canonicalize(folder).is_ok_and(|folder: PathBuf| folder != data)
}

/// `postmaster.opts` has the program's path, and then each argument in double quotes.
fn split_last_start(text: &str) -> Vec<String> {
    let text = text.trim_end_matches('\n');
    let Some((program, arguments)) = text.split_once(" \"") else {
        return Vec::from_iter((!text.is_empty()).then(|| text.to_owned()));
    };
    let arguments = arguments.strip_suffix('"').unwrap_or(arguments);
    let words = std::iter::once(program).chain(arguments.split("\" \""));
    words.map(str::to_owned).collect()
}

struct DebianCluster {
    name: String,
    config_file: PathBuf,
    data: PathBuf,
}

impl DebianCluster {
    fn read(folder: &Path) -> anyhow::Result<Self> {
        let config_file = folder.join("postgresql.conf");
        // What was read before a fault, such as a missing included file, is enough to find the cluster.
        let mut configuration = Configuration::default();
        let outcome = configuration.include(&config_file);
        let data = match configuration.last("data_directory") {
            Some(setting) => setting.path(),
            None if folder.join("pgdata").exists() => folder.join("pgdata"),
            None => {
                outcome?;
                anyhow::bail!("no line of its postgresql.conf sets data_directory");
            }
        };
        let context = || format!("its data_directory is '{}'", data.display());
        Ok(Self {
            name: folder.file_name().unwrap_or_default().display().to_string(),
            data: fs::canonicalize(&data).with_context(context)?,
            config_file,
        })
    }
}

/// The folders of configuration files, one for each cluster.
fn debian_folders() -> impl Iterator<Item = PathBuf> {
    let within = |folder: PathBuf| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.map(|entry: fs::DirEntry| entry.path())
    };
    let folders = within(DEBIAN_CLUSTERS.into()).flat_map(within);
    folders.filter(|folder: &PathBuf| folder.join("postgresql.conf").exists())
}

pub fn is_postgres(process: Process) -> bool {
    let name = process.read("comm").unwrap_or_default();
    ["postgres", "postmaster"].contains(&name.trim()) && !process.command_line().is_empty()
}

fn running_clusters() -> impl Iterator<Item = PathBuf> {
    let processes = Process::all().filter(|process| is_postgres(*process));
    processes.filter_map(|process: Process| {
        let given = || fs::canonicalize(folder_option(&process.command_line())?).ok();
        let data = process.link("cwd").or_else(given)?;
        (Postmaster::of(&data)?.process == process).then_some(data)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_start_gives_the_program_its_folder_and_its_settings() {
        let words = split_last_start(
            "/opt/my pg/postgres \"-D\" \"/my data\" \"-c\" \"config_file=/a.conf\" \"--shared-preload-libraries=x,y\"\n",
        );
        assert_eq!(words[0], "/opt/my pg/postgres");
        assert_eq!(folder_option(&words), Some(Path::new("/my data")));
        assert_eq!(option(&words, "config_file"), Some("/a.conf"));
        assert_eq!(option(&words, "shared_preload_libraries"), Some("x,y"));
        assert_eq!(option(&words, "port"), None);
        assert_eq!(split_last_start("/bin/postgres\n"), ["/bin/postgres"]);
    }
}
