//! Where a level stands in its hierarchy.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    pub capacity: u32,
    /// From 1, which is the application's own cache.
    pub level: u8,
    pub is_last: bool,
    /// The level above is known to run the same policy.
    pub follows: bool,
    /// A level below may take its evicted blocks.
    pub may_demote: bool,
    /// A daemon's level takes its memory at the start, so that no request waits for a table to
    /// grow. A simulated one takes what its blocks need.
    pub is_live: bool,
    /// Its blocks' ids are [`crate::BlockId::versioned`].
    pub has_versions: bool,
}

impl Seat {
    /// Below `shared_buffers`.
    pub fn proxy(capacity: u32) -> Self {
        Self {
            capacity,
            level: 2,
            is_last: false,
            follows: false,
            may_demote: true,
            is_live: true,
            has_versions: true,
        }
    }

    /// It has the same number whether or not any proxy has a level.
    pub fn server(capacity: u32) -> Self {
        Self {
            level: 3,
            is_last: true,
            may_demote: false,
            ..Self::proxy(capacity)
        }
    }

    /// The application's cache, above at least one other.
    pub(crate) fn is_client(self) -> bool {
        self.level == 1 && !self.is_last
    }

    /// How many of a table's `entries` to make room for at the start.
    pub(crate) fn reserved(self, entries: u32) -> usize {
        if self.is_live { entries as usize } else { 0 }
    }
}
