//! A store that all members share, below their own memory. Redis is the one there is.

use bytes::Bytes;
use futures::future::BoxFuture;

use crate::{
    body::Charge,
    entry::{Effect, Tags, Target},
    error::WriteError,
    time::Tick,
};

/// One group's part of the shared store.
pub(crate) trait SharedStore: Send + Sync {
    /// Called before a value for `key` is taken from a peer, so that the barrier covers this store.
    fn follow<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, ()>;

    /// Whether this node has caught up with the log that covers `key`.
    fn is_following(&self, key: &[u8]) -> bool;

    /// Whether it may carry invalidations that the ring's log does not.
    fn has_outside_writers(&self) -> bool;

    /// With `lock_unless_newer`, and no entry newer than that, it tries for the turn to load.
    fn fetch<'a>(
        &'a self,
        key: &'a Bytes,
        variant: &'a Wanted,
        lock_unless_newer: Option<u64>,
    ) -> BoxFuture<'a, Fetch>;

    /// Unless the change goes `by_ring`, success means that this node has applied it too.
    fn write(&self, change: Change) -> BoxFuture<'_, Result<(), WriteError>>;

    /// Notes removals that never reached the store. It is not read again until they have.
    fn queue_retry(&self, targets: &[Target]);

    /// False once the store has confirmed every removal that was queued for it.
    fn may_have_retries(&self) -> bool;
}

/// An encoded entry.
#[derive(Clone, Debug)]
pub(crate) struct EncodedEntry {
    pub(crate) bytes: Bytes,
    /// What the times in `bytes` count from.
    pub(crate) base: Tick,
    /// When the store drops it.
    pub(crate) ends: Tick,
}

/// An entry on its way into the store.
#[derive(Debug)]
pub(crate) struct SharedWrite {
    pub(crate) entry: EncodedEntry,
    pub(crate) variant: Bytes,
    pub(crate) tags: Tags,
    pub(crate) _charge: Charge,
}

/// The variant that a fetch is for. The others stay where they are.
#[derive(Debug)]
pub(crate) struct Wanted {
    pub(crate) name: Bytes,
    /// The name was made without knowing how the key varies.
    pub(crate) is_guess: bool,
}

pub(crate) enum Fetch {
    Fetched(SharedHit),
    /// The guess was wrong. The key varies as the variant with this name does.
    Varies(Bytes),
    /// Another load of the key has the turn: one in this run, if that is known.
    Locked(Option<u64>),
    /// The store cannot be used now.
    Unavailable,
}

pub(crate) struct SharedHit {
    /// The wanted variant, or for a guess, perhaps the key's only one.
    pub(crate) entry: Option<EncodedEntry>,
    /// To pass as `lock_unless_newer` if that will not do.
    pub(crate) newest: u64,
    /// Present when it is this node's turn to load.
    pub(crate) permit: Option<Box<dyn StorePermit>>,
}

/// The right to store a load's result, unless a removal has overtaken it. Dropping it tells the
/// other nodes that there is nothing to wait for.
pub(crate) trait StorePermit: Send + Sync {
    /// Lets other nodes load once `released` resolves. This load may still store its result.
    fn unlock_when(&mut self, released: BoxFuture<'static, ()>);

    fn keep(self: Box<Self>, entry: SharedWrite);

    /// The load showed that what is stored is out of date, and gave nothing to store instead.
    fn discard(self: Box<Self>);
}

#[derive(Debug)]
pub(crate) struct Change {
    pub(crate) targets: Vec<Target>,
    /// What the nodes do with their own entries. The store removes its own either way.
    pub(crate) effect: Effect,
    /// A new value for the one key in `targets`.
    pub(crate) value: Option<SharedWrite>,
    /// The other nodes get the value, and need not fetch it.
    pub(crate) push: bool,
    /// The writer also sends the invalidation to its members.
    pub(crate) by_ring: bool,
}

/// A value that came with an invalidation.
pub(crate) struct Pushed<'a> {
    pub(crate) entry: EncodedEntry,
    /// This node wrote it.
    pub(crate) own: bool,
    /// Asked at the last moment: whether the store has shown nothing later.
    pub(crate) is_latest: &'a (dyn Fn() -> bool + Sync),
}
