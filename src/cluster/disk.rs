//! A store that one node has to itself below its memory, and that outlives the process.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

use super::shared_store::EncodedEntry;
use crate::{
    entry::{Effect, Tags, Target},
    peer::message::{Gap, Record},
    time::Tick,
};

/// It is shared by all groups, and keeps the invalidation log too.
///
/// Changes take effect at once, and become durable in the order in which they were made. So what a
/// crash leaves is the state of some earlier moment, with the log's positions of that moment.
pub(crate) trait Disk: Send + Sync {
    /// How many variants of `key` can be read now.
    fn count(&self, group: &[u8], key: &[u8]) -> usize;

    /// The bytes that [`Self::read`] would read now.
    fn length(&self, group: &[u8], key: &[u8], variant: &[u8], or_newest: bool) -> usize;

    /// The variant with this name. With `or_newest`, any other if there is none such.
    fn read<'a>(
        &'a self,
        group: &'a [u8],
        key: &'a [u8],
        variant: &'a [u8],
        or_newest: bool,
    ) -> BoxFuture<'a, Result<Option<DiskHit>, Damaged>>;

    /// Whether an entry of about this many bytes would be written now.
    fn room_for(&self, bytes: usize) -> Room;

    /// Joins the parts of an entry for [`Self::write`], in the disk's own memory.
    fn join(&self, parts: &[&[u8]]) -> Bytes;

    /// Takes the place of the same variant, and of any that varies otherwise.
    fn write(&self, group: &[u8], key: &[u8], filing: DiskWrite);

    /// Drops every variant of `key`, which is out of date but was not removed.
    fn discard(&self, group: &[u8], key: &[u8]);

    /// Queues the removal for the journal before it returns. If it matches many entries, they can
    /// still be read until the returned future has finished.
    #[must_use]
    fn remove(
        self: Arc<Self>,
        group: &[u8],
        targets: &[Target],
        effect: Effect,
    ) -> Option<BoxFuture<'static, ()>>;

    /// Removes the entries of every group.
    fn clear(&self);

    fn is_empty(&self) -> bool;

    /// Notes a step of the ring's log, once it has been applied.
    fn log(&self, step: LogStep);

    /// Notes how far a log outside the ring has been applied.
    fn set_log_position(&self, source: &str, epoch: &[u8], number: u64);

    /// The same, as the last run left it.
    fn last_log_position(&self, source: &str) -> Option<(Bytes, u64)>;

    /// Waits until every removal so far is durable, and says whether it is.
    fn sync(&self) -> BoxFuture<'_, bool>;

    /// The same, and for the log too if a member has missed some of it.
    fn sync_for_absent(&self, has_missed_some: bool) -> BoxFuture<'_, bool>;

    /// Writes what is waiting, and lets another process have the folder.
    fn close(&self) -> BoxFuture<'_, ()>;

    fn status(&self) -> DiskStatus;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Yes,
    /// Too much is waiting to be written.
    Behind,
    No,
}

/// An entry on its way to the disk.
#[derive(Debug)]
pub(crate) struct DiskWrite {
    pub(crate) variant: Bytes,
    pub(crate) varies_on: Bytes,
    pub(crate) max_variants: usize,
    /// Without it, only the entries that it replaces go.
    pub(crate) entry: Option<(EncodedEntry, Tags)>,
}

#[derive(Debug)]
pub(crate) struct DiskHit {
    pub(crate) entry: EncodedEntry,
    /// When a soft removal made it expire.
    pub(crate) expired: Option<Tick>,
    /// It is among the next to be evicted, unless it is written again.
    pub(crate) is_old: bool,
}

/// An entry could not be read, or is not what was written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Damaged;

#[derive(Debug)]
pub(crate) enum LogStep {
    Record(Arc<Record>),
    /// The log is now at these positions, and has gained these records and losses.
    Jump(Gap),
}

/// What a node's disk holds, for all its groups. See [`Cluster::disk`](crate::Cluster::disk).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Why it is not in use, unless it is.
    pub problem: Option<String>,
    /// The entries that it holds.
    pub items: u64,
    /// The bytes that are charged to `size`.
    pub bytes: u64,
    /// The most that it may take.
    pub size: u64,
}
