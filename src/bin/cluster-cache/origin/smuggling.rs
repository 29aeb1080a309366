//! An origin that leaves a request's body unread takes it for the start of the next request on that
//! connection, which may be another client's. These are the signs that a connection must be closed.

use http::{Method, StatusCode};

/// Some origins leave a body unread if they expect none, or refuse the request.
pub(super) fn may_ignore_body(method: &Method, status: StatusCode) -> bool {
    method.is_safe() || method == Method::DELETE || !status.is_success()
}

/// Looks through a body for the `HTTP/` of a request line. Without that, an unread body can make the
/// next request fail, but cannot have a response of its own that the next client would get.
#[derive(Default)]
pub(super) struct Scanner {
    last_four: [u8; 4],
    is_found: bool,
}

impl Scanner {
    pub(super) fn scan(&mut self, data: &[u8]) {
        let is_version = |at| self.last_four_with(&data[..at]).eq_ignore_ascii_case(b"HTTP");
        self.is_found = self.is_found || memchr::memchr_iter(b'/', data).any(is_version);
        self.last_four = self.last_four_with(data);
    }

    pub(super) fn may_hold_request(&self) -> bool {
        self.is_found
    }

    fn last_four_with(&self, data: &[u8]) -> [u8; 4] {
        let shift = |[_, a, b, c]: [u8; 4], &d| [a, b, c, d];
        data.last_chunk().copied().unwrap_or_else(|| data.iter().fold(self.last_four, shift))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::*,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    proptest! {
        #![proptest_config(Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn a_version_is_found_wherever_the_body_is_cut(
            body in "(HTTP/|hTtp|HT|TP|/|:| ){0,8}",
            size in 1..8_usize,
        ) {
            let mut scanner = Scanner::default();
            body.as_bytes().chunks(size).for_each(|piece| scanner.scan(piece));
            prop_assert_eq!(scanner.may_hold_request(), body.to_uppercase().contains("HTTP/"));
        }
    }
}
