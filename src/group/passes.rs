//! Keys whose last result could not be shared.

use std::hash::BuildHasher;

use parking_lot::Mutex;

use crate::time::Tick;

const SLOTS: usize = 4096;

/// A fixed table of hashes. A false match only sends a request to the wrapped service, and a
/// forgotten key only waits for a flight once more.
#[derive(Debug, Default)]
pub(super) struct Passes {
    hasher: foldhash::quality::RandomState,
    slots: Mutex<Vec<Option<(u64, Tick)>>>,
}

impl Passes {
    fn locate(&self, key: &[u8], credentials: u8) -> (usize, u64) {
        let hash = self.hasher.hash_one((key, credentials));
        (hash as usize % SLOTS, hash)
    }

    pub(super) fn add(&self, key: &[u8], credentials: u8, until: Tick) {
        let (index, hash) = self.locate(key, credentials);
        let mut slots = self.slots.lock();
        slots.resize(SLOTS, None);
        slots[index] = Some((hash, until));
    }

    pub(super) fn contains(&self, key: &[u8], credentials: u8, now: Tick) -> bool {
        let slots = self.slots.lock();
        !slots.is_empty() && {
            let (index, hash) = self.locate(key, credentials);
            slots[index].is_some_and(|(held, until)| held == hash && now < until)
        }
    }

    pub(super) fn remove(&self, key: &[u8], credentials: u8) {
        let (index, hash) = self.locate(key, credentials);
        if let Some(slot) = self.slots.lock().get_mut(index) {
            slot.take_if(|(held, _)| *held == hash);
        }
    }

    pub(super) fn clear(&self) {
        self.slots.lock().clear();
    }
}
