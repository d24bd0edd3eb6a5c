//! Small, safe forms of things in PostgreSQL that several modules need.

use std::ffi::{CStr, OsStr, c_void};
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;

use mlcache_page_map::DataDirectory;
use mlcache_protocol::RelationName;
use pgrx::pg_sys;

use crate::version::{self, Locator};

/// A static of one PostgreSQL process.
pub struct ProcessLocal<T>(T);

// SAFETY: PostgreSQL's code, and so all of ours, runs on one thread in each process.
unsafe impl<T> Sync for ProcessLocal<T> {}

impl<T> ProcessLocal<T> {
    pub const fn new(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for ProcessLocal<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// # Safety
///
/// `list` is NIL or a list that stays as it is for `'a`.
unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list that is not NIL has `length` cells.
    unsafe { (list.as_ref()).map_or(&[], |list| array(list.elements, list.length)) }
}

/// # Safety
///
/// `list` is NIL or a list of pointers to `T`, and all of it stays as it is for `'a`.
pub unsafe fn items<'a, T: 'a>(list: *const pg_sys::List) -> impl Iterator<Item = &'a T> {
    // SAFETY: the caller's promise.
    unsafe { (cells(list).iter()).filter_map(|cell| cell.ptr_value.cast::<T>().as_ref()) }
}

/// # Safety
///
/// `list` is NIL or a list of OIDs.
pub unsafe fn oids(list: *const pg_sys::List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// # Safety
///
/// `first` points to `length` values that stay as they are for `'a`, unless `length` is 0.
pub unsafe fn array<'a, T>(first: *const T, length: i32) -> &'a [T] {
    match length {
        ..=0 => &[],
        // SAFETY: the caller's promise.
        _ => unsafe { std::slice::from_raw_parts(first, length as usize) },
    }
}

/// `None` for a relation that is temporary or has no files, such as a view.
pub fn storage_name(relation: &pg_sys::RelationData) -> Option<RelationName> {
    let locator = Locator::of(relation);
    let name = RelationName {
        database: locator.database.to_u32(),
        relfilenode: locator.relfilenode.to_u32(),
    };
    (name.relfilenode != 0 && relation.rd_backend == version::PERMANENT).then_some(name)
}

/// Has `callback` called with `argument` when the context is reset or deleted.
///
/// # Safety
///
/// `context` is a memory context, and `callback` does not unwind.
pub unsafe fn when_reset(
    context: pg_sys::MemoryContext,
    callback: unsafe extern "C-unwind" fn(*mut c_void),
    argument: usize,
) {
    // SAFETY: the record lives in the context that calls it.
    unsafe {
        let size = size_of::<pg_sys::MemoryContextCallback>();
        let record =
            pg_sys::MemoryContextAllocZero(context, size).cast::<pg_sys::MemoryContextCallback>();
        (*record).func = Some(callback);
        (*record).arg = std::ptr::without_provenance_mut(argument);
        pg_sys::MemoryContextRegisterResetCallback(context, record);
    }
}

/// `None` if this PostgreSQL has no such setting.
pub fn setting(name: &CStr) -> Option<String> {
    // SAFETY: the value is null or a C string, which lasts until the next call.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| CStr::from_ptr(value).to_string_lossy().into_owned())
    }
}

pub fn data_directory() -> DataDirectory {
    // SAFETY: it is fixed before any library is loaded.
    let path = unsafe { CStr::from_ptr(pg_sys::DataDir) };
    DataDirectory {
        path: OsStr::from_bytes(path.to_bytes()).into(),
        major: version::MAJOR,
    }
}

pub fn shared_buffers() -> usize {
    // SAFETY: a plain read of a global that is fixed at the start.
    unsafe { pg_sys::NBuffers as usize }
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: a plain read of a global, in the only thread.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// In a parallel worker, or in a leader that is running a parallel plan. A file hook may call this.
pub fn is_in_parallel_mode() -> bool {
    // pgrx's own declaration of it is guarded.
    unsafe extern "C" {
        fn IsInParallelMode() -> bool;
    }
    // SAFETY: it only reads a field of the current transaction's state, which is always there.
    unsafe { IsInParallelMode() }
}
