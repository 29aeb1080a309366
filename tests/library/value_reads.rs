//! Typed values as people write them: their own loads, keys, tags and listeners.

use std::sync::{Arc, Mutex};

use cluster_cache::{
    ClusterCacheLayer,
    value::{Cache, Error, EvictionCause, Loaded, Text, Values},
};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::support::{values::*, *};

#[tokio::test(start_paused = true)]
async fn get_with_borrows_from_its_caller_and_is_one_load_for_the_fleet() {
    let (shelf, loads) = (Shelf::new(3).await, Counter::default());
    for key in ["a", "b", "c", "d"] {
        let read = async |node: usize| {
            let request = format!("request {node}");
            let load = async {
                sleep(secs(1)).await;
                format!("{} {}", &request[..7], loads.next())
            };
            shelf.caches[node % 3].get_with(key, load).await.unwrap()
        };
        let values = join_all((0..30).map(read)).await;
        assert!(values.iter().all(|value| **value == format!("request {}", loads.get())));
    }
    assert_eq!((loads.get(), shelf.ran().len()), (4, 0));
    let failed = shelf.caches[0].try_get_with("e", async { Err::<String, _>(7) }).await;
    assert_eq!(failed, Err(Error::Load(7)));
    assert_eq!(shelf.caches[0].get_optional("missing").await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn when_the_caller_whose_load_runs_gives_up_the_next_ones_runs() {
    let shelf = Shelf::new(3).await;
    for (first, second) in (0..9).map(|n| (n / 3, n % 3)) {
        let key = format!("{first} {second}");
        let hung = shelf.caches[first].get_with(&key, std::future::pending::<String>());
        let next = async {
            sleep(millis(100)).await;
            timeout(millis(500), shelf.caches[second].get_with(&key, async { "next".to_owned() }))
                .await
        };
        let (_, next) = tokio::join!(timeout(millis(300), hung), next);
        assert_eq!(*next.unwrap().unwrap(), "next");
    }
}

#[tokio::test(start_paused = true)]
async fn set_takes_what_get_gave_and_keeps_the_values_tags() {
    let shelf =
        Shelf::with(Fleet::new(3).await, |b| b.tags(|value: &String| [value[..1].to_owned()]));
    let (cache, value) = (&shelf.caches[0], shelf.caches[0].get("a").await.unwrap());
    cache.set("copy", value.clone()).await.unwrap();
    cache.set("tagged", Loaded::from_arc(value).tag("more")).await.unwrap();
    assert_eq!(shelf.everywhere("copy").await, ["a#1"; 3]);
    cache.remove_tag("more").await.unwrap();
    assert!(!cache.has("tagged").await && cache.has("copy").await);
    cache.remove_tag("a").await.unwrap();
    assert!(!cache.has("copy").await && !cache.has("a").await);
}

#[tokio::test(start_paused = true)]
async fn a_tuple_is_removed_by_its_first_parts() {
    let fleet = Fleet::new(3).await;
    let cache = |node| ClusterCacheLayer::values(node, "g", Text).build().unwrap().without_loader();
    let caches: Vec<Cache<(u32, String, u8), String>> = fleet.nodes.iter().map(cache).collect();
    let keys = [(1, "a", 1), (1, "a", 2), (1, "ab", 1), (12, "a", 1)]
        .map(|(a, b, c)| (a, b.to_owned(), c));
    join_all(keys.iter().map(|key| caches[0].set(key, String::new()))).await;
    let held = async || join_all(keys.iter().map(|key| caches[1].has(key))).await;
    caches[2].remove_starting_with(&(1, "a".to_owned())).await.unwrap();
    assert_eq!(held().await, [false, false, true, true]);
    caches[2].remove_starting_with(&(1,)).await.unwrap();
    assert_eq!(held().await, [false, false, false, true]);
}

#[cfg(feature = "serde")]
#[tokio::test(start_paused = true)]
async fn any_serde_type_is_a_key_and_its_leased_loads_still_make_batches() {
    use cluster_cache::value::Serialized;

    #[derive(Clone, serde::Serialize)]
    struct Page {
        number: u32,
    }

    let (fleet, queries) = (Fleet::new(3).await, Counter::default());
    let counter = queries.clone();
    let query = async move |pages: Vec<Serialized<Page>>| {
        counter.next();
        Ok::<_, String>(pages.into_iter().map(|page| (page.clone(), Ok(page.number.to_string()))))
    };
    let cache = |node| {
        ClusterCacheLayer::values(node, "g", Text).build().unwrap().load_batches(
            100,
            secs(0),
            query.clone(),
        )
    };
    let caches: Vec<_> = fleet.nodes.iter().map(cache).collect();
    for cache in &caches {
        let pages =
            cache.get_many((0..60).map(|number| Serialized::new(Page { number }).unwrap())).await;
        assert!(pages.into_iter().map(|page| page.unwrap().parse()).eq((0..60_u32).map(Ok)));
    }
    assert_eq!(queries.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn the_listener_hears_each_value_leave_once_and_why() {
    let (fleet, heard) = (Fleet::new(1).await, Arc::new(Mutex::new(Vec::new())));
    let log = heard.clone();
    let cache: ClusterCacheLayer<Values<String, String>> =
        ClusterCacheLayer::values(&fleet.nodes[0], "g", Text)
            .memory(16 << 10)
            .stale_if_error(secs(1))
            .on_eviction(move |key, value, cause| {
                log.lock()
                    .unwrap()
                    .push((format!("{}={value}", str::from_utf8(key).unwrap()), cause));
                assert_ne!(key, b"tagged", "the listener panics on purpose");
            })
            .build()
            .unwrap();
    let set = async |key: &str, value: &str| {
        cache.set(key, Loaded::new(value.to_owned()).tag(key)).await.unwrap()
    };
    for (key, value) in [("k", "1"), ("k", "2"), ("tagged", "3"), ("soft", "4"), ("cleared", "5")] {
        set(key, value).await;
    }
    cache.remove("k").await.unwrap();
    cache.remove_tag("tagged").await.unwrap();
    cache.softly().remove("soft").await.unwrap();
    sleep(secs(15)).await;
    cache.clear().await.unwrap();
    use EvictionCause::*;
    let expected = [
        ("k=1", Replaced),
        ("k=2", Removed),
        ("tagged=3", Removed),
        ("soft=4", Expired),
        ("cleared=5", Removed),
    ];
    assert_eq!(
        std::mem::take(&mut *heard.lock().unwrap()),
        expected.map(|(k, c)| (k.to_owned(), c))
    );

    for key in 0..200 {
        set(&key.to_string(), "x").await;
    }
    let heard = heard.lock().unwrap();
    assert!(heard.iter().all(|(_, cause)| *cause == Capacity));
    assert_eq!(heard.len() as u64 + cache.stats().main.items, 200);
}
