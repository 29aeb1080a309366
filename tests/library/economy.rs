//! Work that is saved: flights for requests that are never shared, and copies that nobody reads.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use futures::future::join_all;
use tokio::time::sleep;

use crate::support::{site::*, values::*, *};

const SESSION: &str = "cookie: session=1";

/// Pages take a second. Those in `/account` are private until the flag is set, and then all are fresh.
async fn site_with_private_folder() -> (Site, Arc<AtomicBool>) {
    let is_public = Arc::new(AtomicBool::new(false));
    let flag = is_public.clone();
    let site = Site::new(Mode::Lease, move |call| {
        let is_private = call.target.starts_with("/account/") && !flag.load(SeqCst);
        async move {
            sleep(secs(1)).await;
            match call.target.as_str() {
                "/account/busy" => respond(429, "retry-after: 30", ""),
                "/account/panic" => panic!("the handler panics on purpose"),
                _ => respond(
                    200,
                    if is_private { "cache-control: private" } else { FRESH },
                    call.header("cookie"),
                ),
            }
        }
    })
    .await;
    join_all((0..64).map(|n| site.send(0, &format!("/account/{n}"), SESSION))).await;
    (site, is_public)
}

fn asks(site: &Site) -> u64 {
    site.caches.iter().map(|cache| cache.stats().peer_requests).sum()
}

#[tokio::test(start_paused = true)]
async fn a_kind_that_is_never_shared_skips_the_owner_and_other_kinds_do_not() {
    let (site, _) = site_with_private_folder().await;
    let before = asks(&site);
    for n in 0..30 {
        let reply =
            site.send(0, &format!("/account/new-{n}"), &format!("cookie: session={n}")).await;
        assert_eq!(
            (reply.cache(), reply.text()),
            ("fwd=uri-miss; detail=private".into(), &*format!("session={n}"))
        );
    }
    assert_eq!((asks(&site), site.caches[0].stats().loads), (before, 94));
    assert!(site.send(0, "/shop/1", SESSION).await.cache().contains("stored"));
    join_all((0..30).map(|n| site.send(0, &format!("/account/anonymous-{n}"), ""))).await;
    assert!(asks(&site) > before + 5);
    assert_eq!(site.send(0, "/account/panic", SESSION).await.status, 500);
}

#[tokio::test(start_paused = true)]
async fn a_herd_is_still_coalesced_and_one_shared_response_ends_it() {
    let (site, is_public) = site_with_private_folder().await;
    is_public.store(true, SeqCst);
    join_all((0..50).map(|_| site.send(0, "/account/herd", SESSION))).await;
    assert_eq!(site.loads(), 64 + 2);
    is_public.store(false, SeqCst);
    join_all((0..200).map(|n| site.send(0, &format!("/account/more-{n}"), SESSION))).await;
    is_public.store(true, SeqCst);
    assert!(site.send(0, "/account/last", SESSION).await.cache().contains("stored"));
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_is_still_honoured() {
    let (site, _) = site_with_private_folder().await;
    for _ in 0..10 {
        assert_eq!(site.send(0, "/account/busy", SESSION).await.status, 429);
    }
    assert_eq!(site.loads(), 64 + 2);
}

#[tokio::test(start_paused = true)]
async fn only_keys_that_repeat_are_copied_and_a_herd_at_once() {
    let shelf = Shelf::with(Fleet::new(2).await, |builder| builder.memory(1 << 20));
    let remote = |name: &'static str| {
        (0..).map(move |n| format!("quick {name} {n}")).filter(|key| shelf.owner(key) == 1)
    };
    for key in remote("once").take(2000) {
        shelf.get(0, &key).await;
    }
    let copies = shelf.caches[0].stats().hot.items;
    assert!((1..200).contains(&copies), "{copies}");
    let [twice, herd] = ["twice", "herd"].map(|name| remote(name).next().unwrap());
    shelf.get(0, &twice).await;
    shelf.get(0, &twice).await;
    join_all([0, 0].map(|node| shelf.get(node, &herd))).await;
    assert_eq!(shelf.caches[0].stats().hot.items, copies + 2);
}

#[tokio::test(start_paused = true)]
async fn one_private_url_says_nothing_about_its_folder_and_ignored_cookies_stay_out() {
    let site = Site::with(
        Mode::Lease,
        |builder| builder.ignore_cookie("_ga"),
        async |call| {
            let is_private = call.target.contains("me") || !call.header("cookie").is_empty();
            respond(200, if is_private { "cache-control: private" } else { FRESH }, "")
        },
    )
    .await;
    for n in 0..100 {
        site.send(0, "/one/me", "cookie: _ga=1").await;
        site.send(0, &format!("/many/me-{n}"), "cookie: _ga=1").await;
    }
    for (target, loads) in [("/one/page", 1), ("/many/page", 2)] {
        let before = site.loads();
        for _ in 0..10 {
            site.send(0, target, "cookie: _ga=1").await;
        }
        assert_eq!(site.loads() - before, loads, "{target}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_kind_that_has_gone_quiet_asks_the_owner_again() {
    let (site, is_public) = site_with_private_folder().await;
    is_public.store(true, SeqCst);
    sleep(secs(2)).await;
    assert!(site.send(0, "/account/page", SESSION).await.cache().contains("stored"));
}
