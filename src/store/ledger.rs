//! The single-threaded core of the store: what is in it, what that weighs, and what goes next.
//!
//! Frequency-based eviction is S3-FIFO. A new entry waits in a short probation queue, and moves
//! to the protected queue if it is read there, or if it returns soon after being evicted. Slices
//! have a queue to themselves, which only takes memory from the others up to its share.

use std::{
    collections::BTreeSet,
    hash::BuildHasher,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{Entry, Eviction, Sizing, ghosts::Ghosts, key_order::KeyOrder};
use crate::{random, stats::StoreStats, time::Tick};

const NIL: u32 = u32::MAX;
/// Probation may hold one part in this many before it gives up entries.
const PROBATION_SHARE: usize = 10;
/// The same for slices.
const BULK_SHARE: usize = 4;
/// How often each hot copy must show that it is read, while the owned entries turn over once.
const INSPECTIONS: usize = 16;
/// One key that was refused a copy is remembered for this many bytes of memory.
const MEMORY_PER_CANDIDATE: usize = 64 << 10;

#[derive(Debug)]
struct Node<H> {
    /// `None` in a free slot, where `newer` is the next free one.
    entry: Option<Arc<Entry<H>>>,
    newer: u32,
    older: u32,
    weight: u32,
    protected: bool,
}

#[derive(Debug)]
struct Queue {
    oldest: u32,
    newest: u32,
    bytes: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { oldest: NIL, newest: NIL, bytes: 0 }
    }
}

/// The owned entries, or the hot copies.
#[derive(Debug, Default)]
struct Part {
    /// Probation, protected, and bulk.
    queues: [Queue; 3],
    ghosts: Ghosts,
    items: usize,
    evictions: u64,
    expirations: u64,
}

impl Part {
    fn bytes(&self) -> usize {
        self.queues.iter().map(|queue| queue.bytes).sum()
    }
}

#[derive(Debug)]
pub(super) struct Ledger<H> {
    sizing: Sizing,
    nodes: Vec<Node<H>>,
    free: u32,
    /// Main, then hot.
    parts: [Part; 2],
    /// The millisecond at which each slot's entry ends, split so that a pair takes 12 bytes.
    ends: BTreeSet<([u32; 2], u32)>,
    /// The hash of each tag of each slot's entry.
    tags: BTreeSet<(u64, u32)>,
    keys: KeyOrder<H>,
    hasher: foldhash::fast::SeedableRandomState,
    /// The keys that get a hot copy if they are asked for again.
    candidates: Ghosts,
    /// Grows with each eviction, until the next hot copy is inspected.
    inspection_due: usize,
}

fn millis(tick: Tick) -> [u32; 2] {
    let millis = tick.since(Tick::ZERO).as_millis();
    [(millis >> 32) as u32, millis as u32]
}

impl<H> Ledger<H> {
    pub(super) fn new(sizing: Sizing) -> Self {
        Self {
            sizing,
            nodes: Vec::new(),
            free: NIL,
            parts: Default::default(),
            ends: BTreeSet::new(),
            tags: BTreeSet::new(),
            keys: KeyOrder::new(),
            hasher: random::table_hasher(),
            candidates: Ghosts::default(),
            inspection_due: 0,
        }
    }

