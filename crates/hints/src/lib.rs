//! From query plans to hints. The extension walks a plan and tells [`Accesses`] what it finds;
//! each [`Access`] then joins the instance's decaying [`Profile`] of that range.
//!
//! The decisions behind the automatic settings are here too, apart from PostgreSQL: [`OsCacheJudge`],
//! [`SteeringTrial`] and [`Shedding`].

#![forbid(unsafe_code)]

mod accesses;
mod advice;
mod float;
mod os_cache;
mod profile;
mod shedding;
mod standing;
mod steering_trial;
mod usage;

pub use accesses::{Access, Accesses, Keys, Method, Probes, Relation};
pub use advice::{Advice, AdviceError, SharedAdvice};
pub use os_cache::{OsCacheJudge, OsCacheSample};
pub use profile::{Begun, Profile};
pub use shedding::Shedding;
pub use standing::Standing;
pub use steering_trial::SteeringTrial;
pub use usage::{Spread, Usage};
