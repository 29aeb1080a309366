//! The parts of gRPC over HTTP/2 that the cache reads. Nothing here does I/O.

use std::time::Duration;

use http::HeaderMap;
use tonic::Code;

pub(super) const TIMEOUT: &str = "grpc-timeout";
pub(super) const PUSHBACK: &str = "grpc-retry-pushback-ms";

/// The only message of a body, and whether it is compressed. `None` if there are more, or fewer.
pub(super) fn only_message(body: &[u8]) -> Option<(&[u8], bool)> {
    let (&[flag, length @ ..], message) = body.split_first_chunk::<5>()?;
    (u32::from_be_bytes(length) as usize == message.len()).then_some((message, flag != 0))
}

pub(super) fn status(metadata: &HeaderMap) -> Option<Code> {
    metadata.get("grpc-status").map(|code| Code::from_bytes(code.as_bytes()))
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ending {
    pub(super) code: Code,
    /// In seconds, or zero.
    pub(super) pushback: u32,
}

impl Ending {
    /// From the trailers, or from the headers of a reply that has nothing else.
    pub(super) fn of(metadata: &HeaderMap) -> Option<Self> {
        Some(Self { code: status(metadata)?, pushback: pushback(metadata).unwrap_or(0) })
    }

    /// Whether the service is failing. Any other status is its answer to the call.
    pub(super) fn is_outage(self) -> bool {
        use Code::*;
        matches!(
            self.code,
            Unknown | DeadlineExceeded | ResourceExhausted | Internal | Unavailable | DataLoss
        )
    }
}

/// The seconds that a server asks its client to wait, rounded up.
fn pushback(metadata: &HeaderMap) -> Option<u32> {
    let millis: u32 = metadata.get(PUSHBACK)?.to_str().ok()?.parse().ok()?;
    Some(millis.div_ceil(1000))
}

/// Up to eight digits and a unit.
pub(super) fn timeout(metadata: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = metadata.get(TIMEOUT)?.as_bytes().split_last()?;
    let valid = digits.len() <= 8 && digits.iter().all(u8::is_ascii_digit);
    let count: u64 = str::from_utf8(digits).ok().filter(|_| valid)?.parse().ok()?;
    Some(match unit {
        b'H' => Duration::from_secs(count * 3600),
        b'M' => Duration::from_secs(count * 60),
        b'S' => Duration::from_secs(count),
        b'm' => Duration::from_millis(count),
        b'u' => Duration::from_micros(count),
        b'n' => Duration::from_nanos(count),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn timeout_of(text: &str) -> Option<Duration> {
        timeout(&HeaderMap::from_iter([(TIMEOUT.parse().unwrap(), text.parse().ok()?)]))
    }

    #[test]
    fn reads_timeouts() {
        assert_eq!(timeout_of("250m"), Some(Duration::from_millis(250)));
        assert_eq!(timeout_of("99999999H"), Some(Duration::from_secs(99_999_999 * 3600)));
        assert_eq!(["", "S", "+1S", "1s", "123456789S"].map(timeout_of), [None; 5]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_body_is_one_message_only_at_its_exact_length(message: Vec<u8>, cut in 0..300_usize) {
            let body = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
            prop_assert_eq!(only_message(&body), Some((&message[..], false)));
            prop_assert_eq!(only_message(&body[..cut % body.len()]), None);
            let twice = body.repeat(2);
            prop_assert_eq!(only_message(&twice), None);
        }
    }
}
