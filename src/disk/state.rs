//! What the disk holds, and what has yet to be written. Nothing here does I/O.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{
    index::Index,
    journal::Change,
    row::{Label, Row, RowId, Summary},
    tombstones::{Fate, Tombstone, Tombstones},
};
use crate::cluster::disk::Room;

/// The bytes of entries that may wait for their segment.
const MAX_UNWRITTEN: usize = 32 << 20;
/// The bytes of changes that may wait for the journal before entries are skipped.
const MAX_UNCOMMITTED: usize = 16 << 20;
/// The most labels in the index, at about 45 bytes of memory each.
const MAX_LABELS: u64 = 4 << 20;
/// The tombstones that are told apart. More become one that removes everything.
const MAX_TOMBSTONES: usize = 65_536;

/// How a disk's size is divided.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sizes {
    /// For all files, less a margin for the journal to grow in.
    files: u64,
    /// For the invalidation log.
    pub(super) log: u64,
    /// For the segments, and their entries' rows.
    entries: u64,
    segment: u64,
    max_segments: usize,
    label: u64,
}

impl Sizes {
    pub(super) fn of(size: u64, log_bytes: usize) -> Self {
        let log = (log_bytes as u64).min(size / 32);
        // The journal's file has room to spare, and copies a page to change it.
        let entries = size - 4 * log - (2 << 20).min(size / 8);
        let segment = (entries / 64).min(1 << 30);
        let max_segments = usize::try_from(4 * entries / segment).unwrap_or(usize::MAX);
        Self {
            files: size - size / 16,
            log,
            entries,
            segment,
            max_segments,
            label: (entries / MAX_LABELS).max(512),
        }
    }

    /// What a row is charged beyond its entry. This also bounds the index's memory.
    pub(super) fn of_row(&self, row: &Row) -> u64 {
        self.label * row.labels.len() as u64 + 12 * row.name.len() as u64
    }
}

/// What a segment takes: the bytes of its file, and those with what its rows are charged.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub(super) bytes: u64,
    pub(super) charge: u64,
}

/// Changes that the journal has yet to commit. They are numbered in order.
#[derive(Debug, Default)]
pub(super) struct Pending {
    changes: Vec<Change>,
    bytes: usize,
    pub(super) last: u64,
    /// The last that a removal waits for.
    pub(super) needed: u64,
    pub(super) durable: u64,
}

impl Pending {
    pub(super) fn push(&mut self, change: Change) {
        (self.bytes, self.last) = (self.bytes + change.weight(), self.last + 1);
        self.changes.push(change);
    }

    pub(super) fn need_all(&mut self) {
        self.needed = self.last;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.needed > self.durable || self.is_large()
    }

    pub(super) fn is_large(&self) -> bool {
        self.bytes > MAX_UNCOMMITTED / 4
    }

    /// Even with no new entries the changes keep coming, so the journal must be stuck.
    pub(super) fn has_overflowed(&self) -> bool {
        self.bytes > MAX_UNCOMMITTED * 4
    }

    /// With the number of the last.
    pub(super) fn take(&mut self) -> (Vec<Change>, u64) {
        self.bytes = 0;
        (std::mem::take(&mut self.changes), self.last)
    }
}

#[derive(Debug)]
pub(super) struct State {
    sizes: Sizes,
    /// Why nothing is read or written, until the rows are loaded and known to be current.
    pub(super) problem: Option<String>,
    /// It will never be used again in this run.
    pub(super) is_over: bool,
    pub(super) is_loaded: bool,
    pub(super) index: Index,
    segments: BTreeMap<u32, Usage>,
    pub(super) total: Usage,
    /// Its file may stay large for long after its rows have gone.
    journal_length: u64,
    /// Where the next entry goes.
    next: RowId,
    unwritten: BTreeMap<RowId, Bytes>,
    unwritten_bytes: usize,
    /// Segments whose files are yet to be deleted.
    doomed: Vec<u32>,
    pub(super) pending: Pending,
    /// By number, and the same arranged for look-ups.
    tombstones: (BTreeMap<u64, Tombstone>, Tombstones),
    last_tombstone: u64,
}

impl State {
    /// `last_segment` is the highest number that any file or row has.
    pub(super) fn new(
        sizes: Sizes,
        last_segment: u32,
        tombstones: BTreeMap<u64, Tombstone>,
    ) -> Self {
        let (index, segments, unwritten, doomed, pending) = Default::default();
        let mut state = Self {
            sizes,
            problem: Some("is reading its index".into()),
            is_over: false,
            is_loaded: false,
            index,
            segments,
            total: Usage::default(),
            journal_length: 0,
            next: RowId::new(last_segment.saturating_add(1), 0),
            unwritten,
            unwritten_bytes: 0,
            doomed,
            pending,
            last_tombstone: tombstones.keys().next_back().copied().unwrap_or(0),
            tombstones: (tombstones, Tombstones::default()),
        };
        state.tombstones.1 = state.arranged();
        state
    }

