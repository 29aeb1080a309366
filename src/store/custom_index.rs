//! The keys and tags of the entries in a user's own store, so that a removal need not search it.
//!
//! Such a store evicts without telling the cache. But it then drops the entry, and with it the
//! entry's [`Listing`].

use std::{
    collections::BTreeSet,
    hash::BuildHasher,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{entry::Tags, random};

pub(super) struct Index {
    hasher: foldhash::fast::SeedableRandomState,
    sets: Mutex<Sets>,
}

/// A listing's id tells the variants of a key apart.
#[derive(Default)]
struct Sets {
    keys: BTreeSet<(Bytes, u64)>,
    /// By the tag's hash.
    tags: BTreeSet<(u64, Bytes, u64)>,
    last_id: u64,
}

/// Keeps an entry in the index until it is dropped.
pub(super) struct Listing {
    index: Weak<Index>,
    key: Bytes,
    tags: Tags,
    id: u64,
}

impl Index {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { hasher: random::table_hasher(), sets: Mutex::default() })
    }

    pub(super) fn list(self: &Arc<Self>, key: &[u8], tags: &Tags) -> Listing {
        let (key, sets) = (Bytes::copy_from_slice(key), &mut *self.sets.lock());
        sets.last_id += 1;
        let id = sets.last_id;
        sets.keys.insert((key.clone(), id));
        sets.tags.extend(tags.iter().map(|tag| (self.hasher.hash_one(tag), key.clone(), id)));
        Listing { index: Arc::downgrade(self), key, tags: tags.clone(), id }
    }

    pub(super) fn keys_with_prefix(&self, prefix: &Bytes) -> Vec<Bytes> {
        let sets = self.sets.lock();
        let keys = sets.keys.range((prefix.clone(), 0)..).map(|(key, _)| key);
        keys.take_while(|key| key.starts_with(prefix)).cloned().collect()
    }

    /// The keys that may have an entry with `tag`.
    pub(super) fn keys_with_tag(&self, tag: &[u8]) -> Vec<Bytes> {
        let (hash, sets) = (self.hasher.hash_one(tag), self.sets.lock());
        let listed =
            sets.tags.range((hash, Bytes::new(), 0)..).take_while(|(other, ..)| *other == hash);
        listed.map(|(_, key, _)| key.clone()).collect()
    }
}

impl Listing {
    pub(super) fn is_in(&self, index: &Arc<Index>) -> bool {
        self.index.as_ptr() == Arc::as_ptr(index)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let Some(index) = self.index.upgrade() else { return };
        let mut sets = index.sets.lock();
        sets.keys.remove(&(self.key.clone(), self.id));
        for tag in self.tags.iter() {
            sets.tags.remove(&(index.hasher.hash_one(tag), self.key.clone(), self.id));
        }
    }
}

#[test]
fn a_dropped_entry_leaves_nothing_behind() {
    let (index, tags) = (Index::new(), ["t"].into_iter().collect());
    let [first, _second] = [b"k1", b"k2"].map(|key| index.list(key, &tags));
    assert_eq!([index.keys_with_tag(b"t"), index.keys_with_prefix(&"k".into())], [["k1", "k2"]; 2]);
    drop(first);
    assert_eq!([index.keys_with_tag(b"t"), index.keys_with_prefix(&"k".into())], [["k2"]; 2]);
}
