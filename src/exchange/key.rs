//! The parts of a key. Each has a label and a length, so no two requests spell the same key.

use http::{HeaderMap, HeaderName};
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

/// A key under construction. Most fit on the stack.
pub(crate) type KeyBytes = SmallVec<[u8; 192]>;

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
