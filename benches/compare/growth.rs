//! Memory, and how costs grow with the work.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use bytes::Bytes;
use cluster_cache::{
    ClusterCacheLayer,
    value::{Cache, Loaded, Raw},
};
use futures::future::join_all;
use tokio::{task::yield_now, time::sleep};

use crate::{
    alone, blobs, in_process,
    machine::*,
    report::{Contender, Goal, Report, medians},
    roles, runtime,
    servers::{Server, folder, ours},
};

const BUDGET: usize = 64 << 20;
const HOUR: Duration = Duration::from_secs(3600);

type Numbers = Cache<u64, Bytes>;

/// Keys of 7 bytes and values of 16. With `tagged`, a key's tag is its last two digits.
async fn filled(entries: usize, tagged: bool) -> Numbers {
    let layer = ClusterCacheLayer::values(&alone(), "g", Raw)
        .memory(1 << 30)
        .ttl(HOUR)
        .sweep_interval(HOUR * 2)
        .build()
        .unwrap();
    let cache = layer.load_with(move |key: u64| {
        let value = Loaded::new(Bytes::from(vec![7; 16]));
        std::future::ready(Ok::<_, Infallible>(if tagged {
            value.tag((key % 100).to_string())
        } else {
            value
        }))
    });
    for key in (1_000_000..).take(entries) {
        cache.get(&key).await.unwrap();
    }
    cache
}

/// Resident bytes for each entry, beyond its key, its value and the value's own struct.
pub async fn overhead(entries: usize) -> f64 {
    // This pages the program's code in, which is resident too but no part of an entry.
    let _first = filled(1, false).await;
    let before = resident("self");
    let cache = filled(entries, false).await;
    assert_eq!(cache.stats().main.items, entries as u64);
    (resident("self") - before) / entries as f64 - (7 + 16 + size_of::<Bytes>()) as f64
}

/// Sizes from 64 bytes to 256 KiB, even on a log scale, that add up to ten budgets.
fn mixed_sizes() -> impl Iterator<Item = usize> {
    let (mut random, mut total) = (fastrand::Rng::with_seed(1), 0);
    std::iter::repeat_with(move || (64.0 * 4096_f64.powf(random.f64())) as usize).take_while(
        move |size| {
            total += size;
            total < 10 * BUDGET
        },
    )
}

/// Growth in resident MiB.
pub async fn churn() -> f64 {
    let cache = ClusterCacheLayer::values(&alone(), "g", Raw).memory(BUDGET).build().unwrap();
    let cache = cache.load_with(|(_, size): (usize, usize)| {
        std::future::ready(Ok::<_, Infallible>(Bytes::from(vec![7; size])))
    });
    let before = resident("self");
    for key in mixed_sizes().enumerate() {
        cache.get(&key).await.unwrap();
    }
    (resident("self") - before) / f64::from(1 << 20)
}

fn proxy_churn() -> f64 {
    let origin = Server::role(LOAD_CORE, "hyper", "");
    let proxy = ours(SERVER_CORE, origin.port, &format!("--memory {BUDGET}"));
    let (port, server) = (proxy.port, &proxy.processes[0]);
    runtime().block_on(async {
        let mut connection = roles::connect(port).await;
        roles::get(&mut connection, "a", "/1").await;
        let before = server.resident();
        for (n, size) in mixed_sizes().enumerate() {
            assert_eq!(roles::get(&mut connection, "a", &format!("/{size}?{n}")).await, size);
        }
        (server.resident() - before) / f64::from(1 << 20)
    })
}

/// The entries are too large for a worker to read, so blocking threads do, as with a cold disk.
fn disk_churn() -> f64 {
    const SIZE: usize = 3 << 20;
    let (origin, (_folder, path)) = (Server::role(LOAD_CORE, "hyper", ""), folder(true));
    let flags = format!("--memory {BUDGET} --disk {path}/cache --disk-size 2GiB");
    let proxy = ours(SERVER_CORE, origin.port, &flags);
    let (port, server) = (proxy.port, &proxy.processes[0]);
    runtime().block_on(async {
        let read = async |reader: usize| {
            let mut connection = roles::connect(port).await;
            for n in (reader..10 * BUDGET / SIZE).step_by(4) {
                assert_eq!(roles::get(&mut connection, "a", &format!("/{SIZE}?{n}")).await, SIZE);
            }
        };
        roles::fetch(port, "/1").await;
        let before = server.resident();
        for _ in 0..3 {
            join_all((0..4).map(read)).await;
        }
        (server.resident() - before) / f64::from(1 << 20)
    })
}

pub fn memory(report: &mut Report) {
    let child = |role: &'static str| -> Contender<'_> {
        Box::new(move || Process::role(SERVER_CORE, role).line().parse().unwrap())
    };
    let [few, many, typed, proxy, disk] = medians([
        child("entries 100000"),
        child("entries 1000000"),
        child("churn"),
        Box::new(proxy_churn),
        Box::new(disk_churn),
    ]);
    let (limit, budget) = (
        [("the limit", 200.0, Goal::Within(1.0))],
        [("the budget", (BUDGET >> 20) as f64, Goal::Within(1.25))],
    );
    report.add("Overhead of a typed entry, of 100,000", few, "B", &limit);
    report.add("Overhead of a typed entry, of a million", many, "B", &limit);
    report.add("Resident growth after ten budgets, typed", typed, "MiB", &budget);
    report.add("Resident growth after ten budgets, proxy", proxy, "MiB", &budget);
    report.add(
        "Resident growth after ten budgets, read back from disk",
        disk,
        "MiB",
        &[("the budget", (BUDGET >> 20) as f64, Goal::Within(3.0))],
    );
}

