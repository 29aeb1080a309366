//! Sends arbitrary request and response headers through the HTTP layer.

#![no_main]

use std::{convert::Infallible, future::ready, time::Duration};

use bytes::Bytes;
use cluster_cache::{Cluster, ClusterCacheLayer, Ring};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use http_body_util::{BodyExt, Empty, Full};
use tower::{Layer, service_fn};

const NAMES: [&str; 22] = [
    "cache-control",
    "cdn-cache-control",
    "age",
    "date",
    "expires",
    "last-modified",
    "etag",
    "vary",
    "connection",
    "location",
    "content-location",
    "surrogate-key",
    "content-length",
    "pragma",
    "range",
    "if-range",
    "if-none-match",
    "if-modified-since",
    "accept-encoding",
    "accept-language",
    "cookie",
    "host",
];

/// One header a line, whose first byte picks its name.
fn headers(lines: &[u8]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in lines.split(|&byte| byte == b'\n').filter_map(<[u8]>::split_first) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            headers.append(NAMES[usize::from(*name) % NAMES.len()], value);
        }
    }
    headers
}

async fn run(options: u8, asked: HeaderMap, mut answered: HeaderMap) {
    let banned = options & 1 == 1;
    if banned {
        // However malformed the rest, this line must hold.
        answered.append("cache-control", HeaderValue::from_static("private"));
    }
    let node = Cluster::builder("n").ring(Ring::with_points(1)).build().unwrap();
    let builder = ClusterCacheLayer::http(&node, "g").ttl(Duration::from_secs(9)).key_cookie("a");
    let cache = builder.cdn_cache_control(!banned).obey_clients(options & 2 == 2).build().unwrap();
    let service = cache.layer(service_fn(move |request: Request<Empty<Bytes>>| {
        let unchanged = options & 4 == 4 && request.headers().contains_key("if-none-match");
        let response = Response::builder().status(if unchanged { 304 } else { 200 });
        let mut response = response.body(Full::new(Bytes::from("0123456789"))).unwrap();
        *response.headers_mut() = answered.clone();
        ready(Ok::<_, Infallible>(response))
    }));
    for (method, pause) in
        [(Method::GET, 0), (Method::HEAD, 20), (Method::GET, 0), (Method::PUT, 0)]
    {
        let mut request =
            Request::builder().method(method).uri("/a/b?c").body(Empty::new()).unwrap();
        *request.headers_mut() = asked.clone();
        drop(service.serve(request).await.unwrap().collect().await);
        assert!(!banned || cache.stats().main.items == 0);
        tokio::time::sleep(Duration::from_secs(pause)).await;
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&options, rest)) = input.split_first() else { return };
    let mut halves = rest.splitn(2, |&byte| byte == 0).map(headers);
    let run = run(options, halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(run);
});
