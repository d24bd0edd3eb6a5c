//! Traces of block requests: read from files in the formats of `docs/traces.md`, written in our own,
//! or generated. Every one is a [`Source`], which streams.

#![forbid(unsafe_code)]

mod clients;
mod error;
mod event;
mod file;
mod interleaved;
mod lines;
mod native;
mod oracle;
mod scrambled;
mod synthetic;
mod table;

pub use error::{Error, Problem};
pub use event::{About, Event, Hints, Outcome, Progress, Server, Source};
pub use file::open;
pub use interleaved::Interleaved;
pub use native::{Line, Page, Writer};
pub use scrambled::Scrambled;
pub use synthetic::{Generator, Mix};
pub use table::{Column, Columns};
