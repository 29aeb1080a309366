//! One stored result.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed},
    },
};

use crate::{
    body::{Charged, Content, Payload},
    entry::{Answer, Item, Share},
    time::Tick,
};

/// The most reads that an entry is credited with.
const MAX_USES: u8 = 7;

/// What an entry costs beyond its key, head, tags and body: itself, and its place in the table,
/// the queues, the indexes of keys and expiry, and the ghost list. `benches/` measures it.
const OVERHEAD: usize = 200;
/// What a tag costs beyond its bytes: its allocation, and its place in the index.
const TAG_OVERHEAD: usize = 96;

/// An entry's body, with its charge. An entry that renews another shares it, so nothing is copied.
#[derive(Clone, Debug, Default)]
pub(crate) struct StoredBody(Option<Arc<Charged>>);

impl From<Charged> for StoredBody {
    fn from(body: Charged) -> Self {
        Self((!body.content().is_empty()).then(|| Arc::new(body)))
    }
}

impl StoredBody {
    #[inline]
    pub(crate) fn content(&self) -> Content {
        self.0.as_ref().map(|body| body.content().clone()).unwrap_or_default()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |body| body.content().data.len())
    }

    /// Whether `content` is this very buffer, and not only equal to it.
    pub(crate) fn is(&self, content: &Content) -> bool {
        self.0.as_deref().map(Charged::content).is_some_and(|own| {
            std::ptr::eq(&*own.data, &*content.data) && own.trailers == content.trailers
        })
    }
}

pub struct Entry<H> {
    pub(crate) key: Box<[u8]>,
    pub(crate) item: Item<H>,
    body: StoredBody,
    pub(super) hash: u64,
    /// Its place in the ledger, which is written under the ledger's lock.
    pub(super) slot: AtomicU32,
    pub(super) uses: AtomicU8,
    pub(super) hot: AtomicBool,
    /// It is one of many that make up a large result.
    pub(crate) is_bulk: bool,
}

impl<H> Entry<H> {
    pub(crate) fn new(key: &[u8], item: Item<H>, body: StoredBody) -> Self {
        Self {
            key: key.into(),
            item,
            body,
            hash: 0,
            slot: AtomicU32::new(u32::MAX),
            uses: AtomicU8::new(0),
            hot: AtomicBool::new(false),
            is_bulk: false,
        }
    }

    #[inline]
    pub(crate) fn content(&self) -> Content {
        self.body.content()
    }

    pub(crate) fn body(&self) -> &StoredBody {
        &self.body
    }

    /// The same entry, with its expiry brought forward to `now`.
    pub(super) fn expired_by(&self, now: Tick) -> Self
    where
        H: Clone,
    {
        Self {
            key: self.key.clone(),
            item: Item { life: self.item.life.expired_by(now), ..self.item.clone() },
            body: self.body.clone(),
            hash: self.hash,
            slot: AtomicU32::new(u32::MAX),
            uses: AtomicU8::new(self.uses()),
            hot: AtomicBool::new(self.is_hot()),
            is_bulk: self.is_bulk,
        }
    }

    pub(super) fn enter_store(&self) {
        self.body.0.iter().for_each(|body| body.enter_store());
    }

    pub(super) fn leave_store(&self) {
        self.body.0.iter().for_each(|body| body.leave_store());
    }

    pub(crate) fn answer(&self, share: Share) -> Answer<H>
    where
        H: Clone,
    {
        Answer::new(self.item.clone(), share, Payload::Whole(self.content()))
    }

    /// Whether this is a hot copy of another member's entry.
    #[inline]
    pub(crate) fn is_hot(&self) -> bool {
        self.hot.load(Relaxed)
    }

    pub(crate) fn uses(&self) -> u8 {
        self.uses.load(Relaxed)
    }

    /// A popular entry is only read here, so threads do not fight over its cache line.
    #[inline]
    pub(super) fn count_use(&self) {
        let uses = self.uses();
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    /// The bytes charged for this entry, given those of its head.
    pub(crate) fn weight(&self, head: usize) -> usize {
        let tags: usize = self.item.tags.iter().map(|tag| tag.len() + TAG_OVERHEAD).sum();
        let body = self.body.0.as_ref().map_or(0, |body| body.weight() + 2 * size_of::<Content>());
        OVERHEAD + self.key.len() + head + tags + body
    }
}

impl<H> fmt::Debug for Entry<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").field("life", &self.item.life).finish_non_exhaustive()
    }
}
