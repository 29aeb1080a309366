//! Revalidation, stale responses, conditions and ranges, on whichever node a request enters.

use axum::body::Body;
use cluster_cache::http::SetCookie;
use futures::future::join_all;
use http::Response;
use tokio::time::{Instant, sleep};

use crate::support::{site::*, *};

/// An origin that understands conditions and ranges, so a leaked one would show.
async fn document(call: Call, lines: &str) -> Response<Body> {
    sleep(millis(100)).await;
    let lines = format!("{lines}\netag: \"v1\"\nx-call: {}", call.number);
    match (
        call.header("if-none-match").as_str(),
        call.header("range").as_str(),
        call.method.as_str(),
    ) {
        ("\"v1\"", ..) => respond(304, &lines, ""),
        (_, "", "HEAD") => respond(200, &lines, ""),
        (_, "", _) => respond(200, &format!("{lines}\ncontent-type: text/plain"), "0123456789"),
        _ => respond(206, &format!("{lines}\ncontent-range: bytes 0-0/10"), "0"),
    }
}

#[tokio::test(start_paused = true)]
async fn one_revalidation_serves_the_cluster_and_renews_the_headers() {
    for mode in MODES {
        let site = Site::new(mode, |call| document(call, FRESH)).await;
        let owner = site.owner("/a").await;
        site.get(owner, "/a").await;
        sleep(secs(61)).await;
        let herd = join_all((0..12).map(|n| site.send(owner + 1 + n % 2, "/a", ""))).await;
        for reply in herd.into_iter().chain(site.herd(3, "/a").await) {
            assert_eq!(
                (reply.status, reply.text(), reply.header("x-call").as_str()),
                (200, "0123456789", "2")
            );
            assert_eq!(reply.header("content-type"), "text/plain");
        }
        assert_eq!((site.loads(), site.calls()[1].header("if-none-match").as_str()), (2, "\"v1\""));
    }
}

#[tokio::test(start_paused = true)]
async fn no_cache_is_validated_for_every_request() {
    for mode in MODES {
        let site = Site::new(mode, |call| document(call, "cache-control: no-cache")).await;
        assert_eq!(site.everywhere("/a").await, ["0123456789"; 3]);
        assert!(site.herd(9, "/a").await.iter().all(|reply| reply.text() == "0123456789"));
        let validations =
            site.calls().iter().filter(|call| call.headers.contains_key("if-none-match")).count();
        assert_eq!((site.loads(), validations), (12, 11));
    }
}

