//! A ring that shares its Redis with processes outside it, and one that does not.

use cluster_cache::Limit;

use super::*;
use crate::support::{
    redis::{Flow, RedisServer, Relay},
    values::Shelf,
};

async fn ring(redis: impl Fn(usize) -> Redis) -> Shelf {
    Shelf::with(Fleet::with(&["http"; 3], |n, builder| builder.redis(redis(n))).await, |b| b)
}

fn outsider(server: &RedisServer) -> Cache<String, String> {
    let cluster = Cluster::builder("job").redis(patient(&server.url())).build().unwrap();
    Source::new().cache(&cluster, "shelf", |builder| builder)
}

fn held(cache: &Cache<String, String, String>) -> u64 {
    cache.stats().main.items + cache.stats().hot.items
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_outside_purge_is_not_undone_by_an_owner_that_has_yet_to_hear_of_it() {
    let server = RedisServer::start("").await;
    let relay = Relay::to(server.port).await;
    let shelf = ring(|n| {
        Redis::new(&if n == 0 { relay.url.clone() } else { server.url() })
            .unwrap()
            .timeout(secs(30))
    })
    .await;
    let key = (0..).map(|n| format!("quick {n}")).find(|key| shelf.owner(key) == 0).unwrap();
    let old = shelf.get(1, &key).await;
    server.until_entries(1).await;
    relay.flow.send_replace(Flow::SubscriptionsDropped);
    outsider(&server).remove(&key).await.unwrap();
    eventually("n1 dropped its copy", async || held(&shelf.caches[1]) == 0).await;
    assert_ne!(shelf.get(1, &key).await, old);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_empty_redis_costs_the_ring_its_entries_only_if_others_write() {
    for (declared, seen) in [(false, false), (true, false), (false, true)] {
        let mut server = RedisServer::start("").await;
        let redis = patient(&server.url());
        let shelf =
            ring(|_| if declared { redis.clone().outside_writers() } else { redis.clone() }).await;
        shelf.everywhere("quick").await;
        shelf.caches[0].remove("by the ring").await.unwrap();
        if seen {
            outsider(&server).remove("quick").await.unwrap();
            eventually("all heard", async || shelf.caches.iter().all(|c| held(c) == 0)).await;
            shelf.everywhere("quick").await;
        }
        server.restart().await;
        let is_warm = !declared && !seen;
        let limit = if is_warm { Limit::RedisLogSkipped } else { Limit::RedisLog };
        for cache in &shelf.caches {
            eventually("it saw the new log", async || reached(&cache.stats(), limit) > 0).await;
            eventually("it held what it should", async || held(cache) == u64::from(is_warm)).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_outside_set_that_arrives_late_does_not_undo_the_rings_removal() {
    let server = RedisServer::start("").await;
    let relay = Relay::to(server.port).await;
    let urls = [relay.url.clone(), server.url(), server.url()];
    let shelf = ring(|n| Redis::new(&urls[n]).unwrap().timeout(secs(30))).await;
    shelf.caches[0].remove("so that it follows the log").await.unwrap();
    relay.flow.send_replace(Flow::Held);
    outsider(&server).set("quick", "old".to_owned()).await.unwrap();
    shelf.caches[1].remove("quick").await.unwrap();
    let applied = shelf.caches[0].stats().invalidations;
    relay.flow.send_replace(Flow::Open);
    eventually("it heard", async || shelf.caches[0].stats().invalidations > applied).await;
    assert_ne!(shelf.get(0, "quick").await, "old");
}
