//! Removals that the index cannot apply at once: prefixes, and any that come while it is being read.
//!
//! A tombstone is as durable as a deleted row. It hides what it matches until a pass over all rows
//! has deleted those.

use std::collections::{BTreeSet, HashMap};

use bytes::{BufMut, Bytes};

use super::row::{Label, RowId};
use crate::codec::{Malformed, Put, Reader};

/// What becomes of a row. The lesser is the stronger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fate {
    Removed,
    /// At this time of the disk's.
    Expired(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Tombstone {
    /// Rows from here on were written after it.
    pub(super) before: RowId,
    pub(super) fate: Fate,
    pub(super) labels: Vec<Label>,
    /// Of names.
    pub(super) prefixes: Vec<Bytes>,
}

impl Tombstone {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64(self.before.0);
        out.put_u64(if let Fate::Expired(at) = self.fate { at.max(1) } else { 0 });
        out.put_list(self.labels.iter(), |out, &label| out.put_u64(label));
        out.put_list(self.prefixes.iter(), |out, prefix| out.put_blob(prefix));
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(Bytes::copy_from_slice(bytes));
        let (before, at) = (RowId(input.u64()?), input.u64()?);
        let fate = if at == 0 { Fate::Removed } else { Fate::Expired(at) };
        Ok(Self {
            before,
            fate,
            labels: input.list(Reader::u64)?,
            prefixes: input.list(Reader::blob)?,
        })
    }
}

/// Many tombstones, arranged so that a row is checked in about the time of one.
#[derive(Debug, Default)]
pub(super) struct Tombstones {
    labels: HashMap<Label, Vec<(RowId, Fate)>>,
    prefixes: HashMap<Bytes, Vec<(RowId, Fate)>>,
    lengths: BTreeSet<usize>,
}

impl Tombstones {
    pub(super) fn add(&mut self, Tombstone { before, fate, labels, prefixes }: &Tombstone) {
        let note = |fates: &mut Vec<(RowId, Fate)>| {
            // With no row between the two, the stronger says it all.
            let same = fates.pop_if(|(last, _)| last == before);
            fates.push((*before, same.map_or(*fate, |(_, last)| last.min(*fate))));
        };
        labels.iter().for_each(|&label| note(self.labels.entry(label).or_default()));
        prefixes.iter().for_each(|prefix| note(self.prefixes.entry(prefix.clone()).or_default()));
        self.lengths.extend(prefixes.iter().map(Bytes::len));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.labels.is_empty() && self.prefixes.is_empty()
    }

    pub(super) fn fate_of(&self, place: RowId, name: &[u8], labels: &[Label]) -> Option<Fate> {
        let by_name = self
            .lengths
            .range(..=name.len())
            .filter_map(|&length| self.prefixes.get(&name[..length]));
        let fates =
            labels.iter().filter_map(|label| self.labels.get(label)).chain(by_name).flatten();
        fates.filter(|(before, _)| place < *before).map(|(_, fate)| *fate).min()
    }
}
