//! The bookkeeping that the policies are built from.

mod directory;
mod ghosts;
mod list;
mod per_slot;
mod queues;
mod residents;

pub use self::directory::Directory;
pub use self::ghosts::Ghosts;
pub use self::list::{Links, List};
pub use self::per_slot::PerSlot;
pub use self::queues::Queues;
pub use self::residents::Residents;
pub(crate) use self::residents::summaries;

/// One check of a `validate`.
pub fn check(holds: bool, claim: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(format!("not true: {claim}"))
    }
}

/// The item at a dense index, which starts as the default.
pub fn grown<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    if items.len() <= index {
        items.resize_with(index + 1, T::default);
    }
    &mut items[index]
}
