//! The settings that every policy shares. Each policy's module adds its own.

use std::{fmt, sync::Arc, time::Duration};

use super::{ClusterCacheLayer, Policy};
use crate::{
    cluster::Cluster,
    entry::Effect,
    error::ConfigError,
    group::Group,
    settings::Settings,
    store::{Eviction, Store},
};

/// Builds a [`ClusterCacheLayer`]. Every member should build a group with the same settings.
#[must_use]
pub struct Builder<P> {
    cluster: Cluster,
    name: String,
    pub(crate) settings: Settings,
    pub(crate) policy: P,
    /// The first setting that could not be used.
    error: Option<ConfigError>,
}

impl<P: Policy> Builder<P> {
    pub(crate) fn new(cluster: &Cluster, name: String, policy: P) -> Self {
        Self { cluster: cluster.clone(), name, settings: Settings::default(), policy, error: None }
    }

    pub(crate) fn map_policy<Q>(self, change: impl FnOnce(P) -> Q) -> Builder<Q> {
        let Self { cluster, name, settings, policy, error } = self;
        Builder { cluster, name, settings, policy: change(policy), error }
    }

    pub(crate) fn into_policy(self) -> Result<P, ConfigError> {
        self.error.map_or(Ok(self.policy), Err)
    }

    /// Makes [`Self::build`] fail.
    pub(crate) fn refuse(mut self, why: String) -> Self {
        self.error.get_or_insert(ConfigError::new(why));
        self
    }

    /// Gives `add` the header name, or makes [`Self::build`] fail.
    pub(crate) fn with_header(
        mut self,
        name: impl TryInto<http::HeaderName, Error: fmt::Display>,
        add: impl FnOnce(&mut P, http::HeaderName),
    ) -> Self {
        match name.try_into() {
            Ok(name) => add(&mut self.policy, name),
            Err(error) => return self.refuse(format!("cannot use that header: {error}")),
        }
        self
    }

    /// The bytes that this node may keep for the group, 64 MiB unless set. Keys, headers, bodies,
    /// indexes and bookkeeping all count. Bodies that are filling, or that slow readers still hold
    /// after their entries have gone, may take as much again.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// The largest body or value that is stored. Unless set, it is an eighth of
    /// [`memory`](Self::memory), up to 16 MiB. Larger bodies stream through.
    pub fn max_entry_size(mut self, bytes: usize) -> Self {
        self.settings.max_entry = bytes.max(1);
        self
    }

    /// How full memory is divided between owned entries and hot copies of other members' entries:
    /// 8 to 1 unless set. Either may borrow what the other leaves free. A copy that is seldom read
    /// gives way sooner, and a `hot` of zero keeps no copies.
    pub fn weights(mut self, main: u32, hot: u32) -> Self {
        self.settings.weights = (main, hot);
        self
    }

    /// Which entries go when memory is full and none has expired.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.settings.eviction = eviction;
        self
    }

    /// Keeps entries in your own store, which then does its own eviction.
    pub fn store(mut self, store: impl Store) -> Self {
        self.settings.store = Some(Arc::new(store));
        self
    }

    /// How often expired entries are freed: every 10 seconds unless set. With `None` they stay
    /// until their memory is needed. They are never served either way.
    pub fn sweep_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.settings.sweep_interval = interval.into();
        self
    }

    /// How long a shared load may take to give a value or a response head, and how long its body
    /// may then stall: 2 minutes unless set. The wait for the inner service to be ready counts.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.settings.load_timeout = timeout;
        self
    }

    /// The flights that may run at once on this node, 10,000 unless set. Past it, a miss is
    /// refused at once: waiting could deadlock a load that reads another key. Waiters that must
    /// load for themselves, because a result was private, take turns within the limit.
    pub fn max_loads(mut self, loads: usize) -> Self {
        self.settings.max_loads = loads;
        self
    }

    /// The requests that may wait for one flight on this node, 100,000 unless set. More are
    /// refused at once.
    pub fn max_waiters(mut self, waiters: usize) -> Self {
        self.settings.max_waiters = waiters;
        self
    }

    /// The calls of the source that this node makes at once, for a source that can take only so
    /// many. Others wait their turn for up to `queue_timeout`, and then fail as
    /// [`Busy`](crate::Failure::Busy), unless a stale entry can be served. There is no limit unless
    /// set.
    ///
    /// A batch is one call. A call keeps its turn until its body has been read into the cache, or
    /// until its head if it is not shared. It gives the turn up while it reads another key of the
    /// same group. The load timeout starts with the turn. Writes, and requests that bypass the cache, take no turn.
    pub fn concurrent_loads(mut self, loads: usize, queue_timeout: Duration) -> Self {
        self.settings.concurrent_loads = Some((loads, queue_timeout));
        self
    }

    /// Once a load has taken this long, its callers get the stale entry while it goes on. That
    /// needs an entry that could be served after a failure, as `stale_if_error` allows.
    pub fn soft_timeout(mut self, timeout: Duration) -> Self {
        self.settings.soft_timeout = Some(timeout);
        self
    }

    /// After a load has failed, how long its stale entry answers before the source is tried again:
    /// a second unless set. With zero, every request tries.
    pub fn back_off(mut self, interval: Duration) -> Self {
        self.settings.back_off = interval;
        self
    }

    /// The longest `Retry-After` of a 429 or 503, or gRPC pushback, that is honoured: a minute unless
    /// set, and none with zero. Until it is over, callers with the same credentials get the stale
    /// entry, or else the same status, without a call of the source for that key.
    pub fn max_retry_after(mut self, longest: Duration) -> Self {
        self.settings.max_retry_after = longest;
        self
    }

    /// Makes the group. Its name must be new on this node.
    pub fn build(self) -> Result<ClusterCacheLayer<P>, ConfigError> {
        self.error.map_or(Ok(()), Err)?;
        let group = Group::new(self.cluster, &self.name, self.policy, self.settings)?;
        Ok(ClusterCacheLayer { group, effect: Effect::Remove })
    }
}

impl<P> fmt::Debug for Builder<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.name).finish_non_exhaustive()
    }
}
