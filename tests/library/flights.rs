//! One load a key, and who shares its result.

use std::collections::HashSet;

use axum::body::Body;
use cluster_cache::Bypass;
use futures::future::join_all;
use http::Response;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{site::*, *};

/// Takes a second, and answers with the number of the call.
async fn slow(call: Call, status: u16, lines: &str) -> Response<Body> {
    sleep(secs(1)).await;
    respond(status, lines, call.number.to_string())
}

fn distinct(replies: &[Reply]) -> usize {
    replies.iter().map(Reply::text).collect::<HashSet<_>>().len()
}

#[tokio::test(start_paused = true)]
async fn a_herd_on_three_nodes_loads_once() {
    for mode in MODES {
        let site = Site::new(mode, |call| slow(call, 200, FRESH)).await;
        let replies = site.herd(300, "/hot").await;
        assert!(replies.iter().all(|reply| reply.text() == "1"));
        assert_eq!(site.loads(), 1);
        let stats: Vec<_> = site.caches.iter().map(|cache| cache.stats()).collect();
        assert_eq!(stats.iter().map(|s| s.coalesced).sum::<u64>(), 299);
        assert_eq!(stats.iter().map(|s| s.misses).sum::<u64>(), 300);
    }
}

#[tokio::test(start_paused = true)]
async fn cache_status_tells_how_each_request_was_answered() {
    let site = Site::new(Mode::OwnerLoads, |call| {
        slow(call, 200, "cache-control: max-age=60\ncache-status: up; hit")
    })
    .await;
    let owner = site.owner("/a").await;
    let (first, second) = tokio::join!(site.get(owner + 1, "/a"), site.get(owner + 1, "/a"));
    assert_eq!(first.cache(), "fwd=uri-miss; stored; detail=peer");
    assert_eq!(second.cache(), "fwd=uri-miss; collapsed; detail=peer");
    assert_eq!(site.get(owner + 2, "/a").await.cache(), "hit; detail=peer");
    assert_eq!(
        site.get(owner + 2, "/a").await.header("cache-status"),
        "up; hit, cluster-cache; hit"
    );
    sleep(secs(60)).await;
    assert_eq!(site.get(owner, "/a").await.cache(), "fwd=stale; stored");
    assert_eq!(site.get(owner, "OPTIONS /a").await.cache(), "fwd=bypass; detail=method");
}

