//! The headers that open a link: who is calling, and how it proves that it may.

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::message::VERSION;
use crate::{error::ConfigError, limits};

/// Follows the path of a member's URL.
pub(crate) const PATH: &str = "/_cluster-cache/link";

const WIRE: HeaderName = HeaderName::from_static("cluster-cache-wire");
const CLUSTER: HeaderName = HeaderName::from_static("cluster-cache-cluster");
const MEMBER: HeaderName = HeaderName::from_static("cluster-cache-member");
const RUN: HeaderName = HeaderName::from_static("cluster-cache-run");
const LEVEL: HeaderName = HeaderName::from_static("cluster-cache-level");
pub(crate) const TOKEN: HeaderName = HeaderName::from_static("cluster-cache-token");

/// Ids and cluster names travel in headers, and are written in lists such as `a=URL,b=URL`.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), ConfigError> {
    let allowed = |byte: u8| byte.is_ascii_graphic() && byte != b',' && byte != b'=';
    if (1..=limits::NAME).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(());
    }
    Err(ConfigError::new(format!(
        "the {what} {name:?} must be 1 to {} ASCII characters with no space, comma or equals sign",
        limits::NAME
    )))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    pub(crate) cluster: String,
    pub(crate) member: String,
    /// Random, and new each time the member starts.
    pub(crate) run: u64,
    /// Which additions to the wire it knows. A member that does not say is at 1.
    pub(crate) level: u8,
}

impl Hello {
    pub(crate) const LEVEL: u8 = 2;

    /// It knows nothing of marks, goodbyes, unwanted streams or the tags of paths.
    pub(crate) fn is_first_release(&self) -> bool {
        self.level < 2
    }

    pub(crate) fn headers(&self) -> HeaderMap {
        let run = format!("{:016x}", self.run);
        let fields =
            [(WIRE, VERSION), (CLUSTER, &self.cluster), (MEMBER, &self.member), (RUN, &run)];
        let level = self.level.to_string();
        let fields = fields.into_iter().chain((self.level > 1).then_some((LEVEL, &*level)));
        fields.filter_map(|(name, text)| Some((name, text.parse().ok()?))).collect()
    }

    #[cfg(feature = "go")]
    pub(crate) fn cluster_in(headers: &HeaderMap) -> &str {
        headers.get(CLUSTER).and_then(|name| name.to_str().ok()).unwrap_or_default()
    }

    /// Reads the other side's hello, or says why the two cannot work together.
    pub(crate) fn meet(&self, headers: &HeaderMap) -> Result<Self, String> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
        let (wire, cluster, member) = (text(WIRE), text(CLUSTER), text(MEMBER));
        let me = &self.member;
        if wire.is_empty() {
            return Err("the other side is not a cluster-cache member".into());
        } else if !wire.split(',').any(|version| version.trim() == VERSION) {
            return Err(format!("{me} speaks wire version {VERSION}, not {wire:?}"));
        } else if cluster != self.cluster {
            return Err(format!("{me} is in cluster {:?}, not {cluster:?}", self.cluster));
        }
        check_name("member id", member).map_err(|error| error.to_string())?;
        let run = u64::from_str_radix(text(RUN), 16).map_err(|_| "the run number is malformed")?;
        if member == me && run != self.run {
            return Err(format!("two running members have the id {me}"));
        }
        let level = text(LEVEL).parse().unwrap_or(1);
        Ok(Self { cluster: cluster.into(), member: member.into(), run, level })
    }
}

/// A digest of a shared secret, which is what crosses the wire. It fits in a header whatever
/// bytes the secret has, and its fixed length keeps the comparison constant-time.
#[derive(Clone)]
pub(crate) struct Token(HeaderValue);

impl Token {
    pub(crate) fn new(secret: &[u8]) -> Result<Self, ConfigError> {
        let digest = Sha256::new().chain_update("cluster-cache peer\0").chain_update(secret);
        let value = HeaderValue::try_from(format!("{:x}", digest.finalize())).ok();
        let mut value = value
            .filter(|_| !secret.is_empty())
            .ok_or_else(|| ConfigError::new("the cluster secret is empty"))?;
        value.set_sensitive(true);
        Ok(Self(value))
    }

    pub(crate) fn header(&self) -> HeaderValue {
        self.0.clone()
    }

    pub(crate) fn matches(&self, offered: &HeaderValue) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
