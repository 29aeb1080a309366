//! A typed cache on each node of a fleet, over one loader that its keys script.

use std::sync::{Arc, Mutex};

use cluster_cache::{
    Builder, Cluster, ClusterCacheLayer,
    value::{Cache, Loaded, Text, Values},
};
use tokio::time::sleep;

use super::{Fleet, index_of, secs};

pub type Strings = Values<String, String>;
pub type Ran = Arc<Mutex<Vec<usize>>>;

/// A load takes a second, and gives `KEY#N` for the Nth load. Words in the key change that:
/// `missing`, `error`, `panic`, `quick`, `forever`, `ttl=SECONDS` and `tag=TAG`.
pub fn scripted(
    cluster: &Cluster,
    ran: &Ran,
    configure: impl Fn(Builder<Strings>) -> Builder<Strings>,
) -> Cache<String, String, String> {
    let (node, ran) = (index_of(cluster.id()), ran.clone());
    let layer = configure(ClusterCacheLayer::values(cluster, "shelf", Text)).build().unwrap();
    layer.load_with(move |key: String| {
        let mut ran = ran.lock().unwrap();
        ran.push(node);
        let mut loaded = Loaded::new(format!("{key}#{}", ran.len()));
        async move {
            if !key.contains("quick") {
                sleep(secs(1)).await;
            }
            for word in key.split(' ') {
                loaded = match word.split_once('=') {
                    Some(("ttl", seconds)) => loaded.ttl(secs(seconds.parse().unwrap())),
                    Some(("tag", tag)) => loaded.tag(tag),
                    _ if word == "forever" => loaded.never_expires(),
                    _ if word == "missing" => Loaded::not_found(),
                    _ if word == "panic" => panic!("the load panics on purpose"),
                    _ if word.starts_with("error") => return Err("no luck".to_owned()),
                    _ => loaded,
                };
            }
            Ok(loaded)
        }
    })
}

pub struct Shelf {
    pub fleet: Fleet,
    pub caches: Vec<Cache<String, String, String>>,
    ran: Ran,
}

impl Shelf {
    pub async fn new(size: usize) -> Self {
        Self::with(Fleet::new(size).await, |builder| builder)
    }

    pub fn with(fleet: Fleet, configure: impl Fn(Builder<Strings>) -> Builder<Strings>) -> Self {
        let ran = Ran::default();
        let caches = fleet.nodes.iter().map(|node| scripted(node, &ran, &configure)).collect();
        Self { fleet, caches, ran }
    }

    /// Starts an in-process node with an empty cache, in place of one with the same index.
    pub fn start(&mut self, index: usize) {
        let cache = scripted(&self.fleet.start(index), &self.ran, |builder| builder);
        self.caches.splice(index..(index + 1).min(self.caches.len()), [cache]);
    }

    pub async fn get(&self, node: usize, key: &str) -> String {
        self.caches[node % self.caches.len()].get(key).await.unwrap().to_string()
    }

    /// The value that each node gives, one after the other.
    pub async fn everywhere(&self, key: &str) -> Vec<String> {
        let mut values = Vec::new();
        for node in 0..self.caches.len() {
            values.push(self.get(node, key).await);
        }
        values
    }

    /// The node that ran each load.
    pub fn ran(&self) -> Vec<usize> {
        self.ran.lock().unwrap().clone()
    }

    pub fn owner(&self, key: &str) -> usize {
        index_of(&self.caches[0].owner(key))
    }
}
