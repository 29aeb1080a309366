//! The layer, its service and its future, generic over one policy.

mod builder;
mod future;
mod service;

use std::{any::Any, fmt, sync::Arc};

use bytes::Bytes;
use tower::Layer;

pub(crate) use self::service::Serve;
pub use self::{builder::Builder, future::ResponseFuture, service::ClusterCache};
use crate::{
    cluster::{AnyGroup, Cluster, PeerService},
    entry::{Effect, Target},
    error::WriteError,
    group::{Group, OwnerLoad, Rules},
    stats::Stats,
};

/// A kind of service that can be cached: how its requests become keys, and what may be shared.
///
/// The policies are [`Http`](crate::http::Http), [`Values`](crate::value::Values) and, with the
/// feature `grpc`, `Grpc`. The trait is sealed.
pub trait Policy: Rules {}

impl<P: Rules> Policy for P {}

/// Caches a service's responses across a cluster, with one load for each key.
///
/// The layer is also the handle to its group: clones share one cache, and can remove entries and
/// read counters. Start with [`http`](Self::http), [`http_client`](Self::http_client),
/// [`values`](Self::values) or, with the feature `grpc`, `grpc`.
pub struct ClusterCacheLayer<P: Policy> {
    pub(crate) group: Arc<Group<P>>,
    /// What this handle's removals do.
    effect: Effect,
}

impl<P: Policy> ClusterCacheLayer<P> {
    /// The group called `name`, if this node has one with this policy.
    pub fn find(cluster: &Cluster, name: &str) -> Option<Self> {
        let group: Arc<dyn Any + Send + Sync> = cluster.node().groups.get(name.as_bytes())?;
        Some(Self { group: group.downcast().ok()?, effect: Effect::Remove })
    }

    /// The group's name.
    pub fn name(&self) -> &str {
        self.group.name()
    }

    /// The group's counters on this node.
    pub fn stats(&self) -> Stats {
        self.group.stats()
    }

    /// Removes every entry with this tag, on every member.
    ///
    /// After `Ok`, no read that starts later sees what was removed, even from a load that was
    /// already running. The same holds for every other removal, and for `set`.
    pub async fn remove_tag(&self, tag: impl AsRef<[u8]>) -> Result<(), WriteError> {
        self.invalidate(vec![Target::Tag(Bytes::copy_from_slice(tag.as_ref()))]).await
    }

    /// Removes every entry of the group, on every member.
    pub async fn clear(&self) -> Result<(), WriteError> {
        self.invalidate(vec![Target::All]).await
    }

    /// A handle whose removals are soft, as in `cache.softly().remove_tag("news")`.
    ///
    /// A soft removal makes the entries expire on every member, and keeps them. Their stale windows
    /// start then: within `stale_while_revalidate` readers get them at once while one refresh runs,
    /// and after it they are revalidated or loaded again. A load that was already running is not
    /// stored. So it is for content that has changed, and never for what must not be seen again.
    #[must_use]
    pub fn softly(&self) -> Self {
        Self { group: self.group.clone(), effect: Effect::Expire }
    }

    /// The future borrows nothing, so a caller's arguments need not outlive it.
    pub(crate) fn invalidate_if_valid(
        &self,
        targets: Result<Vec<Target>, WriteError>,
    ) -> impl Future<Output = Result<(), WriteError>> + Send + use<P> {
        let Self { group, effect } = self.clone();
        async move { group.remove_everywhere(targets?, effect).await }
    }

    pub(crate) async fn invalidate(&self, targets: Vec<Target>) -> Result<(), WriteError> {
        self.group.remove_everywhere(targets, self.effect).await
    }
}

impl<P: Policy> Clone for ClusterCacheLayer<P> {
    fn clone(&self) -> Self {
        Self { group: self.group.clone(), effect: self.effect }
    }
}

impl<P: Policy, S> Layer<S> for ClusterCacheLayer<P> {
    type Service = ClusterCache<P, S>;

    fn layer(&self, inner: S) -> Self::Service {
        ClusterCache { layer: self.clone(), inner }
    }
}

impl<P: Policy> fmt::Debug for ClusterCacheLayer<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterCacheLayer").field("name", &self.name()).finish_non_exhaustive()
    }
}

/// A policy whose owners can load through a finished stack `S`.
pub trait LoadThrough<S>: Policy {
    fn owner_load(group: &Arc<Group<Self>>, stack: S) -> Arc<dyn OwnerLoad<Self>>;
}

impl PeerService {
    /// Has this node run the loads of the keys that it owns, in place of leasing them to the member
    /// that asked. That saves one crossing of the network for each miss.
    ///
    /// It is only for a stack with nothing per-request outside the cache, such as a reverse proxy.
    /// `stack` is the finished service that has `cache` inside. A peer's request is sent through it
    /// with a [`Replay`](crate::Replay) extension, so any outer layer sees it a second time, what
    /// such a layer adds to the response is lost, and the handler gets none of the extensions that
    /// it had on the first node. Even a `no-store` response is then made by the owner.
    ///
    /// The load is leased after all if the request does not reach `cache` with the same key within
    /// half a second, or if it is under a [`CompanionLayer`](crate::CompanionLayer).
    #[must_use]
    pub fn loader<P, S>(mut self, cache: &ClusterCacheLayer<P>, stack: S) -> Self
    where
        P: LoadThrough<S>,
    {
        let loader = P::owner_load(&cache.group, stack);
        cache.group.set_loader(&loader);
        self.loaders.push(Arc::new(loader));
        self
    }
}
