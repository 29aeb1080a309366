//! Removals that Redis has not confirmed.

use std::{collections::BTreeMap, time::Duration};

use crate::{entry::Target, time::Tick};

/// The bytes of removals that wait for Redis. More turn them into a `clear` of Redis.
const MAX_BYTES: usize = 8 << 20;
const TARGET_BYTES: usize = 64;
const TARGETS_PER_BATCH: usize = 4096;
/// Members that have had the same outage clear Redis within this time of each other.
const SAME_OUTAGE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct RetryQueue {
    /// Each with the `version` at which it was last added.
    targets: BTreeMap<Target, u64>,
    bytes: usize,
    version: u64,
    overflow: Overflow,
    /// Until then, a `set` that was given up on could still be carried out.
    pub(super) not_before: Option<Tick>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Overflow {
    #[default]
    Never,
    Queued,
    RepaidAt(Tick),
}

/// Some of the removals that Redis has yet to confirm.
#[derive(Debug)]
pub(super) struct RetryBatch {
    pub(super) targets: Vec<Target>,
    /// It is a `clear` that stands for other removals.
    pub(super) is_widened: bool,
    version: u64,
}

impl RetryQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// Says whether these were too many.
    pub(super) fn add(&mut self, targets: &[Target]) -> bool {
        self.version += 1;
        let is_all = self.targets.contains_key(&Target::All) || targets.contains(&Target::All);
        for target in targets.iter().filter(|_| !is_all) {
            let size = target.bytes().len() + TARGET_BYTES;
            self.bytes += self.targets.insert(target.clone(), self.version).map_or(size, |_| 0);
        }
        let overflows = self.bytes > MAX_BYTES;
        if overflows {
            self.overflow = Overflow::Queued;
        }
        if is_all || overflows {
            (self.targets, self.bytes) = ([(Target::All, self.version)].into(), TARGET_BYTES);
        }
        overflows
    }

    pub(super) fn next_batch(&self) -> Option<RetryBatch> {
        let targets: Vec<_> = self.targets.keys().take(TARGETS_PER_BATCH).cloned().collect();
        let is_widened = self.overflow == Overflow::Queued;
        (!targets.is_empty()).then_some(RetryBatch { targets, is_widened, version: self.version })
    }

    /// What was added again while the batch was on its way stays in the queue.
    pub(super) fn confirm(&mut self, batch: &RetryBatch, now: Tick) {
        for target in &batch.targets {
            if self.targets.get(target).is_some_and(|&added| added <= batch.version) {
                self.targets.remove(target);
                self.bytes -= target.bytes().len() + TARGET_BYTES;
            }
        }
        if self.is_empty() && self.overflow == Overflow::Queued {
            self.overflow = Overflow::RepaidAt(now);
        }
    }

    /// If so, this node has kept away from Redis for as long as the others, and needs no `clear`.
    pub(super) fn has_just_overflowed(&self, now: Tick) -> bool {
        match self.overflow {
            Overflow::Never => false,
            Overflow::Queued => true,
            Overflow::RepaidAt(then) => now.since(then) < SAME_OUTAGE,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Target {
        Target::Key(format!("{number:01000}").into())
    }

    #[test]
    fn a_removal_is_owed_once_and_again_if_it_is_repeated_meanwhile() {
        let mut retries = RetryQueue::default();
        assert!((0..100_000).all(|n| !retries.add(&[key(n % 2)])));
        let batch = retries.next_batch().unwrap();
        retries.add(&[key(1)]);
        retries.confirm(&batch, Tick::ZERO);
        assert_eq!((batch.targets.len(), retries.next_batch().unwrap().targets), (2, vec![key(1)]));
    }

    #[test]
    fn too_many_become_one_clear() {
        let mut retries = RetryQueue::default();
        assert_eq!((0..20_000).filter(|&n| retries.add(&[key(n)])).count(), 1);
        let batch = retries.next_batch().unwrap();
        assert!(batch.is_widened && batch.targets == [Target::All]);
        retries.confirm(&batch, Tick::ZERO);
        assert!(retries.is_empty() && retries.has_just_overflowed(Tick::ZERO));
        assert!(!retries.has_just_overflowed(Tick::ZERO.plus(SAME_OUTAGE)));
    }
}
