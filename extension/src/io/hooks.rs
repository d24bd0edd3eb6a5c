//! The functions that stand in for libc's. Each has the safety contract of the one it replaces.
//! They are `extern "C"`, so a panic aborts and never unwinds into PostgreSQL.

use std::ffi::{CStr, c_char, c_int, c_void};

use libc::{FILE, iovec, mode_t, off_t};
use nix::errno::Errno;

use super::imports::Redirection;
use super::{
    Outcome, announced, call, descriptors, direct, dormant, files, os_cache, outcome_of, write,
};
use crate::postgres::array;
use crate::shared::{self, Shared};

/// No PostgreSQL that this was built for imports these, and each could change a file unseen.
pub const UNHANDLED: [&str; 19] = [
    "creat",
    "creat64",
    "openat",
    "openat64",
    "openat2",
    "__openat_2",
    "__openat64_2",
    "renameat",
    "renameat2",
    "unlinkat",
    "remove",
    "fallocate",
    "fallocate64",
    "pwritev2",
    "pwritev64v2",
    "aio_write",
    "aio_write64",
    "close_range",
    "closefrom",
];

pub fn redirections() -> [Redirection; 16] {
    let required = |names: &'static [&'static str], hook: *const ()| Redirection {
        names,
        hook,
        required: true,
    };
    let optional = |names: &'static [&'static str], hook: *const ()| Redirection {
        required: false,
        ..required(names, hook)
    };
    [
        required(&["open", "open64"], open as _),
        optional(&["__open_2", "__open64_2"], open_existing as _),
        required(&["close"], close as _),
        required(&["pread", "pread64"], pread as _),
        optional(&["preadv", "preadv64"], preadv as _),
        required(&["pwrite", "pwrite64"], pwrite as _),
        optional(&["pwritev", "pwritev64"], pwritev as _),
        required(&["ftruncate", "ftruncate64"], ftruncate as _),
        required(&["truncate", "truncate64"], truncate as _),
        required(&["unlink"], unlink as _),
        required(&["rename"], rename as _),
        required(&["fopen", "fopen64"], fopen as _),
        optional(&["freopen", "freopen64"], freopen as _),
        optional(&["posix_fadvise", "posix_fadvise64"], posix_fadvise as _),
        optional(&["fsync"], fsync as _),
        optional(&["fdatasync"], fdatasync as _),
    ]
}

/// Runs `hook`, which is given the real call, and leaves `errno` as that call alone would have.
fn intercept(
    real: impl Fn() -> isize,
    hook: impl FnOnce(&Shared, &dyn Fn() -> Outcome) -> Outcome,
) -> isize {
    let Some(shared) = shared::get() else {
        return real();
    };
    let before = Errno::last_raw();
    let outcome = hook(shared, &|| outcome_of(real()));
    Errno::set_raw(outcome.err().unwrap_or(before));
    outcome.unwrap_or(-1)
}

/// `open` is variadic, but Linux passes its third argument as it does any other.
unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the caller's arguments, as libc would use them.
    let (real, path) = unsafe {
        (
            || libc::open(path, flags, mode) as isize,
            CStr::from_ptr(path),
        )
    };
    intercept(real, |shared, real| {
        real().inspect(|&fd| files::opened(shared, fd as c_int, path, flags))
    }) as c_int
}

unsafe extern "C" fn open_existing(path: *const c_char, flags: c_int) -> c_int {
    // SAFETY: the caller's arguments. Without `O_CREAT` the mode is not used.
    unsafe { open(path, flags, 0) }
}

unsafe extern "C" fn close(fd: c_int) -> c_int {
    direct::closing(fd);
    descriptors::bind(fd, None);
    // SAFETY: the caller's argument.
    unsafe { libc::close(fd) }
}

unsafe extern "C" fn pread(fd: c_int, buffer: *mut c_void, bytes: usize, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let real = || unsafe { libc::pread(fd, buffer, bytes, offset) };
    let part = iovec {
        iov_base: buffer,
        iov_len: bytes,
    };
    intercept(real, |shared, real| {
        if dormant::dormancy(shared).is_some() {
            return dormant::read(shared, fd, buffer.cast(), real);
        }
        // SAFETY: the buffer is the caller's to fill.
        unsafe { call::read(shared, fd, &[part], offset) }.unwrap_or_else(real)
    })
}

unsafe extern "C" fn preadv(fd: c_int, parts: *const iovec, count: c_int, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let real = || unsafe { libc::preadv(fd, parts, count, offset) };
    intercept(real, |shared, real| {
        // SAFETY: there are that many parts.
        let parts = unsafe { array(parts, count) };
        if let Some(first) = parts
            .first()
            .filter(|_| dormant::dormancy(shared).is_some())
        {
            return dormant::read(shared, fd, first.iov_base.cast(), real);
        }
        // SAFETY: the parts are the caller's to fill.
        unsafe { call::read(shared, fd, parts, offset) }.unwrap_or_else(real)
    })
}

