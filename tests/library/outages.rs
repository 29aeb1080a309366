//! A failing service is spared the herd, and one client's failure stays that client's.

use cluster_cache::Limit;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{site::*, *};

/// Each request has a cookie of its own, if `signed_in`.
async fn herd(site: &Site, size: usize, signed_in: bool) -> Vec<Reply> {
    let lines = |n| if signed_in { format!("cookie: user={n}") } else { String::new() };
    join_all((0..size).map(|n| site.send(n, "/a", &lines(n)))).await
}

#[tokio::test(start_paused = true)]
async fn a_failing_service_gets_a_few_probes_and_nobody_gets_anothers_body() {
    for (status, lines, signed_in) in [
        (503, "retry-after: 7", true),
        (500, "retry-after: 7\nset-cookie: a=b", true),
        (502, "retry-after: 7\ncache-control: private", false),
        (503, "retry-after: 7\ncache-control: no-store", false),
        (429, "retry-after: 7", false),
    ] {
        for mode in MODES {
            // Honouring `Retry-After` would spare the service even the probes.
            let site = Site::with(
                mode,
                |b| b.max_retry_after(secs(0)),
                move |call| async move {
                    sleep(secs(1)).await;
                    respond(status, lines, format!("for {}", call.header("cookie")))
                },
            )
            .await;
            let replies = herd(&site, 300, signed_in).await;
            assert!(site.loads() <= 7, "{status} {lines}: {} loads", site.loads());
            let (spared, ran): (Vec<_>, Vec<_>) =
                replies.iter().enumerate().partition(|(_, reply)| reply.text().is_empty());
            assert_eq!(ran.len(), site.loads());
            assert!(ran.iter().all(|(n, r)| !signed_in || r.text() == format!("for user={n}")));
            for (_, reply) in &spared {
                assert_eq!((reply.status, reply.header("retry-after")), (status, "7".into()));
                assert!(reply.cache().ends_with("detail=status-only"));
                assert!(!reply.headers.contains_key("set-cookie"));
            }
            assert_eq!(site.limits_reached(Limit::Probes), spared.len() as u64);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_clients_failure_never_reaches_another() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(1)).await;
            let status = if call.header("cookie") == "broken" { 500 } else { 200 };
            respond(status, "cache-control: private", call.header("cookie"))
        })
        .await;
        // It is first on every node, and asks more often than there are probes.
        let broken = join_all((0..30).map(|node| site.send(node, "/a", "cookie: broken")));
        let (broken, others) = tokio::join!(broken, async {
            sleep(millis(100)).await;
            herd(&site, 60, true).await
        });
        assert!(broken.iter().all(|reply| reply.status == 500));
        for (n, reply) in others.iter().enumerate() {
            assert_eq!((reply.status, reply.text()), (200, &*format!("user={n}")));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn private_pages_load_in_parallel_once_a_probe_succeeds() {
    for mode in MODES {
        let site = Site::new(mode, |call| async move {
            sleep(secs(1)).await;
            let status = if call.number == 1 { 503 } else { 200 };
            respond(status, "cache-control: private", call.header("cookie"))
        })
        .await;
        let start = Instant::now();
        let replies = herd(&site, 90, true).await;
        assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 89);
        assert_eq!(start.elapsed().as_secs(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn released_waiters_take_turns_within_the_limit_on_loads() {
    let (started, ended) = (Counter::default(), Counter::default());
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |builder| builder.max_loads(10),
        move |_| {
            let (running, ended) = (started.next() - ended.get(), ended.clone());
            async move {
                sleep(secs(1)).await;
                ended.next();
                respond(200, "cache-control: private", running.to_string())
            }
        },
    );
    let most = site.herd(100, "/a").await.iter().map(|r| r.text().parse::<u8>().unwrap()).max();
    assert_eq!((site.loads(), most), (100, Some(8)));
}

#[tokio::test(start_paused = true)]
async fn released_waiters_leave_room_for_other_pages_and_time_out() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |builder| builder.max_loads(10).load_timeout(secs(5)),
        async |call| {
            let is_private = call.target == "/a";
            sleep(secs(if is_private && call.number > 1 { 100_000 } else { 1 })).await;
            respond(200, if is_private { "cache-control: private" } else { FRESH }, "")
        },
    );
    let herd = background(site.herd(15, "/a"));
    sleep(secs(2)).await;
    assert_eq!(site.get(0, "/other").await.status, 200);
    let replies = timeout(secs(10), herd).await.unwrap().unwrap();
    assert!(replies[1..].iter().all(|reply| matches!(reply.status, 503 | 504)));
}

#[tokio::test(start_paused = true)]
async fn one_client_whose_requests_all_differ_is_not_taken_for_an_outage() {
    for (broken, healthy) in [("x-request-id: ", "user-agent: "), ("cookie: lb=", "cookie: id=")] {
        let site = Site::on(
            Fleet::new(1).await,
            Mode::Lease,
            |b| b,
            async |call| {
                sleep(secs(1)).await;
                let status = if call.header("x-broken").is_empty() { 200 } else { 500 };
                respond(status, "cache-control: private", "")
            },
        );
        let lines = |n| match n {
            ..5 => format!("x-broken: 1\n{broken}{n}"),
            _ => format!("{healthy}{n}"),
        };
        let replies = join_all((0..25).map(|n| site.send(0, "/a", &lines(n)))).await;
        assert!(replies[5..].iter().all(|reply| reply.status == 200), "{broken}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cookie_for_one_first_visitor_does_not_release_the_herd() {
    for mode in MODES {
        let site = Site::new(mode, async |call| {
            sleep(secs(1)).await;
            let cookie = if call.header("cookie").is_empty() { "set-cookie: id=1" } else { "" };
            respond(200, &format!("cache-control: public, max-age=60\n{cookie}"), "")
        })
        .await;
        let _first = background(site.send(0, "/a", ""));
        sleep(millis(100)).await;
        herd(&site, 300, true).await;
        assert_eq!(site.loads(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn one_clients_timeout_or_panic_is_its_own() {
    for (mode, status) in MODES.into_iter().flat_map(|mode| [(mode, 504), (mode, 500)]) {
        let site = Site::with(
            mode,
            |b| b.load_timeout(secs(3)),
            move |call| async move {
                if call.header("cookie") == "broken" {
                    sleep(secs(if status == 504 { 100 } else { 1 })).await;
                    panic!("the handler panics on purpose");
                }
                respond(200, "cache-control: private", "")
            },
        )
        .await;
        let broken = background(site.send(0, "/a", "cookie: broken"));
        sleep(millis(100)).await;
        assert!(herd(&site, 12, true).await.iter().all(|reply| reply.status == 200));
        assert_eq!(broken.await.unwrap().status, status);
    }
}
