//! Outgoing HTTP: a fleet that calls one API.

use std::{
    io,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Body, extract::Request, routing::any};
use bytes::Bytes;
use cluster_cache::{Builder, ClusterCacheLayer, Store, Stored, http::Http};
use futures::future::join_all;
use http_body_util::{Empty, Full};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio_util::task::AbortOnDropHandle;
use tower::Layer;

use crate::support::{site::*, *};

/// Answers with the number of the call and its body. `/private` says so; other paths say nothing.
async fn api() -> (String, Counter, AbortOnDropHandle<()>) {
    let (socket, calls) = (listener().await, Counter::default());
    let (base, counter) = (format!("http://{}", socket.local_addr().unwrap()), calls.clone());
    let app = Router::new().fallback(any(async move |request: Request| {
        let lines = if request.uri().path() == "/private" {
            "cache-control: private, max-age=60\nvary: authorization"
        } else {
            ""
        };
        let body = axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap();
        respond(200, lines, format!("{} {}", counter.next(), body.len()))
    }));
    (base, calls, background(async { axum::serve(socket, app).await.unwrap() }))
}

fn caches<M: Send + Sync + 'static>(
    fleet: &Fleet,
    configure: impl Fn(Builder<Http>) -> Builder<Http<M>>,
) -> Vec<ClusterCacheLayer<Http<M>>> {
    let build = |node| {
        configure(ClusterCacheLayer::http_client(node, "api").force_ttl(secs(60))).build().unwrap()
    };
    fleet.nodes.iter().map(build).collect()
}

async fn get(cache: &ClusterCacheLayer<Http>, url: &str, lines: &str) -> String {
    let client = cache.layer(Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>());
    Reply::read(client.serve(request::<Empty<Bytes>>(url, lines)).await.unwrap())
        .await
        .text()
        .into()
}

#[tokio::test]
async fn a_fleet_makes_one_call_for_each_absolute_url() {
    let (fleet, (first, calls, _first), (second, other_calls, _second)) =
        (Fleet::on_sockets(3).await, api().await, api().await);
    let caches = caches(&fleet, |builder| builder);
    let urls = [format!("{first}/a?x=1"), format!("{first}/a?x=2"), format!("{second}/a?x=1")];
    join_all((0..90).map(|n| get(&caches[n % 3], &urls[n / 30], ""))).await;
    assert_eq!((calls.get(), other_calls.get()), (2, 1));
    caches[1].remove(&urls[0]).await.unwrap();
    assert_eq!(get(&caches[2], &urls[0], "").await, "3 0");
    caches[1].remove_prefix(format!("{first}/")).await.unwrap();
    assert_eq!(
        (get(&caches[0], &urls[1], "").await, get(&caches[0], &urls[2], "").await),
        ("4 0".into(), "1 0".into())
    );
}

#[tokio::test]
async fn a_credential_is_shared_only_when_the_user_says_so() {
    for (shared, loads) in [(false, 9), (true, 3)] {
        let (fleet, (base, calls, _api)) = (Fleet::on_sockets(3).await, api().await);
        let caches =
            caches(&fleet, |builder| if shared { builder.shared_credential() } else { builder });
        for cache in &caches {
            get(cache, &format!("{base}/private"), "authorization: Bearer t").await;
            get(cache, &format!("{base}/plain"), "authorization: Bearer t").await;
            get(cache, &format!("{base}/keyed"), "x-api-key: k").await;
        }
        assert_eq!(calls.get(), loads);
    }
}

#[tokio::test]
async fn post_is_cached_by_its_body_where_the_user_opts_in() {
    let (fleet, (base, _, _api)) = (Fleet::on_sockets(3).await, api().await);
    let caches =
        caches(&fleet, |builder| builder.cache_post(10, |request| request.uri.path() == "/search"));
    let mut answers = Vec::new();
    let posts = [
        ("/search", "a"),
        ("/search", "a"),
        ("/search", "bb"),
        ("/order", "a"),
        ("/order", "a"),
        ("/search", "a"),
    ];
    for (node, (path, body)) in
        posts.into_iter().chain([("/search", "far too long"); 2]).enumerate()
    {
        let client = caches[node % 3]
            .layer(Client::builder(TokioExecutor::new()).build_http::<Full<Bytes>>());
        let request = http::Request::post(format!("{base}{path}"))
            .body(Full::new(Bytes::from(body)))
            .unwrap();
        answers.push(Reply::read(client.serve(request).await.unwrap()).await.text().to_owned());
    }
    assert_eq!(answers, ["1 1", "1 1", "2 2", "3 1", "4 1", "1 1", "5 12", "6 12"]);
    caches[0].remove(format!("{base}/search")).await.unwrap();
    assert!(caches.iter().all(|cache| cache.stats().main.items == 0));
}

