//! Everything that differs between PostgreSQL 15, 16, 17 and 18.
//!
//! From 17 on, one read may span many buffers. On 18, an I/O worker may make it for a backend.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, ForkNumber, Oid};

pub const MAJOR: u32 = pg_sys::PG_MAJORVERSION_NUM;
pub const HAS_IO_WORKERS: bool = cfg!(feature = "pg18");

/// `mlcache install` looks for this in the file, to tell the builds apart.
#[unsafe(no_mangle)]
pub static MLCACHE_BUILT_FOR: [u8; 32] = {
    let mut text = *b"mlcache_hints for PostgreSQL 00\0";
    text[29] += (MAJOR / 10) as u8;
    text[30] += (MAJOR % 10) as u8;
    text
};

/// As a relation's backend: it is not temporary.
pub const PERMANENT: c_int = -1;

/// Where a relation's files are.
#[derive(Clone, Copy)]
pub struct Locator {
    pub tablespace: Oid,
    pub database: Oid,
    pub relfilenode: Oid,
}

impl Locator {
    pub fn of(relation: &pg_sys::RelationData) -> Self {
        #[cfg(feature = "pg15")]
        let pg_sys::RelFileNode {
            spcNode: tablespace,
            dbNode: database,
            relNode: relfilenode,
        } = relation.rd_node;
        #[cfg(not(feature = "pg15"))]
        let pg_sys::RelFileLocator {
            spcOid: tablespace,
            dbOid: database,
            relNumber: relfilenode,
        } = relation.rd_locator;
        Self {
            tablespace,
            database,
            relfilenode,
        }
    }

    /// Of the fork's first segment.
    pub fn path(self, fork: ForkNumber::Type) -> Vec<u8> {
        // SAFETY: the result is a C string, which before 18 is ours to free.
        unsafe {
            let path = pg_sys::GetRelationPath(
                self.database,
                self.tablespace,
                self.relfilenode,
                PERMANENT,
                fork,
            );
            #[cfg(feature = "pg18")]
            let bytes = CStr::from_ptr(path.str_.as_ptr()).to_bytes().to_vec();
            #[cfg(not(feature = "pg18"))]
            let bytes = CStr::from_ptr(path).to_bytes().to_vec();
            #[cfg(not(feature = "pg18"))]
            pg_sys::pfree(path.cast());
            bytes
        }
    }
}

/// # Safety
///
/// The handler is safe to run at any point.
pub unsafe fn on_signal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int)) {
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    // SAFETY: the caller's promise.
    unsafe { pqsignal(signal, Some(handler)) };
}

/// This process's accesses of a relation's blocks that it has not yet reported, and its hits.
pub fn pending_block_counts(relation: Oid) -> Option<(i64, i64)> {
    // SAFETY: the entry is null or this process's own. From 17 on, it is a copy that is ours to free.
    unsafe {
        let entry = pg_sys::find_tabstat_entry(relation).as_mut()?;
        #[cfg(feature = "pg15")]
        let counts = (entry.t_counts.t_blocks_fetched, entry.t_counts.t_blocks_hit);
        #[cfg(not(feature = "pg15"))]
        let counts = (entry.counts.blocks_fetched, entry.counts.blocks_hit);
        if MAJOR >= 17 {
            pg_sys::pfree(std::ptr::from_mut(entry).cast());
        }
        Some(counts)
    }
}

/// The number of the process that this I/O worker is reading for. `None` in any other process.
///
/// # Safety
///
/// A relation file is being read into shared buffers.
pub unsafe fn io_issuer() -> Option<usize> {
    // SAFETY: meanwhile, an I/O worker has the I/O's handle in its innermost error context.
    #[cfg(feature = "pg18")]
    if unsafe { pg_sys::MyBackendType } == pg_sys::BackendType::B_IO_WORKER {
        unsafe extern "C" {
            fn pgaio_io_get_owner(handle: *mut std::ffi::c_void) -> c_int;
        }
        // SAFETY: as above.
        let handle = unsafe { pg_sys::error_context_stack.as_ref()?.arg };
        // SAFETY: it only reads a field of the handle.
        return (!handle.is_null()).then(|| unsafe { pgaio_io_get_owner(handle) } as usize);
    }
    None
}

/// This process's place in the arrays of processes and of their status, where there are I/O workers.
pub fn own_number() -> Option<usize> {
    // SAFETY: a plain read of a global, in the only thread.
    #[cfg(feature = "pg18")]
    return usize::try_from(unsafe { pg_sys::MyProcNumber }).ok();
    #[cfg(not(feature = "pg18"))]
    None
}

// pgrx's own declarations of these are guarded.
#[cfg(any(feature = "pg17", feature = "pg18"))]
unsafe extern "C-unwind" {
    #[link_name = "standard_ExplainOneQuery"]
    pub fn explain_one_query(
        query: *mut pg_sys::Query,
        options: c_int,
        into: *mut pg_sys::IntoClause,
        output: *mut pg_sys::ExplainState,
        text: *const c_char,
        values: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
    );
}

/// These versions export no standard function to call, so this plans and times as they would.
///
/// # Safety
///
/// The arguments are those of `ExplainOneQuery_hook`.
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub unsafe extern "C-unwind" fn explain_one_query(
    query: *mut pg_sys::Query,
    options: c_int,
    into: *mut pg_sys::IntoClause,
    output: *mut pg_sys::ExplainState,
    text: *const c_char,
    values: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // pgrx's own declarations of these are guarded.
    unsafe extern "C-unwind" {
        fn pg_plan_query(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: c_int,
            values: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
        fn ExplainOnePlan(
            plan: *mut pg_sys::PlannedStmt,
            into: *mut pg_sys::IntoClause,
            output: *mut pg_sys::ExplainState,
            text: *const c_char,
            values: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            planning_time: *const pg_sys::instr_time,
            planning_buffers: *const pg_sys::BufferUsage,
        );
    }
    // SAFETY: the caller's promise. An error jumps over this frame, which has nothing to drop.
    unsafe {
        let (before, started) = (pg_sys::pgBufferUsage, std::time::Instant::now());
        let plan = pg_plan_query(query, text, options, values);
        let (took, mut used) = (started.elapsed(), pg_sys::BufferUsage::default());
        #[cfg(feature = "pg15")]
        let took = pg_sys::instr_time {
            tv_sec: took.as_secs() as libc::time_t,
            tv_nsec: took.subsec_nanos().into(),
        };
        #[cfg(feature = "pg16")]
        let took = pg_sys::instr_time {
            ticks: took.as_nanos() as i64,
        };
        pg_sys::BufferUsageAccumDiff(&mut used, &raw const pg_sys::pgBufferUsage, &before);
        let used = match (*output).buffers {
            true => &raw const used,
            false => std::ptr::null(),
        };
        ExplainOnePlan(plan, into, output, text, values, environment, &took, used);
    }
}

/// What `pg_stat_activity` shows for a wait on the tier: `MlcacheRead`, or before 17 just `Extension`.
/// It takes a lock, so no file hook may call it.
pub fn tier_wait_event() -> u32 {
    // SAFETY: the name is a C string, and a second call with it returns the same event.
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    return unsafe { pg_sys::WaitEventExtensionNew(c"MlcacheRead".as_ptr()) };
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    pg_sys::PG_WAIT_EXTENSION
}
