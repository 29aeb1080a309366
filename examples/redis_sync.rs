//! One writer and two readers that share nothing but Redis.
//!
//! It uses the Redis in `CLUSTER_CACHE_REDIS`, or else starts a `redis-server` of its own.

use std::{process::Stdio, time::Duration};

use cluster_cache::{
    BoxError, Cluster, ClusterCacheLayer,
    redis::Redis,
    value::{Cache, Json},
};
use tokio::{process::Command, time::sleep};

fn node(id: &str, redis: Redis) -> Result<Cache<String, u32>, BoxError> {
    let cluster = Cluster::builder(id).redis(redis.namespace("redis-sync-example")).build()?;
    let prices = ClusterCacheLayer::values(&cluster, "prices", Json).ttl(Duration::from_secs(60));
    Ok(prices.build()?.without_loader())
}

async fn show(step: &str, readers: &[Cache<String, u32>]) {
    // With no ring, a write returns before the other nodes have heard of it.
    sleep(Duration::from_millis(100)).await;
    println!("{step}");
    for reader in readers {
        let (price, stats) = (reader.get("boots").await, reader.stats());
        println!(
            "  a reader sees {price:?}; local hits: {}, from Redis: {}",
            stats.hits, stats.redis_hits
        );
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (redis, _server) = match Redis::from_env()? {
        Some(redis) => (redis, None),
        None => {
            let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
            let mut command = Command::new("redis-server");
            command
                .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
                .stdout(Stdio::null());
            let server = command.kill_on_drop(true).spawn();
            let server = server.map_err(|_| "install redis-server, or set CLUSTER_CACHE_REDIS")?;
            sleep(Duration::from_millis(500)).await;
            (Redis::new(&format!("redis://127.0.0.1:{port}"))?, Some(server))
        }
    };
    let writer = node("writer", redis.clone())?;
    writer.set("boots", 120).await?;
    let readers =
        [node("reader-1", redis.clone().read_only())?, node("reader-2", redis.read_only())?];
    show("set before the readers started:", &readers).await;

    writer.set("boots", 99).await?;
    show("set, which pushes the value:", &readers).await;
    writer.set_and_invalidate("boots", 79).await?;
    show("set_and_invalidate, after which they fetch it:", &readers).await;
    writer.remove("boots").await?;
    show("remove:", &readers).await;
    Ok(())
}