#[cfg(feature = "reqwest")]
#[tokio::test]
async fn it_wraps_reqwest() {
    use tower::ServiceExt;

    let (fleet, (base, calls, api)) = (Fleet::on_sockets(3).await, api().await);
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let caches = caches(&fleet, |builder| builder.cache_post(100, |_| true));
    for (node, cache) in caches.iter().cycle().take(12).enumerate() {
        let request = if node < 6 {
            client.get(format!("{base}/a"))
        } else {
            client.post(format!("{base}/a")).body("abc")
        };
        let response = cache.layer(client.clone()).oneshot(request.build().unwrap()).await.unwrap();
        assert_eq!(response.url().as_str(), format!("{base}/a"));
        assert_eq!(response.text().await.unwrap(), if node < 6 { "1 0" } else { "2 3" });
    }
    assert_eq!(calls.get(), 2);

    api.abort();
    drop(api.await);
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let request = client.get(format!("{base}/gone")).build().unwrap();
    assert!(caches[0].layer(client).oneshot(request).await.unwrap_err().is_connect());
}

/// Collects the log, and every key that is stored.
#[derive(Clone, Default)]
struct Record(Arc<Mutex<Vec<u8>>>);

impl io::Write for Record {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Store for Record {
    fn get(&self, _: &[u8]) -> Option<Stored> {
        None
    }

    fn insert(&self, key: &[u8], stored: Stored) {
        self.0.lock().unwrap().extend([b"stored ", key, format!("{stored:?}").as_bytes()].concat());
    }

    fn remove(&self, _: &[u8]) {}

    fn entries(&self) -> Vec<Stored> {
        Vec::new()
    }
}

#[tokio::test]
async fn credentials_stay_out_of_logs_errors_debug_output_and_keys() {
    let record = Record::default();
    let writer = record.clone();
    let log = tracing_subscriber::fmt()
        .with_env_filter("cluster_cache=trace")
        .with_writer(move || writer.clone());
    // For the whole process: a subscriber for one thread misses events that others met first.
    log.init();
    let fleet = Fleet::with(&["memory"; 2], |_, builder| builder.secret("hunter2")).await;
    let by_caller = |builder: Builder<Http>| {
        builder.key_header("authorization").key_cookie("s").store(record.clone())
    };
    let mut shown =
        format!("{:?} {:?}", fleet.builder(0).secret("hunter2"), fleet.nodes[0].peer_service());
    for (cache, fails) in
        caches(&fleet, by_caller).iter().flat_map(|cache| [(cache, false), (cache, true)])
    {
        let service = cache.layer(tower::service_fn(move |request: Request| async move {
            tokio::task::yield_now().await;
            if fails {
                Err(format!("cannot reach {}", request.uri()))
            } else {
                Ok(respond(200, "", ""))
            }
        }));
        let send = || {
            service.serve(request::<Body>(
                "http://me:hunter2@api.test/?key=hunter2",
                "authorization: hunter2\ncookie: s=hunter2",
            ))
        };
        shown += &format!("{service:?} {cache:?} {:?} {:?}", send(), cache.stats());
        let (_, waiter) = tokio::join!(send(), send());
        shown += &format!("{:?}", Reply::read(waiter.unwrap()).await);
    }
    shown += &String::from_utf8_lossy(&record.0.lock().unwrap());
    assert!(
        shown.contains("stored http:api.test")
            && shown.contains("loaded")
            && shown.contains("status: 502"),
        "{shown}"
    );
    assert!(!shown.contains("hunter2"), "{shown}");
}
