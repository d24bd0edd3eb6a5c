//! What the benchmarks run: each [`Workload`] loads its data, gives every client a seeded stream of
//! [`Transaction`]s, and checks what they leave.

#![forbid(unsafe_code)]

mod accounts;
mod custom;
mod tpcc;
mod tpch;
mod transaction;
mod workload;

pub use custom::Scripts;
pub use transaction::{Answer, Call, Parameter, Transaction};
pub use workload::{Terminal, Workload};
