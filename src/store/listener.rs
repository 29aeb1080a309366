//! Telling the user of the entries that leave the store.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use super::Entry;

/// Why a value left this node's memory. See [`Builder::on_eviction`](crate::Builder::on_eviction).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionCause {
    /// Its memory was needed.
    Capacity,
    /// Its lifetime and its stale windows were over.
    Expired,
    /// A removal matched it, or a `set` at another member, or its source no longer has it.
    Removed,
    /// A newer value took its place.
    Replaced,
}

type Function<H> = dyn Fn(&[u8], &H, EvictionCause) + Send + Sync;

/// The user's function, if there is one. It is called with none of the store's locks held.
pub struct Listener<H>(Option<Arc<Function<H>>>);

impl<H> Listener<H> {
    pub(crate) fn new(hear: impl Fn(&[u8], &H, EvictionCause) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(hear)))
    }

    pub(super) fn tell(&self, entry: &Entry<H>, cause: EvictionCause) {
        if let Some(hear) = &self.0 {
            // A removal must not stop half-way. The panic's own hook has reported it.
            let hear = AssertUnwindSafe(|| hear(&entry.key, &entry.item.head, cause));
            let _panicked = catch_unwind(hear);
        }
    }
}

impl<H> Default for Listener<H> {
    fn default() -> Self {
        Self(None)
    }
}

impl<H> Clone for Listener<H> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<H> fmt::Debug for Listener<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.is_some()).finish()
    }
}
