//! What differs between the Go libraries: their rings and their messages.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use md5::{Digest, Md5};
use prost::Message;

use crate::{Placement, value::encoded::Value};

/// A Go library's ring, paths, messages and statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// `github.com/golang/groupcache`, whose values never change or expire.
    Golang,
    /// `github.com/mailgun/groupcache`, from its v2.5.0.
    Mailgun,
    /// `github.com/modernprogram/groupcache`. Its two context strings are joined by a zero byte
    /// to make a key's context.
    Modernprogram,
    /// `github.com/ubgo/cache-cluster`, which has one group and no hot copies.
    Ubgo,
}

impl Placement for Dialect {
    fn point(&self, member: &str, index: u32) -> u64 {
        let label = match self {
            Self::Golang => format!("{index}{member}"),
            Self::Mailgun | Self::Modernprogram => {
                format!("{:x}", Md5::digest(format!("{index}{member}")))
            }
            Self::Ubgo => format!("{member}#{index}"),
        };
        self.key(label.as_bytes())
    }

    fn key(&self, key: &[u8]) -> u64 {
        match self {
            Self::Golang | Self::Ubgo => crc32fast::hash(key).into(),
            // FNV-1. Go compares it as signed, which turns the ring by half and changes no owner.
            Self::Mailgun | Self::Modernprogram => {
                let step =
                    |hash: u64, &byte: &u8| hash.wrapping_mul(0x100_0000_01b3) ^ u64::from(byte);
                key.iter().fold(0xcbf2_9ce4_8422_2325, step)
            }
        }
    }
}

/// golang and mailgun. Field 2 is a rate that nobody uses.
#[derive(Message)]
struct GetResponse {
    #[prost(bytes = "bytes", optional, tag = "1")]
    value: Option<Bytes>,
    #[prost(int64, optional, tag = "3")]
    expire: Option<i64>,
}

#[derive(Message)]
struct ModernGetResponse {
    #[prost(bytes = "bytes", optional, tag = "1")]
    value: Option<Bytes>,
    #[prost(int64, optional, tag = "2")]
    expire: Option<i64>,
}

#[derive(Message)]
pub(super) struct GetRequest {
    #[prost(bytes = "bytes", required, tag = "1")]
    group: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    first: Bytes,
    #[prost(bytes = "bytes", tag = "4")]
    second: Bytes,
}

#[derive(Message)]
pub(super) struct SetRequest {
    #[prost(bytes = "bytes", required, tag = "1")]
    group: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "3")]
    value: Option<Bytes>,
    #[prost(int64, optional, tag = "4")]
    expire: Option<i64>,
}

/// Unix nanoseconds, or 0 for never.
fn expiry(left: Option<Duration>, now: SystemTime) -> Option<i64> {
    let since_1970 = |left| now.checked_add(left)?.duration_since(SystemTime::UNIX_EPOCH).ok();
    Some(left.and_then(since_1970).and_then(|at| at.as_nanos().try_into().ok()).unwrap_or(0))
}

fn time_left(expiry: Option<i64>, now: SystemTime) -> Duration {
    match expiry.unwrap_or(0) {
        0 => Duration::MAX,
        nanos => {
            let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            Duration::from_nanos(nanos.max(0).unsigned_abs()).saturating_sub(now)
        }
    }
}

impl Dialect {
    pub(super) fn encode_value(self, (value, left): Value, now: SystemTime) -> Bytes {
        match self {
            Self::Ubgo => value,
            Self::Golang => GetResponse { value: Some(value), expire: None }.encode_to_vec().into(),
            Self::Mailgun => {
                GetResponse { value: Some(value), expire: expiry(left, now) }.encode_to_vec().into()
            }
            Self::Modernprogram => {
                ModernGetResponse { value: Some(value), expire: expiry(left, now) }
                    .encode_to_vec()
                    .into()
            }
        }
    }

    /// The value, and how long a copy of it may be kept.
    pub(super) fn decode_value(self, body: Bytes, now: SystemTime) -> Option<(Bytes, Duration)> {
        let (value, expire) = match self {
            // Its nodes would never tell this one to drop a copy.
            Self::Ubgo => return Some((body, Duration::ZERO)),
            Self::Golang | Self::Mailgun => {
                GetResponse::decode(body).ok().map(|r| (r.value, r.expire))?
            }
            Self::Modernprogram => {
                ModernGetResponse::decode(body).ok().map(|r| (r.value, r.expire))?
            }
        };
        Some((value.unwrap_or_default(), time_left(expire, now)))
    }
}

impl GetRequest {
    pub(super) fn body(group: Bytes, key: Bytes, mut context: Bytes) -> Bytes {
        let first =
            context.split_to(context.iter().position(|&byte| byte == 0).unwrap_or(context.len()));
        let second = context.split_off(context.len().min(1));
        Self { group, key, first, second }.encode_to_vec().into()
    }

    pub(super) fn context(body: Bytes) -> Option<Bytes> {
        let Self { first, second, .. } = Self::decode(body).ok()?;
        Some(if second.is_empty() { first } else { [&first[..], &second].join(&0).into() })
    }
}

impl SetRequest {
    pub(super) fn body(group: Bytes, key: Bytes, (value, left): Value, now: SystemTime) -> Bytes {
        Self { group, key, value: Some(value), expire: expiry(left, now) }.encode_to_vec().into()
    }

    pub(super) fn read(body: Bytes, now: SystemTime) -> Option<Value> {
        let Self { value, expire, .. } = Self::decode(body).ok()?;
        Some((value.unwrap_or_default(), Some(time_left(expire, now))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::unhex;

    const NOW: SystemTime = SystemTime::UNIX_EPOCH;
    const LEFT: Duration = Duration::from_nanos(300);

    #[test]
    fn each_dialect_has_its_own_fields() {
        for (dialect, hex, left) in [
            (Dialect::Golang, "0a01 76", Duration::MAX),
            (Dialect::Mailgun, "0a01 76 18 ac02", LEFT),
            (Dialect::Modernprogram, "0a01 76 10 ac02", LEFT),
            (Dialect::Ubgo, "76", Duration::ZERO),
        ] {
            assert_eq!(dialect.encode_value(("v".into(), Some(LEFT)), NOW), unhex(hex));
            assert_eq!(dialect.decode_value(unhex(hex).into(), NOW), Some(("v".into(), left)));
        }
        let with_rate = unhex("0a01 76 11 000000000000f03f 18 00");
        assert_eq!(
            Dialect::Mailgun.decode_value(with_rate.into(), NOW),
            Some(("v".into(), Duration::MAX))
        );
    }

    #[test]
    fn requests() {
        let set = unhex("0a01 67 1201 6b 1a01 76 20 ac02");
        assert_eq!(SetRequest::body("g".into(), "k".into(), ("v".into(), Some(LEFT)), NOW), set);
        assert_eq!(SetRequest::read(set.into(), NOW), Some(("v".into(), Some(LEFT))));
        let get = unhex("0a01 67 1201 6b 1a01 61 2201 62");
        assert_eq!(GetRequest::body("g".into(), "k".into(), "a\0b".into()), get);
        assert_eq!(GetRequest::context(get.into()).unwrap(), "a\0b");
    }
}
