//! The operations of `store.lua`, and the connection that carries them.

use bytes::Bytes;
use futures::{future::BoxFuture, stream::BoxStream};
use redis::{RedisResult, Value};

use super::event::Event;
use crate::{BoxError, cluster::shared_store::Wanted, entry::Tags};

/// A place in a log. A new epoch begins whenever Redis has lost its state.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogPosition {
    pub(crate) epoch: Bytes,
    pub(crate) number: u64,
}

/// One call of the script. Every reply has the epoch, the log's number, Redis's time in
/// milliseconds, whether there is tidying to do, and the operation's own result.
#[derive(Debug)]
pub(crate) struct Call<'a> {
    /// The name of the partition's state key.
    pub(crate) partition: &'a str,
    /// The furthest that this node has seen the log get.
    pub(crate) seen: LogPosition,
    /// The epoch to begin if the state is lost. It is empty if this node only reads.
    pub(crate) spare_epoch: String,
    pub(crate) operation: Operation<'a>,
}

#[derive(Debug)]
pub(crate) enum Operation<'a> {
    /// Gives whether the log reaches back to `from`, and the events since.
    Sync {
        from: LogPosition,
    },
    /// Gives `found`, `locked` or `free` with the entry, `wait` with the lock's token, or
    /// `varies` with a variant's name.
    Fetch {
        key: &'a [u8],
        variant: &'a Wanted,
        lock: Option<&'a str>,
        unless_newer: u64,
    },
    Renew {
        key: &'a [u8],
        lock: &'a str,
    },
    Unlock {
        key: &'a [u8],
        lock: &'a str,
    },
    /// Ends a load, which counts for nothing if an event after `start` matches it.
    Finish {
        key: &'a [u8],
        lock: Option<&'a str>,
        start: LogPosition,
        result: Loaded<'a>,
    },
    /// Gives 0 if it came after `deadline`, 1 if it was done, and 2 if a prefix had to be widened.
    Write {
        deadline: u64,
        channel: &'a str,
        event: &'a Event,
        push: bool,
        value: Option<Stored<'a>>,
    },
    Tidy {
        from_the_start: bool,
    },
}

/// A larger value is not sent over the connection that removals use.
pub(super) const SMALL_VALUE: usize = 64 << 10;

impl Operation<'_> {
    /// Whether it may carry a large entry, either way.
    pub(super) fn is_bulky(&self) -> bool {
        match self {
            Self::Fetch { .. } | Self::Finish { result: Loaded::Keep(_), .. } => true,
            Self::Write { value: Some(value), .. } => value.bytes.len() > SMALL_VALUE,
            _ => false,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Loaded<'a> {
    Keep(Stored<'a>),
    /// What is stored is out of date.
    Discard,
    Nothing,
}

/// An entry, with times in milliseconds on Redis's clock. An end of 0 is never.
#[derive(Debug)]
pub(crate) struct Stored<'a> {
    pub(crate) variant: &'a [u8],
    pub(crate) bytes: &'a [u8],
    pub(crate) base: u64,
    pub(crate) ends: u64,
    pub(crate) tags: &'a Tags,
}

/// What was published on the channel that a [`Commands`] subscribed to.
pub(crate) type Messages = BoxStream<'static, Bytes>;

type Opened = (Box<dyn Commands>, Messages);

/// A way to reach Redis. The simulation has a model of it.
pub(crate) trait Server: Send + Sync {
    /// `attempt` counts from 1.
    fn connect(&self, attempt: u64) -> BoxFuture<'_, Result<Opened, BoxError>>;
}

/// One connection, with its subscription. Callers set the timeouts.
pub(crate) trait Commands: Send + Sync {
    fn run<'a>(&'a self, call: &'a Call<'a>) -> BoxFuture<'a, RedisResult<Value>>;

    fn subscribe<'a>(&'a self, channel: &'a str) -> BoxFuture<'a, RedisResult<()>>;

    fn ping_subscription(&self) -> BoxFuture<'_, RedisResult<()>>;

    /// An old master goes on taking writes for a while after a failover, and they are lost.
    fn check_master(&self) -> BoxFuture<'_, Result<(), BoxError>>;
}
