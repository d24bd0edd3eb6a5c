//! Puts instances on the modelled volume.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mlcache_sandbox::{Instance, Sandbox};
use mlcache_volume_model::{HOST_VARIABLE, Host, Totals, VOLUME_VARIABLE, Volume};

const LIBRARY: &str = "model.so";
const VOLUME: &str = "model-volume";

/// An idle volume. A sandbox has one at a time.
pub struct ModelVolume(Sandbox);

/// One instance's file in the model.
pub struct ModelHost(PathBuf);

fn create_zeroed(path: &Path, bytes: u64) -> std::io::Result<()> {
    File::create(path)?.set_len(bytes)?;
    // The folder's own permissions keep other users out.
    fs::set_permissions(path, Permissions::from_mode(0o666))
}

impl ModelVolume {
    pub fn new(sandbox: &Sandbox) -> anyhow::Result<Self> {
        let library = sandbox.path().join(LIBRARY);
        fs::copy(sandbox.programs.volume_model()?, &library)?;
        fs::set_permissions(&library, Permissions::from_mode(0o755))?;
        create_zeroed(&sandbox.path().join(VOLUME), size_of::<Volume>() as u64)?;
        Ok(Self(sandbox.clone()))
    }

    /// Gives a stopped instance the volume, and an empty OS cache of this many bytes.
    pub fn attach(&self, instance: &mut Instance, os_cache: u64) -> anyhow::Result<ModelHost> {
        let host = self
            .0
            .path()
            .join(format!("model-host-{}", instance.name()));
        create_zeroed(&host, Host::file_bytes(os_cache))?;
        let variables = vec![
            // A program starts in the sandbox's folder, and the loader would split a path that has a space.
            ("LD_PRELOAD", Path::new(".").join(LIBRARY)),
            (VOLUME_VARIABLE, self.0.path().join(VOLUME)),
            (HOST_VARIABLE, host.clone()),
        ];
        instance.move_to(&self.0, variables);
        Ok(ModelHost(host))
    }
}

impl ModelHost {
    /// The blocks that it has read from the volume, read-ahead included.
    pub fn disk_reads(&self) -> anyhow::Result<u64> {
        let mut count = [0; size_of::<u64>()];
        File::open(&self.0)?
            .read_exact_at(&mut count, std::mem::offset_of!(Totals, blocks) as u64)?;
        Ok(u64::from_ne_bytes(count))
    }
}
