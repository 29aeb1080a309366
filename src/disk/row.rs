//! What the journal says of one entry.

use bytes::{BufMut, Bytes};
use sha2::{Digest, Sha256};

use crate::codec::{Malformed, Put, Reader};

/// A segment's number, and an offset in it. Later entries have higher places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RowId(pub(super) u64);

impl RowId {
    pub(super) fn new(segment: u32, offset: u32) -> Self {
        Self(u64::from(segment) << 32 | u64::from(offset))
    }

    pub(super) fn segment(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub(super) fn offset(self) -> u32 {
        self.0 as u32
    }

    pub(super) fn all_in(segment: u32) -> std::ops::RangeInclusive<Self> {
        Self::new(segment, 0)..=Self::new(segment, u32::MAX)
    }
}

/// A group and a key or a prefix in one string, so that a prefix of the key is a prefix of this.
pub(super) fn name(group: &[u8], key: &[u8]) -> Bytes {
    [&[group.len() as u8], group, key].concat().into()
}

/// Stands for a key or a tag in the index. A collision removes too much, or reads in vain.
pub(super) type Label = u64;

fn label(kind: u8, group: &[u8], text: &[u8]) -> Label {
    let digest = Sha256::new()
        .chain_update([kind, group.len() as u8])
        .chain_update(group)
        .chain_update(text)
        .finalize();
    digest.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

pub(super) fn key_label(group: &[u8], key: &[u8]) -> Label {
    label(b'k', group, key)
}

pub(super) fn tag_label(group: &[u8], tag: &[u8]) -> Label {
    label(b't', group, tag)
}

/// Ties an entry, which ends in its own checksum, to its row and its name.
pub(super) fn checksum(name: &[u8], entry: &[u8]) -> u32 {
    crc32fast::hash(name) ^ entry.last_chunk().copied().map_or(0, u32::from_be_bytes)
}

/// Tells a key's variants apart. A collision replaces too much, or reads in vain.
pub(super) fn short(text: &[u8]) -> u32 {
    crc32fast::hash(text)
}

/// The part of a row that is also kept in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    pub(super) length: u32,
    pub(super) checksum: u32,
    pub(super) variant: u32,
    pub(super) varies_on: u32,
    /// The disk's time that the entry's own times count from.
    pub(super) written: u64,
    /// The disk's time of its first soft removal, or [`NEVER`].
    pub(super) expired: u64,
}

pub(super) const NEVER: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) summary: Summary,
    /// The key's, and then the tags'.
    pub(super) labels: Vec<Label>,
    pub(super) name: Bytes,
}

impl Row {
    pub(super) fn encode(&self) -> Vec<u8> {
        let Summary { length, checksum, variant, varies_on, written, expired } = self.summary;
        let mut out = Vec::with_capacity(36 + 8 * self.labels.len() + self.name.len());
        [length, checksum, variant, varies_on].into_iter().for_each(|n| out.put_u32(n));
        [written, expired].into_iter().for_each(|n| out.put_u64(n));
        out.put_list(self.labels.iter(), |out, &label| out.put_u64(label));
        out.put_slice(&self.name);
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(Bytes::copy_from_slice(bytes));
        let [length, checksum, variant, varies_on] =
            [input.u32()?, input.u32()?, input.u32()?, input.u32()?];
        let summary = Summary {
            length,
            checksum,
            variant,
            varies_on,
            written: input.u64()?,
            expired: input.u64()?,
        };
        Ok(Self { summary, labels: input.list(Reader::u64)?, name: input.rest() })
    }
}
