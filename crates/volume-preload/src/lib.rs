//! Preloaded into `postgres`, this makes reads of relation files take as long as they would on the
//! modelled volume. The bytes always come from the real call. It is for benchmarks only.
//!
//! Each function has the safety contract of the one in libc that it stands in for.

#![allow(unsafe_code)]

mod model;

use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::sync::OnceLock;

use libc::{iovec, mode_t, off_t};

const SYS_CACHESTAT: c_long = 451;

/// libc's own function.
macro_rules! real {
    ($name:literal, fn($($argument:ty),*) -> $result:ty) => {{
        type Function = unsafe extern "C" fn($($argument),*) -> $result;
        static REAL: OnceLock<Function> = OnceLock::new();
        *REAL.get_or_init(|| {
            std::mem::transmute::<*mut c_void, Function>(libc::dlsym(libc::RTLD_NEXT, $name.as_ptr()))
        })
    }};
}

/// `open` is variadic, but Linux passes its third argument as it does any other.
#[unsafe(no_mangle)]
unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the caller's arguments. After a success, the path is a C string.
    unsafe {
        let fd = real!(c"open", fn(*const c_char, c_int, mode_t) -> c_int)(path, flags, mode);
        if fd >= 0 {
            model::opened(fd, CStr::from_ptr(path).to_bytes());
        }
        fd
    }
}

/// Rust's standard library, and so a survey, opens files this way.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    // SAFETY: the caller's arguments.
    unsafe { open(path, flags, mode) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close(fd: c_int) -> c_int {
    model::closed(fd);
    // SAFETY: the caller's argument.
    unsafe { real!(c"close", fn(c_int) -> c_int)(fd) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pread(fd: c_int, buffer: *mut c_void, bytes: usize, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let read = unsafe {
        real!(c"pread", fn(c_int, *mut c_void, usize, off_t) -> isize)(fd, buffer, bytes, offset)
    };
    if read > 0 {
        model::read(fd, offset, read as off_t);
    }
    read
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pread64(fd: c_int, buffer: *mut c_void, bytes: usize, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    unsafe { pread(fd, buffer, bytes, offset) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn preadv(fd: c_int, parts: *const iovec, count: c_int, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let read = unsafe {
        real!(c"preadv", fn(c_int, *const iovec, c_int, off_t) -> isize)(fd, parts, count, offset)
    };
    if read > 0 {
        model::read(fd, offset, read as off_t);
    }
    read
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pwrite(fd: c_int, data: *const c_void, bytes: usize, offset: off_t) -> isize {
    // SAFETY: the caller's arguments.
    let written = unsafe {
        real!(c"pwrite", fn(c_int, *const c_void, usize, off_t) -> isize)(fd, data, bytes, offset)
    };
    if written > 0 {
        model::written(fd, offset, written as off_t);
    }
    written
}

/// Advice about a relation is for the model alone. The real OS cache keeps the file, so that the
/// real disk adds no time of its own.
#[unsafe(no_mangle)]
unsafe extern "C" fn posix_fadvise(fd: c_int, offset: off_t, bytes: off_t, advice: c_int) -> c_int {
    match model::advise(fd, offset, bytes, advice) {
        Some(()) => 0,
        // SAFETY: the caller's arguments.
        None => unsafe {
            real!(c"posix_fadvise", fn(c_int, off_t, off_t, c_int) -> c_int)(
                fd, offset, bytes, advice,
            )
        },
    }
}

/// `cachestat` has no function of its own. No system call has more than six arguments.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: c_long,
    a: c_long,
    b: c_long,
    c: c_long,
    d: c_long,
    e: c_long,
    f: c_long,
) -> c_long {
    // SAFETY: `cachestat` takes a descriptor, an offset with a length, and room for five counts.
    unsafe {
        if number == SYS_CACHESTAT
            && let [offset, bytes] = (b as *const [off_t; 2]).read()
            && let Some(cached) = model::cached_bytes(a as c_int, offset, bytes)
        {
            let pages = cached / libc::sysconf(libc::_SC_PAGESIZE) as u64;
            (c as *mut [u64; 5]).write([pages, 0, 0, 0, 0]);
            return 0;
        }
        real!(
            c"syscall",
            fn(c_long, c_long, c_long, c_long, c_long, c_long, c_long) -> c_long
        )(number, a, b, c, d, e, f)
    }
}
