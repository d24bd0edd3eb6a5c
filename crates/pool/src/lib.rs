//! A level's page memory. A [`Pool`] may be a memory file, which the level writes and which backends on
//! its host read through a [`View`], with no round trip and no lock.
//!
//! A reader may catch a page while it is being replaced. It checks the digest, as for any other page.

#![allow(unsafe_code)]

mod backing;
mod index;
mod pages;
mod pool;
mod view;

pub use backing::{Backing, Remains, release_remains};
pub use pages::{Pinned, Replacing};
pub use pool::{Pool, Sharing};
pub use view::View;
