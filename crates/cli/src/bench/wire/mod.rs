//! `mlcache bench wire`: what a hit costs, beside memcached, Redis and a bare echo.

pub mod echo;
mod hit;
mod load;
mod memory;
mod peers;
mod scaling;
mod server;
mod threads;

use mlcache_sandbox::Sandbox;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    /// The server's throughput and latency, beside its peers'
    Server,
    /// A verified hit, against a bare echo over two hops
    Hit,
    /// The server's work for a request, with ten times the cache, the clients or the ranges
    Scaling,
    /// The policy's hits, with one thread in the server and with several
    Threads,
    /// A full server's resident memory, under each policy
    Memory,
}

pub fn run(sandbox: &Sandbox, part: Part, rounds: u32) -> anyhow::Result<String> {
    match part {
        Part::Server => server::run(sandbox, rounds),
        Part::Hit => hit::run(sandbox, rounds),
        Part::Scaling => scaling::run(sandbox, rounds),
        Part::Threads => threads::run(sandbox, rounds),
        Part::Memory => memory::run(sandbox),
    }
}
