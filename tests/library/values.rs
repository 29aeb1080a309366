//! Typed values: reads, writes and lifetimes.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use cluster_cache::{
    Builder, Cluster, ClusterCacheLayer, Failure,
    value::{Cache, Error, Loaded, Raw, Text, Values, WithContext},
};
use futures::{FutureExt, future::join_all};
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt};

use crate::support::{values::*, *};

#[tokio::test(start_paused = true)]
async fn a_herd_loads_once_at_the_owner() {
    let shelf = Shelf::new(3).await;
    let herd = (0..90).map(|n| shelf.get(n, "k"));
    assert!(join_all(herd).await.iter().all(|value| value == "k#1"));
    assert_eq!(shelf.ran(), [shelf.owner("k")]);
}

#[tokio::test(start_paused = true)]
async fn any_service_can_be_wrapped_and_can_load_for_its_peers() {
    for owner_loads in [true, false] {
        let (fleet, ran) = (Fleet::new(2).await, Arc::new(Mutex::new(Vec::new())));
        let mut services = Vec::new();
        for (index, node) in fleet.nodes.iter().enumerate() {
            let ran = ran.clone();
            let inner = tower::service_fn(move |(name, n): (String, u8)| {
                ran.lock().unwrap().push(index);
                std::future::ready(Ok::<_, Infallible>(name.repeat(n.into())))
            });
            let layer = ClusterCacheLayer::values(node, "g", Text).build().unwrap();
            if owner_loads {
                fleet.keep(node.peer_service().loader(&layer, inner.clone()));
            }
            services.push(layer.layer(inner));
        }
        let key = ("ab".to_owned(), 2);
        let owner = index_of(&services[0].cache().owner(&key));
        for node in [1 - owner, owner] {
            assert_eq!(*services[node].clone().oneshot(key.clone()).await.unwrap(), "abab");
        }
        assert_eq!(*ran.lock().unwrap(), [if owner_loads { owner } else { 1 - owner }]);
    }
}

#[tokio::test(start_paused = true)]
async fn set_remove_has_and_clear_work_from_any_node() {
    let shelf = Shelf::new(3).await;
    for (node, cache) in shelf.caches.iter().enumerate() {
        let key = format!("k{node}");
        let has = async || join_all(shelf.caches.iter().map(|cache| cache.has(&key))).await;
        assert_eq!(has().await, [false; 3]);
        for value in ["one", "two"] {
            cache.set(&key, value.to_owned()).await.unwrap();
            assert_eq!(
                (has().await, shelf.everywhere(&key).await),
                (vec![true; 3], vec![value.to_owned(); 3])
            );
        }
        if node == 0 { cache.clear().await } else { cache.remove(&key).await }.unwrap();
        assert_eq!(has().await, [false; 3]);
    }
    assert_eq!(shelf.ran(), [0; 0], "`has` never loads");
}

#[tokio::test(start_paused = true)]
async fn with_no_loader_a_miss_is_not_found_and_one_node_needs_no_peers() {
    let cluster = Cluster::builder("alone").secret(SECRET).build().unwrap();
    let store: Cache<String, Bytes> =
        ClusterCacheLayer::values(&cluster, "g", Raw).build().unwrap().without_loader();
    assert_eq!(store.get("k").await, Err(Error::NotFound));
    store.set("k", Bytes::from("v")).await.unwrap();
    sleep(secs(86_400)).await;
    let (first, second) = (store.get("k").await.unwrap(), store.get("k").await.unwrap());
    assert!(*first == "v" && Arc::ptr_eq(&first, &second));
    assert!(cluster.shutdown(secs(1)).await);
    assert_eq!(store.get("k").await, Err(Error::Closed));
}