    /// Empties this ledger but for its counters, and returns what it held.
    pub(super) fn take(&mut self) -> Self {
        let old = std::mem::replace(self, Self::new(self.sizing));
        for (part, old) in self.parts.iter_mut().zip(&old.parts) {
            (part.evictions, part.expirations) = (old.evictions, old.expirations);
        }
        old
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Arc<Entry<H>>> {
        self.nodes.iter().filter_map(|node| node.entry.as_ref())
    }

    pub(super) fn slots(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn get(&self, slot: usize) -> Option<&Arc<Entry<H>>> {
        self.nodes.get(slot)?.entry.as_ref()
    }

    fn slot_of(&self, entry: &Entry<H>) -> Option<u32> {
        let slot = entry.slot.load(Relaxed);
        self.get(slot as usize).is_some_and(|held| std::ptr::eq(&**held, entry)).then_some(slot)
    }

    pub(super) fn is_protected(&self, entry: &Entry<H>) -> bool {
        self.slot_of(entry).is_some_and(|slot| self.nodes[slot as usize].protected)
    }

    pub(super) fn add(&mut self, entry: Arc<Entry<H>>, weight: u32, protected: bool) {
        let part = &mut self.parts[usize::from(entry.is_hot())];
        part.items += 1;
        entry.enter_store();
        let protected = self.sizing.eviction == Eviction::Frequency
            && (protected || part.ghosts.take(entry.hash));
        if self.free == NIL {
            self.free = self.nodes.len() as u32;
            self.nodes.push(Node { entry: None, newer: NIL, older: NIL, weight, protected });
        }
        let slot = self.free;
        entry.slot.store(slot, Relaxed);
        if entry.item.life.end() != Tick::NEVER {
            self.ends.insert((millis(entry.item.life.end()), slot));
        }
        self.tags.extend(entry.item.tags.iter().map(|tag| (self.hasher.hash_one(tag), slot)));
        self.keys.insert(entry.clone());
        let node = Node { entry: Some(entry), newer: NIL, older: NIL, weight, protected };
        self.free = std::mem::replace(&mut self.nodes[slot as usize], node).newer;
        self.link(slot);
    }

    /// Says whether the entry was here.
    pub(super) fn remove(&mut self, entry: &Entry<H>) -> bool {
        let Some(slot) = self.slot_of(entry) else { return false };
        self.unlink(slot);
        entry.leave_store();
        self.parts[usize::from(entry.is_hot())].items -= 1;
        self.ends.remove(&(millis(entry.item.life.end()), slot));
        for tag in entry.item.tags.iter() {
            self.tags.remove(&(self.hasher.hash_one(tag), slot));
        }
        let node = &mut self.nodes[slot as usize];
        node.entry.take().into_iter().for_each(|entry| self.keys.remove(entry));
        node.newer = self.free;
        self.free = slot;
        true
    }

    /// Puts `new` in the slot of `old`, with its weight. Says whether `old` was here.
    pub(super) fn swap(&mut self, old: &Entry<H>, new: Arc<Entry<H>>) -> bool {
        let Some(slot) = self.slot_of(old) else { return false };
        let Node { weight, protected, .. } = self.nodes[slot as usize];
        new.hot.store(old.is_hot(), Relaxed);
        self.remove(old);
        self.add(new, weight, protected);
        true
    }

    /// Moves an entry to the young end of its queue.
    pub(super) fn touch(&mut self, entry: &Entry<H>) {
        if let Some(slot) = self.slot_of(entry) {
            self.unlink(slot);
            self.link(slot);
        }
    }

    /// Turns an owned entry into a hot copy.
    pub(super) fn demote(&mut self, entry: &Entry<H>) {
        if let Some(slot) = self.slot_of(entry).filter(|_| !entry.is_hot()) {
            self.unlink(slot);
            entry.hot.store(true, Relaxed);
            self.parts[0].items -= 1;
            self.parts[1].items += 1;
            self.link(slot);
        }
    }

    pub(super) fn keys(&self) -> &KeyOrder<H> {
        &self.keys
    }

    /// The entries with `tag` and their slots, from the slot `first` on.
    pub(super) fn tagged(
        &self,
        tag: &[u8],
        first: u32,
    ) -> impl Iterator<Item = (u32, Arc<Entry<H>>)> {
        let hash = self.hasher.hash_one(tag);
        let listed = self.tags.range((hash, first)..=(hash, NIL));
        let entries = listed.filter_map(|&(_, slot)| Some((slot, self.get(slot as usize)?)));
        entries
            .filter(|(_, entry)| entry.item.tags.contains(tag))
            .map(|(slot, entry)| (slot, entry.clone()))
    }

    /// While memory is free, any key that has been read before gets a copy, and so do the first few
    /// others. After that a key must come to this node twice within a short time.
    pub(super) fn admits_copy(&mut self, key: u64, was_read_before: bool) -> bool {
        let (Sizing { memory, hot_memory, .. }, hot) = (self.sizing, self.parts[1].bytes());
        let is_free = self.parts[0].bytes() + hot < memory - memory / 8;
        let is_admitted =
            is_free && (was_read_before || hot < hot_memory / 4) || self.candidates.take(key);
        if !is_admitted {
            self.candidates.add(key, memory / MEMORY_PER_CANDIDATE);
        }
        is_admitted
    }

    /// Removes an entry whose life has ended.
    pub(super) fn pop_ended(&mut self, now: Tick) -> Option<Arc<Entry<H>>> {
        let &(_, slot) = self.ends.first()?;
        let entry = self.get(slot as usize).filter(|entry| entry.item.life.end() <= now)?.clone();
        self.remove(&entry);
        self.parts[usize::from(entry.is_hot())].expirations += 1;
        Some(entry)
    }

    /// Removes an entry if `incoming` more bytes would not fit in `room`. Hot copies may borrow
    /// free memory, and are the first to give it back.
    pub(super) fn pop_excess(
        &mut self,
        incoming: usize,
        room: usize,
        hot: bool,
        now: Tick,
    ) -> Option<Arc<Entry<H>>> {
        let [main_bytes, hot_bytes] = [self.parts[0].bytes(), self.parts[1].bytes()];
        if main_bytes + hot_bytes + incoming <= room {
            return None;
        }
        if let Some(ended) = self.pop_ended(now) {
            return Some(ended);
        }
        let over_share = hot_bytes + if hot { incoming } else { 0 } > self.sizing.hot_memory;
        let entry = match hot_bytes > 0 && (over_share || main_bytes == 0) {
            true => self.victim(1)?,
            false => self.idle_copy().or_else(|| self.victim(0))?,
        };
        self.remove(&entry);
        let part = &mut self.parts[usize::from(entry.is_hot())];
        *if entry.item.life.expires <= now {
            &mut part.expirations
        } else {
            &mut part.evictions
        } += 1;
        Some(entry)
    }

    /// A copy that is seldom read saves a hop now and then, where an owned entry would save a load.
    fn idle_copy(&mut self) -> Option<Arc<Entry<H>>> {
        let [main, hot] = &self.parts;
        self.inspection_due += hot.items * INSPECTIONS;
        self.inspection_due = self.inspection_due.checked_sub(main.items)?.min(main.items);
        let slot = hot.queues.iter().map(|queue| queue.oldest).find(|&slot| slot != NIL)?;
        let entry = self.get(slot as usize)?.clone();
        if entry.uses() == 0 {
            return Some(entry);
        }
        entry.uses.store(entry.uses() / 2, Relaxed);
        self.unlink(slot);
        self.nodes[slot as usize].protected = self.sizing.eviction == Eviction::Frequency;
        self.link(slot);
        None
    }

    fn victim(&mut self, index: usize) -> Option<Arc<Entry<H>>> {
        // Readers add uses while this takes them away, and one insert must not walk the store.
        let mut reprieves = if self.sizing.eviction == Eviction::Frequency { 1024 } else { 0 };
        loop {
            let part = &self.parts[index];
            let [probation, protected, bulk] = &part.queues;
            let rest = probation.bytes + protected.bytes;
            let is_bulk = rest == 0 || bulk.bytes * BULK_SHARE > part.bytes();
            let on_probation =
                !is_bulk && (protected.oldest == NIL || probation.bytes * PROBATION_SHARE > rest);
            let slot = [protected, probation, bulk]
                [usize::from(on_probation) + 2 * usize::from(is_bulk)]
            .oldest;
            let entry = self.get(slot as usize)?.clone();
            if entry.uses() == 0 || reprieves == 0 {
                if on_probation {
                    let part = &mut self.parts[index];
                    part.ghosts.add(entry.hash, part.items);
                }
                return Some(entry);
            }
            reprieves -= 1;
            entry.uses.store(entry.uses().saturating_sub(1), Relaxed);
            self.unlink(slot);
            self.nodes[slot as usize].protected = true;
            self.link(slot);
        }
    }

    pub(super) fn stats(&self) -> [StoreStats; 2] {
        self.parts.each_ref().map(|part| StoreStats {
            bytes: part.bytes() as u64,
            items: part.items as u64,
            evictions: part.evictions,
            expirations: part.expirations,
            ..StoreStats::default()
        })
    }

    fn queue_of(&mut self, slot: u32) -> (&mut Queue, &mut [Node<H>]) {
        let node = &self.nodes[slot as usize];
        let (hot, is_bulk) =
            node.entry.as_ref().map_or((false, false), |entry| (entry.is_hot(), entry.is_bulk));
        let queue = if is_bulk { 2 } else { usize::from(node.protected) };
        (&mut self.parts[usize::from(hot)].queues[queue], &mut self.nodes)
    }

    fn link(&mut self, slot: u32) {
        let (queue, nodes) = self.queue_of(slot);
        let node = &mut nodes[slot as usize];
        (node.older, node.newer) = (queue.newest, NIL);
        queue.bytes += node.weight as usize;
        *nodes.get_mut(queue.newest as usize).map_or(&mut queue.oldest, |n| &mut n.newer) = slot;
        queue.newest = slot;
    }

    fn unlink(&mut self, slot: u32) {
        let (queue, nodes) = self.queue_of(slot);
        let Node { older, newer, weight, .. } = nodes[slot as usize];
        queue.bytes -= weight as usize;
        *nodes.get_mut(older as usize).map_or(&mut queue.oldest, |n| &mut n.newer) = newer;
        *nodes.get_mut(newer as usize).map_or(&mut queue.newest, |n| &mut n.older) = older;
    }

    /// Panics unless the queues, the totals and the indexes agree. Returns the entry count.
    #[cfg(test)]
    pub(super) fn check(&self) -> usize {
        let mut entries = Vec::new();
        for part in &self.parts {
            let before = entries.len();
            for queue in &part.queues {
                let (mut slot, mut older, mut bytes) = (queue.oldest, NIL, 0);
                while let Some(node) = self.nodes.get(slot as usize) {
                    assert_eq!(node.older, older);
                    entries.push(node.entry.as_ref().unwrap());
                    bytes += node.weight as usize;
                    (older, slot) = (slot, node.newer);
                }
                assert_eq!((older, bytes), (queue.newest, queue.bytes));
            }
            assert_eq!(entries.len() - before, part.items);
        }
        assert!(self.parts[0].bytes() + self.parts[1].bytes() <= self.sizing.memory);
        assert_eq!(
            self.tags.len(),
            entries.iter().map(|e| e.item.tags.iter().len()).sum::<usize>()
        );
        let mortal = entries.iter().filter(|e| e.item.life.end() != Tick::NEVER);
        assert_eq!(self.ends.len(), mortal.count());
        assert_eq!(self.keys.len(), entries.len());
        entries.len()
    }
}
