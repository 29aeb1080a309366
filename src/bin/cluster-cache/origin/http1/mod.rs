//! HTTP/1.1 as a proxy speaks it to an origin (RFC 9112), with no I/O. httparse reads the syntax.
//!
//! hyper's client would do, but its channels and state machine, and editing header maps for it, are
//! a quarter of what the proxy spends on a request outside the kernel.

mod framing;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::io;

use http::HeaderValue;

pub(super) use self::{
    framing::{Decoded, Framing},
    request::Encoder,
    response::{Head, MAX_HEAD},
};

/// The headers that are about one connection, besides those that `Connection` names.
fn is_for_one_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

fn members(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

/// Whether a header's list has `name` in it.
fn lists<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>, name: &str) -> bool {
    let mut listed = lines.into_iter().flat_map(|line| members(line.as_bytes()));
    listed.any(|member| member.eq_ignore_ascii_case(name.as_bytes()))
}

/// Digits alone: no sign, and no space.
fn decimal(text: &[u8]) -> Option<u64> {
    let digit = |sum: u64, &byte: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)?.into())
    };
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())
}

pub(super) fn malformed(what: impl Into<cluster_cache::BoxError>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
