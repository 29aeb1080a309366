//! Typed keys, and their bytes.

use std::{borrow::Borrow, fmt, sync::Arc};

use bytes::Bytes;
use smallvec::SmallVec;

use crate::codec::Reader;

/// A type that names values. Equal bytes are the same key, on every member and in every release.
///
/// Strings and byte strings are their own bytes, integers are decimal text, and tuples delimit
/// their parts. For your own type:
///
/// ```
/// use cluster_cache::value::{Key, KeyBuffer};
///
/// struct Page { book: String, number: u32 }
///
/// impl Key for Page {
///     fn encode<'a>(&'a self, buffer: &'a mut KeyBuffer) -> &'a [u8] {
///         buffer.part(&self.book).part(&self.number).bytes()
///     }
///
///     fn decode(key: &[u8], context: &[u8]) -> Option<Self> {
///         let (book, number) = Key::decode(key, context)?;
///         Some(Self { book, number })
///     }
/// }
/// ```
pub trait Key {
    /// The key's bytes, at most 16 KiB: its own, or ones written to `buffer`.
    fn encode<'a>(&'a self, buffer: &'a mut KeyBuffer) -> &'a [u8];

    /// What the loader needs beside the key, at most 64 KiB. It is not part of the key.
    fn context(&self) -> Bytes {
        Bytes::new()
    }

    /// Makes the key again on its owner. With `None`, the member that asked runs the load.
    fn decode(_key: &[u8], _context: &[u8]) -> Option<Self>
    where
        Self: Sized,
    {
        None
    }
}

/// Room for a key's bytes. The first 128 are on the stack.
#[derive(Default)]
pub struct KeyBuffer(SmallVec<[u8; 128]>);

impl KeyBuffer {
    /// Appends bytes as they are.
    #[inline]
    pub fn push(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    /// Appends a key after its length, as a tuple does, so that parts cannot run together.
    pub fn part(&mut self, part: &(impl Key + ?Sized)) -> &mut Self {
        let mut buffer = Self::default();
        let bytes = part.encode(&mut buffer);
        self.push((bytes.len() as u32).to_be_bytes()).push(bytes)
    }

    /// What has been written.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for KeyBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyBuffer").field("len", &self.0.len()).finish()
    }
}

macro_rules! byte_keys {
    ($($kind:ty $(=> $decode:expr)?;)*) => {$(
        impl Key for $kind {
            #[inline]
            fn encode<'a>(&'a self, _: &'a mut KeyBuffer) -> &'a [u8] {
                self[..].as_ref()
            }

            $(fn decode(key: &[u8], _: &[u8]) -> Option<Self> {
                $decode(key)
            })?
        }
    )*};
}

byte_keys! {
    str;
    [u8];
    String => |key| str::from_utf8(key).ok().map(Into::into);
    Arc<str> => |key| str::from_utf8(key).ok().map(Into::into);
    Vec<u8> => |key: &[u8]| Some(key.to_vec());
    Bytes => |key| Some(Bytes::copy_from_slice(key));
}

macro_rules! integer_keys {
    ($($kind:ty)*) => {$(
        impl Key for $kind {
            #[inline]
            fn encode<'a>(&'a self, buffer: &'a mut KeyBuffer) -> &'a [u8] {
                buffer.push(itoa::Buffer::new().format(*self)).bytes()
            }

            fn decode(key: &[u8], _: &[u8]) -> Option<Self> {
                str::from_utf8(key).ok()?.parse().ok()
            }
        }
    )*};
}

integer_keys!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

macro_rules! tuple_keys {
    ($(($($part:ident $index:tt),*))*) => {$(
        impl<$($part: Key),*> Key for ($($part,)*) {
            fn encode<'a>(&'a self, buffer: &'a mut KeyBuffer) -> &'a [u8] {
                buffer$(.part(&self.$index))*.bytes()
            }

            fn decode(key: &[u8], _: &[u8]) -> Option<Self> {
                let mut input = Reader(Bytes::copy_from_slice(key));
                Some(($($part::decode(&input.blob().ok()?, &[])?,)*))
            }
        }
    )*};
}

tuple_keys!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3));

/// The first parts of the tuple `K`. See
/// [`remove_starting_with`](crate::ClusterCacheLayer::remove_starting_with).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not the start of the key `{K}`",
    note = "give a shorter tuple with the same types, such as `&(tenant,)`"
)]
pub trait Prefix<K> {
    /// Writes the bytes that such keys start with.
    fn write(&self, buffer: &mut KeyBuffer);
}

macro_rules! prefixes {
    ($(($($part:ident $index:tt),*) $($rest:ident)*;)*) => {$(
        impl<$($part: Key,)* $($rest),*> Prefix<($($part,)* $($rest,)*)> for ($($part,)*) {
            fn write(&self, buffer: &mut KeyBuffer) {
                buffer$(.part(&self.$index))*;
            }
        }
    )*};
}

prefixes! {
    (A 0) B;
    (A 0) B C;
    (A 0) B C D;
    (A 0, B 1) C;
    (A 0, B 1) C D;
    (A 0, B 1, C 2) D;
}

impl<K, P: Prefix<K>> Prefix<WithContext<K>> for P {
    fn write(&self, buffer: &mut KeyBuffer) {
        Prefix::<K>::write(self, buffer);
    }
}

/// A key with context for its loader, such as a trace id. Readers with equal keys share one load,
/// which gets the context of the first, so the context must not change the value.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WithContext<K> {
    /// What is cached by.
    pub key: K,
    /// What reaches the loader beside it, on whichever member.
    pub context: Bytes,
}

impl<K> WithContext<K> {
    /// Pairs a key with its context.
    pub fn new(key: K, context: impl Into<Bytes>) -> Self {
        Self { key, context: context.into() }
    }
}

impl<K: Key> Key for WithContext<K> {
    #[inline]
    fn encode<'a>(&'a self, buffer: &'a mut KeyBuffer) -> &'a [u8] {
        self.key.encode(buffer)
    }

    fn context(&self) -> Bytes {
        self.context.clone()
    }

    fn decode(key: &[u8], context: &[u8]) -> Option<Self> {
        Some(Self::new(K::decode(key, &[])?, Bytes::copy_from_slice(context)))
    }
}

impl<K> Borrow<K> for WithContext<K> {
    fn borrow(&self) -> &K {
        &self.key
    }
}

impl Borrow<str> for WithContext<String> {
    fn borrow(&self) -> &str {
        &self.key
    }
}

impl<K: fmt::Debug> fmt::Debug for WithContext<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WithContext").field("key", &self.key).finish_non_exhaustive()
    }
}