    pub(super) fn change(&mut self, change: Change) {
        if !self.is_over {
            self.pending.push(change);
        }
    }

    /// `segments` has what each takes, or `None` if it has rows and no file.
    pub(super) fn load(&mut self, index: Index, segments: BTreeMap<u32, Option<Usage>>) {
        (self.index, self.is_loaded) = (index, true);
        for (segment, usage) in segments {
            self.grow(segment, usage.unwrap_or_default());
            if usage.is_none() || !self.index.has_any_in(segment) {
                self.evict(segment);
            }
        }
        self.make_room(0);
    }

    fn grow(&mut self, segment: u32, by: Usage) {
        for usage in [self.segments.entry(segment).or_default(), &mut self.total] {
            *usage = Usage { bytes: usage.bytes + by.bytes, charge: usage.charge + by.charge };
        }
    }

    /// The changes up to `last` are durable.
    pub(super) fn note_commit(&mut self, last: u64, journal_length: u64) {
        (self.pending.durable, self.journal_length) = (last, journal_length);
        self.make_room(0);
    }

    /// What can be added before a segment must go.
    fn free(&self) -> Option<u64> {
        let by_files = self.sizes.files.checked_sub(self.total.bytes + self.journal_length);
        by_files.min(self.sizes.entries.checked_sub(self.total.charge))
    }

    /// Stops using the disk. Returns the index, to be dropped outside the lock.
    pub(super) fn end(&mut self, why: String) -> Index {
        (self.problem, self.is_over, self.total) = (Some(why), true, Usage::default());
        (self.unwritten, self.segments, self.tombstones) = Default::default();
        self.pending.take();
        std::mem::take(&mut self.index)
    }

    pub(super) fn room_for(&self, bytes: usize) -> Room {
        if self.problem.is_some() || bytes as u64 > (self.sizes.entries / 4).min(2 << 30) {
            Room::No
        } else if self.unwritten_bytes >= MAX_UNWRITTEN || self.pending.bytes >= MAX_UNCOMMITTED {
            Room::Behind
        } else {
            Room::Yes
        }
    }

    pub(super) fn add(&mut self, row: Row, entry: Bytes) {
        let charge = entry.len() as u64 + self.sizes.of_row(&row);
        if self.room_for(usize::try_from(charge).unwrap_or(usize::MAX)) != Room::Yes {
            return;
        }
        if self
            .segments
            .get(&self.next.segment())
            .is_some_and(|held| held.charge + charge > self.sizes.segment)
        {
            self.start_segment();
        }
        self.make_room(charge);
        let place = self.next;
        self.next.0 += entry.len() as u64;
        self.grow(place.segment(), Usage { bytes: entry.len() as u64, charge });
        self.unwritten_bytes += entry.len();
        self.unwritten.insert(place, entry);
        self.index.rows.insert(place, row.summary);
        self.index.labels.extend(row.labels.iter().map(|&label| (label, place)));
        self.change(Change::Put(place, row));
    }

    fn start_segment(&mut self) {
        let last = self.next.segment();
        self.next = RowId::new(last.saturating_add(1), 0);
        self.evict_if_empty(last);
    }

    fn make_room(&mut self, charge: u64) {
        while self.free() < Some(charge) || self.segments.len() >= self.sizes.max_segments {
            let Some(&oldest) = self.segments.keys().next() else { return };
            self.evict(oldest);
        }
    }

    /// Drops a segment with all its entries.
    pub(super) fn evict(&mut self, segment: u32) {
        let Some(Usage { bytes, charge }) = self.segments.remove(&segment) else { return };
        self.total = Usage { bytes: self.total.bytes - bytes, charge: self.total.charge - charge };
        self.index.rows.extract_if(RowId::all_in(segment), |_, _| true).for_each(drop);
        let unwritten = self.unwritten.extract_if(RowId::all_in(segment), |_, _| true);
        self.unwritten_bytes -= unwritten.map(|(_, entry)| entry.len()).sum::<usize>();
        self.doomed.push(segment);
        self.change(Change::Evict(segment));
        if segment == self.next.segment() {
            self.start_segment();
        }
    }

    fn evict_if_empty(&mut self, segment: u32) {
        if segment != self.next.segment() && !self.index.has_any_in(segment) {
            self.evict(segment);
        }
    }

    /// Whether an entry at `place` is in the quarter that goes next.
    pub(super) fn is_old(&self, place: RowId) -> bool {
        let (free, quarter) = (self.free().unwrap_or(0), self.sizes.entries / 4);
        free < quarter
            && free
                + self.segments.range(..place.segment()).map(|(_, usage)| usage.charge).sum::<u64>()
                < quarter
    }

