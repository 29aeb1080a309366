//! A node with a disk, and removals that Redis took while it was down.

use super::*;
use crate::support::redis::RedisServer;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restarted_node_reads_redis_log_before_its_disk() {
    let (mut server, source, folder) =
        (RedisServer::start("").await, Source::new(), tempfile::tempdir().unwrap());
    let (url, keys) = (server.url(), ["kept", "gone"]);
    let redis = || Redis::new(&url).unwrap();
    let run = async || {
        let cluster =
            Cluster::builder("n").redis(redis()).disk(folder.path(), 16 << 20).build().unwrap();
        let cache = source.cache(&cluster, "g", |builder| builder);
        eventually("the disk was in use", async || cluster.disk().unwrap().problem.is_none()).await;
        let values = [cache.get(keys[0]).await, cache.get(keys[1]).await]
            .map(|value| value.unwrap().to_string());
        let from_disk = cache.stats().disk_hits;
        cluster.shutdown(secs(30)).await;
        (values.join(" "), from_disk)
    };
    assert_eq!(run().await, ("kept#1 gone#2".into(), 0));
    server.until_entries(2).await;
    let other = Cluster::builder("other").redis(redis()).build().unwrap();
    source.cache(&other, "g", |builder| builder).remove("gone").await.unwrap();
    other.shutdown(secs(30)).await;
    assert_eq!(run().await, ("kept#1 gone#3".into(), 1));

    // With its log gone, anything may have been removed.
    server.restart().await;
    assert_eq!(run().await, ("kept#4 gone#5".into(), 0));
}
