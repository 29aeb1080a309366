//! Keys whose last result could not be shared.

use std::ops::RangeInclusive;

use parking_lot::Mutex;

use crate::time::Tick;

const SLOTS: usize = 4096;

/// A fixed table of the keys' hashes. A false match only sends a request to the wrapped service,
/// and a forgotten key only waits for a flight once more.
#[derive(Debug, Default)]
pub(crate) struct PrivateKeys(Mutex<Vec<Option<(u64, Tick)>>>);

/// Each kind of credentials has its own place.
fn locate(key: u64, credentials: u8) -> (usize, u64) {
    let hash = key ^ u64::from(credentials);
    (hash as usize % SLOTS, hash)
}

impl PrivateKeys {
    pub(crate) fn add(&self, key: u64, credentials: u8, until: Tick) {
        let (index, hash) = locate(key, credentials);
        let mut slots = self.0.lock();
        slots.resize(SLOTS, None);
        slots[index] = Some((hash, until));
    }

    pub(crate) fn contains(&self, key: u64, credentials: u8, now: Tick) -> bool {
        let (index, hash) = locate(key, credentials);
        let slot = self.0.lock().get(index).copied().flatten();
        slot.is_some_and(|(held, until)| held == hash && now < until)
    }

    pub(crate) fn remove(&self, key: u64, credentials: u8) {
        self.remove_each(key, credentials..=credentials);
    }

    fn remove_each(&self, key: u64, credentials: RangeInclusive<u8>) {
        let mut slots = self.0.lock();
        for (index, hash) in credentials.map(|credentials| locate(key, credentials)) {
            if let Some(slot) = slots.get_mut(index) {
                slot.take_if(|(held, _)| *held == hash);
            }
        }
    }

    pub(crate) fn remove_all(&self, key: u64) {
        self.remove_each(key, 0..=3);
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }
}