#[tokio::test(start_paused = true)]
async fn set_takes_an_expiry_and_may_fill_the_hot_cache() {
    let shelf = Shelf::new(3).await;
    let cache = &shelf.caches[(shelf.owner("k") + 1) % 3];
    cache.set("k", "plain".to_owned()).await.unwrap();
    assert_eq!(cache.stats().hot.items, 0);
    cache.set_and_keep("k", Loaded::new("kept".to_owned()).ttl(secs(5))).await.unwrap();
    assert_eq!(*cache.get("k").now_or_never().unwrap().unwrap(), "kept");
    sleep(secs(5)).await;
    assert_eq!(shelf.everywhere("k").await, ["k#1"; 3]);
}

#[tokio::test(start_paused = true)]
async fn concurrent_sets_leave_one_winner_and_beat_a_running_load() {
    let shelf = Shelf::new(3).await;
    for key in (0..20).map(|n| format!("k{n}")) {
        let (cache, name) = (shelf.caches[0].clone(), key.clone());
        let load = background(async move { cache.get(&name).await });
        sleep(millis(10)).await;
        let sets = (0..6).map(|n| shelf.caches[n % 3].set_and_keep(&key, format!("set {n}")));
        assert!(join_all(sets).await.iter().all(Result::is_ok));
        load.await.unwrap().unwrap();
        let values = shelf.everywhere(&key).await;
        assert!(
            values[0].starts_with("set") && values.iter().all(|value| *value == values[0]),
            "{values:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_loader_chooses_each_lifetime() {
    let shelf = Shelf::with(Fleet::new(3).await, |b| b.ttl(secs(10)));
    let keys = ["default", "ttl=100", "forever", "ttl=0"];
    let mut loads = Vec::new();
    for pause in [0, 20, 100] {
        sleep(secs(pause)).await;
        let before = shelf.ran().len();
        join_all(keys.map(|key| shelf.get(0, key))).await;
        loads.push(shelf.ran().len() - before);
    }
    assert_eq!(loads, [4, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn not_found_and_errors_come_back_as_such_from_one_load() {
    let shelf = Shelf::with(Fleet::new(3).await, |b| b.not_found_ttl(secs(5)));
    let herd = async |key: &'static str| {
        let owner = shelf.owner(key);
        join_all((0..9).map(|n| shelf.caches[(owner + n) % 3].get(key))).await
    };
    for loads in [1, 1, 2] {
        assert!(herd("missing").await.iter().all(|result| *result == Err(Error::NotFound)));
        assert_eq!(shelf.ran().len(), loads);
        sleep(secs(3)).await;
    }
    let failed = herd("error").await;
    assert_eq!(failed[0], Err(Error::Load("no luck".into())));
    assert!(
        failed[1..]
            .iter()
            .all(|result| *result == Err(Error::Failed(Failure::Load("no luck".into()))))
    );
    assert!(herd("panic").await.iter().all(|result| *result == Err(Error::Failed(Failure::Panic))));
    assert_eq!(shelf.ran().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_callers_deadline_ends_its_wait_and_not_the_load() {
    let shelf = Shelf::new(3).await;
    assert!(timeout(millis(100), shelf.get(shelf.owner("k") + 1, "k")).await.is_err());
    assert_eq!(shelf.everywhere("k").await, ["k#1"; 3]);
}

#[tokio::test(start_paused = true)]
async fn context_reaches_the_loader_on_the_owner() {
    let fleet = Fleet::new(2).await;
    let caches = fleet.nodes.iter().map(|node| {
        let id = node.id().to_owned();
        let load = move |request: WithContext<u32>| {
            std::future::ready(Ok::<_, Infallible>(format!("{id} {:?}", request.context)))
        };
        ClusterCacheLayer::values(node, "g", Text).build().unwrap().load_with(load)
    });
    let caches: Vec<_> = caches.collect();
    let owner = caches[0].owner(&7);
    let asker = &caches[1 - index_of(&owner)];
    assert_eq!(
        *asker.get(&WithContext::new(7, "trace")).await.unwrap(),
        format!("{owner} b\"trace\"")
    );
    assert_eq!(
        *asker.get(&WithContext::new(7, "other")).await.unwrap(),
        format!("{owner} b\"trace\"")
    );
    assert_eq!(asker.get(&WithContext::new(8, vec![0; 65 << 10])).await, Err(Error::KeyTooLarge));
}

#[tokio::test(start_paused = true)]
async fn groups_keep_apart_and_can_be_listed_and_found() {
    let fleet = Fleet::new(1).await;
    let node = &fleet.nodes[0];
    let group = |name, memory| {
        ClusterCacheLayer::<Values<u32, _>>::values(node, name, Text).memory(memory).build()
    };
    let (small, large) = (group("small", 4000).unwrap(), group("large", 400_000).unwrap());
    for n in 0..100 {
        small.set(&n, "s".to_owned()).await.unwrap();
        large.set(&n, "l".to_owned()).await.unwrap();
    }
    small.remove(&99).await.unwrap();
    let stats = node.stats();
    assert_eq!(stats.keys().collect::<Vec<_>>(), ["large", "small"]);
    assert!(stats["small"].main.bytes <= 4000 && stats["large"].main.items == 100);
    let found = ClusterCacheLayer::<Values<u32, String>>::find(node, "large").unwrap();
    assert_eq!(*found.peek(&99).await.unwrap(), "l");
    assert!(ClusterCacheLayer::<Values<u8, String>>::find(node, "large").is_none());
    assert!(group("small", 4000).unwrap_err().to_string().contains("already exists"));
    drop(small);
    assert!(group("small", 4000).is_ok());
}

#[tokio::test(start_paused = true)]
async fn hot_copies_keep_to_their_weight() {
    for (weights, hot_percent) in [(None, 11), (Some((1, 1)), 50), (Some((1, 0)), 0)] {
        let configure = |b: Builder<_>| {
            weights.into_iter().fold(b.memory(100_000), |b, (main, hot)| b.weights(main, hot))
        };
        let shelf = Shelf::with(Fleet::new(3).await, configure);
        let keys = || (0..3000).map(|n| format!("k{n}"));
        shelf.caches[0].get_many(keys().filter(|key| shelf.owner(key) == 0)).await;
        let remote: Vec<_> = keys().filter(|key| shelf.owner(key) != 0).take(250).collect();
        for (index, key) in remote.iter().enumerate() {
            // A key that is asked for twice at once is copied, and a copy that is read stays.
            shelf.caches[0].get_many([key, key].into_iter().chain(&remote[..index]).cloned()).await;
        }
        let stats = shelf.caches[0].stats();
        assert!(stats.hot.bytes.abs_diff(hot_percent * 1000) < 1000, "{:?}", stats.hot);
        assert!((99_000..=100_000).contains(&(stats.hot.bytes + stats.main.bytes)));
    }
}

#[tokio::test(start_paused = true)]
async fn the_sweep_can_be_adjusted_and_turned_off() {
    for (interval, left) in [(Some(secs(2)), 0), (Some(secs(100)), 1), (None, 1)] {
        let shelf = Shelf::with(Fleet::new(1).await, |b| b.ttl(secs(1)).sweep_interval(interval));
        shelf.get(0, "k").await;
        sleep(secs(3)).await;
        let main = shelf.caches[0].stats().main;
        assert_eq!((main.items, main.expirations, main.evictions), (left, 1 - left, 0));
        assert!(!shelf.caches[0].has("k").await);
    }
}

#[tokio::test(start_paused = true)]
async fn the_counters_follow_each_step() {
    let shelf = Shelf::new(2).await;
    let key = |owner, prefix| {
        (0..).map(|n| format!("{prefix}{n}")).find(|key| shelf.owner(key) == owner).unwrap()
    };
    let (own, theirs, failing) = (key(0, "k"), key(1, "k"), key(0, "error"));
    join_all([&own, &own, &theirs, &theirs, &theirs].map(|key| shelf.get(0, key))).await;
    join_all([&own, &theirs, &theirs].map(|key| shelf.get(0, key))).await;
    shelf.caches[0].get(&failing).await.unwrap_err();
    let (s, other) = (shelf.caches[0].stats(), shelf.caches[1].stats());
    assert_eq!((s.gets, s.hits, s.misses, s.coalesced, s.flights), (9, 3, 6, 3, 3));
    assert_eq!((s.loads, s.load_errors, s.peer_fetches, s.peer_errors), (2, 1, 1, 0));
    assert_eq!(
        (s.main.items, s.main.gets, s.main.hits, s.hot.items, s.hot.gets, s.hot.hits),
        (1, 9, 1, 1, 8, 2)
    );
    assert_eq!(
        (s.slowest_peer_fetch, s.load_latency.sum, s.peer_latency.count),
        (secs(1), secs(2), 1)
    );
    assert_eq!(
        (other.gets, other.peer_requests, other.peer_requests_not_owned, other.loads),
        (0, 1, 0, 1)
    );
    sleep(secs(121)).await;
    assert_eq!(shelf.caches[0].stats().slowest_peer_fetch, secs(0));
}

#[tokio::test(start_paused = true)]
async fn many_keys_take_one_round_trip() {
    let shelf = Shelf::new(3).await;
    shelf.fleet.network.delay(millis(50), millis(50));
    let keys: Vec<_> = (0..300).map(|n| format!("k{n}")).collect();
    shelf.caches[1].get_many(keys.clone()).await;

    let start = Instant::now();
    let values = shelf.caches[0].get_many(keys.iter().cloned().chain(["k0".into()])).await;
    assert!(start.elapsed() < millis(150), "{:?}", start.elapsed());
    for (key, value) in keys.iter().chain([&keys[0]]).zip(values) {
        assert!(value.unwrap().starts_with(&format!("{key}#")));
    }
    let start = Instant::now();
    shelf.caches[0].remove_many(&keys[1..]).await.unwrap();
    assert!(start.elapsed() < millis(150));
    assert_eq!(shelf.caches.iter().map(|cache| cache.stats().main.items).sum::<u64>(), 1);
}

#[tokio::test(start_paused = true)]
async fn tags_and_prefixes_remove_only_their_own() {
    let shelf = Shelf::new(3).await;
    let keys = ["a tag=x", "b tag=x", "c tag=y", "prefixed"];
    let held = async || join_all(keys.map(|key| shelf.caches[2].has(key))).await;
    join_all(keys.map(|key| shelf.everywhere(key))).await;
    shelf.caches[0].remove_tag("x").await.unwrap();
    assert_eq!(held().await, [false, false, true, true]);
    shelf.caches[1].remove_prefix("pre").await.unwrap();
    assert_eq!(held().await, [false, false, true, false]);
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_expiry_below_the_ttl() {
    let shelf =
        Shelf::with(Fleet::new(1).await, |b| b.ttl(secs(100)).jitter(0.5).sweep_interval(secs(1)));
    shelf.caches[0].get_many((0..1000).map(|n| format!("k{n}"))).await;
    for (pause, left) in [(49, 1000..=1000), (26, 350..=650), (26, 0..=0)] {
        sleep(secs(pause)).await;
        assert!(left.contains(&shelf.caches[0].stats().main.items));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_before_or_after_expiry_runs_once_and_keeps_nobody_waiting() {
    for age in [8, 12] {
        let shelf = Shelf::with(Fleet::new(3).await, |b| {
            if age < 10 {
                b.ttl(secs(10)).refresh_ahead(secs(3))
            } else {
                b.ttl(secs(10)).stale_while_revalidate(secs(3))
            }
        });
        shelf.everywhere("k").await;
        sleep(secs(age)).await;
        let start = Instant::now();
        assert_eq!(
            (shelf.everywhere("k").await, start.elapsed()),
            (vec!["k#1".to_owned(); 3], secs(0))
        );
        sleep(millis(1100)).await;
        assert_eq!(
            (shelf.everywhere("k").await, shelf.ran().len()),
            (vec!["k#2".to_owned(); 3], 2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_stands_in_for_an_error_for_a_while() {
    let shelf = Shelf::with(Fleet::new(3).await, |b| b.ttl(secs(10)).stale_if_error(secs(10)));
    shelf.caches[0].set("error", "old".to_owned()).await.unwrap();
    sleep(secs(11)).await;
    assert_eq!(shelf.everywhere("error").await, ["old"; 3]);
    sleep(secs(10)).await;
    assert!(shelf.caches[0].get("error").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_read_other_keys_and_other_groups() {
    let fleet = Fleet::new(3).await;
    let (loads, mut kept) = (Counter::default(), Vec::new());
    for node in &fleet.nodes {
        let digit = |n: u32| std::future::ready(Ok::<_, Infallible>((n % 10).to_string()));
        let digits =
            ClusterCacheLayer::values(node, "digits", Text).build().unwrap().load_with(digit);
        let (itself, loads) = (Arc::new(Mutex::new(None::<Cache<u32, String>>)), loads.clone());
        let slot = itself.clone();
        let chain = ClusterCacheLayer::values(node, "chain", Text).build().unwrap().load_with(
            move |n: u32| {
                let (chain, digits) = (slot.lock().unwrap().clone().unwrap(), digits.clone());
                loads.next();
                async move {
                    let before =
                        if n == 0 { Arc::default() } else { chain.get(&(n - 1)).await.unwrap() };
                    Ok(format!("{before}{}", digits.get(&n).await.unwrap()))
                }
                .boxed()
            },
        );
        *itself.lock().unwrap() = Some(chain.clone());
        kept.push(chain);
    }
    for value in join_all(kept.iter().map(|chain| chain.get(&29))).await {
        assert_eq!(*value.unwrap(), "0123456789".repeat(3));
    }
    assert_eq!(loads.get(), 30);
}

#[tokio::test(start_paused = true)]
async fn what_is_too_large_is_refused_or_left_uncached() {
    let shelf = Shelf::with(Fleet::new(2).await, |b| b.max_entry_size(1000));
    let refused = shelf.caches[0].set("k", "v".repeat(2000)).await.unwrap_err();
    assert!(refused.to_string().contains("the limit is 1000"), "{refused}");
    assert_eq!(shelf.caches[0].get(&"k".repeat(17 << 10)).await, Err(Error::KeyTooLarge));
    let large = "k".repeat(5000);
    assert_ne!(shelf.get(0, &large).await, shelf.get(0, &large).await);
}

#[tokio::test(start_paused = true)]
async fn a_hit_allocates_nothing() {
    let shelf = Shelf::with(Fleet::new(2).await, |b| b.ttl(secs(60)));
    let key = "k".repeat(500);
    shelf.everywhere(&key).await;
    for cache in &shelf.caches {
        let counted =
            allocation_counter::measure(|| drop(cache.get(&key).now_or_never().unwrap().unwrap()));
        assert_eq!(counted.count_total, 0);
    }
}

#[test]
fn bad_settings_name_their_cause() {
    let cluster = Cluster::builder("n").build().unwrap();
    let builder = || ClusterCacheLayer::<Values<u8, _>>::values(&cluster, "g", Text);
    for (builder, cause) in [
        (builder().memory(10), "at least 1 KiB"),
        (builder().memory(2000).max_entry_size(3000), "entry limit"),
        (builder().weights(0, 1), "weight"),
        (builder().jitter(f64::NAN), "jitter"),
        (builder().load_timeout(secs(0)), "load timeout"),
    ] {
        assert!(builder.build().unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_finds_nothing_does_not_delete_the_set_that_overtook_it() {
    let shelf = Shelf::with(Fleet::new(1).await, |b| b.ttl(secs(10)).refresh_ahead(secs(5)));
    shelf.caches[0].set("missing", "first".to_owned()).await.unwrap();
    sleep(secs(6)).await;
    assert_eq!(shelf.get(0, "missing").await, "first");
    sleep(millis(100)).await;
    shelf.caches[0].set("missing", "second".to_owned()).await.unwrap();
    sleep(secs(2)).await;
    assert_eq!((shelf.get(0, "missing").await, shelf.ran().len()), ("second".into(), 1));
}
