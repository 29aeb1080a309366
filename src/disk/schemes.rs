//! The [key schemes](crate::key_scheme) of the entries on the disk, kept as facts in its journal.

use std::{borrow::Cow, collections::BTreeMap};

use super::journal::Change;
use crate::{
    entry::{Tags, Target},
    key_scheme::KnownSchemes,
};

/// By group.
#[derive(Debug, Default)]
pub(super) struct Schemes(BTreeMap<Vec<u8>, KnownSchemes>);

const FACT: &str = "schemes ";

fn fact(group: &[u8], schemes: &KnownSchemes) -> Change {
    Change::Fact(format!("{FACT}{}", String::from_utf8_lossy(group)), schemes.encode())
}

impl Schemes {
    /// Takes the fact, if it is one of these.
    pub(super) fn recover(&mut self, name: &str, value: &[u8]) {
        if let Some(group) = name.strip_prefix(FACT) {
            self.0.insert(group.into(), KnownSchemes::decode(value));
        }
    }

    /// Returns what must be committed no later than the entry's row.
    pub(super) fn add(&mut self, group: &[u8], key: &[u8], tags: &Tags) -> Option<Change> {
        if self.0.get(group).unwrap_or(&KnownSchemes::default()).has_all_of(key, tags) {
            return None;
        }
        let known = self.0.entry(group.into()).or_default();
        known.add(key, tags);
        Some(fact(group, known))
    }

    pub(super) fn expand<'a>(&self, group: &[u8], targets: &'a [Target]) -> Cow<'a, [Target]> {
        self.0.get(group).map_or(targets.into(), |known| known.expand(targets))
    }

    /// Returns what may be committed no earlier than the removal.
    pub(super) fn note_removed(&mut self, group: &[u8], targets: &[Target]) -> Option<Change> {
        let known = self.0.get_mut(group)?;
        known.note_removed(targets).then(|| fact(group, known))
    }
}
