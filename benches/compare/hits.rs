//! What a request costs inside one process.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    hint::black_box,
    pin::pin,
    sync::{
        Arc, Barrier,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use cluster_cache::{ClusterCacheLayer, CompanionLayer};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Empty, Full};
use tower::{Layer, Service, ServiceExt};

use crate::{
    Blobs, alone, blobs,
    machine::*,
    report::{Contender, Goal, Report, medians},
    runtime, zipf,
};

const KEYS: usize = 1000;

/// Nanoseconds for each call of `step`, on each of `threads` at once. `make` runs on the thread.
fn timed<'a, F: AsyncFnMut(usize)>(
    threads: usize,
    calls: usize,
    make: impl Fn() -> F + Sync + 'a,
) -> Contender<'a> {
    Box::new(move || {
        let barrier = Barrier::new(threads);
        let run = |seed| {
            let (draws, mut step) =
                (zipf(KEYS, 1.0, seed).take(1 << 14).collect::<Vec<_>>(), make());
            runtime().block_on(async {
                barrier.wait();
                let start = Instant::now();
                for &key in draws.iter().cycle().take(calls) {
                    step(key).await;
                }
                start.elapsed().as_nanos() as f64 / calls as f64
            })
        };
        std::thread::scope(|scope| {
            let running: Vec<_> =
                (0..threads as u64).map(|seed| scope.spawn(move || run(seed))).collect();
            running.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>() / threads as f64
        })
    })
}

fn keys() -> Vec<String> {
    (0..KEYS).map(|n| format!("user:{n}")).collect()
}

fn typed_hits<'a>(threads: usize, cache: &'a Blobs, keys: &'a [String]) -> Contender<'a> {
    timed(threads, 3_000_000, move || {
        async move |n: usize| drop(black_box(cache.get(keys[n].as_str()).await.unwrap()))
    })
}

fn plural(threads: usize) -> &'static str {
    if threads == 1 { "1 thread" } else { "2 threads" }
}

pub fn typed(report: &mut Report) {
    let (keys, background) = (keys(), runtime());
    let _inside = background.enter();
    let (ours, expiring) =
        (blobs(&alone(), 100, |b| b), blobs(&alone(), 100, |b| b.ttl(Duration::from_secs(3600))));
    let (quick, moka) =
        (quick_cache::sync::Cache::new(4 * KEYS), moka::future::Cache::new(4 * KEYS as u64));
    background.block_on(async {
        for key in &keys {
            expiring.get(key).await.unwrap();
            let value = ours.get(key).await.unwrap();
            quick.insert(key.clone(), Arc::new(Bytes::clone(&value)));
            moka.insert(key.clone(), Arc::new(Bytes::clone(&value))).await;
        }
    });
    for threads in [1, 2] {
        let [plain, with_ttl, quick, moka] = medians([
            typed_hits(threads, &ours, &keys),
            typed_hits(threads, &expiring, &keys),
            timed(threads, 3_000_000, || {
                async |n: usize| drop(black_box(quick.get(keys[n].as_str()).unwrap()))
            }),
            timed(threads, 500_000, || {
                async |n: usize| drop(black_box(moka.get(keys[n].as_str()).await.unwrap()))
            }),
        ]);
        let mut others =
            vec![("quick_cache", quick, Goal::Within(2.0)), ("moka", moka, Goal::Beats(3.0))];
        report.add(format!("Typed hit with a TTL, {}", plural(threads)), with_ttl, "ns", &others);
        if std::env::var_os("BENCH_GO").is_some() {
            let cores = if threads == 1 { "0" } else { "0,1" };
            let [go] = medians([Box::new(|| {
                Process::start(cores, built("BENCH_GO"), &format!("hits {threads}"))
                    .line()
                    .parse()
                    .unwrap()
            })]);
            others.push(("Go groupcache", go, Goal::None));
        }
        report.add(format!("Typed hit, {}", plural(threads)), plain, "ns", &others);
    }
    assert_eq!((ours.stats().misses, expiring.stats().misses), (KEYS as u64, KEYS as u64));
}

#[cfg(feature = "redis")]
pub fn with_redis(report: &mut Report) {
    let (port, keys) = (free_port(), keys());
    let _server = Process::start(SERVER_CORE, "redis-server", &format!("--bind 127.0.0.1 --port {port} --dbfilename none --dir /tmp --shutdown-on-sigterm nosave")).listening(port);
    let background = tokio::runtime::Runtime::new().unwrap();
    let [on, off] = background.block_on(async {
        let redis = cluster_cache::redis::Redis::new(&format!("redis://127.0.0.1:{port}")).unwrap();
        let caches = [cluster_cache::Cluster::builder("n").redis(redis).build().unwrap(), alone()]
            .map(|node| blobs(&node, 100, |b| b));
        for cache in &caches {
            cache.get_many(keys.clone()).await;
        }
        caches
    });
    let [with, without] = medians([typed_hits(1, &on, &keys), typed_hits(1, &off, &keys)]);
    assert_eq!(on.stats().redis_misses, KEYS as u64);
    report.add("Typed hit with Redis on", with, "ns", &[("Redis off", without, Goal::Within(1.1))]);
}

