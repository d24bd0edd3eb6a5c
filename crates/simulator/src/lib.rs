//! Replays a trace against many policies and sizes at once, in one pass. The online policies are the
//! very code that the daemons run.

#![forbid(unsafe_code)]

mod alone;
mod contender;
mod costs;
mod levels;
mod offline;
mod replay;
mod report;
mod results;
mod run;

pub use contender::Contender;
pub use costs::Costs;
pub use levels::{Levels, count_blocks};
pub use report::{html, page};
pub use results::{ClientResult, Live, Results, Row};
pub use run::{Error, Experiment};
