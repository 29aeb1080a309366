//! Redis under the ring and without one, against real servers.

#[cfg(feature = "disk")]
mod disk;
mod faults;
mod outsiders;
mod responses;
mod sharing;
mod topologies;

use std::sync::{Arc, Mutex};

use cluster_cache::{
    BackgroundError, Builder, Cluster, ClusterCacheLayer,
    redis::Redis,
    value::{Cache, Loaded, Text},
};
use tokio::sync::Semaphore;

use crate::support::{values::Strings, *};

/// A loader that all nodes share. The Nth load gives `KEY#N`. A key with `gated` in it waits for
/// a permit, and every value has the tag `all`.
#[derive(Clone)]
struct Source {
    loads: Counter,
    gate: Arc<Semaphore>,
}

struct Node {
    cluster: Cluster,
    cache: Cache<String, String>,
    errors: Arc<Mutex<Vec<BackgroundError>>>,
}

impl Source {
    fn new() -> Self {
        Self { loads: Counter::default(), gate: Arc::new(Semaphore::new(0)) }
    }

    fn cache(
        &self,
        cluster: &Cluster,
        group: &str,
        configure: impl Fn(Builder<Strings>) -> Builder<Strings>,
    ) -> Cache<String, String> {
        let source = self.clone();
        configure(ClusterCacheLayer::values(cluster, group, Text)).build().unwrap().load_with(
            move |key: String| {
                let (number, gate) = (source.loads.next(), source.gate.clone());
                async move {
                    if key.contains("gated") {
                        gate.acquire().await.unwrap().forget();
                    }
                    Ok(Loaded::new(format!("{key}#{number}")).tag("all"))
                }
            },
        )
    }

    /// A node with no peers.
    fn node_with(
        &self,
        redis: Redis,
        configure: impl Fn(Builder<Strings>) -> Builder<Strings>,
    ) -> Node {
        let errors = Arc::new(Mutex::new(Vec::new()));
        let sink = errors.clone();
        let cluster = Cluster::builder("n")
            .redis(redis)
            .on_error(move |e| sink.lock().unwrap().push(e.clone()))
            .build()
            .unwrap();
        Node { cache: self.cache(&cluster, "g", configure), cluster, errors }
    }

    /// With a timeout that a busy machine does not reach.
    fn node(&self, url: &str) -> Node {
        self.node_with(patient(url), |builder| builder)
    }
}

fn patient(url: &str) -> Redis {
    Redis::new(url).unwrap().timeout(secs(5))
}

impl Node {
    async fn get(&self, key: &str) -> String {
        self.cache.get(key).await.unwrap().to_string()
    }

    fn held(&self) -> u64 {
        self.cache.stats().main.items
    }

    async fn until_it_sees(&self, key: &str, value: &str) {
        eventually(&format!("{key} was {value}"), async || self.get(key).await == value).await;
    }

    async fn until_it_drops_all(&self) {
        eventually("the node held nothing", async || self.held() == 0).await;
    }

    /// Until reads go to Redis again.
    async fn until_connected(&self) {
        eventually("Redis was in use", async || {
            let before = self.cache.stats().redis_misses;
            !self.cache.has("probe").await && self.cache.stats().redis_misses > before
        })
        .await;
    }
}