#[cfg(not(feature = "redis"))]
pub fn with_redis(_: &mut Report) {
    panic!("this group needs the feature `redis`: run scripts/bench");
}

pub fn six_headers() -> HeaderMap {
    let lines = [
        ("content-type", "application/json"),
        ("cache-control", "public, max-age=3600"),
        ("etag", "\"5f1a9c\""),
        ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT"),
        ("content-language", "en"),
        ("x-served-by", "catalog"),
    ];
    lines
        .into_iter()
        .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
        .collect()
}

/// Answers at once, and counts the calls that a cache lets through.
#[derive(Clone)]
struct Handler(Arc<(HeaderMap, Bytes, AtomicUsize)>, bool);

impl Handler {
    fn new(counts: bool) -> Self {
        Self(Arc::new((six_headers(), vec![7; 1024].into(), AtomicUsize::new(0))), counts)
    }
}

impl<B> Service<Request<B>> for Handler {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(
        &mut self,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Infallible>> {
        std::task::Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<B>) -> Self::Future {
        let (headers, body, calls) = &*self.0;
        if self.1 {
            calls.fetch_add(1, Relaxed);
        }
        let mut response = Response::new(Full::new(body.clone()));
        *response.headers_mut() = headers.clone();
        ready(Ok(response))
    }
}

/// Makes a request, calls the service and reads the body.
fn requests<'a, S, B>(threads: usize, method: Method, service: S) -> Contender<'a>
where
    S: Service<Request<Empty<Bytes>>, Response = Response<B>, Error: std::fmt::Debug>
        + Clone
        + Sync
        + 'a,
    B: http_body::Body<Error: std::fmt::Debug>,
{
    timed(threads, 200_000, move || {
        let uris: Vec<Uri> = (0..KEYS).map(|n| format!("/products/{n}").parse().unwrap()).collect();
        let (mut service, method) = (service.clone(), method.clone());
        async move |n: usize| {
            let mut request = Request::new(Empty::new());
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), uris[n].clone());
            request
                .headers_mut()
                .insert(http::header::HOST, const { HeaderValue::from_static("shop.example") });
            let (head, body) =
                service.ready().await.unwrap().call(request).await.unwrap().into_parts();
            let mut body = pin!(body);
            while let Some(frame) = body.frame().await {
                black_box(frame.unwrap());
            }
            black_box(head);
        }
    })
}

pub fn http(report: &mut Report) {
    let (ours, theirs) = (Handler::new(true), Handler::new(true));
    let layer = ClusterCacheLayer::http(&alone(), "pages").build().unwrap();
    let rival = tower_http_cache::CacheLayer::new_in_memory(4 * KEYS as u64)
        .with_ttl(Duration::from_secs(3600));
    let rival = rival.layer(theirs.clone());
    for threads in [1, 2] {
        let [layered, rival, bare] = medians([
            requests(threads, Method::GET, layer.layer(ours.clone())),
            requests(threads, Method::GET, rival.clone()),
            requests(threads, Method::GET, Handler::new(false)),
        ]);
        let others = [
            ("tower-http-cache", rival, Goal::Beats(1.0)),
            ("the response built with no cache", bare, Goal::Within(1.5)),
        ];
        report.add(format!("HTTP hit, 6 headers, {}", plural(threads)), layered, "ns", &others);
    }
    let [with, without] = medians([
        requests(1, Method::GET, CompanionLayer::new().layer(layer.layer(ours.clone()))),
        requests(1, Method::GET, layer.layer(ours.clone())),
    ]);
    report.add(
        "HTTP hit under the companion layer",
        with,
        "ns",
        &[("without it", without, Goal::None)],
    );
    assert!(
        ours.0.2.load(Relaxed) <= KEYS && theirs.0.2.load(Relaxed) <= 2 * KEYS,
        "a cache was missing"
    );
}

pub fn bypass(report: &mut Report) {
    let layer = ClusterCacheLayer::http(&alone(), "pages").build().unwrap();
    let [layered, bare] = medians([
        requests(1, Method::OPTIONS, layer.layer(Handler::new(false))),
        requests(1, Method::OPTIONS, Handler::new(false)),
    ]);
    report.add(
        "Added to a request that bypasses",
        layered - bare,
        "ns",
        &[("the limit", 250.0, Goal::Within(1.0))],
    );
}
