//! The state of the link to the tier, and what the automatic settings have chosen.

// pgrx wants each row type spelled out in its function's signature.
#![allow(clippy::type_complexity)]

use pgrx::prelude::*;

#[pg_extern]
fn read_link() {}

#[pg_extern]
fn read_modes() {}
