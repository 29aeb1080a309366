//! A store that all members share, below their own memory. Redis is the one there is.

#![cfg_attr(not(feature = "redis"), allow(dead_code, reason = "only Redis implements these"))]

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;

use super::node::{Node, Tenant};
use crate::{
    entry::{Tags, Target},
    error::WriteError,
    time::Tick,
};

pub(crate) trait Tiers: Send + Sync {
    fn start(self: Arc<Self>, node: &Arc<Node>);

    fn for_group(
        self: Arc<Self>,
        node: &Arc<Node>,
        name: &str,
        group: Weak<dyn Tenant>,
    ) -> Arc<dyn Tier>;
}

/// One group's part of the shared store.
pub(crate) trait Tier: Send + Sync {
    /// The entries under `key`, or `None` if the store cannot be used now.
    ///
    /// With `lock_unless_newer`, and no entry newer than that, it waits for its turn to load.
    fn fetch<'a>(
        &'a self,
        key: &'a Bytes,
        lock_unless_newer: Option<u64>,
    ) -> BoxFuture<'a, Option<Fetched>>;

    /// Unless the change goes `by_ring`, success means that this node has applied it too.
    fn write(&self, change: Change) -> BoxFuture<'_, Result<(), WriteError>>;

    /// Notes removals that never reached the store. It is not read again until they have.
    fn owe(&self, targets: &[Target]);
}

/// An encoded entry.
#[derive(Clone, Debug)]
pub(crate) struct Kept {
    pub(crate) bytes: Bytes,
    /// What the times in `bytes` count from.
    pub(crate) base: Tick,
    /// When the store drops it.
    pub(crate) ends: Tick,
}

/// An entry on its way into the store.
#[derive(Clone, Debug)]
pub(crate) struct Deposit {
    pub(crate) kept: Kept,
    pub(crate) variant: Bytes,
    pub(crate) tags: Tags,
}

pub(crate) struct Fetched {
    /// Newest first.
    pub(crate) entries: Vec<Kept>,
    /// To pass as `lock_unless_newer` if none of them will do.
    pub(crate) newest: u64,
    /// Present when it is this node's turn to load.
    pub(crate) permit: Option<Box<dyn Permit>>,
}

/// The right to store a load's result, unless a removal has overtaken it. Dropping it tells the
/// other nodes that there is nothing to wait for.
pub(crate) trait Permit: Send + Sync {
    fn keep(self: Box<Self>, entry: Deposit);

    /// The load showed that what is stored is out of date, and gave nothing to store instead.
    fn discard(self: Box<Self>);
}

#[derive(Debug)]
pub(crate) struct Change {
    pub(crate) targets: Vec<Target>,
    /// A new value for the one key in `targets`.
    pub(crate) value: Option<Deposit>,
    /// The other nodes get the value, and need not fetch it.
    pub(crate) push: bool,
    /// The writer also sends the invalidation to its members.
    pub(crate) by_ring: bool,
}

/// A value that came with an invalidation.
pub(crate) struct Pushed<'a> {
    pub(crate) kept: Kept,
    /// This node wrote it.
    pub(crate) own: bool,
    /// Asked at the last moment: whether the store has shown nothing later.
    pub(crate) is_latest: &'a (dyn Fn() -> bool + Sync),
}
