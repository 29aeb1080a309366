//! The invalidation log: what this node has applied, and the latest records for those who missed
//! them. Each origin's records are applied in order, so one number says how far it has got.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;

use super::records::Records;
use crate::{
    entry::Target,
    peer::message::{Gap, Mark, Position, Positions, Record, RecordKind},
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

    /// Like [`Self::push`], but jumps over `gap`. Returns the part of it that is news to this node, with
    /// its losses known.
    pub(super) fn adopt(&mut self, Gap { mut positions, mut records, losses }: Gap) -> Gap {
        positions.known.retain(|at| !self.has(at));
        let mine: BTreeMap<_, _> =
            positions.known.iter().map(|at| (at.origin, self.position(at.origin).number)).collect();
        let is_news = |record: &Arc<Record>| {
            mine.get(&record.at.origin).is_some_and(|&number| record.at.number > number)
        };
        records.retain(is_news);
        let mut losses = losses.unwrap_or_else(|| worst_losses(&positions.known, &records));
        losses.retain(is_news);

        self.before = Some(Positions { floor: self.floor, known: Vec::new() });
        positions.known.iter().for_each(|at| self.advance(*at));
        self.floor = self.floor.max(positions.floor);
        self.version += 1;
        self.records.losses().extend(&losses);
        records.iter().for_each(|record| self.records.keep(record));
        self.forget_old_origins();
        Gap { positions, records, losses: Some(losses) }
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
            self.records.losses().retain_origins(|other| self.positions.contains_key(&other));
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

    /// The records past `theirs`, if it has each one. Otherwise, what it has in their place.
    pub(super) fn after(&mut self, theirs: &[Position]) -> Result<Vec<Arc<Record>>, Gap> {
        let numbers: BTreeMap<_, _> = theirs.iter().map(|at| (at.origin, at.number)).collect();
        let missed = |(origin, &number): (&u64, &u64)| {
            Some(self.positions.get(origin)?.0.number.saturating_sub(number))
        };
        // `None` if it knows nothing of some origin.
        let missed = numbers.iter().try_fold(0, |sum: u64, at| sum.checked_add(missed(at)?));
        let records = self.records.after(&numbers);
        if missed == Some(records.len() as u64) {
            return Ok(records);
        }
        let mut losses = self.records.losses().to_records();
        losses.retain(|loss| {
            numbers.get(&loss.at.origin).is_some_and(|&number| loss.at.number > number)
        });
        Err(Gap { positions: self.changes_since(0), records, losses: missed.map(|_| losses) })
    }
}

/// What may have been lost before `positions`, by a log that does not say. Only an unbroken run of
/// records up to a position can be trusted, and any record before it may have been for any group.
fn worst_losses(positions: &[Position], records: &[Arc<Record>]) -> Vec<Arc<Record>> {
    let held: BTreeSet<_> =
        records.iter().map(|record| (record.at.origin, record.at.number)).collect();
    let loss = |at: &Position| {
        let number = (1..=at.number).rev().find(|&number| !held.contains(&(at.origin, number)))?;
        let (at, kind) = (Position { number, ..*at }, RecordKind::default());
        Some(Arc::new(Record { at, group: Bytes::new(), targets: vec![Target::All], kind }))
    };
    positions.iter().filter_map(loss).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records with the same `wall` repeat each other.
    fn issue(log: &mut Log, wall: u64) -> Arc<Record> {
        let record = Arc::new(Record {
            at: log.next(wall),
            group: "g".into(),
            targets: vec![Target::Key(wall.to_string().into())],
            kind: Default::default(),
        });
        apply(log, &record);
        record
    }

    fn apply(log: &mut Log, record: &Record) {
        log.push(record);
        log.note_applied();
    }

    /// The numbers of the records that are sent, and the group and number of each loss.
    fn after(log: &mut Log, number: u64, origin: u64) -> (Vec<u64>, Option<Vec<(Bytes, u64)>>) {
        let numbers = |records: &[Arc<Record>]| records.iter().map(|it| it.at.number).collect();
        match log.after(&[Position { origin, number, stamp: 0 }]) {
            Ok(records) => (numbers(&records), None),
            Err(gap) => {
                let losses =
                    gap.losses.unwrap().into_iter().map(|it| (it.group.clone(), it.at.number));
                (numbers(&gap.records), Some(losses.collect()))
            }
        }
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
        let mut log = Log::new(4 * 178);
        let origin = (0..5).map(|wall| issue(&mut log, wall)).last().unwrap().at.origin;
        assert_eq!(after(&mut log, 2, origin), (vec![3, 4, 5], None));
        assert_eq!(after(&mut log, 5, origin), (vec![], None));
        assert_eq!(after(&mut log, 1, origin), (vec![3, 4, 5], Some(vec![("g".into(), 2)])));
    }

    /// An older member needs consecutive numbers, so merged repeats are a gap too, with no losses.
    #[test]
    fn merged_repeats_are_passed_on_as_a_gap_that_loses_nothing() {
        let (mut issuer, mut log) = (Log::new(4 * 178), Log::new(1 << 20));
        let origin = [1, 2, 2, 2, 2].map(|wall| issue(&mut issuer, wall))[0].at.origin;
        let gap = issuer.after(&[log.position(origin)]).unwrap_err();
        assert_eq!(log.adopt(gap).losses, Some(Vec::new()));
        log.note_applied();
        assert!(log.is_next(&issue(&mut issuer, 3).at));
        assert_eq!(after(&mut log, 0, origin), (vec![1, 5], Some(Vec::new())));
    }

    #[test]
    fn a_gap_that_names_no_losses_is_trusted_only_for_its_last_unbroken_run() {
        let (mut issuer, mut log) = (Log::new(1 << 20), Log::new(1 << 20));
        let mut records: Vec<_> = (0..5).map(|wall| issue(&mut issuer, wall)).collect();
        let origin = records.remove(2).at.origin;
        log.adopt(Gap { positions: issuer.changes_since(0), records, losses: None });
        log.note_applied();
        assert_eq!(after(&mut log, 3, origin), (vec![4, 5], None));
        assert_eq!(after(&mut log, 1, origin), (vec![2, 4, 5], Some(vec![(Bytes::new(), 3)])));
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
