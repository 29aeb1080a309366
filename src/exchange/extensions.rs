//! What a handler tells the cache, in response extensions that no client sees.

use bytes::Bytes;

use crate::entry::{Tags, Target};

/// A response extension that tags its entry, like `Surrogate-Key` but unseen by clients.
///
/// ```
/// use axum::{Extension, response::IntoResponse};
/// use cluster_cache::http::CacheTags;
///
/// async fn shoe() -> impl IntoResponse {
///     (Extension(CacheTags::new(["shoes", "sale"])), "a shoe")
/// }
/// ```
#[derive(Clone, Debug, Default)]
pub struct CacheTags(pub(crate) Tags);

impl CacheTags {
    /// At most 10,000 tags of 1 KiB each. A response with more is not cached.
    pub fn new(tags: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(tags.into_iter().collect())
    }
}

/// A response extension that keeps the response from being stored, or given to another request.
///
/// ```
/// use axum::{Extension, response::IntoResponse};
/// use cluster_cache::http::DoNotCache;
///
/// async fn preview() -> impl IntoResponse {
///     (Extension(DoNotCache), "a draft")
/// }
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct DoNotCache;

/// An extension of a write's response. What it names is removed on every member that is up, before
/// the response is returned. The write's route must be inside the cache's layer.
///
/// ```
/// use axum::{Extension, response::IntoResponse};
/// use cluster_cache::http::RemoveFromCache;
///
/// async fn add_item() -> impl IntoResponse {
///     (Extension(RemoveFromCache::new().path("/items").tag("search")), "added")
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RemoveFromCache {
    tags: Vec<Bytes>,
    pub(crate) paths: Vec<String>,
}

impl RemoveFromCache {
    /// Names nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds every entry with this tag.
    pub fn tag(mut self, tag: impl AsRef<[u8]>) -> Self {
        self.tags.push(Bytes::copy_from_slice(tag.as_ref()));
        self
    }

    /// Adds every entry with this path, whatever its host and query. In gRPC, a path is a method.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.paths.push(path.into());
        self
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = Target> {
        self.tags.iter().cloned().map(Target::Tag)
    }
}
