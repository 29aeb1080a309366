//! The parts of a key. Each has a label and a length, so no two requests spell the same key.

use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

/// A key under construction. Most fit on the stack.
pub(crate) type KeyBytes = SmallVec<[u8; 192]>;

/// The usual homes of a credential, beside `Authorization` and `Cookie`.
#[inline]
pub(crate) fn is_api_key(name: &str) -> bool {
    matches!(name, "x-api-key" | "api-key" | "x-auth-token")
}

#[inline]
pub(crate) fn is_credential(name: &HeaderName, value: &HeaderValue) -> bool {
    matches!(name.as_str(), "authorization" | "proxy-authorization" | "cookie")
        || is_api_key(name.as_str())
        || value.is_sensitive()
}

/// The ids and times that tracers and load balancers make anew for each request.
fn names_one_request(name: &str) -> bool {
    ["request-", "trace", "span", "correlation", "baggage", "b3", "cf-ray", "cf-id", "timeout"]
        .iter()
        .any(|part| name.contains(part))
}

/// Tells one client's requests from another's: by their credentials, or else by their headers.
pub(crate) fn client_of(headers: &HeaderMap) -> u64 {
    let is_anonymous = !headers.iter().any(|(name, value)| is_credential(name, value));
    let telling = headers.iter().filter(|(name, value)| {
        is_credential(name, value) || is_anonymous && !names_one_request(name.as_str())
    });
    // A sum, so that the order of the lines does not count.
    telling.fold(0, |sum: u64, (name, value)| {
        let digest =
            Sha256::new().chain_update(name).chain_update(":").chain_update(value).finalize();
        sum.wrapping_add(digest.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes)))
    })
}

pub(crate) fn put_part(key: &mut KeyBytes, label: u8, part: &[u8]) {
    key.extend_from_slice(&[b'\n', label]);
    key.extend_from_slice(&(part.len() as u32).to_be_bytes());
    key.extend_from_slice(part);
}

/// For a part that must not be stored as it is.
pub(crate) fn put_digest(key: &mut KeyBytes, label: u8, secret: &[u8]) {
    put_part(key, label, &Sha256::digest(secret));
}

/// Adds every line of a header. Any header may hold a credential, so all are digested.
pub(crate) fn put_header(key: &mut KeyBytes, headers: &HeaderMap, name: &HeaderName) {
    let mut lines = headers.get_all(name).iter().peekable();
    if lines.peek().is_some() {
        put_part(key, b'h', name.as_ref());
        lines.for_each(|line| put_digest(key, b'v', line.as_bytes()));
    }
}
