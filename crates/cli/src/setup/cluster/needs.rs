//! What one cluster still needs, and the steps that give it that.

use std::path::Path;

use anyhow::ensure;
use mlcache_config::DEFAULT_SOCKET;
use mlcache_install::{Installation, Programs, has_extension, install_extension, is_current};

use super::conf::{Configuration, Setting};
use super::preload::{self, Manager, Preload};
use super::restart::Restart;
use super::sql::{self, Missing};
use super::{Cluster, Postmaster, option};
use crate::setup::daemons::Socket;
use crate::setup::journal::{Change, Journal};
use crate::setup::plan::Plan;
use crate::setup::{Member, account};

pub struct Needs {
    cluster: Cluster,
    installation: Installation,
    manager: Option<Manager>,
    /// Where the extension's files are to be copied from, unless they are in place.
    files_from: Option<Programs>,
    preload: Preload,
    proxy_socket: String,
}

impl Needs {
    /// It changes nothing, and fails for a cluster that cannot be set up.
    pub fn of(cluster: Cluster, builds: &Programs) -> anyhow::Result<Self> {
        let major = &cluster.major;
        ensure!(
            ("15"..="18").contains(&major.as_str()),
            "it is of PostgreSQL {major}, and mlcache needs 15 to 18"
        );
        let installation = cluster.installation()?;
        let configuration = Configuration::read(&cluster.config_file, &cluster.data)?;
        let manager = Manager::of(&cluster, &configuration)?;
        let needs_files = match is_current(builds, &installation) {
            _ if manager == Some(Manager::Kubernetes) => false,
            Ok(is_current) => !is_current,
            Err(_) if has_extension(&installation) => false,
            Err(error) => {
                return Err(error.context(format!(
                    "the package postgresql-{major}-mlcache is not installed"
                )));
            }
        };
        let socket = "mlcache.proxy_socket";
        let proxy_socket = (option(&cluster.command_line, socket).map(str::to_owned))
            .or(configuration.last(socket).map(Setting::text));
        Ok(Self {
            preload: Preload::of(&cluster, &installation, &configuration, manager)?,
            files_from: needs_files.then(|| builds.clone()),
            proxy_socket: proxy_socket.unwrap_or(DEFAULT_SOCKET.to_owned()),
            cluster,
            installation,
            manager,
        })
    }

    pub fn is_in_kubernetes(&self) -> bool {
        self.manager == Some(Manager::Kubernetes)
    }

    /// `socket` is that of the daemons, if `setup` runs them.
    pub fn plan(
        self,
        socket: Option<&Socket>,
        database: &str,
        may_restart: bool,
        plan: &mut Plan,
    ) -> anyhow::Result<Member> {
        self.plan_files(plan);
        let mut awaits_user = socket.is_some_and(|socket| !self.plan_access(socket, plan));
        awaits_user |= !self.plan_preload(plan);
        match self.cluster.postmaster() {
            Some(postmaster) => {
                let has_library = self.has_current_library(&postmaster);
                let lacks_group =
                    socket.is_some_and(|socket| self.lacks_group(socket, &postmaster));
                let will_be_ready = has_library && !lacks_group
                    || self.plan_restart(&postmaster, may_restart, plan);
                awaits_user |= !will_be_ready;
                // The library of an earlier version lacks the functions that the new objects need.
                let has_old_library = !has_library && postmaster.has_loaded_extension();
                let has_files = self.files_from.is_some() || has_extension(&self.installation);
                if has_files && (will_be_ready || !has_old_library) {
                    awaits_user |= !self.plan_sql(database, plan);
                }
            }
            None => plan.leave_to_user(format!(
                "Start {}, and run this again to create the views and check it.",
                self.cluster.name
            )),
        }
        Ok(Member {
            cluster: self.cluster,
            awaits_user,
        })
    }

    fn plan_files(&self, plan: &mut Plan) {
        if let Some(builds) = self.files_from.clone() {
            let installation = self.installation.clone();
            let what = format!("install the extension in {}", installation.lib.display());
            plan.step(what, move |_| {
                install_extension(&builds, &installation).map(drop)
            });
        }
    }

