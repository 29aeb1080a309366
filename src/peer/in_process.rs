//! The transport for members in one process.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use dashmap::DashMap;
use futures::future::BoxFuture;
use http::{Request, Response};

use tower::{Service, ServiceExt};

use super::transport::{LinkBody, Transport, erase};
use crate::error::BoxError;

/// A network with no sockets, for testing a cluster. It works under Tokio's paused time.
///
/// ```
/// use cluster_cache::{Cluster, peer::InProcess};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let network = InProcess::new();
/// let mut nodes = Vec::new();
/// for id in ["a", "b"] {
///     let cluster = Cluster::builder(id)
///         .peers([("a", "memory://a"), ("b", "memory://b")])
///         .secret("for tests")
///         .transport("memory", network.clone())
///         .build()?;
///     network.listen(id, cluster.peer_service());
///     nodes.push(cluster);
/// }
/// nodes[0].ready().await;
/// assert!(nodes[0].members().iter().all(|member| member.up));
/// # network.close("a"); network.close("b");
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct InProcess {
    hosts: Arc<DashMap<String, Transport>>,
}

impl InProcess {
    /// A network with nobody on it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes a peer service reachable at `memory://HOST`. The network holds it, and so its
    /// cluster, until [`Self::close`].
    pub fn listen<S>(&self, host: impl Into<String>, service: S)
    where
        S: Service<Request<LinkBody>, Response = Response<LinkBody>>,
        S: Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
    {
        let _replaced = self.hosts.insert(host.into(), erase(service));
    }

    /// Drops the service at `host`. Once its cluster's other handles are dropped too, the other
    /// members see a crash.
    pub fn close(&self, host: &str) {
        let _removed = self.hosts.remove(host);
    }
}

impl Service<Request<LinkBody>> for InProcess {
    type Response = Response<LinkBody>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<LinkBody>) -> Self::Future {
        let host = request.uri().authority().map_or("", |authority| authority.as_str());
        let service = self.hosts.get(host).map(|service| service.clone());
        Box::pin(async move { service.ok_or("nobody listens there")?.oneshot(request).await })
    }
}

impl fmt::Debug for InProcess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(|it| it.key().clone()).collect();
        f.debug_struct("InProcess").field("hosts", &hosts).finish()
    }
}
