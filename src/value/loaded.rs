//! What a loader returns.

use std::{fmt, sync::Arc, time::Duration};

/// A value, or the lack of one, with its own lifetime and tags.
///
/// A loader that needs neither can return a plain `V`, or an `Option<V>`.
#[must_use]
pub struct Loaded<V> {
    pub(super) value: Option<Arc<V>>,
    /// `None` leaves it to the group.
    pub(super) ttl: Option<Duration>,
    pub(super) tags: Vec<Box<[u8]>>,
}

impl<V> Loaded<V> {
    /// A value with the group's TTL.
    pub fn new(value: V) -> Self {
        Self::from_arc(Arc::new(value))
    }

    /// Like [`new`](Self::new), for a value that a read gave.
    pub fn from_arc(value: Arc<V>) -> Self {
        Self { value: Some(value), ttl: None, tags: Vec::new() }
    }

    /// There is no such value. That is remembered for the group's not-found TTL, if it has one.
    pub fn not_found() -> Self {
        Self { value: None, ttl: None, tags: Vec::new() }
    }

    /// How long this result lives. With zero it only answers those who are waiting for it.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// Keeps this result until it is removed or evicted.
    pub fn never_expires(self) -> Self {
        self.ttl(Duration::MAX)
    }

    /// Adds a tag by which it can be [removed](crate::ClusterCacheLayer::remove_tag). A result
    /// with more than 10,000 tags, or one over 1 KiB, is not cached.
    pub fn tag(mut self, tag: impl AsRef<[u8]>) -> Self {
        self.tags.push(tag.as_ref().into());
        self
    }
}

impl<V> fmt::Debug for Loaded<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loaded")
            .field("found", &self.value.is_some())
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

/// `V`, `Arc<V>`, `Option<V>` or [`Loaded<V>`].
#[diagnostic::on_unimplemented(
    message = "this cache holds `{V}`, but it is being given `{Self}`",
    note = "give it `{V}`, `Arc<{V}>`, `Option<{V}>` or `Loaded<{V}>`"
)]
pub trait IntoLoaded<V> {
    /// The result in full.
    fn into_loaded(self) -> Loaded<V>;
}

impl<V> IntoLoaded<V> for V {
    fn into_loaded(self) -> Loaded<V> {
        Loaded::new(self)
    }
}

impl<V> IntoLoaded<V> for Arc<V> {
    fn into_loaded(self) -> Loaded<V> {
        Loaded::from_arc(self)
    }
}

impl<V> IntoLoaded<V> for Option<V> {
    fn into_loaded(self) -> Loaded<V> {
        self.map_or_else(Loaded::not_found, Loaded::new)
    }
}

impl<V> IntoLoaded<V> for Loaded<V> {
    fn into_loaded(self) -> Self {
        self
    }
}
