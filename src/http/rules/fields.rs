//! Header syntax, and which headers a cache keeps.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// The members of a comma-separated list, trimmed. Commas inside quotes do not separate.
pub(crate) fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let separates = move |&byte: &u8| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            b',' => return !quoted,
            _ => {}
        }
        false
    };
    line.split(separates).map(<[u8]>::trim_ascii)
}

/// The non-empty members of every line of a header.
pub(crate) fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| members(line.as_bytes())).filter(|member| !member.is_empty())
}

/// The value of a header that must appear once.
pub(crate) fn single(headers: &HeaderMap, name: HeaderName) -> Option<&HeaderValue> {
    let mut lines = headers.get_all(name).into_iter();
    lines.next().filter(|_| lines.next().is_none())
}

pub(crate) fn is_token(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte)
}

/// Digits only. A number too large for the type becomes the largest.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        digit.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add((digit - b'0').into()))
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// Below 10,000 it is a slice of a constant, so that a hit's `Age` needs no allocation.
#[inline]
pub(crate) fn decimal(number: u64) -> HeaderValue {
    static DIGITS: LazyLock<String> =
        LazyLock::new(|| (0..10_000).map(|n| format!("{n:04}")).collect());
    let end = usize::try_from(number).unwrap_or(usize::MAX).saturating_add(1).saturating_mul(4);
    let length = number.checked_ilog10().unwrap_or(0) as usize + 1;
    DIGITS.get(end - length..end).map_or_else(|| number.into(), HeaderValue::from_static)
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(single(headers, header::CONTENT_LENGTH)?.as_bytes())
}

/// Removes the headers that describe one connection or one proxy (RFC 9111, section 3.1).
pub(crate) fn remove_unstorable(headers: &mut HeaderMap) {
    let named = list(headers, header::CONNECTION).filter_map(|n| HeaderName::from_bytes(n).ok());
    let is_for_one_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-authenticate"
                | "proxy-authentication-info"
                | "proxy-authorization"
                | "proxy-connection"
                | "te"
                | "transfer-encoding"
                | "upgrade"
        )
    };
    for name in headers.keys().filter(is_for_one_hop).cloned().chain(named).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Updates stored headers from a 304 (RFC 9111, section 3.2). Those that describe the stored
/// bytes stay, since the bytes do.
pub(crate) fn update(stored: &mut HeaderMap, mut fresh: HeaderMap) {
    for name in ["content-length", "content-encoding", "content-range", "content-md5"] {
        fresh.remove(name);
    }
    if stored.contains_key(header::ETAG) {
        fresh.remove(header::ETAG);
    }
    // Kept, these would make the updated response as old as the one before.
    stored.remove(header::AGE);
    stored.remove(header::DATE);
    stored.extend(fresh);
}
