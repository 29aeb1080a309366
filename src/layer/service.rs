//! The service that the layer makes.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{ClusterCacheLayer, Policy, ResponseFuture};
use crate::group::Group;

/// How a policy answers a request of type `R` over an inner service `S`.
#[diagnostic::on_unimplemented(
    message = "this cache cannot wrap `{S}` for requests of type `{R}`",
    note = "the wrapped service must be `Clone + Send + 'static`, and its future `Send`",
    note = "`http` and `grpc` caches wrap services from `http::Request` to `http::Response`",
    note = "a `values` cache wraps a service from its key to `V`, `Option<V>` or `Loaded<V>`"
)]
pub trait Serve<R, S>: Policy {
    type Response;
    type Error;
    /// A request on its way past the cache.
    type Bypass: Future<Output = Result<Self::Response, Self::Error>>;

    fn serve(group: &Arc<Group<Self>>, inner: &S, request: R) -> ResponseFuture<Self::Bypass>;
}

/// A service with a [`ClusterCacheLayer`] in front of it.
///
/// It is always ready, so that a hit never waits for a saturated inner service. A request that
/// needs the inner service takes a clone, and waits for that clone to be ready.
pub struct ClusterCache<P: Policy, S> {
    pub(super) layer: ClusterCacheLayer<P>,
    pub(super) inner: S,
}

impl<P: Policy, S> ClusterCache<P, S> {
    /// The layer, which removes entries and reads counters.
    pub fn cache(&self) -> &ClusterCacheLayer<P> {
        &self.layer
    }

    /// The wrapped service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The wrapped service, to change it.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// The wrapped service, without the cache.
    pub fn into_inner(self) -> S {
        self.inner
    }

    /// [`Service::call`] through a shared reference, as hyper's own `Service` trait wants.
    #[inline]
    pub fn serve<R>(&self, request: R) -> ResponseFuture<P::Bypass>
    where
        P: Serve<R, S>,
    {
        P::serve(&self.layer.group, &self.inner, request)
    }
}

impl<P: Serve<R, S>, S, R> Service<R> for ClusterCache<P, S> {
    type Response = P::Response;
    type Error = P::Error;
    type Future = ResponseFuture<P::Bypass>;

    #[inline]
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: R) -> Self::Future {
        self.serve(request)
    }
}

impl<P: Policy, S: Clone> Clone for ClusterCache<P, S> {
    fn clone(&self) -> Self {
        Self { layer: self.layer.clone(), inner: self.inner.clone() }
    }
}

impl<P: Policy, S> fmt::Debug for ClusterCache<P, S> {
    /// The inner service is left out: a client's own `Debug` may show its credentials.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterCache").field("name", &self.layer.name()).finish_non_exhaustive()
    }
}
