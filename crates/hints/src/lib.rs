//! From query plans to hints. The extension walks a plan and tells [`Accesses`] what it finds;
//! each [`Access`] then joins the instance's decaying [`Profile`] of that range.

#![forbid(unsafe_code)]

mod accesses;
mod advice;
mod float;
mod profile;
mod standing;
mod usage;

pub use accesses::{Access, Accesses, Keys, Method, Probes, Relation};
pub use advice::{Advice, AdviceError, SharedAdvice};
pub use profile::{Begun, Profile};
pub use standing::Standing;
pub use usage::{Spread, Usage};
