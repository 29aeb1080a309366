//! A loader that takes many keys.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use cluster_cache::{
    Builder, ClusterCacheLayer, Failure,
    value::{Cache, Error, Loaded, Text, Values},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::*;

const ABSENT: u32 = 5000;
const BAD_ROW: u32 = 5001;
const BAD_QUERY: u32 = 5002;
const BRIEF: u32 = 5003;
const PANIC: u32 = 5004;

struct Table {
    caches: Vec<Cache<u32, String, String>>,
    queries: Arc<Mutex<Vec<Vec<u32>>>>,
    _fleet: Fleet,
}

impl Table {
    /// A row is the number of the query that read it.
    fn new(
        fleet: Fleet,
        (max_keys, window): (usize, Duration),
        configure: impl Fn(Builder<Values<u32, String>>) -> Builder<Values<u32, String>>,
    ) -> Self {
        let queries = Arc::new(Mutex::new(Vec::new()));
        let log = queries.clone();
        let query = async move |keys: Vec<u32>| {
            let number = {
                let mut log = log.lock().unwrap();
                log.push(keys.clone());
                log.len()
            };
            sleep(millis(10)).await;
            assert!(!keys.contains(&PANIC), "the query panics on purpose");
            if keys.contains(&BAD_QUERY) {
                return Err("no connection".to_owned());
            }
            let row = move |key| match key {
                BAD_ROW => Err("a bad row".to_owned()),
                BRIEF => Ok(Loaded::new(number.to_string()).ttl(secs(1))),
                _ => Ok(Loaded::new(number.to_string())),
            };
            Ok(keys.into_iter().rev().filter(|&key| key != ABSENT).map(move |key| (key, row(key))))
        };
        let cache = |node| {
            let layer = configure(ClusterCacheLayer::values(node, "rows", Text)).build().unwrap();
            layer.load_batches(max_keys, window, query.clone())
        };
        Self { caches: fleet.nodes.iter().map(cache).collect(), queries, _fleet: fleet }
    }

    fn sizes(&self) -> Vec<usize> {
        self.queries.lock().unwrap().iter().map(Vec::len).collect()
    }
}

/// With no window, so that only the reads' own count of each other keeps them together.
#[tokio::test(start_paused = true)]
async fn get_many_makes_one_query_on_each_owner() {
    let fleet = Fleet::new(3).await;
    fleet.network.delay(millis(0), millis(20));
    let table = Table::new(fleet, (1000, secs(0)), |b| b);
    let hundreds = (0..10).map(|n| table.caches[n as usize % 3].get_many(n * 100..(n + 1) * 100));
    assert!(join_all(hundreds).await.iter().flatten().all(Result::is_ok));
    assert_eq!((table.sizes().len(), table.sizes().iter().sum()), (30, 1000));
}

#[tokio::test(start_paused = true)]
async fn overlapping_reads_load_each_key_once_and_wait_for_no_timer() {
    let table = Table::new(Fleet::new(3).await, (1000, secs(5)), |b| b);
    let start = Instant::now();
    let reads =
        (0..9).map(|n| table.caches[n as usize % 3].get_many((n * 20..n * 20 + 100).chain([0])));
    assert!(join_all(reads).await.iter().flatten().all(Result::is_ok));
    assert_eq!((table.sizes().iter().sum::<usize>(), start.elapsed()), (260, millis(10)));
}

#[tokio::test(start_paused = true)]
async fn single_reads_are_gathered_within_the_size_and_the_window() {
    let table =
        Table::new(Fleet::new(1).await, (10, millis(5)), |b| b.concurrent_loads(1, secs(1)));
    let read = async |key: u32| {
        sleep(millis(if key < 25 { 0 } else { 6 })).await;
        table.caches[0].get(&key).await.unwrap()
    };
    let start = Instant::now();
    join_all((0..27).map(read)).await;
    assert_eq!((table.sizes(), start.elapsed()), (vec![10, 10, 5, 2], millis(40)));
}

#[tokio::test(start_paused = true)]
async fn each_key_fails_expires_and_is_overtaken_by_itself() {
    let table =
        Table::new(Fleet::new(1).await, (100, secs(0)), |b| b.error_encoding::<String>(Text));
    let (cache, row) = (&table.caches[0], |text: &str| Ok(Arc::new(text.to_owned())));
    let removal = async {
        sleep(millis(5)).await;
        cache.remove(&2).await.unwrap();
    };
    let keys = [1, 2, BRIEF, ABSENT, BAD_ROW];
    let (first, ()) = tokio::join!(cache.get_many(keys), removal);
    let failures = [Err(Error::NotFound), Err(Error::Load("a bad row".into()))];
    assert_eq!((&first[..3], &first[3..]), (&[row("1"), row("1"), row("1")][..], &failures[..]));
    sleep(secs(2)).await;
    assert_eq!(cache.get_many(keys).await[..3], [row("1"), row("2"), row("2")]);

    let failed = Err(Error::Load("no connection".into()));
    assert_eq!(cache.get_many([1, 3, BAD_QUERY]).await, [row("1"), failed.clone(), failed]);
    assert_eq!(cache.get_many([3, PANIC]).await, vec![Err(Error::Failed(Failure::Panic)); 2]);
}

#[tokio::test(start_paused = true)]
async fn stale_keys_are_refreshed_together() {
    let configure =
        |b: Builder<Values<u32, String>>| b.ttl(secs(1)).stale_while_revalidate(secs(60));
    let table = Table::new(Fleet::new(3).await, (1000, secs(0)), configure);
    for _ in 0..2 {
        table.caches[0].get_many(0..100).await;
        sleep(secs(2)).await;
    }
    assert_eq!((table.sizes().len(), table.sizes().iter().sum()), (6, 200));
}
