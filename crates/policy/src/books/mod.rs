//! The bookkeeping that the policies are built from.

mod directory;
mod ghosts;
mod list;
mod per_slot;
mod queues;
mod residents;
mod slab;

pub use self::directory::Directory;
pub use self::ghosts::Ghosts;
pub use self::list::{Links, List};
pub use self::per_slot::PerSlot;
pub use self::queues::Queues;
pub use self::residents::Residents;
pub(crate) use self::residents::summaries;
pub use self::slab::{Id, Slab};

/// One check of a `validate`.
pub fn check(holds: bool, claim: &str) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(format!("not true: {claim}"))
    }
}

/// The item at a dense index, which starts as the default.
#[inline]
pub fn grown<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    #[cold]
    fn grow<T: Default>(items: &mut Vec<T>, length: usize) {
        items.resize_with(length, T::default);
    }
    if items.len() <= index {
        grow(items, index + 1);
    }
    &mut items[index]
}
