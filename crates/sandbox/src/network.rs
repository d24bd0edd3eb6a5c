//! A Docker network between a sandbox's containers, with no way to the outside.

use std::net::IpAddr;

use anyhow::Context;

use crate::Sandbox;
use crate::container::docker;
use crate::process::run;

/// Each container on it holds it, so it is removed after the last of them.
pub struct Network {
    name: String,
}

impl Sandbox {
    /// A sandbox has one at a time.
    pub fn network(&self) -> anyhow::Result<Network> {
        let name = self.docker_name("network");
        run(&mut docker(["network", "create", "--internal", &name]))?;
        Ok(Network { name })
    }
}

impl Network {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// This machine's own address on it.
    pub fn gateway(&self) -> anyhow::Result<IpAddr> {
        let format = "--format={{(index .IPAM.Config 0).Gateway}}";
        let address = run(&mut docker(["network", "inspect", format, &self.name]))?;
        let address = address.trim().parse();
        address.with_context(|| format!("this machine has no address on the network {}", self.name))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if let Err(error) = run(&mut docker(["network", "rm", &self.name])) {
            eprintln!("warning: the network {} remains: {error:#}", self.name);
        }
    }
}
