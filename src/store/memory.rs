//! The built-in store: sharded tables for readers, over one [`Ledger`] for writers.
//!
//! A hit takes one shard's read lock. Writers take the ledger and then a shard, and drop what
//! they removed after releasing both. One ledger means one byte budget, whatever an entry's size.

use std::{
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use hashbrown::HashTable;
use tokio::task::yield_now;

use super::{
    Displaced, Entry, Eviction, EvictionCause, Listener, Sizing, Variants, ledger::Ledger,
    replaced_because,
};
use crate::{
    entry::Target,
    random,
    stats::StoreStats,
    sync::{Mutex, RwLock},
    time::Tick,
};

const SHARDS: usize = 64;
/// Entries that a long job handles before it lets other tasks run.
const BATCH: usize = 64;

#[derive(Debug)]
#[repr(align(64))]
struct Shard<H>(RwLock<HashTable<Arc<Entry<H>>>>);

#[derive(Debug)]
pub(crate) struct Memory<H> {
    sizing: Sizing,
    hasher: foldhash::fast::SeedableRandomState,
    shards: [Shard<H>; SHARDS],
    ledger: Mutex<Ledger<H>>,
    listener: Listener<H>,
}

impl<H: Clone + Send + Sync + 'static> Memory<H> {
    pub(super) fn new(sizing: Sizing, listener: Listener<H>) -> Self {
        Self {
            listener,
            sizing,
            hasher: random::table_hasher(),
            shards: std::array::from_fn(|_| Shard(RwLock::default())),
            ledger: Mutex::new(Ledger::new(sizing)),
        }
    }

    #[inline]
    fn shard(&self, hash: u64) -> &RwLock<HashTable<Arc<Entry<H>>>> {
        // The table itself uses the lowest and the highest bits.
        &self.shards[(hash >> 40) as usize % SHARDS].0
    }

    #[inline]
    pub(super) fn read<R>(
        &self,
        key: &[u8],
        mut accept: impl FnMut(&Arc<Entry<H>>) -> Option<R>,
    ) -> Option<R> {
        let hash = self.hasher.hash_one(key);
        let table = self.shard(hash).read();
        let mut result = None;
        let entry = table.find(hash, |entry| {
            *entry.key == *key && {
                result = accept(entry);
                result.is_some()
            }
        })?;
        self.count_use(entry);
        result
    }

    #[inline]
    pub(super) fn count_use(&self, entry: &Entry<H>) {
        entry.count_use();
        if self.sizing.eviction == Eviction::Lru {
            self.touch(entry);
        }
    }

    /// Apart, so that the rest of a hit is small enough to be inlined.
    #[inline(never)]
    fn touch(&self, entry: &Entry<H>) {
        if let Some(mut ledger) = self.ledger.try_lock() {
            ledger.touch(entry);
        }
    }

    pub(super) fn variants(&self, key: &[u8]) -> Variants<H> {
        self.variants_at(self.hasher.hash_one(key), key)
    }

    fn variants_at(&self, hash: u64, key: &[u8]) -> Variants<H> {
        self.shard(hash).read().iter_hash(hash).filter(|e| *e.key == *key).cloned().collect()
    }

    pub(super) fn insert(
        &self,
        mut entry: Entry<H>,
        weight: u32,
        room: usize,
        now: Tick,
        replaces: impl Fn(&H, &H) -> bool,
    ) -> Displaced<H> {
        entry.hash = self.hasher.hash_one(&*entry.key);
        let mut evicted = Displaced::new();
        let mut ledger = self.ledger.lock();
        let held = self.variants_at(entry.hash, &entry.key);
        let replaced = self.sizing.displaced(held, &entry, replaces);
        let protected = replaced.iter().any(|old| ledger.is_protected(old));
        for old in &replaced {
            entry.uses.fetch_max(old.uses(), Relaxed);
            ledger.remove(old);
        }
        while let Some(victim) = ledger.pop_excess(weight as usize, room, entry.is_hot(), now) {
            self.unlist(&victim);
            evicted.push(victim);
        }
        let entry = Arc::new(entry);
        ledger.add(entry.clone(), weight, protected);
        // One critical section, so that a reader sees the old entry or the new one.
        let mut table = self.shard(entry.hash).write();
        replaced.iter().for_each(|old| remove_from(&mut table, old));
        table.insert_unique(entry.hash, entry, |entry| entry.hash);
        drop((table, ledger));
        for old in &evicted {
            let has_ended = old.item.life.end() <= now;
            self.listener.tell(
                old,
                if has_ended { EvictionCause::Expired } else { EvictionCause::Capacity },
            );
        }
        replaced.iter().for_each(|old| self.listener.tell(old, replaced_because(old, now)));
        evicted.extend(replaced);
        evicted
    }

    fn unlist(&self, entry: &Arc<Entry<H>>) {
        remove_from(&mut self.shard(entry.hash).write(), entry);
    }

    pub(super) fn discard(&self, entry: &Arc<Entry<H>>, cause: EvictionCause) {
        let mut ledger = self.ledger.lock();
        if ledger.remove(entry) {
            self.unlist(entry);
            drop(ledger);
            self.listener.tell(entry, cause);
        }
    }

    fn expire_entry(&self, old: &Arc<Entry<H>>, now: Tick) {
        if old.item.life.expires <= now {
            return;
        }
        let (new, mut ledger) = (Arc::new(old.expired_by(now)), self.ledger.lock());
        if ledger.swap(old, new.clone()) {
            let mut table = self.shard(new.hash).write();
            remove_from(&mut table, old);
            table.insert_unique(new.hash, new, |entry| entry.hash);
        }
    }

    pub(super) async fn expire(&self, target: &Target, now: Tick) {
        match target {
            Target::Key(key) => self.variants(key).iter().for_each(|e| self.expire_entry(e, now)),
            Target::Tag(tag) => {
                let mut first = 0;
                loop {
                    let batch: Vec<_> = self.ledger.lock().tagged(tag, first).take(BATCH).collect();
                    batch.iter().for_each(|(_, entry)| self.expire_entry(entry, now));
                    let Some((last, _)) = batch.get(BATCH - 1) else { return };
                    first = last + 1;
                    yield_now().await;
                }
            }
            Target::Prefix(_) | Target::All => {
                let mut last = None;
                loop {
                    let mut batch: Vec<_> = self
                        .ledger
                        .lock()
                        .keys()
                        .starting_with(target.bytes(), last.as_deref())
                        .take(BATCH)
                        .cloned()
                        .collect();
                    batch.iter().for_each(|entry| self.expire_entry(entry, now));
                    if batch.len() < BATCH {
                        return;
                    }
                    last = batch.pop();
                    yield_now().await;
                }
            }
        }
    }

    pub(super) fn admits_copy(&self, key: u64, was_read_before: bool) -> bool {
        self.ledger.lock().admits_copy(key, was_read_before)
    }

    pub(super) fn demote(&self, entry: &Entry<H>) {
        self.ledger.lock().demote(entry);
    }

    pub(super) async fn remove(&self, target: &Target) {
        let cause = EvictionCause::Removed;
        match target {
            Target::Key(key) => {
                self.variants(key).iter().for_each(|entry| self.discard(entry, cause))
            }
            Target::Tag(tag) => {
                let pop = |ledger: &mut Ledger<H>| {
                    let (_, entry) = ledger.tagged(tag, 0).next()?;
                    ledger.remove(&entry).then_some(entry)
                };
                self.drain(cause, pop).await;
            }
            Target::Prefix(prefix) => {
                let pop = |ledger: &mut Ledger<H>| {
                    let entry = ledger.keys().starting_with(prefix, None).next()?.clone();
                    ledger.remove(&entry).then_some(entry)
                };
                self.drain(cause, pop).await;
            }
            Target::All => self.clear(),
        }
    }

    pub(super) async fn sweep(&self, now: Tick) {
        self.drain(EvictionCause::Expired, |ledger| ledger.pop_ended(now)).await;
    }

    /// Unlists whatever `pop` takes out of the ledger, until it has no more.
    async fn drain(
        &self,
        cause: EvictionCause,
        mut pop: impl FnMut(&mut Ledger<H>) -> Option<Arc<Entry<H>>>,
    ) {
        loop {
            let batch: Vec<_> = {
                let mut ledger = self.ledger.lock();
                let popped = std::iter::from_fn(|| pop(&mut ledger)).take(BATCH);
                popped.inspect(|entry| self.unlist(entry)).collect()
            };
            batch.iter().for_each(|entry| self.listener.tell(entry, cause));
            if batch.len() < BATCH {
                return;
            }
            drop(batch);
            yield_now().await;
        }
    }

    /// Visits every entry that is stored throughout, holding no lock meanwhile.
    pub(super) async fn scan(&self, mut visit: impl FnMut(&Arc<Entry<H>>)) {
        let slots = self.ledger.lock().slots();
        for start in (0..slots).step_by(BATCH) {
            if start > 0 {
                yield_now().await;
            }
            let batch: Vec<_> = {
                let ledger = self.ledger.lock();
                (start..start + BATCH).filter_map(|slot| ledger.get(slot).cloned()).collect()
            };
            batch.iter().for_each(&mut visit);
        }
    }

    fn clear(&self) {
        let mut ledger = self.ledger.lock();
        let tables: Vec<_> =
            self.shards.iter().map(|s| std::mem::take(&mut *s.0.write())).collect();
        let old = ledger.take();
        drop(ledger);
        let (is_large, listener) = (old.slots() > 64 * BATCH, self.listener.clone());
        let free = move || {
            for entry in old.entries() {
                entry.leave_store();
                listener.tell(entry, EvictionCause::Removed);
            }
            drop(tables);
        };
        if is_large { drop(tokio::task::spawn_blocking(free)) } else { free() }
    }

    pub(super) fn stats(&self) -> [StoreStats; 2] {
        self.ledger.lock().stats()
    }

    #[cfg(test)]
    pub(super) fn check(&self) {
        let listed: usize = self.shards.iter().map(|shard| shard.0.read().len()).sum();
        assert_eq!(self.ledger.lock().check(), listed);
    }
}

fn remove_from<H>(table: &mut HashTable<Arc<Entry<H>>>, entry: &Arc<Entry<H>>) {
    if let Ok(found) = table.find_entry(entry.hash, |other| Arc::ptr_eq(other, entry)) {
        found.remove();
    }
}
