//! The memory that entries are read into, and written from.
//!
//! A large entry is usually freed by another thread than the one that filled it. mimalloc takes such
//! memory back only at the first thread's every hundredth allocation, so each thread would keep up to
//! a hundred entries that nobody has. Pages mapped from the system go back at once.

use std::{collections::VecDeque, sync::Arc};

use bytes::{BufMut, Bytes};
use memmap2::MmapMut;
use parking_lot::Mutex;

/// A shorter buffer comes from the allocator.
const MIN_MAPPED: usize = 128 << 10;
/// The bytes that are kept for later entries, since new pages cost more than filling them.
const MAX_SPARE: usize = 16 << 20;
/// Further buffers come from the allocator. Linux allows a process 65,530 mappings by default.
const MAX_MAPPINGS: usize = 16 << 10;
/// Entries that differ only by the length of their heads, as slices do, can use the same buffer.
const STEP: usize = 16 << 10;

/// The spare mappings, oldest first. Each mapping in use has a clone of this.
#[derive(Clone, Default)]
pub(super) struct Buffers(Arc<Mutex<VecDeque<MmapMut>>>);

impl Buffers {
    /// It may still hold an earlier entry, so the caller must overwrite all of it.
    pub(super) fn take(&self, length: usize) -> Buffer {
        let is_mapped = length >= MIN_MAPPED && Arc::strong_count(&self.0) <= MAX_MAPPINGS;
        match is_mapped.then(|| self.pages_for(length)).flatten() {
            None => Buffer::Allocated(vec![0; length]),
            pages => Buffer::Mapped(Mapped { pages, length, home: self.clone() }),
        }
    }

    pub(super) fn join(&self, parts: &[&[u8]]) -> Bytes {
        let mut buffer = self.take(parts.iter().map(|part| part.len()).sum());
        let mut rest = buffer.as_mut();
        parts.iter().for_each(|part| rest.put_slice(part));
        buffer.into()
    }

    fn pages_for(&self, length: usize) -> Option<MmapMut> {
        let fits = |pages: &MmapMut| (length..=length + length / 8).contains(&pages.len());
        let mut spare = self.0.lock();
        let found = spare.iter().rposition(fits).and_then(|index| spare.remove(index));
        drop(spare);
        found.or_else(|| MmapMut::map_anon(length.checked_next_multiple_of(STEP)?).ok())
    }

    fn give_back(&self, pages: MmapMut) {
        let mut spare = self.0.lock();
        spare.push_back(pages);
        let mut unwanted = Vec::new();
        while spare.iter().map(|pages| pages.len()).sum::<usize>() > MAX_SPARE {
            unwanted.push(spare.pop_front());
        }
        // Unmapping comes after this.
        drop(spare);
    }
}

pub(super) enum Buffer {
    Allocated(Vec<u8>),
    Mapped(Mapped),
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Allocated(bytes) => bytes,
            Self::Mapped(Mapped { pages, length, .. }) => {
                pages.as_mut().map_or(&mut [], |pages| &mut pages[..*length])
            }
        }
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        match buffer {
            Buffer::Allocated(bytes) => bytes.into(),
            Buffer::Mapped(mapped) => Self::from_owner(mapped),
        }
    }
}

pub(super) struct Mapped {
    /// `None` only as it is dropped.
    pages: Option<MmapMut>,
    length: usize,
    home: Buffers,
}

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        self.pages.as_ref().map_or(&[], |pages| &pages[..self.length])
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        self.pages.take().into_iter().for_each(|pages| self.home.give_back(pages));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_buffer_is_used_again_once_its_last_slice_has_gone_and_shows_only_its_length() {
        let buffers = Buffers::default();
        let mut first = buffers.take(MIB + 100);
        first.as_mut().fill(7);
        let slice = Bytes::from(first).slice(..1);
        let meanwhile = Bytes::from(buffers.take(MIB));
        assert_eq!(meanwhile, vec![0; MIB]);
        drop(slice);
        assert_eq!(buffers.take(MIB / 2).as_mut(), vec![0; MIB / 2], "it would waste half");
        assert_eq!(Bytes::from(buffers.take(MIB)), vec![7; MIB]);
    }

    #[test]
    fn spare_bytes_and_mappings_are_bounded() {
        let buffers = Buffers::default();
        let taken: Vec<_> = (0..=MAX_MAPPINGS).map(|_| buffers.take(MIN_MAPPED)).collect();
        assert!(matches!(taken[..], [.., Buffer::Mapped(_), Buffer::Allocated(_)]));
        drop(taken);
        assert_eq!(buffers.0.lock().len(), MAX_SPARE / MIN_MAPPED);
    }
}
