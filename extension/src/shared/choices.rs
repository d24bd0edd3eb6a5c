//! Each backend's own settings, for the I/O workers that read on its behalf.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

use pgrx::pg_sys;
use zerocopy::FromZeros;

use super::Shared;
use crate::settings::Choices;
use crate::version;

#[derive(FromZeros)]
pub struct Published {
    /// Whose they are. The place may have passed to a process that has published nothing.
    pid: AtomicI32,
    words: [AtomicU64; Choices::WORDS],
}

impl Published {
    pub fn length() -> usize {
        // SAFETY: a plain read of a global that is fixed before shared memory is sized.
        usize::from(version::HAS_IO_WORKERS) * unsafe { pg_sys::MaxBackends as usize }
    }
}

impl Shared {
    /// A backend that has changed none has those of the I/O workers.
    pub fn publish_choices(&self, choices: Choices) {
        if let Some(own) = version::own_number().and_then(|number| self.choices.get(number)) {
            for (word, value) in own.words.iter().zip(choices.0) {
                word.store(value, Relaxed);
            }
            // SAFETY: a plain read of a global, in the only thread.
            own.pid.store(unsafe { pg_sys::MyProcPid }, Relaxed);
        }
    }

    pub fn choices_of(&self, number: usize, pid: i32) -> Option<Choices> {
        let published = self.choices.get(number)?;
        let words = published.words.each_ref().map(|word| word.load(Relaxed));
        (published.pid.load(Relaxed) == pid).then_some(Choices(words))
    }
}
