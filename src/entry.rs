//! What a load gives, and what an invalidation takes away.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    body::Payload, error::WriteError, key_scheme::Wildcard, limits, reason::Reason, time::Lifetime,
};

/// The labels by which an entry can be removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tags(Option<Arc<Vec<Box<[u8]>>>>);

impl Tags {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.as_deref().map_or(&[][..], Vec::as_slice).iter().map(|tag| &**tag)
    }

    pub(crate) fn contains(&self, tag: &[u8]) -> bool {
        self.0.as_ref().is_some_and(|tags| tags.binary_search_by(|t| (**t).cmp(tag)).is_ok())
    }

    pub(crate) fn add(&mut self, tags: &[Bytes]) {
        if !tags.iter().all(|tag| self.contains(tag)) {
            *self = self.iter().chain(tags.iter().map(|tag| &tag[..])).collect();
        }
    }

    /// Tags past the limits are never cut short: an entry that a purge could miss is not stored.
    pub(crate) fn check(&self) -> Result<(), WriteError> {
        // The few that start with a line feed are the cache's own.
        if self.iter().filter(|tag| !tag.starts_with(b"\n")).count() > limits::TAGS {
            return Err(WriteError::Invalid(format!("an entry has at most {} tags", limits::TAGS)));
        }
        self.iter().try_for_each(|tag| WriteError::check_size("tag", tag.len(), limits::TAG))
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Tags {
    fn from_iter<I: IntoIterator<Item = T>>(tags: I) -> Self {
        let mut tags: Vec<Box<[u8]>> = tags.into_iter().map(|tag| tag.as_ref().into()).collect();
        tags.sort_unstable();
        tags.dedup();
        tags.shrink_to_fit();
        Self((!tags.is_empty()).then(|| Arc::new(tags)))
    }
}

/// All that is known of a result before its body arrives.
#[derive(Clone, Debug)]
pub struct Item<H> {
    /// The policy's part: a response head, or a whole typed value.
    pub(crate) head: H,
    pub(crate) life: Lifetime,
    pub(crate) tags: Tags,
}

/// Who may have a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Share {
    /// Anyone, for as long as it lives.
    Store,
    /// The waiters of its flight.
    Once,
    /// The waiters of its flight, unless a stale entry can be served in its place.
    Error,
    /// The waiters of its flight: it is a stale entry, served in place of an error.
    Fallback,
    /// Only the caller whose request ran.
    Caller,
    /// Only that caller, and later results for the key will probably be the same.
    Uncacheable,
}

impl Share {
    pub(crate) fn is_private(self) -> bool {
        matches!(self, Self::Caller | Self::Uncacheable)
    }
}

/// How a result reached its caller. All false means a local hit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Provenance {
    /// The wrapped service was called, on whichever node.
    pub(crate) loaded: bool,
    /// The load replaced a stale entry.
    pub(crate) stale: bool,
    /// It came from another member.
    pub(crate) peer: bool,
    /// The caller waited for another's request.
    pub(crate) coalesced: bool,
    /// Why it is not stored, if that is known before its body.
    pub(crate) reason: Option<Reason>,
}

/// A result on its way to one reader.
#[derive(Debug)]
pub struct Answer<H> {
    pub(crate) item: Item<H>,
    pub(crate) share: Share,
    pub(crate) provenance: Provenance,
    pub(crate) body: Payload,
}

impl<H> Answer<H> {
    pub(crate) fn new(item: Item<H>, share: Share, body: Payload) -> Self {
        Self { item, share, provenance: Provenance::default(), body }
    }

    pub(crate) fn because(mut self, reason: Option<Reason>) -> Self {
        self.provenance.reason = reason;
        self
    }
}

/// What other requests may know of a response that says that the service is failing, when they
/// may not have the response itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    /// The status, as the policy numbers them.
    pub(crate) status: u16,
    /// The seconds after which the service asked to be tried again, or zero.
    pub(crate) retry_after: u32,
    /// Whose request it answered. The failure may be that client's alone.
    pub(crate) client: u64,
    /// That request had no credentials, beyond those in the key.
    pub(crate) is_anonymous: bool,
    /// It is a limit on that client's credentials, which says nothing about another's.
    pub(crate) is_personal: bool,
    pub(crate) pause: Pause,
}

/// Who must not reach the service until an outage's `retry_after` is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    Nobody,
    Client,
    /// Every request that has no credentials.
    Anonymous,
}

impl Outage {
    /// One that asks nobody to wait.
    pub(crate) fn new(status: u16, client: u64, is_anonymous: bool) -> Self {
        let pause = Pause::Nobody;
        Self { status, retry_after: 0, client, is_anonymous, is_personal: false, pause }
    }
}

/// What an invalidation does to the entries that it matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Effect {
    #[default]
    Remove,
    /// They expire, and stay for their stale windows.
    Expire,
}

/// The entries that an invalidation removes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Target {
    /// Every variant under a key.
    Key(Bytes),
    Tag(Bytes),
    Prefix(Bytes),
    All,
}

impl Target {
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Key(bytes) | Self::Tag(bytes) | Self::Prefix(bytes) => bytes,
            Self::All => &[],
        }
    }

    pub(crate) fn wildcard(&self) -> Option<Wildcard<'_>> {
        if let Self::Tag(tag) = self { Wildcard::parse(tag) } else { None }
    }

    pub(crate) fn matches(&self, key: &[u8], tags: &Tags) -> bool {
        match self {
            Self::Key(target) => target == key,
            Self::Tag(tag) => {
                tags.contains(tag) || self.wildcard().is_some_and(|it| it.matches(key, tags))
            }
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::All => true,
        }
    }

    pub(crate) fn check(&self) -> Result<(), WriteError> {
        let (what, limit) = match self {
            Self::Key(_) | Self::All => ("key", limits::KEY),
            Self::Prefix(_) => ("prefix", limits::KEY),
            Self::Tag(_) => ("tag", limits::TAG),
        };
        WriteError::check_size(what, self.bytes().len(), limit)
    }
}
