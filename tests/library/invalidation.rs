//! An acknowledged removal is final.

use std::sync::{Arc, Mutex};

use axum::body::Body;
use cluster_cache::{WriteError, http::CacheTags};
use http::Response;
use tokio::time::{Instant, sleep};

use crate::support::{site::*, *};

const WAYS: [&str; 6] = ["url", "prefix", "surrogate-key", "cache-tag", "extension", "all"];

async fn purge(site: &Site, node: usize, way: &str) -> Result<(), WriteError> {
    let cache = &site.caches[node % 3];
    match way {
        "url" => cache.remove(url("/shoe/1")).await,
        "prefix" => cache.remove_prefix(url("/shoe")).await,
        "all" => cache.clear().await,
        tag => cache.remove_tag(tag).await,
    }
}

fn tagged(call: &Call, lines: &str, body: impl Into<Body>) -> Response<Body> {
    if !call.target.starts_with("/shoe") {
        return respond(200, lines, body);
    }
    let mut response = respond(
        200,
        &format!("{lines}\nsurrogate-key: a surrogate-key\ncache-tag: b, cache-tag"),
        body,
    );
    response.extensions_mut().insert(CacheTags::new(["extension"]));
    response
}

#[tokio::test(start_paused = true)]
async fn every_way_reaches_every_copy_and_nothing_else() {
    for (node, way) in WAYS.into_iter().enumerate() {
        let lines = "cache-control: max-age=60\nvary: size";
        let site = Site::with(
            Mode::Lease,
            |b| b.key_header("user"),
            move |call| async move { tagged(&call, lines, call.number.to_string()) },
        )
        .await;
        let read_all = async || {
            for (node, lines) in
                (0..3).flat_map(|node| ["", "size: 9", "user: ada"].map(|lines| (node, lines)))
            {
                site.send(node, "/shoe/1", lines).await;
                site.send(node, "/hat", "").await;
            }
        };
        read_all().await;
        assert_eq!(site.loads(), 4);
        purge(&site, node, way).await.unwrap();
        read_all().await;
        assert_eq!(site.loads(), if way == "all" { 8 } else { 7 }, "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_load_is_neither_joined_nor_stored() {
    for (mode, way) in MODES.into_iter().flat_map(|mode| WAYS.map(|way| (mode, way))) {
        for node in 0..3 {
            let site = Site::new(mode, |call| async move {
                sleep(secs(if call.number == 1 { 10 } else { 1 })).await;
                tagged(&call, FRESH, call.number.to_string())
            })
            .await;
            let early = background(site.send(node, "/shoe/1", ""));
            sleep(secs(1)).await;
            purge(&site, 0, way).await.unwrap();
            assert!(site.herd(6, "/shoe/1").await.iter().all(|reply| reply.text() == "2"), "{way}");
            assert_eq!(early.await.unwrap().text(), "1");
            assert_eq!(site.everywhere("/shoe/1").await, ["2"; 3], "{way}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_still_filling_is_overtaken_too() {
    for (mode, way) in MODES.into_iter().flat_map(|mode| WAYS.map(|way| (mode, way))) {
        let (feed, body) = channel();
        let body = Arc::new(Mutex::new(Some(body)));
        let site = Site::new(mode, move |call| {
            std::future::ready(tagged(
                &call,
                FRESH,
                body.lock().unwrap().take().unwrap_or("new".into()),
            ))
        })
        .await;
        let early = background(site.herd(3, "/shoe/1"));
        feed.send(data("old")).await.unwrap();
        sleep(secs(1)).await;
        purge(&site, 1, way).await.unwrap();
        assert_eq!(site.everywhere("/shoe/1").await, ["new"; 3], "{way}");
        drop(feed);
        assert!(early.await.unwrap().iter().all(|reply| reply.text() == "old"));
        assert_eq!(site.everywhere("/shoe/1").await, ["new"; 3], "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_running_refresh_or_a_stale_fallback_brings_nothing_back() {
    for (way, fails) in WAYS.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let site = Site::new(Mode::OwnerLoads, move |call| async move {
            sleep(secs(if call.number == 2 { 10 } else { 0 })).await;
            let lines = "cache-control: max-age=60, stale-while-revalidate=60, stale-if-error=600";
            if fails && call.number == 2 {
                respond(500, "", "")
            } else {
                tagged(&call, lines, call.number.to_string())
            }
        })
        .await;
        site.everywhere("/shoe/1").await;
        sleep(secs(61)).await;
        assert_eq!(site.everywhere("/shoe/1").await, ["1"; 3]);
        sleep(secs(1)).await;
        purge(&site, 2, way).await.unwrap();
        for _ in 0..2 {
            let bodies = site.everywhere("/shoe/1").await;
            assert!(bodies.iter().all(|body| body != "1" && body != "2"), "{way}: {bodies:?}");
            sleep(secs(20)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn removing_another_tag_does_not_disturb_a_load() {
    let site = Site::new(Mode::OwnerLoads, |call| async move {
        sleep(secs(10)).await;
        tagged(&call, FRESH, call.number.to_string())
    })
    .await;
    let _early = background(site.herd(3, "/shoe/1"));
    sleep(secs(1)).await;
    purge(&site, 0, "unrelated").await.unwrap();
    assert_eq!(site.everywhere("/shoe/1").await, ["1"; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_successful_write_removes_its_url_and_same_origin_locations() {
    for (enabled, status, reloads) in [(true, 303, 3), (true, 500, 0), (false, 200, 0)] {
        let site = Site::with(
            Mode::OwnerLoads,
            |b| b.invalidate_on_write(enabled),
            move |call| async move {
                match (call.method.as_str(), call.target.as_str()) {
                    ("GET", _) => respond(200, FRESH, ""),
                    (_, "/a/1") => {
                        respond(status, "location: 2\ncontent-location: http://shop.test/a/3", "")
                    }
                    _ => respond(status, "location: http://other.test/a/4", ""),
                }
            },
        )
        .await;
        let read_all = async || {
            for n in 1..=4 {
                site.everywhere(&format!("/a/{n}")).await;
            }
            site.calls().iter().filter(|call| call.method == "GET").count()
        };
        read_all().await;
        assert_eq!(site.get(0, "PUT /a/1").await.status, status);
        site.get(1, "FROB /b").await;
        assert_eq!(read_all().await, 4 + reloads);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_member_is_named_and_holds_up_nothing() {
    let site = Site::new(Mode::Lease, |_| async { respond(200, FRESH, "") }).await;
    site.fleet.crash(2).await;
    let start = Instant::now();
    assert_eq!(site.get(0, "DELETE /a").await.status, 200);
    assert_eq!(purge(&site, 0, "all").await, Err(WriteError::Unreached(vec!["n2".into()])));
    assert_eq!(start.elapsed(), secs(0));
    assert_eq!(purge(&site, 2, "all").await, Err(WriteError::Closed));
}

#[tokio::test(start_paused = true)]
async fn bad_input_is_refused_with_its_cause() {
    let site = Site::new(Mode::Lease, |_| async { respond(200, FRESH, "") }).await;
    let cache = &site.caches[0];
    let message = |outcome: Result<(), WriteError>| outcome.unwrap_err().to_string();
    assert!(message(cache.remove("/no-host").await).contains("must start with http://"));
    assert!(message(cache.remove("http://a b/").await).contains("not valid"));
    assert_eq!(
        message(cache.remove_tag([0; 2000]).await),
        "the tag is 2000 bytes, and the limit is 1024"
    );
}

#[tokio::test(start_paused = true)]
async fn a_response_with_too_many_tags_is_not_cached() {
    let lines = format!(
        "{FRESH}\ncache-tag: {}",
        (0..10_001).map(|n| format!("t{n},")).collect::<String>()
    );
    let site = Site::new(Mode::OwnerLoads, move |call| {
        std::future::ready(respond(200, &lines, call.number.to_string()))
    })
    .await;
    assert_eq!(site.everywhere("/a").await, ["1", "2", "3"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_invalidates_even_if_its_client_leaves_or_spells_the_url_otherwise() {
    let site = Site::new(Mode::Lease, |call| async move {
        sleep(secs(1)).await;
        respond(200, FRESH, call.number.to_string())
    })
    .await;
    site.everywhere("/a~b").await;
    let write = site.send(0, "PUT /a%7eb", "host: shop.test:80");
    assert!(tokio::time::timeout(millis(100), write).await.is_err());
    sleep(secs(1)).await;
    assert_eq!(site.everywhere("/a~b").await, ["3"; 3]);
}
