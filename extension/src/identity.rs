//! Who this instance is, to the tier and to people.

use std::ffi::CStr;
use std::os::unix::ffi::OsStrExt;

use mlcache_protocol::{InstanceId, MAX_NAME_BYTES, Part, RangeName, RelationName};
use pgrx::pg_sys;

use crate::settings;

#[derive(Clone, Copy)]
pub struct Identity {
    /// The same for a cluster, its replicas and its clones.
    pub system: u64,
    /// Different for each of those, and the same after a restart.
    pub instance: InstanceId,
}

impl Identity {
    /// Call it once shared memory exists: the control file is there.
    pub fn of_this_instance() -> Self {
        // SAFETY: the data directory and the port are fixed by now.
        let (system, directory, port) = unsafe {
            (
                pg_sys::GetSystemIdentifier(),
                CStr::from_ptr(pg_sys::DataDir),
                pg_sys::PostPortNumber,
            )
        };
        let hash = blake3::Hasher::new()
            .update(&system.to_le_bytes())
            .update(&port.to_le_bytes())
            .update(directory.to_bytes_with_nul())
            .update(host().as_bytes())
            .finalize();
        let id = u64::from_le_bytes(std::array::from_fn(|byte| hash.as_bytes()[byte]));
        Self {
            system,
            instance: InstanceId(id),
        }
    }

    pub fn range(self, relation: RelationName, part: Part) -> RangeName {
        RangeName {
            system: self.system,
            relation,
            part,
        }
    }
}

/// A setting has no known encoding, so bytes that are not UTF-8 are replaced.
pub fn name() -> String {
    // SAFETY: both settings are fixed at the start, and `cluster_name` is never null.
    let (cluster, port) = unsafe { (CStr::from_ptr(pg_sys::cluster_name), pg_sys::PostPortNumber) };
    let mut name = match (&settings::instance_name()[..], cluster.to_bytes()) {
        ([], []) => format!("{}:{port}", host()),
        ([], given) | (given, _) => String::from_utf8_lossy(given).into_owned(),
    };
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    name
}

fn host() -> String {
    let name = nix::unistd::gethostname().unwrap_or_default();
    String::from_utf8_lossy(name.as_bytes()).into_owned()
}
