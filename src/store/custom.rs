//! The user's own store.

use std::{any::Any, fmt, hash::BuildHasher, sync::Arc};

use parking_lot::Mutex;

use super::{Displaced, Entry, EvictionCause, Listener, Sizing, Variants, replaced_because};
use crate::{entry::Target, random, stats::StoreStats, time::Tick};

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

    /// Everything held. Sweeps, statistics, hand-offs and removals by tag or prefix use it.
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

type Weighed<H> = (Arc<Entry<H>>, u32);

/// The slots of a [`TagFilter`]. With 100,000 tags stored, one removal in eleven searches in vain.
const TAG_SLOTS: usize = 1 << 20;

/// Which tags may be stored. Every write to a URL removes a tag that hardly any entry has, and a
/// search of the whole store for each would make writes slower as the store grows.
struct TagFilter {
    hasher: foldhash::fast::SeedableRandomState,
    bits: Mutex<Vec<u64>>,
}

impl TagFilter {
    fn locate(&self, tag: &[u8]) -> (usize, u64) {
        let slot = self.hasher.hash_one(tag) as usize % TAG_SLOTS;
        (slot / 64, 1 << (slot % 64))
    }

    fn add(&self, tag: &[u8]) {
        let (word, bit) = self.locate(tag);
        self.bits.lock()[word] |= bit;
    }

    fn may_hold(&self, tag: &[u8]) -> bool {
        let (word, bit) = self.locate(tag);
        self.bits.lock()[word] & bit != 0
    }
}

pub(crate) struct Custom<H> {
    sizing: Sizing,
    store: Arc<dyn Store>,
    /// Writes read a key's variants and put them back, so they take turns.
    writing: Mutex<()>,
    tags: TagFilter,
    listener: Listener<H>,
}

fn unpack<H: 'static>(stored: &Stored) -> &[Weighed<H>] {
    stored.variants.downcast_ref::<Vec<Weighed<H>>>().map_or(&[], Vec::as_slice)
}

impl<H: Clone + Send + Sync + 'static> Custom<H> {
    pub(super) fn new(sizing: Sizing, store: Arc<dyn Store>, listener: Listener<H>) -> Self {
        let bits = Mutex::new(vec![0; TAG_SLOTS / 64]);
        let tags = TagFilter { hasher: random::table_hasher(), bits };
        Self { sizing, store, writing: Mutex::new(()), tags, listener }
    }

    pub(super) fn read<R>(
        &self,
        key: &[u8],
        mut accept: impl FnMut(&Arc<Entry<H>>) -> Option<R>,
    ) -> Option<R> {
        let stored = self.store.get(key)?;
        unpack(&stored).iter().find_map(|(e, _)| accept(e).inspect(|_| e.count_use()))
    }

    pub(super) fn variants(&self, key: &[u8]) -> Variants<H> {
        self.store.get(key).iter().flat_map(unpack).map(|(entry, _)| entry.clone()).collect()
    }

    fn edit(&self, key: &[u8], change: impl FnOnce(&mut Vec<Weighed<H>>)) {
        let _turn = self.writing.lock();
        let mut variants = self.store.get(key).map_or_else(Vec::new, |s| unpack(&s).to_vec());
        change(&mut variants);
        if variants.is_empty() {
            return self.store.remove(key);
        }
        let weight = variants.iter().map(|&(_, weight)| weight as usize).sum();
        self.store.insert(key, Stored { variants: Arc::new(variants), weight });
    }

    pub(super) fn insert(
        &self,
        entry: Entry<H>,
        weight: u32,
        now: Tick,
        replaces: impl Fn(&H, &H) -> bool,
    ) -> Displaced<H> {
        entry.item.tags.iter().for_each(|tag| self.tags.add(tag));
        entry.enter_store();
        let (entry, mut displaced) = (Arc::new(entry), Displaced::new());
        self.edit(&entry.key, |variants| {
            let held = variants.iter().map(|(entry, _)| entry.clone()).collect();
            displaced.extend(self.sizing.displaced(held, &entry, replaces));
            variants.retain(|(old, _)| !displaced.iter().any(|gone| Arc::ptr_eq(gone, old)));
            variants.push((entry.clone(), weight));
        });
        displaced.iter().for_each(|old| self.listener.tell(old, replaced_because(old, now)));
        displaced
    }

    pub(super) fn discard(&self, entry: &Arc<Entry<H>>, cause: EvictionCause) {
        let mut was_stored = false;
        self.edit(&entry.key, |variants| {
            was_stored = variants.extract_if(.., |(old, _)| Arc::ptr_eq(old, entry)).count() > 0;
        });
        if was_stored {
            self.listener.tell(entry, cause);
        }
    }

    pub(super) fn remove(&self, target: &Target) {
        self.each_match(target, |entry| self.discard(entry, EvictionCause::Removed));
    }

    pub(super) fn expire(&self, target: &Target, now: Tick) {
        self.each_match(target, |entry| {
            self.edit(&entry.key, |variants| {
                for (old, _) in variants.iter_mut().filter(|(old, _)| Arc::ptr_eq(old, entry)) {
                    *old = Arc::new(old.expired_by(now));
                }
            });
        });
    }

    fn each_match(&self, target: &Target, mut visit: impl FnMut(&Arc<Entry<H>>)) {
        match target {
            Target::Key(key) => self.variants(key).iter().for_each(visit),
            Target::Tag(tag) if !self.tags.may_hold(tag) => {}
            _ => self.scan(|entry| {
                if target.matches(&entry.key, &entry.item.tags) {
                    visit(entry);
                }
            }),
        }
    }

    pub(super) fn scan(&self, visit: impl FnMut(&Arc<Entry<H>>)) {
        self.store.entries().iter().flat_map(unpack).map(|(entry, _)| entry).for_each(visit);
    }

    pub(super) fn stats(&self) -> [StoreStats; 2] {
        let mut parts = <[StoreStats; 2]>::default();
        for (entry, weight) in self.store.entries().iter().flat_map(unpack::<H>) {
            let part = &mut parts[usize::from(entry.is_hot())];
            part.items += 1;
            part.bytes += u64::from(*weight);
        }
        parts
    }
}
