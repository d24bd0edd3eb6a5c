//! Walking a plan costs a lookup by key a tenth of its time. So while a process runs many cheap plans, it
//! walks a few at random, and each of those stands for the others.

use std::cell::Cell;
use std::ptr::null;
use std::time::{Duration, Instant};

use pgrx::pg_sys::QueryDesc;

use crate::postgres::ProcessLocal;

/// In the planner's units. A lookup by key costs about 10.
const CHEAP: f64 = 100.0;
const WINDOW: Duration = Duration::from_millis(50);
/// So many cheap plans in each window are all walked.
const EXACT: u32 = 16;
const ONE_IN: u32 = 64;

static WINDOW_START: ProcessLocal<Cell<Option<Instant>>> = ProcessLocal::new(Cell::new(None));
static CHEAP_IN_WINDOW: ProcessLocal<Cell<u32>> = ProcessLocal::new(Cell::new(0));
static DRAWS: ProcessLocal<Cell<u64>> = ProcessLocal::new(Cell::new(0));
/// A query that was passed over, until any query starts or ends, or the transaction does.
static PASSED_OVER: ProcessLocal<Cell<*const QueryDesc>> = ProcessLocal::new(Cell::new(null()));

/// How many executions this one stands for. `None` if it is to be passed over.
pub fn weight(query: *const QueryDesc, cost: f64) -> Option<u32> {
    end();
    if cost > CHEAP {
        return Some(1);
    }
    let now = Instant::now();
    if WINDOW_START.get().is_none_or(|start| now - start > WINDOW) {
        WINDOW_START.set(Some(now));
        CHEAP_IN_WINDOW.set(0);
    }
    if CHEAP_IN_WINDOW.replace(CHEAP_IN_WINDOW.get() + 1) < EXACT {
        return Some(1);
    }
    // Steps of the golden ratio fall evenly on the statements of any repeated transaction.
    DRAWS.set(DRAWS.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    if DRAWS.get() < u64::MAX / u64::from(ONE_IN) {
        return Some(ONE_IN);
    }
    PASSED_OVER.set(query);
    None
}

/// Returns the query that was being passed over, or null.
pub fn end() -> *const QueryDesc {
    PASSED_OVER.replace(null())
}

/// A file hook may call this.
pub fn is_passing_over() -> bool {
    !PASSED_OVER.get().is_null()
}