    pub(super) fn settle(&mut self, place: RowId, fate: Fate) {
        let Some(row) = self.index.rows.get_mut(&place) else { return };
        match fate {
            Fate::Expired(at) if at >= row.expired => {}
            Fate::Expired(at) => {
                row.expired = at;
                self.change(Change::Expire(place, at));
            }
            Fate::Removed => {
                self.index.rows.remove(&place);
                self.unwritten_bytes -=
                    self.unwritten.remove(&place).map_or(0, |entry| entry.len());
                self.change(Change::Delete(place));
                self.evict_if_empty(place.segment());
            }
        }
    }

    /// The rows of a key that may be read, the newest first.
    pub(super) fn readable<'a>(
        &'a self,
        label: Label,
        name: impl Fn() -> Bytes + 'a,
    ) -> impl Iterator<Item = (RowId, Summary)> {
        let rows = self.index.rows_of(label).filter(|_| self.problem.is_none());
        rows.filter_map(move |(place, row)| {
            let tombstones = Some(&self.tombstones.1).filter(|all| !all.is_empty());
            match tombstones.and_then(|all| all.fate_of(place, &name(), &[])) {
                Some(Fate::Removed) => None,
                Some(Fate::Expired(at)) => {
                    Some((place, Summary { expired: row.expired.min(at), ..row }))
                }
                None => Some((place, row)),
            }
        })
    }

    /// The readable row of this variant. With `or_newest`, any other if there is none such.
    pub(super) fn find(
        &self,
        label: Label,
        name: &Bytes,
        variant: u32,
        or_newest: bool,
    ) -> Option<(RowId, Summary)> {
        let rows = || self.readable(label, || name.clone());
        rows().find(|(_, row)| row.variant == variant).or_else(|| rows().find(|_| or_newest))
    }

    pub(super) fn unwritten(&self, place: RowId) -> Option<Bytes> {
        self.unwritten.get(&place).cloned()
    }

    /// The segments to delete, and then some entries to write.
    pub(super) fn file_work(&mut self) -> (Vec<u32>, Vec<(RowId, Bytes)>) {
        let mut bytes = 0;
        let entries = self.unwritten.iter().take_while(|(_, entry)| {
            let is_within = bytes < MAX_UNWRITTEN / 8;
            bytes += entry.len();
            is_within
        });
        (
            std::mem::take(&mut self.doomed),
            entries.map(|(&place, entry)| (place, entry.clone())).collect(),
        )
    }

    pub(super) fn has_file_work(&self) -> bool {
        !(self.unwritten.is_empty() && self.doomed.is_empty())
    }

    pub(super) fn note_written(&mut self, place: RowId) {
        self.unwritten_bytes -= self.unwritten.remove(&place).map_or(0, |entry| entry.len());
    }

    pub(super) fn add_tombstone(&mut self, fate: Fate, labels: Vec<Label>, prefixes: Vec<Bytes>) {
        if self.is_over || self.is_loaded && self.index.labels.is_empty() {
            return;
        }
        let mut tombstone = Tombstone { before: self.next, fate, labels, prefixes };
        if self.tombstones.0.len() >= MAX_TOMBSTONES {
            (tombstone.fate, tombstone.prefixes) = (Fate::Removed, vec![Bytes::new()]);
            self.tombstones = Default::default();
        }
        self.last_tombstone += 1;
        self.tombstones.1.add(&tombstone);
        self.tombstones.0.insert(self.last_tombstone, tombstone.clone());
        self.change(Change::AddTombstone(self.last_tombstone, tombstone));
        self.pending.need_all();
    }

    /// The number of the last tombstone, if there is any.
    pub(super) fn last_tombstone(&self) -> Option<u64> {
        self.tombstones.0.keys().next_back().copied()
    }

    /// Whether the tombstones are many, or the last is for a whole group and so frees much space.
    pub(super) fn is_sweep_urgent(&self) -> bool {
        let is_whole_group =
            |name: &Bytes| name.first().is_none_or(|&length| name.len() == usize::from(length) + 1);
        let (all, _) = &self.tombstones;
        all.len() >= MAX_TOMBSTONES / 8
            || all.values().next_back().is_some_and(|last| last.prefixes.iter().any(is_whole_group))
    }

    pub(super) fn arranged(&self) -> Tombstones {
        let mut arranged = Tombstones::default();
        self.tombstones.0.values().for_each(|tombstone| arranged.add(tombstone));
        arranged
    }

    /// Forgets the tombstones up to `last`, whose rows have been settled.
    pub(super) fn drop_tombstones(&mut self, last: u64) {
        self.tombstones.0 = self.tombstones.0.split_off(&(last + 1));
        self.tombstones.1 = self.arranged();
        self.change(Change::DropTombstones(last));
    }
}