    /// Returns whether the cluster looks for the daemons where they are.
    fn plan_access(&self, socket: &Socket, plan: &mut Plan) -> bool {
        let user = self.cluster.owner.name.clone();
        if !socket.is_open_to_all && user != account::MLCACHE && !account::is_member(&user) {
            let what = format!("add the user {user} to the group mlcache, which may use the cache");
            plan.step(what, move |journal: &mut Journal| {
                journal.record(Change::Membership { user: user.clone() })?;
                account::set_membership(&user, true)
            });
        }
        let agrees = Path::new(&self.proxy_socket) == socket.path;
        if !agrees {
            plan.leave_to_user(format!(
                "{} has mlcache.proxy_socket = '{}'. To use this host's daemons, set it to '{}' and reload.",
                self.cluster.name,
                self.proxy_socket,
                socket.path.display()
            ));
        }
        agrees
    }

    /// Returns whether the cluster's configuration will name the extension.
    fn plan_preload(&self, plan: &mut Plan) -> bool {
        match &self.preload {
            Preload::Present => {}
            Preload::ByUser(instructions) => plan.leave_to_user(instructions),
            Preload::Edit { edit, list } => {
                let file = edit.file.display();
                let what = format!("set shared_preload_libraries = '{list}' in {file}");
                let (cluster, installation) = (self.cluster.clone(), self.installation.clone());
                let (edit, list) = (edit.clone(), list.clone());
                plan.step(what, move |journal: &mut Journal| {
                    journal.record(Change::Preload {
                        pgdata: cluster.data.clone(),
                        edit: edit.clone(),
                    })?;
                    preload::apply(&cluster, &installation, &edit, &list)
                });
            }
        }
        !matches!(self.preload, Preload::ByUser(_))
    }

    fn has_current_library(&self, postmaster: &Postmaster) -> bool {
        self.files_from.is_none()
            && postmaster.has_loaded_extension()
            && !postmaster.is_older_than(&self.installation.lib.join("mlcache_hints.so"))
    }

    /// A process keeps the groups that its user had when it started.
    fn lacks_group(&self, socket: &Socket, postmaster: &Postmaster) -> bool {
        let groups = ["Groups", "Gid"].map(|field: &str| postmaster.process.status(field));
        let has_group = account::daemon_ids().is_ok_and(|(_, id)| groups.concat().contains(&id));
        !socket.is_open_to_all && !has_group
    }

    /// Returns whether the restart is a step of the plan.
    fn plan_restart(&self, postmaster: &Postmaster, may_restart: bool, plan: &mut Plan) -> bool {
        let cluster = self.cluster.clone();
        let name = &self.cluster.name;
        let (restart, edit) = match &self.preload {
            _ if self.manager.is_some() => (None, None),
            Preload::ByUser(_) => (None, None),
            Preload::Present => (Restart::of(&cluster, postmaster), None),
            Preload::Edit { edit, .. } => (Restart::of(&cluster, postmaster), Some(edit.clone())),
        };
        let instructions = match restart {
            Some(restart) if may_restart => {
                let what = format!("restart {name}: {}", restart.text(&cluster));
                plan.step(what, move |_| {
                    restart.run_or_revert(&cluster, edit.as_ref())
                });
                return true;
            }
            Some(restart) => format!(
                "Restart {name} when it suits you: run this again with --restart, or run: {}",
                restart.text(&cluster)
            ),
            None if self.manager == Some(Manager::Patroni) => format!(
                "Then restart {name} with patronictl restart, and run this again. \
                 If Patroni's user is new to the group mlcache, restart Patroni itself."
            ),
            None => format!("Restart {name} in the way that it was started, and run this again."),
        };
        plan.leave_to_user(instructions);
        false
    }

    /// Returns whether the database will have the extension, as far as that is up to this cluster.
    fn plan_sql(&self, database: &str, plan: &mut Plan) -> bool {
        let name = &self.cluster.name;
        let missing = match Missing::of(&self.cluster, database) {
            Ok(missing) => missing,
            Err(error) => {
                plan.leave_to_user(format!(
                    "For the views, run CREATE EXTENSION mlcache_hints in {name}. Setup could not: {}",
                    error.root_cause()
                ));
                return false;
            }
        };
        if missing.needs_creating {
            let what = format!("create the extension in database {database} of {name}");
            let (cluster, database) = (self.cluster.clone(), database.to_owned());
            plan.step(what, move |journal: &mut Journal| {
                sql::create_extension(&cluster, &database, journal)
            });
        }
        for database in missing.outdated {
            let what = format!("update the extension in database {database} of {name}");
            let cluster = self.cluster.clone();
            plan.step(what, move |_| sql::update_extension(&cluster, &database));
        }
        if missing.awaits_primary {
            plan.leave_to_user(format!(
                "{name} is a standby. For the views, run mlcache setup on its primary too."
            ));
        }
        !missing.awaits_primary
    }
}
