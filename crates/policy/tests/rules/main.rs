//! One test for each rule of Karma and MC².

mod gains;
mod global_allocation;
mod karma;
mod level;
mod other_policies;
mod shared_partitions;
