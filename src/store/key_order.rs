//! The store's entries in the order of their keys, so that a prefix costs only what it matches.

use std::{
    borrow::Borrow,
    cmp::Ordering,
    collections::BTreeSet,
    ops::Bound,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::Entry;

/// It holds one pointer for each entry, and no copy of a key. An entry must keep its slot while it is here.
#[derive(Debug)]
pub(super) struct KeyOrder<H>(BTreeSet<Listed<H>>);

impl<H> KeyOrder<H> {
    pub(super) fn new() -> Self {
        Self(BTreeSet::new())
    }

    pub(super) fn insert(&mut self, entry: Arc<Entry<H>>) {
        self.0.insert(Listed(entry));
    }

    pub(super) fn remove(&mut self, entry: Arc<Entry<H>>) {
        self.0.remove(&Listed(entry));
    }

    /// The entries whose keys start with `prefix`, in order. With `after`, only those that follow it.
    pub(super) fn starting_with(
        &self,
        prefix: &[u8],
        after: Option<&Entry<H>>,
    ) -> impl Iterator<Item = &Arc<Entry<H>>> {
        let first = (prefix, 0_u32);
        let start =
            after.map_or(Bound::Included(&first as &dyn Ranked), |last| Bound::Excluded(last));
        let entries =
            self.0.range::<dyn Ranked, _>((start, Bound::Unbounded)).map(|listed| &listed.0);
        entries.take_while(move |entry| entry.key.starts_with(prefix))
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}

/// A place in the order: a key, and then a slot, which tells the key's variants apart. The set is
/// searched through this trait, so that a search needs no entry.
trait Ranked {
    fn rank(&self) -> (&[u8], u32);
}

impl Ranked for (&[u8], u32) {
    fn rank(&self) -> (&[u8], u32) {
        *self
    }
}

impl<H> Ranked for Entry<H> {
    fn rank(&self) -> (&[u8], u32) {
        (&self.key, self.slot.load(Relaxed))
    }
}

#[derive(Debug)]
struct Listed<H>(Arc<Entry<H>>);

impl<H> Ranked for Listed<H> {
    fn rank(&self) -> (&[u8], u32) {
        self.0.rank()
    }
}

impl<'a, H: 'a> Borrow<dyn Ranked + 'a> for Listed<H> {
    fn borrow(&self) -> &(dyn Ranked + 'a) {
        self
    }
}

macro_rules! order_by_rank {
    ($type:ty $(, $parameter:ident)?) => {
        impl$(<$parameter>)? Ord for $type {
            fn cmp(&self, other: &Self) -> Ordering {
                self.rank().cmp(&other.rank())
            }
        }

        impl$(<$parameter>)? PartialOrd for $type {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl$(<$parameter>)? PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.rank() == other.rank()
            }
        }

        impl$(<$parameter>)? Eq for $type {}
    };
}

order_by_rank!(Listed<H>, H);
order_by_rank!(dyn Ranked + '_);
