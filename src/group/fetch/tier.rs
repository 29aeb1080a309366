//! A place below memory where an owner may find an entry.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::search::{Search, TierHit};
use crate::{
    cluster::{Node, shared_store::SharedStore},
    entry::{Effect, Target},
    group::{Group, policy::Rules},
    settings::Settings,
    store::Entry,
};

/// What a tier is made from, when its group is built.
pub(crate) struct Setup<'a> {
    pub(crate) group: &'a Bytes,
    pub(crate) node: &'a Node,
    pub(crate) settings: &'a Settings,
    pub(crate) shared_store: &'a Option<Arc<dyn SharedStore>>,
}

/// Stores an entry under the key that it is given. It runs while no removal can begin, so it must
/// be quick and must not block.
pub(crate) type Write<'a> = Box<dyn FnOnce(&[u8]) + 'a>;

/// One group's part of a tier. A tier that keeps no entries for this node needs only `fetch`.
///
/// Whatever a tier finds is treated as an entry in memory would be: it answers, is revalidated, or is
/// served stale. It is also copied into memory and the tiers before this one.
pub(crate) trait Tier<P: Rules>: Send + Sync {
    /// Passes the entry that suits the request, however stale, to [`Search::consider`].
    fn fetch<'a>(
        &'a self,
        search: &'a mut Search<'_, P>,
    ) -> BoxFuture<'a, Option<TierHit<P::Head>>>;

    /// Prepares to store an entry that this node owns. Unless it `is_kept`, the entry only removes
    /// those that it replaces.
    fn write(
        &self,
        _group: &Group<P>,
        _entry: &Entry<P::Head>,
        _is_kept: bool,
    ) -> Option<Write<'_>> {
        None
    }

    /// Drops a key whose entries the service has shown to be out of date.
    fn discard(&self, _key: &[u8]) {}

    /// Applies an invalidation. Work that takes long is returned, and is awaited before the removal
    /// is acknowledged. A tier that keeps entries finds them with `Target::matches`, or with an index
    /// and [`KnownSchemes`](crate::key_scheme::KnownSchemes).
    fn remove(&self, _targets: &[Target], _effect: Effect) -> Option<BoxFuture<'static, ()>> {
        None
    }

    /// Whether it has an entry for `key`, as far as that is known without I/O.
    fn holds(&self, _key: &[u8]) -> bool {
        false
    }

    /// Whether it holds nothing that a missed invalidation could matter to.
    fn is_empty(&self) -> bool {
        true
    }
}
