//! What one removal may cost the others: in the log that absent members catch up from, and in waiting.

use std::convert::Infallible;

use cluster_cache::{
    Cluster, ClusterCacheLayer, Limit,
    value::{Cache, Text},
};
use tokio::time::sleep;

use crate::support::*;

/// A value is the number of its load.
fn group(fleet: &Fleet, name: &str) -> Vec<Cache<String, String>> {
    let loads = Counter::default();
    let cache = |node: &Cluster| {
        let (layer, loads) = (ClusterCacheLayer::values(node, name, Text), loads.clone());
        let load = move |_| std::future::ready(Ok::<_, Infallible>(loads.next().to_string()));
        layer.build().unwrap().load_with(load)
    };
    fleet.nodes.iter().map(cache).collect()
}

fn keys_of(cache: &Cache<String, String>, owner: &str) -> impl Iterator<Item = String> {
    (0..).map(|n| format!("k{n}")).filter(move |key| cache.owner(key) == owner)
}

/// The log holds about a hundred removals.
async fn fleet() -> Fleet {
    Fleet::with(&["memory"; 2], |_, builder| builder.invalidation_log(16 << 10)).await
}

async fn while_apart(fleet: &Fleet, work: impl Future<Output = ()>) {
    fleet.network.isolate(0);
    sleep(secs(3)).await;
    work.await;
    fleet.network.heal();
    fleet.all_up().await;
    sleep(secs(2)).await;
}

#[tokio::test(start_paused = true)]
async fn repeats_do_not_overflow_the_log_and_the_removals_among_them_still_count() {
    let fleet = fleet().await;
    let caches = group(&fleet, "g");
    let keys: Vec<_> = keys_of(&caches[1], "n1").take(3).collect();
    caches[1].get_many(keys.clone()).await;
    let before = caches[1].get(&keys[0]).await.unwrap();
    while_apart(&fleet, async {
        caches[0].remove(&keys[1]).await.unwrap_err();
        caches[0].remove(&keys[2]).await.unwrap_err();
        for _ in 0..2000 {
            caches[0].remove("uncached").await.unwrap_err();
            caches[0].softly().remove(&keys[2]).await.unwrap_err();
        }
    })
    .await;
    let stats = caches[1].stats();
    assert_eq!((stats.main.items, reached(&stats, Limit::InvalidationLog)), (1, 0));
    assert_eq!(caches[1].get(&keys[0]).await.unwrap(), before);
}

#[tokio::test(start_paused = true)]
async fn an_overflow_costs_only_the_group_that_caused_it() {
    let fleet = fleet().await;
    let [quiet, busy] = ["quiet", "busy"].map(|name| group(&fleet, name));
    let keys: Vec<_> = keys_of(&quiet[1], "n1").take(2).collect();
    quiet[1].get_many(keys.clone()).await;
    busy[1].get_many(keys_of(&busy[1], "n1").take(2)).await;
    while_apart(&fleet, async {
        quiet[0].remove(&keys[1]).await.unwrap_err();
        for number in 0..2000 {
            busy[0].remove(&format!("other {number}")).await.unwrap_err();
        }
    })
    .await;
    let left = [&quiet, &busy].map(|caches| {
        let stats = caches[1].stats();
        (stats.main.items, reached(&stats, Limit::InvalidationLog))
    });
    assert_eq!(left, [(1, 0), (0, 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_long_removal_does_not_hold_up_another_group() {
    let fleet = Fleet::new(2).await;
    let [large, small] = ["large", "small"].map(|name| group(&fleet, name));
    for key in keys_of(&large[1], "n1").take(30_000) {
        large[1].get(&key).await.unwrap();
    }
    let other = async {
        small[0].remove("k").await.unwrap();
        small[0].get(&keys_of(&small[0], "n1").next().unwrap()).await.unwrap();
        large[1].stats().main.items
    };
    let (removed, left_meanwhile) = tokio::join!(biased; large[0].remove_prefix("k"), other);
    removed.unwrap();
    assert!(left_meanwhile > 0 && large[1].stats().main.items == 0, "{left_meanwhile}");
}
