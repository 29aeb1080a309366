//! Keys made from any serde type.

mod canonical;

use std::{fmt, ops::Deref};

use serde::Serialize;

pub(crate) use self::canonical::text_of;
use super::{Key, KeyBuffer};
use crate::error::BoxError;

/// Any `Serialize` type as a key, with the feature `serde`.
///
/// ```
/// use cluster_cache::value::{Key, KeyBuffer, Serialized};
///
/// #[derive(serde::Serialize)]
/// struct Search { text: String, page: u32 }
///
/// let key = Serialized::new(Search { text: "shoes".into(), page: 2 })?;
/// assert_eq!(key.encode(&mut KeyBuffer::default()), br#"{"page":2,"text":"shoes"}"#);
/// assert_eq!(key.page, 2);
/// # Ok::<_, cluster_cache::BoxError>(())
/// ```
///
/// Its bytes are like JSON with sorted fields, so they stay the same in every release, and when
/// fields are reordered or an integer is widened. A sequence keeps its order, so use a `BTreeSet` in
/// place of a `HashSet`. The key cannot be made again from its bytes, so the member that was asked
/// runs the load, under the owner's lease.
#[derive(Clone)]
pub struct Serialized<T> {
    value: T,
    text: String,
}

impl<T: Serialize> Serialized<T> {
    /// Fails only if the type's own `Serialize` does.
    pub fn new(value: T) -> Result<Self, BoxError> {
        Ok(Self { text: text_of(&value)?, value })
    }
}

impl<T> Serialized<T> {
    /// The value that the key was made from.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T> Deref for Serialized<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Key for Serialized<T> {
    fn encode<'a>(&'a self, _: &'a mut KeyBuffer) -> &'a [u8] {
        self.text.as_bytes()
    }
}

impl<T: fmt::Debug> fmt::Debug for Serialized<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Serialized").field(&self.value).finish()
    }
}
