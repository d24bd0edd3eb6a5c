//! One test for each rule of a policy.

mod gains;
mod global_allocation;
mod karma;
mod level;
mod mc2_plus;
mod other_policies;
mod shared_partitions;
