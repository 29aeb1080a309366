//! The invalidation log: what this node has applied, and the latest records for those who missed
//! them. Each origin's records are applied in order, so one number says how far it has got.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;

use super::records::{Packed, Records};
use crate::{
    peer::message::{Mark, Position, Positions, Record},
    random,
};

/// Origins remembered. Every start of a process that then invalidates something is a new one.
const MAX_ORIGINS: usize = 1024;

#[derive(Debug)]
pub(super) struct Log {
    /// The origin of this node's own records.
    origin: u64,
    records: Records,
    /// Each origin's position, and the `version` at which it last moved.
    positions: BTreeMap<u64, (Position, u64)>,
    /// The same origins, by that version.
    moves: BTreeMap<u64, u64>,
    /// Each source's mark, and the `version` at which it last moved.
    marks: BTreeMap<Bytes, (Mark, u64)>,
    floor: u64,
    version: u64,
    /// Where the log stood before the change that is being applied.
    before: Option<Positions>,
}

impl Log {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            origin: random::id(),
            records: Records::new(max_bytes),
            positions: BTreeMap::new(),
            moves: BTreeMap::new(),
            marks: BTreeMap::new(),
            floor: 0,
            version: 0,
            before: None,
        }
    }

    /// Grows whenever a position moves.
    pub(super) fn version(&self) -> u64 {
        self.version
    }

    /// The floor that has been applied.
    pub(super) fn floor(&self) -> u64 {
        self.before.as_ref().map_or(self.floor, |before| before.floor)
    }

    pub(super) fn position(&self, origin: u64) -> Position {
        self.positions
            .get(&origin)
            .map_or(Position { origin, number: 0, stamp: 0 }, |known| known.0)
    }

    /// Whether everything up to `at` has been applied.
    pub(super) fn has(&self, at: &Position) -> bool {
        let mut unapplied = self.before.iter().flat_map(|before| &before.known);
        let known = unapplied.find(|known| known.origin == at.origin);
        match known.or(self.positions.get(&at.origin).map(|(known, _)| known)) {
            Some(known) => known.number >= at.number,
            None => at.stamp <= self.floor(),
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

    /// Peers are told of the record from now on. [`Self::has`] waits for [`Self::note_applied`].
    pub(super) fn push(&mut self, record: &Record) {
        self.advance(record.at);
        self.forget_old_origins();
        self.records.keep(record);
    }

    /// Like [`Self::push`], but jumps to another node's positions, and keeps the `records` that it
    /// had before them. Applying that means dropping every entry.
    pub(super) fn adopt(&mut self, theirs: &Positions, records: Vec<Arc<Record>>) {
        let missing: Vec<_> = theirs.known.iter().filter(|at| !self.has(at)).collect();
        self.before = Some(Positions { floor: self.floor, known: Vec::new() });
        missing.into_iter().for_each(|at| self.advance(*at));
        self.floor = self.floor.max(theirs.floor);
        self.version += 1;
        self.forget_old_origins();
        records.iter().for_each(|record| self.records.keep(record));
    }

    pub(super) fn note_applied(&mut self) {
        self.before = None;
    }

    fn advance(&mut self, at: Position) {
        let (floor, known) = (self.floor, self.position(at.origin));
        self.before.get_or_insert(Positions { floor, known: Vec::new() }).known.push(known);
        self.version += 1;
        if let Some((_, moved)) = self.positions.insert(at.origin, (at, self.version)) {
            self.moves.remove(&moved);
        }
        self.moves.insert(self.version, at.origin);
    }

    fn forget_old_origins(&mut self) {
        while self.positions.len() > MAX_ORIGINS
            && let Some((stamp, origin)) = self.positions.iter().map(|(o, p)| (p.0.stamp, *o)).min()
        {
            self.positions.remove(&origin).and_then(|(_, moved)| self.moves.remove(&moved));
            self.floor = self.floor.max(stamp);
            if origin == self.origin {
                self.origin = random::id();
            }
        }
    }

    pub(super) fn set_mark(&mut self, mark: Mark) {
        if self.marks.get(&mark.source).is_none_or(|(old, _)| *old != mark) {
            self.version += 1;
            self.marks.insert(mark.source.clone(), (mark, self.version));
        }
    }

    pub(super) fn changes_since(&self, version: u64) -> Positions {
        let moved = self.moves.range(version + 1..).map(|(_, &origin)| self.position(origin));
        Positions { floor: self.floor, known: moved.collect() }
    }

    pub(super) fn marks_since(&self, version: u64) -> Vec<Mark> {
        let moved = self.marks.values().filter(|(_, moved)| *moved > version);
        moved.map(|(mark, _)| mark.clone()).collect()
    }

    /// The records past `theirs`, oldest first, and whether none is missing before them.
    pub(super) fn after(&self, theirs: &[Position]) -> (Vec<Packed>, bool) {
        // For each origin that they lack something of: where they are, and what to find next.
        let (mut wanted, mut is_complete) = (BTreeMap::new(), true);
        for at in theirs {
            match self.positions.get(&at.origin) {
                Some((known, _)) if known.number <= at.number => {}
                Some((known, _)) => drop(wanted.insert(at.origin, (at.number, known.number))),
                None => is_complete = false,
            }
        }
        let (mut found, mut newest_first) = (Vec::new(), self.records.newest_first());
        while !wanted.is_empty()
            && let Some(record) = newest_first.next()
        {
            let Some((have, next)) = wanted.get_mut(&record.at.origin) else { continue };
            let follows = record.at.number == *next;
            found.extend(follows.then(|| record.clone()));
            is_complete &= follows;
            *next -= 1;
            if !follows || next == have {
                wanted.remove(&record.at.origin);
            }
        }
        found.reverse();
        (found, is_complete && wanted.is_empty())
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
        apply(log, &record);
        record
    }

    fn apply(log: &mut Log, record: &Record) {
        log.push(record);
        log.note_applied();
    }

    fn after(log: &Log, at: Position) -> (Vec<Arc<Record>>, bool) {
        let (records, is_complete) = log.after(&[at]);
        (records.into_iter().map(|record| record.unpack().unwrap()).collect(), is_complete)
    }

    #[test]
    fn a_record_is_told_before_it_counts_as_applied() {
        let (record, mut log) = (issue(&mut Log::new(0), 1), Log::new(1 << 20));
        log.push(&record);
        assert_eq!((log.changes_since(0).known, log.has(&record.at)), (vec![record.at], false));
        log.note_applied();
        assert!(log.has(&record.at) && log.changes_since(log.version()).known.is_empty());
    }

    #[test]
    fn gives_what_was_missed_until_it_is_too_old() {
        let mut log = Log::new(3 * 177);
        let records: Vec<_> = (0..5).map(|_| issue(&mut log, 0)).collect();
        assert_eq!(after(&log, records[1].at), (records[2..].to_vec(), true));
        assert_eq!(after(&log, records[4].at), (Vec::new(), true));
        assert_eq!(after(&log, records[0].at), (records[2..].to_vec(), false));
    }

    #[test]
    fn after_a_jump_only_the_adopted_records_can_be_passed_on() {
        let (mut issuer, mut log) = (Log::new(1 << 20), Log::new(1 << 20));
        let records: Vec<_> = (0..3).map(|_| issue(&mut issuer, 0)).collect();
        apply(&mut log, &records[0]);
        log.adopt(&issuer.changes_since(0), records[2..].to_vec());
        log.note_applied();
        let fourth = issue(&mut issuer, 0);
        assert!(log.is_next(&fourth.at));
        apply(&mut log, &fourth);
        let kept = vec![records[2].clone(), fourth];
        assert_eq!(after(&log, records[1].at), (kept.clone(), true));
        assert_eq!(after(&log, records[0].at), (kept, false));
    }

    #[test]
    fn nodes_in_step_forget_the_same_origins() {
        let (mut forwards, mut backwards) = (Log::new(1 << 20), Log::new(1 << 20));
        let records: Vec<_> = (1..=1030).map(|wall| issue(&mut Log::new(0), wall)).collect();
        records.iter().for_each(|record| apply(&mut forwards, record));
        records.iter().rev().for_each(|record| apply(&mut backwards, record));
        assert!(forwards.positions.keys().eq(backwards.positions.keys()));
        assert_eq!(forwards.floor(), backwards.floor());
        assert_eq!((forwards.floor(), forwards.positions.len()), (6, MAX_ORIGINS));
        assert!(forwards.has(&records[0].at));
    }
}
