//! Lifetimes, tags and removals for one route, and one cache inside another.

use axum::{
    Extension,
    extract::Path,
    routing::{get, post},
};
use cluster_cache::{
    CompanionLayer, WriteError,
    http::{CacheOptions, RemoveFromCache},
};
use http::StatusCode;
use tokio::time::sleep;

use super::*;

/// What each node gives, which must be the same.
async fn everywhere(apps: &Apps, line: &str, lines: &str) -> String {
    let first = apps.send(0, line, lines).await.text().to_owned();
    for node in 1..3 {
        assert_eq!(apps.send(node, line, lines).await.text(), first, "{line}");
    }
    first
}

#[tokio::test(start_paused = true)]
async fn a_route_has_its_own_lifetime_on_either_side_of_the_cache() {
    let (calls, short) = (Counter::default(), CacheOptions::new().ttl(secs(2)));
    let apps = Apps::new(|cache, _| {
        let (counted, own) = (calls.clone(), Extension(short.clone()));
        let handler =
            async move || (own, [("cache-control", "no-cache")], counted.next().to_string());
        Router::new()
            .route("/inside", numbered(&calls).layer(short.clone()))
            .route("/handler", get(handler).layer(CacheOptions::new().ttl(secs(600))))
            .layer(cache.clone())
            .merge(
                Router::new().route("/outside", numbered(&calls)).layer(cache).layer(short.clone()),
            )
    })
    .await;
    for path in ["/inside", "/handler", "/outside"] {
        let first = everywhere(&apps, path, "").await;
        assert!(!apps.get(0, path).await.header("cache-control").contains("max-age"));
        assert_ne!(apps.send(0, path, "cookie: a=b").await.text(), first);
        sleep(secs(2)).await;
        assert_ne!(everywhere(&apps, path, "").await, first);
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_has_its_own_stale_windows_and_may_be_the_same_for_everyone() {
    let calls = Counter::default();
    let page = async move || match calls.next() {
        1 => (StatusCode::OK, "good"),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, "bad"),
    };
    let options = CacheOptions::new().stale_while_revalidate(secs(10)).stale_if_error(secs(20));
    let routes = Router::new().route("/", get(page)).layer(options.same_for_everyone());
    let apps = Apps::new(|cache, _| routes.clone().layer(cache)).await;
    everywhere(&apps, "/", "authorization: a").await;
    for (wait, text, status) in
        [(65, "good", "hit"), (10, "good", "stale-if-error"), (10, "bad", "")]
    {
        sleep(secs(wait)).await;
        let reply = apps.send(0, "/", "cookie: a=b").await;
        assert!(reply.text() == text && reply.cache().contains(status), "{reply:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_404_has_a_shorter_life() {
    let calls = Counter::default();
    let page = get(async move |Path(status)| respond(status, "", calls.next().to_string()));
    let build = |cache, _| {
        let long = CacheOptions::new().ttl(secs(600));
        let routes = Router::new().route("/{status}", page.clone());
        routes.route("/long/{status}", page.clone().layer(long)).layer(cache)
    };
    let apps = Apps::with(|builder| builder.not_found_ttl(secs(5)), build).await;
    for (path, is_kept) in
        [("/200", true), ("/404", false), ("/long/200", true), ("/long/404", false)]
    {
        let first = everywhere(&apps, path, "").await;
        sleep(secs(6)).await;
        assert_eq!(everywhere(&apps, path, "").await == first, is_kept, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_removes_the_paths_and_tags_that_it_names() {
    for invalidates in [true, false] {
        let calls = Counter::default();
        let build = |cache, _| {
            let add = async || Extension(RemoveFromCache::new().path("/items").tag("counts"));
            Router::new()
                .route("/items", numbered(&calls))
                .route("/items/new", numbered(&calls).merge(post(add)))
                .route("/items2", numbered(&calls))
                .route("/total", numbered(&calls).layer(CacheOptions::new().tag("counts")))
                .layer(cache)
        };
        let apps =
            Apps::with(|b| b.key_header("x-v").invalidate_on_write(invalidates), build).await;
        let pages = [
            ("/items", "", true),
            ("/items?page=1", "host: other.test", true),
            ("/items?page=2", "x-v: 1", true),
            ("/total", "", true),
            ("/items2", "", false),
            ("/items/new", "", invalidates),
        ];
        for (path, lines, _) in pages {
            everywhere(&apps, path, lines).await;
        }
        apps.get(1, "POST /items/new").await;
        for (path, lines, is_removed) in pages {
            let number: usize = everywhere(&apps, path, lines).await.parse().unwrap();
            assert_eq!(number > pages.len(), is_removed, "{path}");
        }
        assert!(matches!(apps.caches[0].remove_path("/a?b").await, Err(WriteError::Invalid(_))));
    }
}

/// `configure` is for the inner cache.
async fn nested(configure: fn(Builder<Http>) -> Builder<Http>) -> Apps {
    let (fleet, calls) = (Fleet::new(3).await, Counter::default());
    let cache = |builder: Builder<Http>| builder.build().unwrap();
    let (mut caches, mut routers) = (Vec::new(), Vec::new());
    for node in &fleet.nodes {
        let outer = cache(ClusterCacheLayer::http(node, "router").ttl(secs(60)));
        let inner = cache(configure(ClusterCacheLayer::http(node, "route").ttl(millis(200))));
        let routes = Router::new().route("/", numbered(&calls)).layer(inner);
        routers.push(routes.layer(outer.clone()).layer(CompanionLayer::new()));
        caches.push(outer);
    }
    Apps { fleet, caches, routers }
}

#[tokio::test(start_paused = true)]
async fn the_outer_cache_keeps_the_inner_lifetime() {
    let apps = nested(|builder| builder).await;
    assert_eq!(everywhere(&apps, "/", "").await, "1");
    sleep(millis(150)).await;
    // So that it is filled again from the inner entry, which has 50 ms left.
    apps.caches[0].clear().await.unwrap();
    assert_eq!(everywhere(&apps, "/", "").await, "1");
    sleep(millis(60)).await;
    assert_eq!(everywhere(&apps, "/", "").await, "2");
}

#[tokio::test(start_paused = true)]
async fn the_outer_cache_does_not_merge_what_the_inner_keeps_apart() {
    let apps = nested(|builder| builder.key_header("x-v")).await;
    for (lines, text) in [("", "1"), ("x-v: 1", "2"), ("x-v: 2", "3"), ("x-v: 1", "2")] {
        assert_eq!(apps.send(0, "/", lines).await.text(), text);
    }
}
