//! The queue for a turn at the source, with loads that read other keys and callers that give up.

use std::sync::{Arc, OnceLock};

use cluster_cache::{
    ClusterCacheLayer,
    value::{Cache, Text, Values},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{values::*, *};

type Rows = Cache<u32, String, String>;

/// Keys from 1,000 are pages, each of which reads the row that is 1,000 below it.
fn pages(cluster: &cluster_cache::Cluster) -> Rows {
    let own = Arc::new(OnceLock::<Rows>::new());
    let inner = own.clone();
    let builder = ClusterCacheLayer::values(cluster, "pages", Text).concurrent_loads(1, secs(5));
    let cache: Rows = builder.build().unwrap().load_with_clone(async move |key: u32| {
        sleep(millis(10)).await;
        let Some(row) = key.checked_sub(1000) else { return Ok("row".to_owned()) };
        let row = inner.get().unwrap().get(&row).await;
        row.map(|row| format!("page of {row}")).map_err(|error| error.to_string())
    });
    own.get_or_init(|| cache).clone()
}

#[tokio::test(start_paused = true)]
async fn a_load_may_read_a_key_whose_own_load_is_queued_behind_it() {
    let fleet = Fleet::new(1).await;
    let cache = pages(&fleet.nodes[0]);
    let both = tokio::join!(biased; cache.get(&1001), cache.get(&1));
    assert!(both.0.is_ok() && both.1.is_ok(), "{both:?}");
}

#[tokio::test(start_paused = true)]
async fn loads_on_two_members_may_read_each_others_keys() {
    let fleet = Fleet::new(2).await;
    let caches: Vec<_> = fleet.nodes.iter().map(pages).collect();
    let owner = |key: u32| index_of(&caches[0].owner(&key));
    let page_on = |node| (1000..2000).find(|&k| owner(k) == node && owner(k - 1000) != node);
    let both = caches[0].get_many([page_on(0).unwrap(), page_on(1).unwrap()]).await;
    assert!(both.iter().all(Result::is_ok), "{both:?}");
}

fn batched_pages(group: ClusterCacheLayer<Values<u32, String>>) -> Rows {
    let own = Arc::new(OnceLock::<Rows>::new());
    let inner = own.clone();
    let cache: Rows = group.load_batches(100, millis(2), async move |keys: Vec<u32>| {
        for row in keys.iter().filter_map(|key| key.checked_sub(1000)) {
            inner.get().unwrap().get(&row).await.map_err(|error| error.to_string())?;
        }
        Ok(keys.into_iter().map(|key| (key, Ok(key.to_string()))))
    });
    own.get_or_init(|| cache).clone()
}

#[tokio::test(start_paused = true)]
async fn a_batch_lends_its_turn_to_the_one_that_it_waits_for() {
    let fleet = Fleet::new(1).await;
    let builder = ClusterCacheLayer::values(&fleet.nodes[0], "pages", Text);
    let cache = batched_pages(builder.concurrent_loads(1, secs(5)).build().unwrap());
    assert_eq!(cache.get(&1001).await, Ok(Arc::new("1001".to_owned())));
}

#[tokio::test(start_paused = true)]
async fn a_batch_may_read_a_key_that_happens_to_be_in_it() {
    let fleet = Fleet::new(1).await;
    let builder = ClusterCacheLayer::values(&fleet.nodes[0], "pages", Text);
    let (cache, start) = (batched_pages(builder.build().unwrap()), Instant::now());
    let all = tokio::join!(cache.get(&1001), cache.get(&1), cache.get(&2));
    assert!(all.0.is_ok() && start.elapsed() < secs(1), "{all:?} after {:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_queued_key_is_loaded_once_though_its_callers_give_up() {
    let shelf = Shelf::with(Fleet::new(1).await, |b| b.concurrent_loads(1, secs(60)));
    let keys: Vec<_> = (0..20).map(|n| n.to_string()).collect();
    let retry = async |key: &String| {
        while timeout(secs(1), shelf.caches[0].get(key)).await.is_err() {}
    };
    join_all(keys.iter().map(retry)).await;
    sleep(secs(120)).await;
    assert_eq!(shelf.ran().len(), 20);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_found_a_turn_in_time_is_given_time_to_run() {
    let shelf = Shelf::with(Fleet::new(1).await, |b| {
        b.load_timeout(millis(1500)).concurrent_loads(1, secs(60))
    });
    let all = shelf.caches[0].get_many((0..10).map(|n| n.to_string())).await;
    assert_eq!((all.iter().flatten().count(), shelf.ran().len()), (10, 10));
}
