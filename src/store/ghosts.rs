//! A small memory of keys that were evicted before anyone read them again.

/// Fingerprints in a direct-mapped table, so a new one may push out any old one. A mistake here
/// costs some hit ratio and nothing else.
#[derive(Debug, Default)]
pub(super) struct Ghosts(Vec<u32>);

impl Ghosts {
    /// Remembers `hash` among about as many others as the store has `entries`.
    pub(super) fn add(&mut self, hash: u64, entries: usize) {
        if self.0.len() < entries.max(16) {
            self.0 = vec![0; entries.max(16) * 3 / 2];
        }
        if let Some(cell) = self.cell(hash) {
            *cell = fingerprint(hash);
        }
    }

    /// Forgets `hash`, and says whether it was remembered.
    pub(super) fn take(&mut self, hash: u64) -> bool {
        self.cell(hash).filter(|cell| **cell == fingerprint(hash)).map(|cell| *cell = 0).is_some()
    }

    fn cell(&mut self, hash: u64) -> Option<&mut u32> {
        let index = ((hash >> 32) as usize).checked_rem(self.0.len())?;
        self.0.get_mut(index)
    }
}

fn fingerprint(hash: u64) -> u32 {
    hash as u32 | 1
}
