//! The errors that every policy shares.

use std::{error::Error, fmt, sync::Arc};

use bytes::Bytes;

use crate::entry::Outage;

/// Any error, boxed.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// A setting that cannot work. The message names the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError(String);

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for ConfigError {}

/// Why a `set`, a removal or a `clear` was not acknowledged by the whole cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteError {
    /// The write took effect on every member but these, which apply it when contact returns.
    Unreached(Vec<String>),
    /// The write did not reach Redis, for this reason. This node and its members have dropped the
    /// old value, and remove it from Redis when they can. A `set` has stored nothing.
    Redis(String),
    /// This node only reads from Redis. Nothing was changed.
    ReadOnly,
    /// The cluster has shut down. Nothing was changed.
    Closed,
    /// A key, tag, URL or value is malformed or past its limit. Nothing was changed.
    Invalid(String),
    /// The value could not be encoded. Nothing was changed.
    Encode(String),
}

impl WriteError {
    /// Counts a write that missed some members as done, as in
    /// `cache.remove(key).await.or_else(WriteError::accept_unreached)?`. Those members apply it
    /// when contact returns, and until then may give their own callers the old value.
    pub fn accept_unreached(self) -> Result<(), Self> {
        if let Self::Unreached(_) = self { Ok(()) } else { Err(self) }
    }

    /// The outcome of a write that was done in two parts.
    pub(crate) fn merge(first: Result<(), Self>, second: Result<(), Self>) -> Result<(), Self> {
        match (first, second) {
            (Err(Self::Unreached(mut members)), Err(Self::Unreached(more))) => {
                members.extend(more);
                members.sort_unstable();
                members.dedup();
                Err(Self::Unreached(members))
            }
            (Err(Self::Unreached(_)), Err(graver)) => Err(graver),
            (first, second) => first.and(second),
        }
    }

    pub(crate) fn check_size(what: &str, size: usize, limit: usize) -> Result<(), Self> {
        if size <= limit {
            return Ok(());
        }
        Err(Self::Invalid(format!("the {what} is {size} bytes, and the limit is {limit}")))
    }
}

impl fmt::Display for WriteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreached(members) => write!(f, "not acknowledged by {}", members.join(", ")),
            Self::Redis(why) => write!(f, "the write did not reach Redis: {why}"),
            Self::ReadOnly => f.write_str("this node only reads from Redis"),
            Self::Closed => f.write_str("the cluster has shut down"),
            Self::Invalid(why) => f.write_str(why),
            Self::Encode(why) => write!(f, "cannot encode the value: {why}"),
        }
    }
}

impl Error for WriteError {}

/// Why a read has no result, in a form that waiters on any node can share.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// The wrapped service returned an error. Typed values carry its message.
    Load(Arc<str>),
    /// The wrapped service panicked.
    Panic,
    /// The load outlasted the group's load timeout.
    Timeout,
    /// The group already runs as many loads as it may.
    TooManyLoads,
    /// The load already has as many waiters as it may.
    TooManyWaiters,
    /// The load found no turn within the queue's timeout. See [`Builder::concurrent_loads`].
    ///
    /// [`Builder::concurrent_loads`]: crate::Builder::concurrent_loads
    Busy,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Load(why) if why.is_empty() => f.write_str("the load failed"),
            Self::Load(why) => write!(f, "the load failed: {why}"),
            Self::Panic => f.write_str("the load panicked"),
            Self::Timeout => f.write_str("the load timed out"),
            Self::TooManyLoads => f.write_str("too many loads are running"),
            Self::TooManyWaiters => f.write_str("too many requests are waiting for this key"),
            Self::Busy => f.write_str("the source is busy with other loads"),
        }
    }
}

impl Error for Failure {}

/// A [`Failure`], with what else its waiters and the key's owner may know of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub(crate) failure: Failure,
    /// The loader's own error, in the group's encoding for errors.
    pub(crate) encoded: Option<Bytes>,
    /// What the service answered, if a stale entry then hid that.
    pub(crate) outage: Option<Outage>,
}

impl Fault {
    /// An error whose text is not for others to see.
    pub(crate) fn unexplained() -> Self {
        Failure::Load("".into()).into()
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self { failure, encoded: None, outage: None }
    }
}

/// Something that went wrong with no caller to tell. See [`ClusterBuilder::on_error`].
///
/// [`ClusterBuilder::on_error`]: crate::ClusterBuilder::on_error
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackgroundError {
    /// A member refused this node, or stopped answering.
    #[non_exhaustive]
    Peer {
        /// The member's id, or its URL while the id is unknown.
        member: String,
        /// What happened.
        cause: String,
    },
    /// Discovery gave no usable set of members, so the last good one stays.
    Discovery(String),
    /// Redis could not be reached, or refused a command.
    Redis(String),
    /// The subscription to Redis's events broke, or could not be made.
    Subscription(String),
    /// The disk failed, or its entries had to be dropped. Memory carries on.
    Disk(String),
}

impl fmt::Display for BackgroundError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peer { member, cause } => write!(f, "member {member} is down: {cause}"),
            Self::Redis(why) => write!(f, "Redis failed: {why}"),
            Self::Disk(why) => write!(f, "the disk cache {why}"),
            Self::Subscription(why) => write!(f, "the subscription to Redis failed: {why}"),
            Self::Discovery(why) => write!(f, "discovery failed, keeping the last members: {why}"),
        }
    }
}

impl Error for BackgroundError {}

/// An error and its sources on one line.
pub(crate) fn chain(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
