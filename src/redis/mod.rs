//! Redis as a store that all nodes share, and as the bus for their invalidations.
//!
//! ```no_run
//! use cluster_cache::{Cluster, redis::Redis};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), cluster_cache::ConfigError> {
//! let redis = Redis::new("redis://127.0.0.1:6379")?.namespace("shop");
//! let cluster = Cluster::builder("n1").redis(redis).build()?;
//! # Ok(()) }
//! ```
//!
//! With peers, a key's owner looks in Redis before it loads, and writes what it loaded there. With
//! none, every node does, and a short lock in Redis keeps it to one load. A local hit never
//! touches Redis, and while Redis is down reads go straight to the loader.
//!
//! Without peers, a write is final in Redis and on the writer when it returns, and reaches the
//! other nodes a moment later. `docs/redis.md` has the exact promise.

mod bus;
mod client;
mod connection;
pub(crate) mod event;
mod follower;
mod partition;
mod permit;
mod retries;
pub(crate) mod script;
mod settings;
mod store;

pub use self::settings::Redis;
use self::{bus::Bus, script::Server};
use crate::{Builder, ClusterBuilder, Policy};

impl ClusterBuilder {
    /// Puts Redis under every group of this node. It connects in the background.
    pub fn redis(self, redis: Redis) -> Self {
        self.redis_at(redis.clone(), Box::new(redis))
    }

    pub(crate) fn redis_at(self, settings: Redis, server: Box<dyn Server>) -> Self {
        self.shared_stores(|node| Bus::start(settings, server, node))
    }
}

impl<P: Policy> Builder<P> {
    /// Keeps this group out of the cluster's Redis.
    pub fn without_redis(mut self) -> Self {
        self.settings.shared = false;
        self
    }
}
