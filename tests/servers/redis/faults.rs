//! Redis that is down, slow, cut off, full or forgetful.

use std::sync::atomic::Ordering::SeqCst;

use cluster_cache::{Limit, WriteError};

use super::*;
use crate::support::{
    process::free_port,
    redis::{Flow, RedisServer, Relay},
    values::Shelf,
};

fn hasty(url: &str) -> Redis {
    Redis::new(url).unwrap().timeout(millis(700))
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_half_open_subscription_is_noticed_and_nothing_missed_is_served() {
    for lose_log in [false, true] {
        let (server, source) = (RedisServer::start("").await, Source::new());
        let relay = Relay::to(server.port).await;
        let (writer, reader) =
            (source.node(&server.url()), source.node_with(hasty(&relay.url), |builder| builder));
        reader.get("kept").await;
        reader.get("removed").await;
        relay.flow.send_replace(Flow::SubscriptionsDropped);
        let noticed = || {
            reader
                .errors
                .lock()
                .unwrap()
                .iter()
                .any(|error| matches!(error, BackgroundError::Subscription(_)))
        };
        eventually("the pings failed", async || noticed()).await;
        writer.cache.remove("removed").await.unwrap();
        if lose_log {
            server.cli(&["DEL", &server.keys('l')[0]]);
        }
        relay.flow.send_replace(Flow::Open);
        reader.until_connected().await;
        assert!(relay.subscriptions.load(SeqCst) > 1);
        assert_eq!(reader.held(), u64::from(!lose_log));
        assert_eq!(reader.get("removed").await, "removed#3");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn reads_do_not_each_wait_for_a_redis_that_has_gone_silent() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let relay = Relay::to(server.port).await;
    let node = source.node_with(hasty(&relay.url), |builder| builder);
    node.until_connected().await;
    relay.flow.send_replace(Flow::Dropped);
    node.get("the one that waits").await;
    // With the clock stopped, any wait would show as a jump.
    tokio::time::pause();
    let start = tokio::time::Instant::now();
    for n in 0..200 {
        node.get(&n.to_string()).await;
    }
    assert_eq!((start.elapsed(), node.cache.stats().redis_errors), (secs(0), 201));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_node_starts_with_redis_down_and_says_why() {
    let node = Source::new().node(&format!("redis://127.0.0.1:{}", free_port()));
    assert_eq!(node.get("k").await, "k#1");
    assert!(
        matches!(node.cache.remove("k").await, Err(WriteError::Redis(why)) if why.contains("refused"))
    );
    assert!(matches!(node.errors.lock().unwrap()[..], [BackgroundError::Redis(_)]));
    assert_eq!(node.get("k").await, "k#2");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_that_missed_redis_says_so_and_the_old_value_does_not_return() {
    for flow in [Flow::Dropped, Flow::Held] {
        let (server, source) = (RedisServer::start("").await, Source::new());
        let relay = Relay::to(server.port).await;
        let (writer, other) =
            (source.node_with(hasty(&relay.url), |builder| builder), source.node(&server.url()));
        writer.until_connected().await;
        writer.cache.set("k", "old".to_owned()).await.unwrap();
        assert_eq!(other.get("k").await, "old");
        relay.flow.send_replace(flow);
        assert!(matches!(
            writer.cache.set("k", "lost".to_owned()).await,
            Err(WriteError::Redis(_))
        ));
        assert_eq!(writer.get("k").await, "k#1");
        relay.flow.send_replace(Flow::Open);
        writer.until_connected().await;
        other.until_it_sees("k", "k#2").await;
        assert_eq!(writer.get("k").await, "k#2");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn under_the_ring_the_other_members_finish_a_removal_whose_writer_died() {
    let server = RedisServer::start("").await;
    let relay = Relay::to(server.port).await;
    let redis = |index| if index == 0 { hasty(&relay.url) } else { patient(&server.url()) };
    let shelf = Shelf::with(
        Fleet::with(&["http"; 3], |index, builder| builder.redis(redis(index))).await,
        |b| b,
    );
    let key = (0..).map(|n| format!("quick {n}")).find(|key| shelf.owner(key) == 1).unwrap();
    let old = shelf.get(1, &key).await;
    server.until_entries(1).await;
    relay.flow.send_replace(Flow::Dropped);
    assert!(matches!(shelf.caches[0].remove(&key).await, Err(WriteError::Redis(_))));
    shelf.fleet.nodes[0].shutdown(secs(0)).await;
    assert_ne!(shelf.get(1, &key).await, old);
    let stored =
        || server.cli(&["HGET", &format!("cluster-cache:{{default:shelf:0}}:e{key}"), "b"]);
    eventually("the old value left Redis", async || !stored().contains(&old)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_restart_keeps_what_was_saved_unless_it_lost_a_removal() {
    let (mut server, source) = (RedisServer::start("").await, Source::new());
    let node = source.node(&server.url());
    node.cache.set("k", "saved".to_owned()).await.unwrap();
    assert_eq!(node.get("k").await, "saved");
    server.cli(&["SAVE"]);
    server.restart().await;
    node.until_connected().await;
    assert_eq!((node.held(), source.node(&server.url()).get("k").await), (1, "saved".into()));

    node.cache.remove("k").await.unwrap();
    server.restart().await;
    node.until_connected().await;
    assert_eq!(
        (node.get("k").await, source.node(&server.url()).get("k").await),
        ("k#1".into(), "k#1".into())
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lock_ends_with_its_holder() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let (holder, waiter) = (source.node(&server.url()), source.node(&server.url()));
    let cache = holder.cache.clone();
    let _stuck = background(async move { cache.get("gated").await });
    eventually("the load ran", async || source.loads.get() == 1).await;
    holder.cluster.shutdown(secs(0)).await;
    let (value, ()) = tokio::join!(waiter.get("gated"), async {
        eventually("the lock passed on", async || source.loads.get() == 2).await;
        source.gate.add_permits(2);
    });
    assert_eq!(value, "gated#2");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_redis_still_takes_removals() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let node = source.node(&server.url());
    node.cache.set("k", "old".to_owned()).await.unwrap();
    server.cli(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(node.cache.remove("k").await, Ok(()));
    assert!(
        matches!(node.cache.set("k", "new".to_owned()).await, Err(WriteError::Redis(why)) if why.contains("OOM"))
    );
    assert_eq!((node.get("k").await, server.keys('e').len()), ("k#1".into(), 0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lock_is_waited_for_no_longer_than_a_load_may_take() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let holder = source.node(&server.url()).cache;
    let _stuck = background(async move { holder.get("gated").await });
    eventually("the load ran", async || source.loads.get() == 1).await;
    let waiter = Source::new();
    waiter.gate.add_permits(1);
    let waiter = waiter.node_with(patient(&server.url()), |b| b.load_timeout(millis(300)));
    waiter.until_connected().await;
    assert_eq!(waiter.get("gated").await, "gated#1");
    assert_eq!(reached(&waiter.cache.stats(), Limit::RedisLock), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_slow_load_reaches_redis_though_its_log_has_wrapped_with_other_writes() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let node = source.node(&server.url());
    let (value, ()) = tokio::join!(node.get("gated"), async {
        eventually("the load ran", async || source.loads.get() == 1).await;
        for n in 0..4200 {
            node.cache.remove_tag(format!("other {n}")).await.unwrap();
        }
        source.gate.add_permits(1);
    });
    server.until_entries(1).await;
    assert_eq!(source.node(&server.url()).get("gated").await, value);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn nobody_waits_for_the_lock_of_a_load_that_a_prefix_has_overtaken() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let holder = source.node(&server.url()).cache;
    let _stuck = background(async move { holder.get("gated").await });
    eventually("the load ran", async || source.loads.get() == 1).await;
    let other = Source::new();
    other.gate.add_permits(1);
    let other = other.node_with(patient(&server.url()), |b| b.load_timeout(secs(20)));
    other.cache.remove_prefix("g").await.unwrap();
    assert_eq!(other.get("gated").await, "gated#1");
    assert_eq!(reached(&other.cache.stats(), Limit::RedisLock), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_load_that_all_its_callers_have_left_gives_up_its_lock() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let holder = source.node(&server.url());
    let cache = holder.cache.clone();
    let caller = background(async move { cache.get("gated").await });
    eventually("the load ran", async || source.loads.get() == 1).await;
    assert_eq!(server.keys('k').len(), 1);
    drop(caller);
    eventually("the lock was gone", async || server.keys('k').is_empty()).await;
    source.gate.add_permits(1);
    server.until_entries(1).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_removal_does_not_wait_behind_entries() {
    let (server, source) = (RedisServer::start("").await, Source::new());
    let relay = Relay::to(server.port).await;
    let node = source.node_with(patient(&relay.url).timeout(secs(20)), |builder| builder);
    node.until_connected().await;
    relay.flow.send_replace(Flow::LargeWritesHeld);
    let cache = node.cache.clone();
    let set = background(async move { cache.set("large", "x".repeat(4 << 20)).await });
    eventually("the value was held up", async || relay.held.load(SeqCst) > 0).await;
    assert_eq!(node.cache.remove("other").await, Ok(()));
    relay.flow.send_replace(Flow::Open);
    assert_eq!(set.await.unwrap(), Ok(()));
}