/// Microseconds for each of `units`.
async fn each(units: usize, work: impl Future) -> f64 {
    let start = Instant::now();
    work.await;
    start.elapsed().as_secs_f64() * 1e6 / units as f64
}

fn run<F: Future<Output = f64>>(work: impl Fn() -> F + 'static) -> Contender<'static> {
    Box::new(move || runtime().block_on(work()))
}

async fn waiters(count: usize) -> f64 {
    let cache = blobs(&alone(), 100, |builder| builder);
    let herd = async |key: usize| {
        let read = |_| {
            let cache = cache.clone();
            tokio::spawn(async move { cache.get(&key.to_string()).await.unwrap() })
        };
        join_all((0..count).map(read)).await
    };
    let cost = each(10 * count, async {
        for key in 0..10 {
            herd(key).await;
        }
    })
    .await;
    assert_eq!(cache.stats().coalesced, 10 * (count as u64 - 1));
    cost
}

/// The cost of a cold read from any node, and of a removal for each member that it reaches.
async fn in_cluster(size: usize, removals: bool) -> f64 {
    let (nodes, _network) = in_process(size).await;
    let caches: Vec<_> = nodes.iter().map(|node| blobs(node, 100, |builder| builder)).collect();
    each(if removals { 2000 * (size - 1) } else { 2000 }, async {
        for n in 0..2000 {
            match n.to_string() {
                key if removals => caches[0].remove(&key).await.unwrap(),
                key => drop(caches[0].get(&key).await.unwrap()),
            }
        }
    })
    .await
}

/// The longest that a hit waits, in milliseconds, on the very thread that does the removing.
async fn longest_stall() -> f64 {
    let cache = filled(1_000_000, true).await;
    let longest_during = async |done: &dyn Fn(u64) -> bool| {
        let (mut longest, mut last) = (Duration::ZERO, Instant::now());
        while !done(cache.stats().main.items) {
            cache.get(&1_999_999).await.unwrap();
            yield_now().await;
            longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
        }
        longest
    };
    let tags = async {
        for tag in 0..20 {
            cache.remove_tag(tag.to_string()).await.unwrap();
        }
    };
    let (by_tag, ()) = tokio::join!(longest_during(&|items| items <= 800_000), tags);
    let (by_prefix, _) =
        tokio::join!(longest_during(&|items| items <= 720_000), cache.remove_prefix("10"));
    tokio::time::pause();
    sleep(HOUR * 2).await;
    tokio::time::resume();
    let by_sweep = longest_during(&|items| items <= 300_000).await;
    let (by_clear, _) = tokio::join!(longest_during(&|items| items <= 1), cache.clear());
    by_tag.max(by_prefix).max(by_sweep).max(by_clear).as_secs_f64() * 1e3
}

pub fn scaling(report: &mut Report) {
    let mut compare = |work: &str, smaller: &'static str, pair: [Contender<'static>; 2]| {
        let [small, large] = medians(pair);
        report.add(work, large, "µs", &[(smaller, small, Goal::None)]);
    };
    compare(
        "Loading one of a million entries",
        "one of 100,000",
        [100_000, 1_000_000].map(|n| run(move || each(n, filled(n, false)))),
    );
    compare(
        "Removing by tag, per entry, 10,000 of a million",
        "1,000 of 100,000",
        [100_000, 1_000_000].map(|n| {
            run(move || async move {
                let cache = filled(n, true).await;
                each(n / 100, cache.remove_tag("7")).await
            })
        }),
    );
    compare(
        "Removing a prefix that matches 10 of a million entries",
        "10 of 100,000",
        [100_000, 1_000_000].map(|n| {
            run(move || async move {
                let cache = filled(n, false).await;
                let remove = async {
                    // Spread over all the keys, so that none is in the processor's cache.
                    for prefix in (100_000..).step_by(n / 10_000).take(1000) {
                        cache.remove_prefix(format!("{prefix}")).await.unwrap();
                    }
                };
                let cost = each(1000, remove).await;
                assert_eq!(cache.stats().main.items, n as u64 - 10_000);
                cost
            })
        }),
    );
    compare(
        "One of 10,000 waiters on a key",
        "one of 1,000",
        [1000, 10_000].map(|n| run(move || waiters(n))),
    );
    compare("A cold read on 30 nodes", "on 3", [3, 30].map(|n| run(move || in_cluster(n, false))));
    compare(
        "A removal on 30 nodes, per peer",
        "on 3",
        [3, 30].map(|n| run(move || in_cluster(n, true))),
    );
    let [stall] = medians([run(longest_stall)]);
    report.add(
        "Longest wait of a hit while a million entries are removed",
        stall,
        "ms",
        &[("the limit", 5.0, Goal::Within(1.0))],
    );
}
