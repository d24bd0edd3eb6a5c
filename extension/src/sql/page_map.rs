//! The page map's use of its memory.

use pgrx::prelude::*;

#[pg_extern]
fn read_page_map() {}
