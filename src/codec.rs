//! The building blocks of every binary format here: big-endian integers, and byte strings and
//! lists that follow their 32-bit length.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::limits;

/// Bytes that are not what their format says. It names the part that is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Malformed(pub(crate) &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "malformed {}", self.0)
    }
}

impl std::error::Error for Malformed {}

pub(crate) trait Put: BufMut + Sized {
    fn put_len(&mut self, len: usize) {
        self.put_u32(u32::try_from(len).unwrap_or(u32::MAX));
    }

    fn put_blob(&mut self, blob: &[u8]) {
        self.put_len(blob.len());
        self.put_slice(blob);
    }

    /// Up to eight flags in a byte, the first in the lowest bit.
    fn put_flags<const N: usize>(&mut self, flags: [bool; N]) {
        self.put_u8(flags.iter().rev().fold(0, |byte, &flag| byte << 1 | u8::from(flag)));
    }

    fn put_list<I: ExactSizeIterator>(&mut self, items: I, put: impl Fn(&mut Self, I::Item)) {
        self.put_len(items.len());
        items.for_each(|item| put(self, item));
    }

    fn put_headers(&mut self, headers: &HeaderMap) {
        self.put_len(headers.len());
        for (name, value) in headers {
            self.put_blob(name.as_ref());
            self.put_flags([value.is_sensitive()]);
            self.put_blob(value.as_bytes());
        }
    }
}

impl<B: BufMut> Put for B {}

/// Reads what [`Put`] wrote. Byte strings are slices of the input.
#[derive(Debug)]
pub(crate) struct Reader(pub(crate) Bytes);

const SHORT: Malformed = Malformed("length");

impl Reader {
    pub(crate) fn u8(&mut self) -> Result<u8, Malformed> {
        self.0.try_get_u8().map_err(|_| SHORT)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, Malformed> {
        self.0.try_get_u16().map_err(|_| SHORT)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, Malformed> {
        self.0.try_get_u32().map_err(|_| SHORT)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, Malformed> {
        self.0.try_get_u64().map_err(|_| SHORT)
    }

    pub(crate) fn i64(&mut self) -> Result<i64, Malformed> {
        self.0.try_get_i64().map_err(|_| SHORT)
    }

    pub(crate) fn len(&mut self) -> Result<usize, Malformed> {
        usize::try_from(self.u32()?).map_err(|_| SHORT)
    }

    pub(crate) fn take(&mut self, len: usize) -> Result<Bytes, Malformed> {
        if len > self.0.len() { Err(SHORT) } else { Ok(self.0.split_to(len)) }
    }

    /// Checks the bytes that name a format and its version.
    pub(crate) fn expect(&mut self, format: &[u8]) -> Result<(), Malformed> {
        if self.take(format.len())? == format { Ok(()) } else { Err(Malformed("format version")) }
    }

    pub(crate) fn blob(&mut self) -> Result<Bytes, Malformed> {
        let len = self.len()?;
        self.take(len)
    }

    pub(crate) fn rest(&mut self) -> Bytes {
        std::mem::take(&mut self.0)
    }

    pub(crate) fn flags<const N: usize>(&mut self) -> Result<[bool; N], Malformed> {
        let byte = self.u8()?;
        Ok(std::array::from_fn(|bit| byte >> bit & 1 == 1))
    }

    /// Memory grows with the items read, not with the count that the input claims.
    pub(crate) fn list<T, C: FromIterator<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<C, Malformed> {
        (0..self.len()?).map(|_| item(self)).collect()
    }

    pub(crate) fn header_name(&mut self) -> Result<HeaderName, Malformed> {
        HeaderName::from_bytes(&self.blob()?).map_err(|_| Malformed("header name"))
    }

    pub(crate) fn headers(&mut self) -> Result<HeaderMap, Malformed> {
        let count = self.len()?;
        if count > limits::HEADER_LINES * 2 {
            return Err(Malformed("header count"));
        }
        let mut headers = HeaderMap::with_capacity(count.min(128));
        for _ in 0..count {
            let name = self.header_name()?;
            let [sensitive] = self.flags()?;
            let mut value =
                HeaderValue::from_maybe_shared(self.blob()?).map_err(|_| Malformed("header"))?;
            value.set_sensitive(sensitive);
            headers.try_append(name, value).map_err(|_| Malformed("header count"))?;
        }
        Ok(headers)
    }
}

/// The bytes of names and values in `headers`.
pub(crate) fn headers_len(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
}

/// Whether a head is small enough for the cache to handle.
pub(crate) fn headers_fit(headers: &HeaderMap, bytes: usize) -> bool {
    headers.len() <= limits::HEADER_LINES && headers_len(headers) <= bytes
}

/// The memory that an allocation of `bytes` takes. Allocators round up to a size class, and
/// commonly have four of them for each doubling.
pub(crate) fn allocated(bytes: usize) -> usize {
    let step = 1 << bytes.max(32).ilog2().saturating_sub(2);
    bytes.checked_next_multiple_of(step).unwrap_or(bytes)
}

/// The memory that `headers` holds once detached: its table, and one buffer for the text.
pub(crate) fn headers_weight(headers: &HeaderMap) -> usize {
    headers_len(headers) + headers.len() * 16 + headers.capacity() * 112 + 96
}

/// One of the commonest values, as a constant. Cloning that touches no reference count.
fn lasting_value(text: &[u8]) -> Option<HeaderValue> {
    const COMMON: [&str; 14] = [
        "0",
        "cluster-cache; hit",
        "1.1 cluster-cache",
        "application/json",
        "text/html",
        "text/html; charset=utf-8",
        "text/plain; charset=utf-8",
        "bytes",
        "gzip",
        "br",
        "accept-encoding",
        "Accept-Encoding",
        "nosniff",
        "nginx",
    ];
    COMMON.into_iter().find(|common| common.as_bytes() == text).map(HeaderValue::from_static)
}

/// A copy of `headers` in one buffer of its own, so that keeping it pins no read buffer.
pub(crate) fn detach_headers(headers: &HeaderMap) -> HeaderMap {
    let mut text = Vec::with_capacity(headers.values().map(HeaderValue::len).sum());
    headers.values().for_each(|value| text.extend_from_slice(value.as_bytes()));
    let (mut text, mut copy) =
        (Bytes::from(text), HeaderMap::with_capacity(headers.len().min(limits::HEADER_LINES)));
    for (name, old) in headers {
        let bytes = text.split_to(old.len());
        let mut new = lasting_value(&bytes)
            .or_else(|| HeaderValue::from_maybe_shared(bytes).ok())
            .unwrap_or_else(|| old.clone());
        new.set_sensitive(old.is_sensitive());
        let _no_fuller_than_the_original = copy.try_append(name, new);
    }
    copy
}
