//! The page map: for each block of each relation file, the digest of the bytes now in that file.
//!
//! The tier proves that bytes match the map, never that the map is current, so **a stale entry is
//! silent data corruption**. The map lives in memory that many processes share, and keeps these
//! invariants:
//!
//! 1. A file is known by its inode, so no second name can change it unseen. Its entries are filed
//!    under a generation that is never used again: dropping the generation drops them all.
//! 2. Every change to a file goes through [`PageMap::write`] or [`PageMap::change`], which clear
//!    the affected entries both before and after it. The second pass looks the file up anew.
//! 3. A reader takes a [`Ticket`] before it reads, and its entry is refused if the block was
//!    cleared since. With 2, no entry that a concurrent change has outdated survives that change.
//! 4. The map may forget or refuse any entry. It never refuses to clear one, and never waits for
//!    another process without a bound.
//!
//! The map takes memory in extents, in step with what it describes; `blocks` shows why that keeps
//! these invariants. When it is full it forgets by value, as `value` describes.

#![forbid(unsafe_code)]

mod blocks;
mod directory;
mod entry;
mod extent;
mod files;
mod map;
mod path;
pub mod saved;
mod value;

pub use blocks::BlockBucket;
pub use directory::{DataDirectory, Folders};
pub use entry::Entry;
pub use extent::BlockExtent;
pub use files::{FileBucket, FileKey, Inode};
pub use map::{Header, Lengths, Memory, PageMap, Ticket, Usage};
pub use path::RelationFile;
pub use value::{Admission, Clock};
