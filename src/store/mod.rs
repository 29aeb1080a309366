//! Byte-bounded local storage for one group: its owned entries and its hot copies.

mod custom;
mod custom_index;
mod entry;
mod ghosts;
mod key_order;
mod ledger;
mod listener;
mod memory;
#[cfg(test)]
mod tests;

use std::{
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::future::Either;
use smallvec::SmallVec;
use tokio::{sync::RwLock, task::coop::consume_budget, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use self::{custom::Custom, memory::Memory};
pub use self::{
    custom::{Store, Stored},
    listener::EvictionCause,
};
pub(crate) use self::{
    entry::{Entry, StoredBody},
    listener::Listener,
};
use crate::{
    entry::{Effect, Target},
    key_scheme::KnownSchemes,
    stats::StoreStats,
    time::{Clock, Tick},
};

/// Which entry the built-in store gives up when it is full and none has expired.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// One that is rarely read. A scan of cold keys does not push out popular ones.
    #[default]
    Frequency,
    /// The one read longest ago. A read that meets a write in progress is not recorded.
    Lru,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizing {
    pub(crate) memory: usize,
    /// The part of `memory` that hot copies keep when it is full.
    pub(crate) hot_memory: usize,
    pub(crate) max_variants: usize,
    pub(crate) eviction: Eviction,
}

/// The entries under one key.
pub(crate) type Variants<H> = SmallVec<[Arc<Entry<H>>; 1]>;

/// The entries that an insert pushed out. Dropping one runs a user's code, so the caller does that
/// once it holds no lock.
pub(crate) type Displaced<H> = SmallVec<[Arc<Entry<H>>; 4]>;

impl Sizing {
    /// Those of `held` that must go for `new`: what it replaces, or else the least used variant
    /// if the key has too many.
    fn displaced<H>(
        &self,
        mut held: Variants<H>,
        new: &Entry<H>,
        replaces: impl Fn(&H, &H) -> bool,
    ) -> Variants<H> {
        if held.iter().any(|old| replaces(&new.item.head, &old.item.head)) {
            held.retain(|old| replaces(&new.item.head, &old.item.head));
        } else {
            held.sort_by_key(|old| (old.uses(), old.item.life.expires));
            held.truncate((held.len() + 1).saturating_sub(self.max_variants));
        }
        held
    }
}

/// Why an entry goes when a new one for its key arrives.
fn replaced_because<H>(old: &Entry<H>, now: Tick) -> EvictionCause {
    if old.item.life.end() <= now { EvictionCause::Expired } else { EvictionCause::Replaced }
}

pub(crate) struct Storage<H> {
    sizing: Sizing,
    kind: Kind<H>,
    schemes: parking_lot::RwLock<KnownSchemes>,
    /// A soft removal replaces each entry with a copy, which a hard removal that had already found
    /// the original would miss. So a soft one holds this for writing, and a hard one for reading.
    expiring: RwLock<()>,
    sweeper: OnceLock<AbortOnDropHandle<()>>,
}

enum Kind<H> {
    Memory(Box<Memory<H>>),
    Custom(Custom<H>),
}

impl<H: Clone + Send + Sync + 'static> Storage<H> {
    pub(crate) fn new(
        sizing: Sizing,
        custom: Option<Arc<dyn Store>>,
        listener: Listener<H>,
    ) -> Self {
        let kind = match custom {
            Some(store) => Kind::Custom(Custom::new(sizing, store, listener)),
            None => Kind::Memory(Box::new(Memory::new(sizing, listener))),
        };
        let (schemes, expiring, sweeper) = Default::default();
        Self { sizing, kind, schemes, expiring, sweeper }
    }

    /// Offers each variant under `key` to `accept`, and counts a use of the one it takes.
    /// `accept` runs under a read lock, which spares a hit the entry's reference count.
    #[inline]
    pub(crate) fn read<R>(
        &self,
        key: &[u8],
        accept: impl FnMut(&Arc<Entry<H>>) -> Option<R>,
    ) -> Option<R> {
        match &self.kind {
            Kind::Memory(store) => store.read(key, accept),
            Kind::Custom(store) => store.read(key, accept),
        }
    }

    pub(crate) fn variants(&self, key: &[u8]) -> Variants<H> {
        match &self.kind {
            Kind::Memory(store) => store.variants(key),
            Kind::Custom(store) => store.variants(key),
        }
    }

    /// Counts a use of an entry that [`Self::variants`] gave.
    pub(crate) fn count_use(&self, entry: &Entry<H>) {
        match &self.kind {
            Kind::Memory(store) => store.count_use(entry),
            Kind::Custom(_) => entry.count_use(),
        }
    }

    /// The heaviest entry that can be kept.
    pub(crate) fn capacity(&self, hot: bool) -> usize {
        if hot { self.sizing.hot_memory } else { self.sizing.memory }
    }

    /// Whether to keep a hot copy of the key with this hash. It remembers having been asked.
    pub(crate) fn admits_copy(&self, key: u64, was_read_before: bool) -> bool {
        match &self.kind {
            Kind::Memory(store) => store.admits_copy(key, was_read_before),
            Kind::Custom(_) => true,
        }
    }

    /// Stores `entry` in place of the variants for which `replaces(new, old)` holds, and evicts
    /// until the store fits in `room`.
    #[must_use]
    pub(crate) fn insert(
        &self,
        entry: Entry<H>,
        weight: usize,
        hot: bool,
        room: usize,
        now: Tick,
        replaces: impl Fn(&H, &H) -> bool,
    ) -> Displaced<H> {
        entry.hot.store(hot, Relaxed);
        if !self.schemes.read().has_all_of(&entry.key, &entry.item.tags) {
            self.schemes.write().add(&entry.key, &entry.item.tags);
        }
        let fitting = u32::try_from(weight).ok().filter(|_| weight <= self.capacity(hot).min(room));
        match (&self.kind, fitting) {
            (Kind::Memory(store), Some(weight)) => store.insert(entry, weight, room, now, replaces),
            (Kind::Custom(store), Some(weight)) => store.insert(entry, weight, now, replaces),
            (_, None) => {
                let mut outdated = self.variants(&entry.key);
                outdated.retain(|old| replaces(&entry.item.head, &old.item.head));
                outdated.iter().for_each(|old| self.discard(old, replaced_because(old, now)));
                outdated.into_iter().chain([Arc::new(entry)]).collect()
            }
        }
    }

    /// Removes this very entry, if it is still stored.
    pub(crate) fn discard(&self, entry: &Arc<Entry<H>>, cause: EvictionCause) {
        match &self.kind {
            Kind::Memory(store) => store.discard(entry, cause),
            Kind::Custom(store) => store.discard(entry, cause),
        }
    }

    /// Keeps an entry that another member now owns as a hot copy, if there is room for one.
    pub(crate) fn demote(&self, entry: &Arc<Entry<H>>) {
        match &self.kind {
            _ if self.sizing.hot_memory == 0 => self.discard(entry, EvictionCause::Capacity),
            Kind::Memory(store) => store.demote(entry),
            Kind::Custom(_) => entry.hot.store(true, Relaxed),
        }
    }

    /// Removes the entries that `targets` match, or makes them expire `now`.
    pub(crate) async fn invalidate(&self, targets: &[Target], effect: Effect, now: Tick) {
        let _guard = match effect {
            Effect::Remove => Either::Left(self.expiring.read().await),
            Effect::Expire => Either::Right(self.expiring.write().await),
        };
        let expanded = self.schemes.read().expand(targets);
        for target in &*expanded {
            match effect {
                Effect::Remove => self.remove(target).await,
                Effect::Expire => self.expire(target, now).await,
            }
            consume_budget().await;
        }
        if effect == Effect::Remove && expanded.contains(&Target::All) {
            self.schemes.write().note_removed(targets);
        }
    }

    async fn remove(&self, target: &Target) {
        match &self.kind {
            Kind::Memory(store) => store.remove(target).await,
            Kind::Custom(store) => store.remove(target).await,
        }
    }

    async fn expire(&self, target: &Target, now: Tick) {
        match &self.kind {
            Kind::Memory(store) => store.expire(target, now).await,
            Kind::Custom(store) => store.expire(target, now).await,
        }
    }

    pub(crate) async fn scan(&self, visit: impl FnMut(&Arc<Entry<H>>)) {
        match &self.kind {
            Kind::Memory(store) => store.scan(visit).await,
            Kind::Custom(store) => store.scan(visit),
        }
    }

    /// Sweeps at this interval from the first call on. The first entry makes that call, so that a
    /// group can be built outside a runtime.
    pub(crate) fn keep_sweeping(self: &Arc<Self>, interval: Duration, clock: Clock) {
        self.sweeper.get_or_init(|| {
            let store = Arc::downgrade(self);
            AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    sleep(interval).await;
                    let Some(store) = store.upgrade() else { return };
                    store.sweep(clock.now()).await;
                }
            }))
        });
    }

    /// Removes the entries whose life has ended.
    async fn sweep(&self, now: Tick) {
        match &self.kind {
            Kind::Memory(store) => store.sweep(now).await,
            Kind::Custom(store) => store.scan(|entry| {
                if entry.item.life.end() <= now {
                    store.discard(entry, EvictionCause::Expired);
                }
            }),
        }
    }

    /// Main, then hot. The group fills in gets and hits.
    pub(crate) fn stats(&self) -> [StoreStats; 2] {
        match &self.kind {
            Kind::Memory(store) => store.stats(),
            Kind::Custom(store) => store.stats(),
        }
    }
}