#[tokio::test(start_paused = true)]
async fn a_load_outlives_its_caller_and_finishes_with_nobody_waiting() {
    for mode in MODES {
        for node in 0..3 {
            let site = Site::new(mode, |call| slow(call, 200, FRESH)).await;
            assert!(timeout(millis(100), site.get(node, "/a")).await.is_err());
            sleep(secs(2)).await;
            assert_eq!(site.everywhere("/a").await, ["1"; 3]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_private_response_frees_every_waiter_at_once_and_is_remembered() {
    for lines in [
        "cache-control: private, max-age=60",
        "cache-control: no-store",
        "cache-control: max-age=60\nset-cookie: a=b",
        "cache-control: max-age=60\nvary: *",
    ] {
        for mode in MODES {
            let site = Site::new(mode, |call| slow(call, 200, lines)).await;
            let start = Instant::now();
            assert_eq!(distinct(&site.herd(30, "/me").await), 30, "{lines}");
            assert_eq!((site.loads(), start.elapsed().as_secs()), (30, 2));

            let asked = || site.caches.iter().map(|cache| cache.stats().peer_requests).sum::<u64>();
            let (start, before) = (Instant::now(), asked());
            assert_eq!(distinct(&site.herd(30, "/me").await), 30);
            assert_eq!((start.elapsed().as_secs(), asked()), (1, before), "no queue and no hop");
            assert!(site.caches[0].stats().bypasses.contains(&(Bypass::Uncacheable, 10)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_becomes_cacheable_is_stored_again() {
    let site = Site::new(Mode::Lease, |call| {
        slow(call.clone(), 200, if call.number == 1 { "" } else { FRESH })
    })
    .await;
    let (owner, mut bodies) = (site.owner("/a").await, Vec::new());
    for _ in 0..3 {
        bodies.push(site.get(owner, "/a").await.text().to_owned());
    }
    assert_eq!(bodies, ["1", "2", "2"]);
}

#[tokio::test(start_paused = true)]
async fn a_plain_error_or_not_found_is_shared_once_and_not_stored() {
    for (mode, status) in MODES.into_iter().flat_map(|mode| [(mode, 500), (mode, 503), (mode, 404)])
    {
        let site = Site::new(mode, move |call| slow(call, status, "")).await;
        assert!(
            site.herd(30, "/a")
                .await
                .iter()
                .all(|reply| (reply.status, reply.text()) == (status, "1"))
        );
        assert_eq!(site.everywhere("/a").await, ["2", "3", "4"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_wakes_every_waiter_without_another_load() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(1)).await;
            assert!(call.number > 1, "the first load panics on purpose");
            respond(200, FRESH, "ok")
        })
        .await;
        assert!(site.herd(30, "/a").await.iter().all(|reply| reply.status == 500));
        assert_eq!((site.loads(), site.get(0, "/a").await.text()), (1, "ok"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_times_out_for_all_its_waiters() {
    let site =
        Site::with(Mode::OwnerLoads, |b| b.load_timeout(secs(5)), |_| std::future::pending()).await;
    let start = Instant::now();
    assert!(site.herd(30, "/a").await.iter().all(|reply| reply.status == 504));
    assert_eq!((site.loads(), start.elapsed().as_secs()), (1, 5));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_takes_a_minute_is_not_a_dead_peer() {
    for mode in MODES {
        let site = Site::new(mode, |_| async {
            sleep(secs(70)).await;
            respond(200, FRESH, "late")
        })
        .await;
        assert!(site.herd(9, "/a").await.iter().all(|reply| reply.text() == "late"));
        assert_eq!(site.loads(), 1, "even though the response is older than its max-age");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_passes_on_when_its_holder_dies_or_times_out() {
    for dies in [true, false] {
        let site = Site::with(
            Mode::Lease,
            |b| b.load_timeout(secs(5)),
            |call| async move {
                sleep(secs(if call.number == 1 { 3600 } else { 1 })).await;
                respond(200, FRESH, call.number.to_string())
            },
        )
        .await;
        let owner = site.owner("/a").await;
        let _holder = background(site.send(owner + 1, "/a", ""));
        sleep(millis(100)).await;
        let waiters =
            background(join_all([owner, owner + 2].map(|node| site.send(node, "/a", ""))));
        sleep(millis(100)).await;
        if dies {
            site.fleet.crash((owner + 1) % 3).await;
        }
        assert!(waiters.await.unwrap().iter().all(|reply| reply.text() == "2"));
        assert_eq!(site.loads(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_herd_of_mixed_variants_loads_each_once() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(1)).await;
            respond(200, "cache-control: max-age=60\nvary: x-size", call.header("x-size"))
        })
        .await;
        let start = Instant::now();
        let herd = (0..300).map(|n| site.send(n, "/a", &format!("x-size: {}", n % 20)));
        for (n, reply) in join_all(herd).await.iter().enumerate() {
            assert_eq!(reply.text(), (n % 20).to_string());
        }
        assert_eq!(site.loads(), 20);
        assert!(start.elapsed() < secs(4), "variants load side by side");
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_expires_with_its_original() {
    for mode in MODES {
        let site =
            Site::new(mode, |call| async move { respond(200, FRESH, call.number.to_string()) })
                .await;
        let owner = site.owner("/a").await;
        site.get(owner, "/a").await;
        sleep(secs(59)).await;
        assert_eq!(site.everywhere("/a").await, ["1"; 3]);
        assert_eq!(site.get(owner + 1, "/a").await.header("age"), "59");
        sleep(secs(1)).await;
        assert_eq!(site.everywhere("/a").await, ["2"; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_limits_a_miss_is_refused_at_once_and_a_hit_is_not() {
    let limited = |b: cluster_cache::Builder<_>| b.max_loads(2).max_waiters(3);
    let site = Site::on(Fleet::new(1).await, Mode::Lease, limited, |call| slow(call, 200, FRESH));
    site.get(0, "/warm").await;
    let admitted =
        background(join_all(["/a", "/a", "/a", "/a", "/b"].map(|target| site.send(0, target, ""))));
    sleep(millis(10)).await;
    let start = Instant::now();
    let (waiter, load) = (site.get(0, "/a").await, site.get(0, "/c").await);
    assert_eq!(
        (waiter.status, waiter.text()),
        (503, "too many requests are waiting for this key\n")
    );
    assert_eq!((load.status, load.text()), (503, "too many loads are running\n"));
    assert_eq!((site.get(0, "/warm").await.status, start.elapsed()), (200, secs(0)));
    assert!(admitted.await.unwrap().iter().all(|reply| reply.status == 200));
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_private_for_one_kind_of_request_does_not_scatter_the_others() {
    let site = Site::new(Mode::OwnerLoads, |call| slow(call, 200, FRESH)).await;
    let authorized =
        background(join_all((0..3).map(|node| site.send(node, "/a", "authorization: a"))));
    sleep(millis(10)).await;
    let with_cookies = join_all((0..30).map(|node| site.send(node, "/a", "cookie: a=b"))).await;
    assert_eq!(
        (distinct(&authorized.await.unwrap()), distinct(&with_cookies), site.loads()),
        (3, 1, 4)
    );
}
