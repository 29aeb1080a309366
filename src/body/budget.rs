//! The bytes that a group holds outside its store: bodies that are filling, and bodies that a
//! slow reader still holds after the store has let them go.
//!
//! Those cannot be taken back. So a large body is only buffered while there is room for it, and
//! the store gives way to whatever is held beyond the budget. Together they stay within twice it.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use bytes::Bytes;
use tokio::sync::Notify;

use super::Content;
use crate::signal::wait_until;

/// A body of up to this size is never refused: stalled downloads must not keep pages out.
pub(crate) const SMALL_BODY: usize = 256 << 10;
/// A body of up to this size is not followed once it leaves the store. It is smaller than the
/// buffers of the connection that holds it.
const TINY_BODY: usize = 4 << 10;
/// What following a body adds to its entry.
const FOLLOWING: usize = 80;

#[derive(Debug)]
pub(crate) struct Budget {
    memory: usize,
    /// What may be held before large bodies are refused.
    limit: usize,
    held: AtomicUsize,
    freed: Notify,
}

impl Budget {
    pub(crate) fn new(memory: usize, max_entry: usize) -> Arc<Self> {
        // Even if every stored body then leaves the store and stays held, a quarter of the budget
        // is left for small entries.
        let limit = (memory - memory / 4).max(max_entry + max_entry / 8);
        Arc::new(Self { memory, limit, held: AtomicUsize::new(0), freed: Notify::new() })
    }

    pub(crate) fn held(&self) -> usize {
        self.held.load(SeqCst)
    }

    /// What the store may hold, once `entering` of the held bytes have moved into it.
    pub(crate) fn store_room(&self, entering: usize) -> usize {
        let excess = self.held().saturating_sub(entering).saturating_sub(self.memory);
        self.memory.saturating_sub(excess).max(self.memory / 4)
    }

    /// Charges for bytes that exist already.
    pub(crate) fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        let charge = Charge { budget: self.clone(), bytes: AtomicUsize::new(0) };
        charge.set(bytes);
        charge
    }

    /// Charges for a body that is yet to be buffered, if there is room for it.
    pub(crate) fn reserve(self: &Arc<Self>, bytes: usize) -> Option<Charge> {
        Some(self.charge(0)).filter(|charge| charge.grow_to(bytes))
    }

    /// Like [`Self::reserve`], but it may also use what the store leaves empty. That is for a body
    /// that many wait for, each of whom would otherwise load it.
    pub(crate) fn reserve_beside(self: &Arc<Self>, bytes: usize, stored: usize) -> Option<Charge> {
        let limit = self.limit.saturating_add(self.memory.saturating_sub(stored));
        Some(self.charge(bytes.min(limit))).filter(|_| bytes <= limit && self.held() <= limit)
    }

    /// Whether there is room for what may not be needed.
    pub(crate) fn has_plenty(&self) -> bool {
        self.held() < self.limit / 2
    }

    pub(crate) fn is_nearly_spent(&self) -> bool {
        self.held() > self.limit - self.limit / 4
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.held() > self.limit
    }

    /// Like [`Self::reserve`], but waits for the room. The caller bounds the wait.
    pub(crate) async fn reserve_when_free(self: &Arc<Self>, bytes: usize) -> Charge {
        wait_until(&self.freed, || self.reserve(bytes)).await
    }

    /// `content`, charged until its last clone or slice is dropped.
    pub(crate) fn follow(self: &Arc<Self>, content: Content) -> Charged {
        if content.data.len() <= TINY_BODY {
            return Charged { content, buffer: None };
        }
        let buffer =
            Arc::new(Buffer { charge: self.charge(content.data.len()), data: content.data });
        let data = Bytes::from_owner(SharedBuffer(buffer.clone()));
        Charged { content: Content { data, ..content }, buffer: Some(buffer) }
    }
}

/// One holder's part of [`Budget::held`], which it gives back when it is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: AtomicUsize,
}

impl Charge {
    pub(crate) fn set(&self, bytes: usize) {
        let before = self.bytes.swap(bytes, SeqCst);
        if bytes > before {
            self.budget.held.fetch_add(bytes - before, SeqCst);
        } else if bytes < before {
            self.budget.held.fetch_sub(before - bytes, SeqCst);
            self.budget.freed.notify_waiters();
        }
    }

    /// Raises the charge to `bytes`, and says whether there was room for that.
    pub(crate) fn grow_to(&self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.bytes.load(SeqCst));
        let add = |held: usize| {
            held.checked_add(more).filter(|&sum| bytes <= SMALL_BODY || sum <= self.budget.limit)
        };
        let granted = more == 0 || self.budget.held.fetch_update(SeqCst, SeqCst, add).is_ok();
        if granted {
            self.bytes.fetch_add(more, SeqCst);
        }
        granted
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[derive(Debug)]
struct Buffer {
    data: Bytes,
    charge: Charge,
}

struct SharedBuffer(Arc<Buffer>);

impl AsRef<[u8]> for SharedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0.data
    }
}

/// A whole body, which is charged to the budget whenever the store is not paying for it.
#[derive(Debug, Default)]
pub(crate) struct Charged {
    content: Content,
    buffer: Option<Arc<Buffer>>,
}

impl Charged {
    #[inline]
    pub(crate) fn content(&self) -> &Content {
        &self.content
    }

    pub(crate) fn weight(&self) -> usize {
        self.content.weight() + self.buffer.as_ref().map_or(0, |_| FOLLOWING)
    }

    pub(crate) fn enter_store(&self) {
        self.buffer.iter().for_each(|buffer| buffer.charge.set(0));
    }

    pub(crate) fn leave_store(&self) {
        self.buffer.iter().for_each(|buffer| buffer.charge.set(buffer.data.len()));
    }
}

impl Drop for Charged {
    /// A user's own store evicts without a word.
    fn drop(&mut self) {
        self.leave_store();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_body_is_charged_until_its_last_slice_goes_unless_it_is_stored() {
        let budget = Budget::new(8 * MIB, MIB);
        let body = budget.follow(Content { data: vec![0; MIB].into(), trailers: None });
        let slice = body.content().data.slice(..1);
        assert_eq!(budget.held(), MIB);
        body.enter_store();
        assert_eq!(budget.held(), 0);
        drop(body);
        assert_eq!(budget.held(), MIB);
        drop(slice);
        assert_eq!(budget.held(), 0);
    }

    #[test]
    fn large_bodies_are_refused_first_and_then_the_store_gives_way() {
        let budget = Budget::new(8 * MIB, MIB);
        let held = budget.reserve(6 * MIB).unwrap();
        assert!(budget.reserve(MIB).is_none() && budget.reserve(SMALL_BODY).is_some());
        let rooms = [8, 11, 100].map(|mebibytes| {
            held.set(mebibytes * MIB);
            budget.store_room(0) / MIB
        });
        assert_eq!(rooms, [8, 5, 2]);
    }
}
