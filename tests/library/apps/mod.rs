//! Ordinary axum and tonic apps on three nodes, with the crates that they really use.

mod cookies;
mod credentials;
mod departures;
mod lease;
mod routes;
mod sessions;
#[cfg(feature = "grpc")]
mod tonic_apps;

use axum::Router;
use cluster_cache::{Builder, ClusterCacheLayer, Reason, http::Http};
use tower::ServiceExt;

use crate::support::{site::*, *};

type Cache = ClusterCacheLayer<Http>;

/// A router on each node, under the lease, with a TTL of a minute.
struct Apps {
    fleet: Fleet,
    caches: Vec<Cache>,
    routers: Vec<Router>,
}

impl Apps {
    async fn new(build: impl Fn(Cache, usize) -> Router) -> Self {
        Self::with(|builder| builder, build).await
    }

    async fn with(
        configure: impl Fn(Builder<Http>) -> Builder<Http>,
        build: impl Fn(Cache, usize) -> Router,
    ) -> Self {
        let fleet = Fleet::new(3).await;
        let cache = |node| configure(ClusterCacheLayer::http(node, "app").ttl(secs(60)));
        let caches: Vec<_> = fleet.nodes.iter().map(|node| cache(node).build().unwrap()).collect();
        let routers = caches.iter().zip(0..).map(|(cache, n)| build(cache.clone(), n)).collect();
        Self { fleet, caches, routers }
    }

    fn send(&self, node: usize, line: &str, lines: &str) -> impl Future<Output = Reply> + use<> {
        let call = self.routers[node % 3].clone().oneshot(request::<axum::body::Body>(line, lines));
        async { Reply::read(call.await.unwrap()).await }
    }

    async fn get(&self, node: usize, line: &str) -> Reply {
        self.send(node, line, "").await
    }

    /// Across the fleet.
    fn not_stored(&self, reason: Reason) -> u64 {
        let counts = self.caches.iter().flat_map(|cache| cache.stats().not_stored);
        counts.filter(|(why, _)| *why == reason).map(|(_, count)| count).sum()
    }
}

/// A handler that answers with the number of its call.
fn numbered(calls: &Counter) -> axum::routing::MethodRouter {
    let calls = calls.clone();
    axum::routing::get(async move || calls.next().to_string())
}

/// The `Cookie` line that a browser would send after `reply`.
fn cookie_of(reply: &Reply) -> String {
    format!("cookie: {}", reply.header("set-cookie").split(';').next().unwrap())
}