#[tokio::test(start_paused = true)]
async fn a_conditional_head_or_range_miss_fills_the_cache_and_keeps_its_answer_to_itself() {
    let leaders = [
        ("/a", "if-none-match: \"v1\"", 304, ""),
        ("HEAD /a", "", 200, ""),
        ("/a", "range: bytes=2-4", 206, "234"),
    ];
    for (mode, (line, lines, status, body)) in
        MODES.into_iter().flat_map(|mode| leaders.map(|leader| (mode, leader)))
    {
        for node in 0..3 {
            let site = Site::new(mode, |call| document(call, FRESH)).await;
            let leader = background(site.send(node, line, lines));
            sleep(millis(10)).await;
            assert!(
                site.herd(6, "/a")
                    .await
                    .iter()
                    .all(|reply| (reply.status, reply.text()) == (200, "0123456789"))
            );
            let leader = leader.await.unwrap();
            assert_eq!((leader.status, leader.text(), site.loads()), (status, body, 1));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn conditions_and_ranges_are_answered_from_the_store() {
    let site = Site::new(Mode::OwnerLoads, |call| document(call, FRESH)).await;
    let whole = site.get(0, "/a").await;
    for node in 0..3 {
        let unchanged = site.send(node, "/a", "if-none-match: W/\"v1\"\nrange: bytes=0-1").await;
        assert_eq!(
            (unchanged.status, unchanged.text(), unchanged.header("etag").as_str()),
            (304, "", "\"v1\"")
        );
        assert_eq!(site.get(node, "HEAD /a").await.header("content-length"), "10");

        let part = site.send(node, "/a", "range: bytes=-3\nif-range: \"v1\"").await;
        assert_eq!(
            (part.status, part.text(), part.header("content-range").as_str()),
            (206, "789", "bytes 7-9/10")
        );
        assert_eq!(
            part.text().as_ptr(),
            site.get(node, "/a").await.text()[7..].as_ptr(),
            "a range is not a copy"
        );
        assert_eq!(
            site.send(node, "/a", "range: bytes=0-1\nif-range: \"v0\"").await.text(),
            whole.text()
        );
        for range in ["range: bytes=10-", "range: bytes=99999999999-"] {
            let beyond = site.send(node, "/a", range).await;
            assert_eq!(
                (beyond.status, beyond.header("content-range").as_str()),
                (416, "bytes */10")
            );
        }
    }
    let several = site.send(0, "/a", "range: bytes=0-1,8-").await;
    let boundary = several.header("content-type").replace("multipart/byteranges; boundary=", "");
    let part = |span, data| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {span}/10\r\n\r\n{data}"
        )
    };
    assert_eq!(
        several.text(),
        format!("{}{}\r\n--{boundary}--\r\n", part("0-1", "01"), part("8-9", "89"))
    );
    assert_eq!(
        (several.header("content-length"), site.loads()),
        (several.text().len().to_string(), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_range_of_a_filling_body_streams() {
    let site = Site::new(Mode::OwnerLoads, |_| async {
        let (feed, body) = channel();
        tokio::spawn(async move {
            for chunk in ["012", "345", "678"] {
                sleep(secs(1)).await;
                feed.send(data(chunk)).await.unwrap();
            }
        });
        respond(200, "cache-control: max-age=60\ncontent-length: 9", body)
    })
    .await;
    let start = Instant::now();
    let parts = join_all((0..3).map(|node| site.send(node, "/a", "range: bytes=2-4"))).await;
    assert!(parts.iter().all(|part| (part.status, part.text()) == (206, "234")));
    assert_eq!(start.elapsed().as_secs(), 2);
    assert_eq!((site.get(0, "/a").await.text(), site.loads()), ("012345678", 1));
}

#[tokio::test(start_paused = true)]
async fn an_uncacheable_url_gets_its_ranges_and_conditions_untouched() {
    let site = Site::new(Mode::Lease, |call| document(call, "cache-control: private")).await;
    assert_eq!(site.send(0, "/a", "range: bytes=0-0").await.text(), "0");
    assert_eq!(site.send(0, "/a", "range: bytes=0-0").await.text(), "0");
    assert_eq!(site.calls()[1].header("range"), "bytes=0-0");
}

#[tokio::test(start_paused = true)]
async fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    for (mode, hot) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 1)]) {
        let site = Site::with(
            mode,
            |b| b.weights(8, hot).stale_while_revalidate(secs(30)),
            |call| async move {
                sleep(secs(1)).await;
                respond(200, FRESH, call.number.to_string())
            },
        )
        .await;
        let owner = site.owner("/a").await;
        site.get(owner + 1, "/a").await;
        sleep(secs(65)).await;
        let start = Instant::now();
        for _ in 0..3 {
            let herd = join_all((0..10).map(|n| site.send(owner + 1 + n % 2, "/a", ""))).await;
            assert!(herd.iter().all(|reply| reply.text() == "1"));
            sleep(millis(10)).await;
        }
        assert!(start.elapsed() < millis(100));
        sleep(secs(2)).await;
        assert_eq!((site.everywhere("/a").await, site.loads()), (vec!["2".to_owned(); 3], 2));
    }
}

