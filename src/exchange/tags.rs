//! Tags that a handler gives its response.

use crate::entry::Tags;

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
    /// At most 255 tags of 1 KiB each. A response with more is not cached.
    pub fn new(tags: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(tags.into_iter().collect())
    }
}
