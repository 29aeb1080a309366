//! Origin calls for a sequence of requests: three nodes of 16 MiB, and bodies of 16 KiB.

use std::{
    collections::{BTreeMap, HashMap},
    convert::Infallible,
    process::Command,
};

use bytes::Bytes;
use cluster_cache::ClusterCacheLayer;
use http::{Request, Response};
use http_body_util::{Empty, Full};
use tower::Layer;

use crate::{
    in_process,
    report::{Goal, Report},
    runtime, zipf,
};

const MEMORY: usize = 16 << 20;
const BODY: usize = 16 << 10;
const LENGTH: usize = 100_000;

async fn origin_calls(keys: &[usize]) -> f64 {
    let ((nodes, _network), body) = (in_process(3).await, Bytes::from(vec![7; BODY]));
    let origin = tower::service_fn(move |_| {
        let response = Response::builder()
            .header("cache-control", "max-age=600")
            .body(Full::new(body.clone()));
        std::future::ready(Ok::<_, Infallible>(response.unwrap()))
    });
    let caches: Vec<_> = nodes
        .iter()
        .map(|node| {
            ClusterCacheLayer::http(node, "g").memory(MEMORY).build().unwrap().layer(origin.clone())
        })
        .collect();
    for (key, cache) in keys.iter().zip(caches.iter().cycle()) {
        cache
            .serve(Request::get(format!("/product/{key}")).body(Empty::<Bytes>::new()).unwrap())
            .await
            .unwrap();
    }
    caches.iter().map(|cache| cache.cache().stats().loads as f64).sum()
}

/// One cache with all three nodes' memory and no overhead at all.
fn lru_misses(keys: &[usize]) -> f64 {
    let (mut last_use, mut by_age, mut misses) = (HashMap::new(), BTreeMap::new(), 0.0);
    for (now, key) in keys.iter().enumerate() {
        match last_use.insert(key, now) {
            Some(then) => _ = by_age.remove(&then),
            None => misses += 1.0,
        }
        by_age.insert(now, key);
        if by_age.len() > 3 * MEMORY / BODY {
            last_use.remove(by_age.pop_first().unwrap().1);
        }
    }
    misses
}

pub fn patterns(report: &mut Report) {
    let popular = || zipf(20_000, 0.9, 1).take(LENGTH).enumerate();
    let mut patterns: Vec<(&str, Vec<usize>)> = vec![
        ("a steady Zipf mix", popular().map(|(_, key)| key).collect()),
        (
            "the same with long scans",
            popular().map(|(n, key)| if n % 20_000 < 5000 { 1 << 20 | n } else { key }).collect(),
        ),
        (
            "a popular set that shifts",
            popular().map(|(n, key)| key + n / 20_000 * 50_000).collect(),
        ),
        (
            "one very hot key",
            popular().map(|(n, key)| if n % 2 == 0 { 1 << 20 } else { key }).collect(),
        ),
    ];
    if let Some(path) = std::env::var_os("TRACE") {
        let trace = Command::new("xz").arg("-dc").arg(path).output().unwrap().stdout;
        assert!(!trace.is_empty(), "TRACE must be an xz file of big-endian 32-bit keys");
        patterns.insert(
            0,
            (
                "the given trace",
                trace.as_chunks().0.iter().map(|key| u32::from_be_bytes(*key) as usize).collect(),
            ),
        );
    }
    for (name, keys) in patterns {
        let ours = runtime().block_on(origin_calls(&keys));
        report.add(
            format!("Origin calls, {name}"),
            ours,
            "",
            &[("one perfect LRU", lru_misses(&keys), Goal::Within(1.0))],
        );
    }
}
