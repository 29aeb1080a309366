//! The rows in memory, by place and by label.

use std::collections::{BTreeMap, BTreeSet};

use super::row::{Label, RowId, Summary};

#[derive(Debug, Default)]
pub(super) struct Index {
    pub(super) rows: BTreeMap<RowId, Summary>,
    /// A label stays until the journal has durably lost its row. So a removal that finds none here
    /// matches nothing that a crash could bring back.
    pub(super) labels: BTreeSet<(Label, RowId)>,
}

impl Index {
    /// From `first` on, with or without a row.
    pub(super) fn labelled(
        &self,
        label: Label,
        first: RowId,
    ) -> impl DoubleEndedIterator<Item = RowId> {
        self.labels.range((label, first)..=(label, RowId(u64::MAX))).map(|&(_, place)| place)
    }

    /// The newest first.
    pub(super) fn rows_of(&self, label: Label) -> impl Iterator<Item = (RowId, Summary)> {
        self.labelled(label, RowId(0))
            .rev()
            .filter_map(|place| Some((place, *self.rows.get(&place)?)))
    }

    pub(super) fn has_any_in(&self, segment: u32) -> bool {
        self.rows.range(RowId::all_in(segment)).next().is_some()
    }
}
