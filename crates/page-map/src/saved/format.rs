//! The saved map's bytes, as `docs/architecture.md` gives them. The version also stands for the digest's
//! algorithm and the block size. What a reader returns counts only once [`Reader::finish`] succeeds.

use std::fs::Metadata;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;

use mlcache_protocol::{Digest, Part};
use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Error;
use crate::Entry;

const MAGIC: [u8; 12] = *b"mlcache map\n";
const VERSION: u32 = 1;
/// In place of an entry's file, after the last entry.
const END: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Stamp {
    /// A device's number may change at a boot, so it is left out.
    inode: U64,
    bytes: U64,
    /// Seconds and nanoseconds, of mtime and then of ctime.
    times: [I64; 4],
}

impl Stamp {
    pub fn of(status: &Metadata) -> Self {
        Self {
            inode: status.ino().into(),
            bytes: status.len().into(),
            times: [
                status.mtime(),
                status.mtime_nsec(),
                status.ctime(),
                status.ctime_nsec(),
            ]
            .map(I64::new),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawEntry {
    file: U32,
    block: U32,
    digest: Digest,
    checksum: [u8; 2],
    part: u8,
}

/// Takes all the files before any entry.
pub struct Writer<W> {
    output: W,
    hasher: blake3::Hasher,
    files: u32,
    has_ended_files: bool,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W, control: blake3::Hash) -> io::Result<Self> {
        let mut writer = Self {
            output,
            hasher: blake3::Hasher::new(),
            files: 0,
            has_ended_files: false,
        };
        writer.put(&[&MAGIC[..], &VERSION.to_le_bytes(), control.as_bytes()].concat())?;
        Ok(writer)
    }

    /// Returns its place, by which entries name it.
    pub fn file(&mut self, path: &[u8], stamp: Stamp) -> io::Result<u32> {
        let length = u16::try_from(path.len()).map_err(io::Error::other)?;
        self.put(&[&length.to_le_bytes(), path, stamp.as_bytes()].concat())?;
        self.files += 1;
        Ok(self.files - 1)
    }

    pub fn entry(&mut self, file: u32, block: u32, entry: Entry) -> io::Result<()> {
        self.put_entry(&RawEntry {
            file: file.into(),
            block: block.into(),
            digest: entry.digest,
            checksum: entry.checksum,
            part: entry.part as u8,
        })
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.put_entry(&RawEntry {
            file: END.into(),
            ..RawEntry::new_zeroed()
        })?;
        self.output.write_all(self.hasher.finalize().as_bytes())?;
        Ok(self.output)
    }

    fn put_entry(&mut self, entry: &RawEntry) -> io::Result<()> {
        if !std::mem::replace(&mut self.has_ended_files, true) {
            self.put(U16::ZERO.as_bytes())?;
        }
        self.put(entry.as_bytes())
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.output.write_all(bytes)
    }
}

pub struct Reader<R> {
    input: R,
    hasher: blake3::Hasher,
}

impl<R: Read> Reader<R> {
    /// Also returns the hash of `pg_control`.
    pub fn new(input: R) -> Result<(Self, blake3::Hash), Error> {
        let hasher = blake3::Hasher::new();
        let mut reader = Self { input, hasher };
        match (reader.take()?, reader.take::<U32>()?.get()) {
            (MAGIC, VERSION) => {}
            (MAGIC, other) => return Err(Error::Version(other)),
            _ => return Err(Error::Damaged),
        }
        let control = blake3::Hash::from_bytes(reader.take()?);
        Ok((reader, control))
    }

    /// A relative path and its stamp. `None` after the last.
    pub fn file(&mut self) -> Result<Option<(Vec<u8>, Stamp)>, Error> {
        let mut path = vec![0; self.take::<U16>()?.get().into()];
        if path.is_empty() {
            return Ok(None);
        }
        self.fill(&mut path)?;
        Ok(Some((path, self.take()?)))
    }

    /// A file's place, a block and its entry. `None` after the last.
    pub fn entry(&mut self) -> Result<Option<(u32, u32, Entry)>, Error> {
        let raw: RawEntry = self.take()?;
        let entry = Entry {
            digest: raw.digest,
            checksum: raw.checksum,
            part: Part::from_byte(raw.part).ok_or(Error::Damaged)?,
        };
        Ok((raw.file != END).then_some((raw.file.get(), raw.block.get(), entry)))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        let expected = self.hasher.finalize();
        match expected == self.take::<[u8; blake3::OUT_LEN]>()? && self.input.read(&mut [0])? == 0 {
            true => Ok(()),
            false => Err(Error::Damaged),
        }
    }

    fn take<T: FromBytes + IntoBytes>(&mut self) -> Result<T, Error> {
        let mut value = T::new_zeroed();
        self.fill(value.as_mut_bytes())?;
        Ok(value)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), Error> {
        self.input
            .read_exact(bytes)
            .map_err(|cause| match cause.kind() {
                ErrorKind::UnexpectedEof => Error::Damaged,
                _ => cause.into(),
            })?;
        self.hasher.update(bytes);
        Ok(())
    }
}
