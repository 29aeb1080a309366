//! The invalidation log: what this node has applied, and the latest records for those who missed
//! them. Each origin's records are applied in order, so one number says how far it has got.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use crate::peer::message::{Position, Positions, Record};

/// Origins remembered. Every start of a process that then invalidates something is a new one.
const MAX_ORIGINS: usize = 1024;

pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one(0)
}

#[derive(Debug)]
pub(super) struct Log {
    max_bytes: usize,
    /// The origin of this node's own records.
    origin: u64,
    records: VecDeque<Arc<Record>>,
    bytes: usize,
    /// Each origin's position, and the `version` at which it last moved.
    positions: BTreeMap<u64, (Position, u64)>,
    floor: u64,
    version: u64,
}

fn weight(record: &Record) -> usize {
    128 + record.group.len() + record.targets.iter().map(|t| 48 + t.bytes().len()).sum::<usize>()
}

impl Log {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            max_bytes,
            origin: random_id(),
            records: VecDeque::new(),
            bytes: 0,
            positions: BTreeMap::new(),
            floor: 0,
            version: 0,
        }
    }

    /// Grows whenever a position moves.
    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn floor(&self) -> u64 {
        self.floor
    }

    pub(super) fn position(&self, origin: u64) -> Position {
        self.positions
            .get(&origin)
            .map_or(Position { origin, number: 0, stamp: 0 }, |known| known.0)
    }

    /// Whether there is nothing to fetch in order to reach `at`.
    pub(super) fn has(&self, at: &Position) -> bool {
        match self.positions.get(&at.origin) {
            Some((known, _)) => known.number >= at.number,
            None => at.stamp <= self.floor,
        }
    }

    pub(super) fn is_next(&self, at: &Position) -> bool {
        self.position(at.origin).number.checked_add(1) == Some(at.number)
    }

    /// The position of this node's next record. `wall_millis` only keeps a new node's stamps from starting low.
    pub(super) fn next(&self, wall_millis: u64) -> Position {
        let last = self.position(self.origin);
        let stamp = wall_millis.max(last.stamp.max(self.floor).saturating_add(1));
        Position { origin: self.origin, number: last.number.saturating_add(1), stamp }
    }

    pub(super) fn push(&mut self, record: Arc<Record>) {
        self.advance(record.at);
        self.forget_old_origins();
        self.bytes += weight(&record);
        self.records.push_back(record);
        while self.bytes > self.max_bytes
            && let Some(old) = self.records.pop_front()
        {
            self.bytes -= weight(&old);
        }
    }

    /// Jumps to another node's positions. The caller has dropped every entry.
    pub(super) fn adopt(&mut self, theirs: &Positions) {
        for at in &theirs.known {
            if !self.has(at) {
                self.advance(*at);
            }
        }
        self.floor = self.floor.max(theirs.floor);
        self.version += 1;
        self.forget_old_origins();
    }

    fn advance(&mut self, at: Position) {
        self.version += 1;
        self.positions.insert(at.origin, (at, self.version));
    }

    fn forget_old_origins(&mut self) {
        while self.positions.len() > MAX_ORIGINS
            && let Some((stamp, origin)) = self.positions.iter().map(|(o, p)| (p.0.stamp, *o)).min()
        {
            self.positions.remove(&origin);
            self.floor = self.floor.max(stamp);
            if origin == self.origin {
                self.origin = random_id();
            }
        }
    }

    pub(super) fn changes_since(&self, version: u64) -> Positions {
        let moved = self.positions.values().filter(|(_, moved)| *moved > version);
        Positions { floor: self.floor, known: moved.map(|(at, _)| *at).collect() }
    }

    /// Every record past `theirs`, oldest first, or `None` if some are no longer here.
    pub(super) fn after(&self, theirs: &[Position]) -> Option<Vec<Arc<Record>>> {
        // For each origin that they lack something of: where they are, and what to find next.
        let mut wanted = BTreeMap::new();
        for at in theirs {
            let (known, _) = self.positions.get(&at.origin)?;
            if known.number > at.number {
                wanted.insert(at.origin, (at.number, known.number));
            }
        }
        let mut found = Vec::new();
        let mut newest_first = self.records.iter().rev();
        while !wanted.is_empty() {
            let record = newest_first.next()?;
            let Some((have, next)) = wanted.get_mut(&record.at.origin) else { continue };
            if record.at.number != *next {
                return None;
            }
            found.push(record.clone());
            *next -= 1;
            if next == have {
                wanted.remove(&record.at.origin);
            }
        }
        found.reverse();
        Some(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entry::Target;

    fn issue(log: &mut Log, wall: u64) -> Arc<Record> {
        let record = Arc::new(Record {
            at: log.next(wall),
            group: "g".into(),
            targets: vec![Target::All],
            kind: Default::default(),
        });
        log.push(record.clone());
        record
    }

    #[test]
    fn gives_what_was_missed_until_it_is_too_old() {
        let mut log = Log::new(3 * 177);
        let records: Vec<_> = (0..5).map(|_| issue(&mut log, 0)).collect();
        assert_eq!(log.after(&[records[1].at]), Some(records[2..].to_vec()));
        assert_eq!(log.after(&[records[4].at]), Some(Vec::new()));
        assert_eq!(log.after(&[records[0].at]), None);
    }

    #[test]
    fn adopted_positions_are_a_gap_for_others() {
        let (mut issuer, mut log) = (Log::new(1 << 20), Log::new(1 << 20));
        let first = issue(&mut issuer, 0);
        log.push(first.clone());
        let second = issue(&mut issuer, 0);
        log.adopt(&issuer.changes_since(0));
        let third = issue(&mut issuer, 0);
        assert!(log.is_next(&third.at));
        log.push(third.clone());
        assert_eq!(log.after(&[second.at]), Some(vec![third]));
        assert_eq!(log.after(&[first.at]), None);
    }

    #[test]
    fn nodes_in_step_forget_the_same_origins() {
        let (mut forwards, mut backwards) = (Log::new(1 << 20), Log::new(1 << 20));
        let records: Vec<_> = (1..=1030).map(|wall| issue(&mut Log::new(0), wall)).collect();
        records.iter().for_each(|record| forwards.push(record.clone()));
        records.iter().rev().for_each(|record| backwards.push(record.clone()));
        assert_eq!(forwards.changes_since(0), backwards.changes_since(0));
        assert_eq!((forwards.floor(), forwards.positions.len()), (6, MAX_ORIGINS));
        assert!(forwards.has(&records[0].at));
    }
}
