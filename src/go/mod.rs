//! Joining a pool of Go groupcache nodes, to move from Go one instance at a time.
//!
//! ```no_run
//! use cluster_cache::{Cluster, ClusterCacheLayer, go::{Dialect, Pool}, value::Text};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // In these pools a member's id is its URL, spelled as the Go nodes spell it.
//! let urls = ["http://10.0.0.1:8000", "http://10.0.0.2:8000"];
//! let pool = Pool::new(Dialect::Mailgun);
//! let cluster = Cluster::builder(urls[1]).insecure_go_pool(&pool).peers(urls.map(|url| (url, url))).build()?;
//!
//! let users = ClusterCacheLayer::values(&cluster, "users", Text)
//!     .build()?
//!     .load_with(|id: String| async move { Ok::<_, std::io::Error>(format!("user {id}")) });
//! let app = axum::Router::new().fallback_service(pool.service().group(&users));
//! axum::serve(tokio::net::TcpListener::bind("10.0.0.2:8000").await?, app).await?;
//! # Ok(()) }
//! ```
//!
//! These protocols have no authentication and no invalidation log, so several of this crate's
//! promises do not hold in such a pool. `docs/go.md` lists them.

mod client;
mod dialect;
mod service;
mod transport;

pub use self::{dialect::Dialect, service::PoolService};
use crate::{ClusterBuilder, Ring};

/// How a Go pool is set up. Every node of it, Go or Rust, speaks the one dialect.
#[derive(Clone, Debug)]
#[must_use]
pub struct Pool {
    dialect: Dialect,
    base_path: String,
    points: u32,
}

impl Pool {
    /// A pool with its library's defaults.
    pub fn new(dialect: Dialect) -> Self {
        let (base_path, points) =
            if dialect == Dialect::Ubgo { ("/_cache", 64) } else { ("/_groupcache/", 50) };
        Self { dialect, base_path: base_path.into(), points }
    }

    /// The Go nodes' `BasePath`, if they set one.
    pub fn base_path(mut self, path: impl Into<String>) -> Self {
        self.base_path = path.into();
        self
    }

    /// The Go nodes' `Replicas`, if they set it.
    pub fn replicas(mut self, replicas: u32) -> Self {
        self.points = replicas;
        self
    }

    /// An empty ring that places members as the Go library does.
    pub fn ring(&self) -> Ring {
        Ring::with_placement(self.points, self.dialect)
    }

    /// The service that answers the other nodes, in place of the cluster's peer service.
    pub fn service(&self) -> PoolService {
        PoolService::new(self.clone())
    }
}

impl ClusterBuilder {
    /// Makes this node a member of a Go pool, with its ring and its protocol for `http://` URLs.
    ///
    /// Anyone who can reach [`Pool::service`] can read and change the cache.
    pub fn insecure_go_pool(self, pool: &Pool) -> Self {
        self.ring(pool.ring())
            .transport("http", transport::transport(pool.clone()))
            .without_peer_service()
    }
}