#[tokio::test(start_paused = true)]
async fn stale_if_error_covers_failures_within_its_window() {
    for (mode, lines) in MODES
        .into_iter()
        .flat_map(|mode| [(mode, ""), (mode, "cache-control: no-store"), (mode, FRESH)])
    {
        let site = Site::new(mode, move |call| async move {
            sleep(secs(1)).await;
            match call.number {
                1 => respond(200, "cache-control: max-age=10, stale-if-error=20", "good"),
                _ => respond(503, lines, "bad"),
            }
        })
        .await;
        let owner = site.owner("/a").await;
        site.get(owner, "/a").await;
        sleep(secs(15)).await;
        let herd = join_all((0..6).map(|n| site.send(owner + 1 + n % 2, "/a", ""))).await;
        assert!(
            herd.iter()
                .all(|reply| reply.text() == "good" && reply.cache().ends_with("stale-if-error"))
        );
        assert_eq!(site.loads(), 2);
        sleep(secs(15)).await;
        assert_eq!(site.everywhere("/a").await, ["bad"; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_forces_a_trip_only_if_allowed() {
    for (obey, loads) in [(false, 1), (true, 5)] {
        let site =
            Site::with(Mode::OwnerLoads, |b| b.obey_clients(obey), |call| document(call, FRESH))
                .await;
        site.get(0, "/a").await;
        for (node, lines) in [
            "cache-control: no-cache",
            "cache-control: max-age=0",
            "pragma: no-cache",
            "cache-control: no-store",
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(site.send(node + 1, "/a", lines).await.text(), "0123456789");
        }
        assert_eq!(site.loads(), loads);
    }
}

#[tokio::test(start_paused = true)]
async fn only_if_cached_and_no_store_never_fill_the_cache() {
    let site = Site::new(Mode::OwnerLoads, |call| document(call, FRESH)).await;
    let statuses = async || {
        let replies =
            join_all((0..3).map(|node| site.send(node, "/a", "cache-control: only-if-cached")))
                .await;
        replies.iter().map(|reply| reply.status).collect::<Vec<_>>()
    };
    site.send(0, "/a", "cache-control: no-store").await;
    assert_eq!((statuses().await, site.loads()), (vec![504; 3], 1));
    site.get(site.owner("/a").await, "/a").await;
    assert_eq!((statuses().await, site.loads()), (vec![200; 3], 2));
}

#[tokio::test(start_paused = true)]
async fn private_fields_reach_only_the_caller_whose_request_ran() {
    for mode in MODES {
        let lines = "cache-control: max-age=60, private=\"x-user\"\nx-user: ada\nset-cookie: s=1\nconnection: x-hop\nx-hop: 1";
        let site =
            Site::with(mode, |b| b.set_cookie(SetCookie::Strip), |call| document(call, lines))
                .await;
        let first = background(site.send(site.owner("/a").await + 1, "/a", ""));
        sleep(millis(10)).await;
        for other in site.herd(6, "/a").await.into_iter().chain(site.herd(3, "/a").await) {
            assert_eq!(["x-user", "set-cookie", "x-hop"].map(|name| other.header(name)), [""; 3]);
        }
        let first = first.await.unwrap();
        assert_eq!(["x-user", "set-cookie"].map(|name| first.header(name)), ["ada", "s=1"]);
        assert_eq!(site.loads(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_304_that_turns_private_is_not_shared() {
    let site = Site::new(Mode::OwnerLoads, |call| {
        let lines = if call.number == 2 { "set-cookie: s=1" } else { FRESH };
        document(call, lines)
    })
    .await;
    site.get(0, "/a").await;
    sleep(secs(61)).await;
    let herd = site.herd(6, "/a").await;
    assert!(herd.iter().all(|reply| reply.text() == "0123456789"));
    assert_eq!(herd.iter().filter(|reply| reply.headers.contains_key("set-cookie")).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_304_about_another_entity_renews_nothing() {
    let site = Site::new(Mode::OwnerLoads, |call| async move {
        let status = if call.headers.contains_key("if-none-match") { 304 } else { 200 };
        respond(status, &format!("{FRESH}\netag: \"{}\"", call.number), call.number.to_string())
    })
    .await;
    site.get(0, "/a").await;
    sleep(secs(61)).await;
    assert_eq!(site.everywhere("/a").await, ["1", "3", "3"]);
}

#[tokio::test(start_paused = true)]
async fn the_stale_fallback_survives_a_bad_request_but_not_a_deletion() {
    for (mode, (status, after)) in
        MODES.into_iter().flat_map(|mode| [(mode, (400, 200)), (mode, (410, 503))])
    {
        let site = Site::new(mode, move |call| async move {
            match call.number {
                1 => respond(200, "cache-control: max-age=1, stale-if-error=600", ""),
                2 => respond(status, "", ""),
                _ => respond(503, "", ""),
            }
        })
        .await;
        site.everywhere("/a").await;
        sleep(secs(2)).await;
        site.get(site.owner("/a").await, "/a").await;
        for node in 0..3 {
            assert_eq!(site.get(node, "/a").await.status, after);
        }
    }
}