unsafe extern "C" fn pwrite(fd: c_int, data: *const c_void, bytes: usize, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let real = || unsafe { libc::pwrite(fd, data, bytes, offset) };
    // SAFETY: `data` has that many bytes.
    intercept(real, |shared, real| unsafe {
        write::write(shared, fd, data.cast(), bytes, offset, real)
    })
}

/// PostgreSQL writes only zeros this way, so there is nothing to learn.
unsafe extern "C" fn pwritev(fd: c_int, parts: *const iovec, count: c_int, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let real = || unsafe { libc::pwritev(fd, parts, count, offset) };
    // SAFETY: there are that many parts.
    let mut parts = unsafe { array(parts, count) }.iter();
    let end = parts.try_fold(offset, |end, part| {
        end.checked_add_unsigned(part.iov_len as u64)
    });
    intercept(real, |shared, real| {
        files::change(shared, fd, end.map(|end| offset..end), real)
    })
}

unsafe extern "C" fn ftruncate(fd: c_int, length: off_t) -> c_int {
    // SAFETY: the caller's arguments.
    let real = || unsafe { libc::ftruncate(fd, length) as isize };
    intercept(real, |shared, real| files::cut(shared, fd, length, real)) as c_int
}

unsafe extern "C" fn truncate(path: *const c_char, length: off_t) -> c_int {
    // SAFETY: the caller's arguments, as libc would use them.
    let (real, path) = unsafe {
        (
            || libc::truncate(path, length) as isize,
            CStr::from_ptr(path),
        )
    };
    intercept(real, |shared, real| files::truncate(shared, path, real)) as c_int
}

unsafe extern "C" fn unlink(path: *const c_char) -> c_int {
    // SAFETY: the caller's argument, as libc would use it.
    let (real, path) = unsafe { (|| libc::unlink(path) as isize, CStr::from_ptr(path)) };
    intercept(real, |shared, real| files::unlink(shared, path, real)) as c_int
}

unsafe extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    // SAFETY: the caller's arguments, as libc would use them.
    let (real, [from, to]) = unsafe {
        (
            || libc::rename(from, to) as isize,
            [CStr::from_ptr(from), CStr::from_ptr(to)],
        )
    };
    intercept(real, |shared, real| {
        files::unlink(shared, from, &|| files::unlink(shared, to, real))
    }) as c_int
}

unsafe extern "C" fn fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's arguments.
    unsafe { stream_opened(libc::fopen(path, mode), mode) }
}

unsafe extern "C" fn freopen(
    path: *const c_char,
    mode: *const c_char,
    stream: *mut FILE,
) -> *mut FILE {
    // SAFETY: the caller's arguments.
    unsafe { stream_opened(libc::freopen(path, mode, stream), mode) }
}

/// # Safety
///
/// `stream` is null or open, and `mode` is a C string.
unsafe fn stream_opened(stream: *mut FILE, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's promise.
    let mode = unsafe { CStr::from_ptr(mode) }.to_bytes();
    if !stream.is_null() && mode.iter().any(|letter| b"wa+".contains(letter)) {
        // SAFETY: the stream is open.
        let fd = unsafe { libc::fileno(stream) };
        // Another library may have closed an earlier file with this number, unseen.
        descriptors::bind(fd, None);
        intercept(|| 0, |shared, done| files::change(shared, fd, None, done));
    }
    stream
}

/// It returns its error, and leaves `errno` alone.
unsafe extern "C" fn posix_fadvise(fd: c_int, offset: off_t, bytes: off_t, advice: c_int) -> c_int {
    let take_over = |shared: &Shared| announced::note(shared, fd, offset, bytes as usize);
    if advice == libc::POSIX_FADV_WILLNEED && shared::get().and_then(take_over).is_some() {
        return 0;
    }
    // SAFETY: the caller's arguments.
    unsafe { libc::posix_fadvise(fd, offset, bytes, advice) }
}

unsafe extern "C" fn fsync(fd: c_int) -> c_int {
    // SAFETY: the caller's argument.
    sync(fd, || unsafe { libc::fsync(fd) as isize })
}

unsafe extern "C" fn fdatasync(fd: c_int) -> c_int {
    // SAFETY: the caller's argument.
    sync(fd, || unsafe { libc::fdatasync(fd) as isize })
}

/// Written pages can leave the OS cache only once they are clean.
fn sync(fd: c_int, real: impl Fn() -> isize) -> c_int {
    intercept(real, |_, real| {
        let outcome = real();
        if os_cache::is_bypassed() && descriptors::relation(fd).is_some() {
            os_cache::drop_file(fd);
        }
        outcome
    }) as c_int
}
