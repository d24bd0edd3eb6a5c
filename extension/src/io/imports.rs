//! Points the executable's imports of libc functions, its GOT slots, at other functions.
//! This library's own imports are untouched, so they reach the real ones, or an `LD_PRELOAD`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::ops::Range;

use libc::{Elf64_Phdr, Elf64_Sym};

const DT_PLTRELSZ: u64 = 2;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_RELA: u64 = 7;
const DT_RELASZ: u64 = 8;
const DT_JMPREL: u64 = 23;
/// `GLOB_DAT` and `JUMP_SLOT`.
#[cfg(target_arch = "x86_64")]
const SLOT_RELOCATIONS: [u32; 2] = [6, 7];
#[cfg(target_arch = "aarch64")]
const SLOT_RELOCATIONS: [u32; 2] = [1025, 1026];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this postgres executable has no table of imports")]
    NotDynamic,
    #[error("this postgres executable does not import {0}, so those calls cannot be intercepted")]
    Missing(&'static str),
    #[error("this postgres executable imports {0}, which could change a relation file unseen")]
    Unhandled(&'static str),
    #[error("this postgres executable reaches {0} in a way that cannot be redirected")]
    Unredirectable(&'static str),
    #[error("the executable's table of imports cannot be made writable: {0}")]
    Protected(io::Error),
}

pub struct Redirection {
    /// The function, and then its other names.
    pub names: &'static [&'static str],
    pub hook: *const (),
    pub required: bool,
}

#[repr(C)]
struct Relocation {
    offset: u64,
    info: u64,
    addend: i64,
}

struct Import {
    name: &'static [u8],
    /// `None` if there is more to it than one slot.
    slot: Option<*mut *const ()>,
}

/// Redirects all or nothing.
pub fn redirect(redirections: &[Redirection], unhandled: &[&'static str]) -> Result<(), Error> {
    let executable = Executable::this();
    let imports = executable.imports().ok_or(Error::NotDynamic)?;
    let named = |name: &'static str| imports.iter().filter(move |i| i.name == name.as_bytes());
    if let Some(name) = unhandled.iter().find(|name| named(name).next().is_some()) {
        return Err(Error::Unhandled(name));
    }
    let mut patches = Vec::new();
    for redirection in redirections {
        let before = patches.len();
        for &name in redirection.names {
            for import in named(name) {
                let slot = import.slot.ok_or(Error::Unredirectable(name))?;
                patches.push((slot, redirection.hook));
            }
        }
        if redirection.required && patches.len() == before {
            return Err(Error::Missing(redirection.names[0]));
        }
    }

    let read_only = executable.read_only_after_relocation();
    protect(&read_only, libc::PROT_READ | libc::PROT_WRITE).map_err(Error::Protected)?;
    for (slot, hook) in patches {
        // SAFETY: the slot holds a function pointer and is writable now, and there is one thread.
        unsafe { slot.write(hook) };
    }
    // The redirection is complete even if this hardening cannot be restored.
    let _ = protect(&read_only, libc::PROT_READ);
    Ok(())
}

fn protect(pages: &Range<usize>, protection: c_int) -> io::Result<()> {
    // SAFETY: these pages hold relocated data, and stay readable.
    match unsafe { libc::mprotect(pages.start as *mut c_void, pages.len(), protection) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[derive(Default)]
struct Executable {
    base: usize,
    segments: &'static [Elf64_Phdr],
}

impl Executable {
    fn this() -> Self {
        unsafe extern "C" fn first(
            object: *mut libc::dl_phdr_info,
            _size: usize,
            found: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader describes an object that stays loaded, and `found` is ours.
            unsafe {
                let object = &*object;
                *found.cast::<Executable>() = Executable {
                    base: object.dlpi_addr as usize,
                    segments: std::slice::from_raw_parts(
                        object.dlpi_phdr,
                        object.dlpi_phnum.into(),
                    ),
                };
            }
            1
        }
        let mut found = Self::default();
        // SAFETY: `first` keeps to the callback's contract. The executable is listed first.
        unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut found).cast()) };
        found
    }

    fn segment(&self, kind: u32) -> Option<Range<usize>> {
        let segment = self.segments.iter().find(|s| s.p_type == kind)?;
        let start = self.base + segment.p_vaddr as usize;
        Some(start..start + segment.p_memsz as usize)
    }

    /// The loader rounds both ends down.
    fn read_only_after_relocation(&self) -> Range<usize> {
        // SAFETY: no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let bytes = self.segment(libc::PT_GNU_RELRO).unwrap_or_default();
        bytes.start / page * page..bytes.end / page * page
    }

    fn imports(&self) -> Option<Vec<Import>> {
        // SAFETY: the dynamic segment is pairs of a tag and a value.
        let dynamic: &[[u64; 2]] = unsafe { table(self.segment(libc::PT_DYNAMIC)?) };
        let entries = || dynamic.iter().take_while(|[tag, _]| *tag != 0);
        let value = |tag: u64| Some(entries().find(|entry| entry[0] == tag)?[1] as usize);
        // glibc has added the base to these addresses; other loaders have not.
        let address = |tag: u64| value(tag).map(|a| if a < self.base { self.base + a } else { a });
        let symbols = address(DT_SYMTAB)? as *const Elf64_Sym;
        let names = address(DT_STRTAB)? as *const c_char;

        let mut imports = Vec::new();
        for (start, bytes) in [(DT_JMPREL, DT_PLTRELSZ), (DT_RELA, DT_RELASZ)] {
            let Some((start, bytes)) = address(start).zip(value(bytes)) else {
                continue;
            };
            // SAFETY: the dynamic segment says that relocations are there.
            for relocation in unsafe { table::<Relocation>(start..start + bytes) } {
                // SAFETY: the loader has followed the same index and the same offset.
                let (symbol, name) = unsafe {
                    let symbol = &*symbols.add((relocation.info >> 32) as usize);
                    (symbol, CStr::from_ptr(names.add(symbol.st_name as usize)))
                };
                // With a value, the executable's stub is the function's address for everyone,
                // so that a hook's own call could come back to it.
                let is_slot =
                    SLOT_RELOCATIONS.contains(&(relocation.info as u32)) && symbol.st_value == 0;
                imports.push(Import {
                    name: name.to_bytes(),
                    slot: is_slot.then_some((self.base + relocation.offset as usize) as *mut _),
                });
            }
        }
        Some(imports)
    }
}

/// # Safety
///
/// The bytes are an array of `T` in the executable's image.
unsafe fn table<T>(bytes: Range<usize>) -> &'static [T] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(bytes.start as *const T, bytes.len() / size_of::<T>()) }
}
