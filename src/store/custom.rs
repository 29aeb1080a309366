//! The user's own store.

use std::{any::Any, fmt, sync::Arc};

use parking_lot::Mutex;
use tokio::task::coop::consume_budget;

use super::{
    Displaced, Entry, EvictionCause, Listener, Sizing, Variants,
    custom_index::{Index, Listing},
    replaced_because,
};
use crate::{entry::Target, stats::StoreStats, time::Tick};

/// A map that holds a group's entries in place of the built-in store.
///
/// The store decides what to evict and when, and keeps to its own memory limit. Expiry, tags and
/// invalidation stay with the cache. Once `insert` or `remove` has returned, `get` must not give
/// what the key held before. Methods are called on async tasks, so they must not block.
pub trait Store: Send + Sync + 'static {
    /// What `key` holds.
    fn get(&self, key: &[u8]) -> Option<Stored>;

    /// Replaces what `key` holds. A store may keep nothing instead.
    fn insert(&self, key: &[u8], stored: Stored);

    /// Forgets `key`.
    fn remove(&self, key: &[u8]);

    /// Everything held. Sweeps, statistics, hand-offs and `clear` use it.
    fn entries(&self) -> Vec<Stored>;
}

/// What a [`Store`] holds under one key. It is cheap to clone.
#[derive(Clone)]
pub struct Stored {
    variants: Arc<dyn Any + Send + Sync>,
    weight: usize,
}

impl Stored {
    /// The bytes of memory that this holds.
    pub fn weight(&self) -> usize {
        self.weight
    }
}

impl fmt::Debug for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stored").field("weight", &self.weight).finish_non_exhaustive()
    }
}

/// An entry, its weight, and its place in the index.
type Weighed<H> = (Arc<Entry<H>>, u32, Arc<Listing>);

pub(crate) struct Custom<H> {
    sizing: Sizing,
    store: Arc<dyn Store>,
    /// Writes read a key's variants and put them back, so they take turns.
    writing: Mutex<()>,
    index: Arc<Index>,
    listener: Listener<H>,
}

impl<H: Clone + Send + Sync + 'static> Custom<H> {
    /// What an earlier group left in the store is ignored: no removal could find it.
    fn unpack<'a>(&self, stored: &'a Stored) -> &'a [Weighed<H>] {
        let variants = stored.variants.downcast_ref::<Vec<Weighed<H>>>();
        let is_ours = |all: &&Vec<Weighed<H>>| all.iter().all(|(.., it)| it.is_in(&self.index));
        variants.filter(is_ours).map_or(&[], Vec::as_slice)
    }

    pub(super) fn new(sizing: Sizing, store: Arc<dyn Store>, listener: Listener<H>) -> Self {
        Self { sizing, store, writing: Mutex::new(()), index: Index::new(), listener }
    }

    pub(super) fn read<R>(
        &self,
        key: &[u8],
        mut accept: impl FnMut(&Arc<Entry<H>>) -> Option<R>,
    ) -> Option<R> {
        let stored = self.store.get(key)?;
        self.unpack(&stored).iter().find_map(|(e, ..)| accept(e).inspect(|_| e.count_use()))
    }

    pub(super) fn variants(&self, key: &[u8]) -> Variants<H> {
        self.store
            .get(key)
            .iter()
            .flat_map(|it| self.unpack(it))
            .map(|(entry, ..)| entry.clone())
            .collect()
    }

    fn edit(&self, key: &[u8], change: impl FnOnce(&mut Vec<Weighed<H>>)) {
        let _turn = self.writing.lock();
        let mut variants = self.store.get(key).map_or_else(Vec::new, |s| self.unpack(&s).to_vec());
        change(&mut variants);
        if variants.is_empty() {
            return self.store.remove(key);
        }
        let weight = variants.iter().map(|&(_, weight, _)| weight as usize).sum();
        self.store.insert(key, Stored { variants: Arc::new(variants), weight });
    }

    pub(super) fn insert(
        &self,
        entry: Entry<H>,
        weight: u32,
        now: Tick,
        replaces: impl Fn(&H, &H) -> bool,
    ) -> Displaced<H> {
        let listing = Arc::new(self.index.list(&entry.key, &entry.item.tags));
        entry.enter_store();
        let (entry, mut displaced) = (Arc::new(entry), Displaced::new());
        self.edit(&entry.key, |variants| {
            let held = variants.iter().map(|(entry, ..)| entry.clone()).collect();
            displaced.extend(self.sizing.displaced(held, &entry, replaces));
            variants.retain(|(old, ..)| !displaced.iter().any(|gone| Arc::ptr_eq(gone, old)));
            variants.push((entry.clone(), weight, listing));
        });
        displaced.iter().for_each(|old| self.listener.tell(old, replaced_because(old, now)));
        displaced
    }

    pub(super) fn discard(&self, entry: &Arc<Entry<H>>, cause: EvictionCause) {
        let mut was_stored = false;
        self.edit(&entry.key, |variants| {
            was_stored = variants.extract_if(.., |(old, ..)| Arc::ptr_eq(old, entry)).count() > 0;
        });
        if was_stored {
            self.listener.tell(entry, cause);
        }
    }

    pub(super) async fn remove(&self, target: &Target) {
        self.each_match(target, |entry| self.discard(entry, EvictionCause::Removed)).await;
    }

    pub(super) async fn expire(&self, target: &Target, now: Tick) {
        self.each_match(target, |entry| {
            self.edit(&entry.key, |variants| {
                for (old, ..) in variants.iter_mut().filter(|(old, ..)| Arc::ptr_eq(old, entry)) {
                    *old = Arc::new(old.expired_by(now));
                }
            });
        })
        .await;
    }

    async fn each_match(&self, target: &Target, mut visit: impl FnMut(&Arc<Entry<H>>)) {
        let mut keys = match target {
            Target::Key(key) => vec![key.clone()],
            Target::Tag(tag) => self.index.keys_with_tag(tag),
            Target::Prefix(prefix) => self.index.keys_with_prefix(prefix),
            Target::All => return self.scan(visit),
        };
        keys.dedup();
        for key in keys {
            self.variants(&key)
                .iter()
                .filter(|entry| target.matches(&key, &entry.item.tags))
                .for_each(&mut visit);
            consume_budget().await;
        }
    }

    pub(super) fn scan(&self, visit: impl FnMut(&Arc<Entry<H>>)) {
        self.store
            .entries()
            .iter()
            .flat_map(|it| self.unpack(it))
            .map(|(entry, ..)| entry)
            .for_each(visit);
    }

    pub(super) fn stats(&self) -> [StoreStats; 2] {
        let mut parts = <[StoreStats; 2]>::default();
        for (entry, weight, _) in self.store.entries().iter().flat_map(|it| self.unpack(it)) {
            let part = &mut parts[usize::from(entry.is_hot())];
            part.items += 1;
            part.bytes += u64::from(*weight);
        }
        parts
    }
}
