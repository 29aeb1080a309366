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
const LOG: HeaderName = HeaderName::from_static("cluster-cache-log");
pub(crate) const TOKEN: HeaderName = HeaderName::from_static("cluster-cache-token");

/// The text of a 401. A caller tells a member of the first release from a stranger by it.
pub(crate) const WRONG_SECRET: &str = "the cluster secret is missing or wrong";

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
    /// The id of its invalidation log, if that is on a disk and so outlives the run.
    pub(crate) log: Option<u64>,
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
        let log = self.log.map(|log| format!("{log:016x}"));
        let fields = fields.chain(log.as_deref().map(|log| (LOG, log)));
        fields.filter_map(|(name, text)| Some((name, text.parse().ok()?))).collect()
    }

    /// What the other side says of itself, before any of it is checked.
    pub(crate) fn claimed_in(headers: &HeaderMap) -> Self {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
        let (run, level) =
            (u64::from_str_radix(text(RUN), 16).unwrap_or(0), text(LEVEL).parse().unwrap_or(1));
        let log = u64::from_str_radix(text(LOG), 16).ok();
        Self { cluster: text(CLUSTER).into(), member: text(MEMBER).into(), run, level, log }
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
        Ok(Self::claimed_in(headers))
    }
}

/// Two digests of a shared secret, neither of which gives the other.
#[derive(Clone)]
pub(crate) struct Token {
    /// What the first release sends. It fits in a header whatever bytes the secret has, and its
    /// fixed length keeps the comparison constant-time.
    header: HeaderValue,
    /// Answers challenges, and never leaves the node.
    key: [u8; 32],
}

impl Token {
    pub(crate) fn new(secret: &[u8]) -> Result<Self, ConfigError> {
        let digest = Sha256::new().chain_update("cluster-cache peer\0").chain_update(secret);
        let value = HeaderValue::try_from(format!("{:x}", digest.finalize())).ok();
        let mut value = value
            .filter(|_| !secret.is_empty())
            .ok_or_else(|| ConfigError::new("the cluster secret is empty"))?;
        value.set_sensitive(true);
        let key = Sha256::new().chain_update("cluster-cache challenge\0").chain_update(secret);
        Ok(Self { header: value, key: key.finalize().into() })
    }

    pub(crate) fn key(&self) -> &[u8] {
        &self.key
    }

    pub(crate) fn header(&self) -> HeaderValue {
        self.header.clone()
    }

    pub(crate) fn matches(&self, offered: &HeaderValue) -> bool {
        self.header.as_bytes().ct_eq(offered.as_bytes()).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
