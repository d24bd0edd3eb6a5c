//! What an administrator allows one client of a level.

/// In blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// While it holds no more, other clients take none of its blocks.
    pub least: u32,
    /// Once it holds so many, a new block of its own can only replace an old one.
    pub most: u32,
}

impl Default for Bounds {
    fn default() -> Self {
        Self {
            least: 0,
            most: u32::MAX,
        }
    }
}
