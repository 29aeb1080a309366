//! How a large response is cut into slices, and the keys of those.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{BufMut, Bytes};
use http::{HeaderMap, HeaderValue, header};

use crate::{
    codec::{Malformed, Reader},
    http::rules::{date, fields},
    random,
};

const SLICE: usize = 1 << 20;
/// Opens the last part of a slice's key: a line feed, its label, and its length.
const PART: [u8; 6] = [b'\n', b's', 0, 0, 0, 16];

/// How a head's body is cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::http) struct Slices {
    pub(in crate::http) length: u64,
    /// Of each slice but the last. It is above zero.
    pub(super) size: u32,
    generation: u64,
}

impl Slices {
    /// For a 200 with these headers, if its body is over `limit` and can be had in parts. One that
    /// is the same as the `stored` response takes over its slices.
    pub(in crate::http) fn of(
        response: &HeaderMap,
        limit: usize,
        stored: Option<(Self, &HeaderMap)>,
    ) -> Option<Self> {
        let length = fields::content_length(response).filter(|&length| length > limit as u64)?;
        if !offers_ranges(response) || validator(response).is_none() {
            return None;
        }
        let same = stored
            .filter(|(old, headers)| old.length == length && is_same_version(headers, response));
        let size = u32::try_from(limit.min(SLICE)).ok()?;
        Some(same.map_or_else(|| Self { length, size, generation: random::id() }, |(old, _)| old))
    }

    /// The tag of the head and all its slices.
    pub(in crate::http) fn tag(&self) -> Bytes {
        [&b"\nG"[..], &self.generation.to_be_bytes()].concat().into()
    }

    pub(super) fn key(&self, head: &[u8], index: u64) -> Bytes {
        [head, &PART, &self.generation.to_be_bytes(), &index.to_be_bytes()].concat().into()
    }

    pub(super) fn span(&self, index: u64) -> std::ops::Range<u64> {
        let start = index.saturating_mul(self.size.into());
        start..start.saturating_add(self.size.into()).min(self.length)
    }

    pub(in crate::http) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.length);
        out.put_u32(self.size);
        out.put_u64(self.generation);
    }

    pub(in crate::http) fn decode(input: &mut Reader) -> Result<Self, Malformed> {
        let slices = Self { length: input.u64()?, size: input.u32()?, generation: input.u64()? };
        if slices.size > 0 && slices.length > 0 { Ok(slices) } else { Err(Malformed("slices")) }
    }
}

/// The key of the head that `key` is a slice of, if it is a slice.
pub(in crate::http) fn head_key(key: &[u8]) -> Option<&[u8]> {
    key.split_last_chunk::<22>().filter(|(_, end)| end.starts_with(&PART)).map(|(head, _)| head)
}

pub(super) fn offers_ranges(response: &HeaderMap) -> bool {
    fields::list(response, header::ACCEPT_RANGES).any(|unit| unit.eq_ignore_ascii_case(b"bytes"))
}

/// One that changes whenever any byte does (RFC 9110, section 8.8).
fn validator(response: &HeaderMap) -> Option<&HeaderValue> {
    if response.contains_key(header::ETAG) {
        return fields::single(response, header::ETAG)
            .filter(|tag| tag.as_bytes().starts_with(b"\""));
    }
    let now = date::unix(std::time::SystemTime::now());
    let modified = date::header(response, header::LAST_MODIFIED, now)?;
    let is_settled = modified < date::header(response, header::DATE, now).unwrap_or(now);
    response.get(header::LAST_MODIFIED).filter(|_| is_settled)
}

pub(super) fn is_same_version(one: &HeaderMap, other: &HeaderMap) -> bool {
    validator(one).is_some_and(|known| Some(known) == validator(other))
        && one.get(header::CONTENT_ENCODING) == other.get(header::CONTENT_ENCODING)
}

/// Some of the generations whose source offers ranges and then ignores them. A request for one goes
/// straight to the source.
#[derive(Debug, Default)]
pub(in crate::http) struct Unsliceable([AtomicU64; 32]);

impl Unsliceable {
    fn slot(&self, slices: &Slices) -> &AtomicU64 {
        &self.0[slices.generation as usize % self.0.len()]
    }

    pub(super) fn add(&self, slices: &Slices) {
        self.slot(slices).store(slices.generation, Relaxed);
    }

    pub(super) fn contains(&self, slices: &Slices) -> bool {
        self.slot(slices).load(Relaxed) == slices.generation
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{headers, unhex};

    /// Slices are kept on disk under these.
    #[test]
    fn keys_and_tags_are_byte_exact() {
        let slices = Slices { length: 9, size: 4, generation: 7 };
        let key = slices.key(b"k", 2);
        assert_eq!(key, unhex("6b 0a73 00000010 0000000000000007 0000000000000002"));
        assert_eq!((slices.tag(), slices.span(2)), (unhex("0a47 0000000000000007").into(), 8..9));
        assert_eq!(
            [head_key(&key), head_key(b"host\n/a/path/that/is/long/enough")],
            [Some(&b"k"[..]), None]
        );
    }

    #[test]
    fn only_a_large_body_with_ranges_and_a_strong_validator_is_sliced() {
        let (early, late) = ("Mon, 01 Jan 2024 00:00:00 GMT", "Mon, 01 Jan 2024 00:00:01 GMT");
        for (lines, is_sliced) in [
            ("etag: \"1\"".into(), true),
            (format!("last-modified: {early}\ndate: {late}"), true),
            (format!("last-modified: {late}\ndate: {late}"), false),
            (format!("etag: W/\"1\"\nlast-modified: {early}"), false),
            (String::new(), false),
        ] {
            let response = headers(&format!("accept-ranges: bytes\ncontent-length: 9\n{lines}"));
            assert_eq!(Slices::of(&response, 8, None).is_some(), is_sliced, "{lines}");
            assert_eq!(Slices::of(&response, 9, None), None);
        }
        assert_eq!(Slices::of(&headers("etag: \"1\"\ncontent-length: 9"), 8, None), None);
    }
}
