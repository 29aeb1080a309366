//! Which requests are the same, and which never share.

use cluster_cache::{Builder, Bypass, http::Http};
use tokio::time::sleep;

use crate::support::{site::*, *};

/// Sends the requests in turn, each to the next node. Returns which load answered each.
async fn loads(
    configure: impl Fn(Builder<Http>) -> Builder<Http>,
    lines: &'static str,
    requests: &[(&str, &str)],
) -> Vec<usize> {
    let mut seen = Vec::new();
    for mode in MODES {
        let site = Site::with(mode, &configure, move |call| async move {
            respond(200, lines, call.number.to_string())
        })
        .await;
        let mut answers = Vec::new();
        for (node, (line, lines)) in requests.iter().enumerate() {
            answers.push(site.send(node, line, lines).await.text().parse().unwrap());
        }
        seen.push(answers);
    }
    assert_eq!(seen[0], seen[1], "the modes differ");
    seen.remove(0)
}

#[tokio::test(start_paused = true)]
async fn the_host_counts_however_it_is_given_unless_ignored() {
    let requests = [("/", "host: a.test"), ("/", "host: b.test"), ("https://A.test/", "")];
    assert_eq!(loads(|b| b, FRESH, &requests).await, [1, 2, 1]);
    assert_eq!(loads(|b| b.ignore_host(), FRESH, &requests).await, [1, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn spellings_stay_apart_and_reach_the_owner_unchanged() {
    let site = Site::new(Mode::OwnerLoads, |call| async { respond(200, FRESH, call.target) }).await;
    for target in [
        "/a%20b", "/a+b", "/a%2Fb", "/a%2fb", "/a/b", "//a/b", "/a/../b", "/q?", "/q", "/q?x=%26",
        "/é",
    ] {
        assert_eq!(site.everywhere(target).await, [target; 3]);
    }
    assert_eq!(site.loads(), 11);
}

#[tokio::test(start_paused = true)]
async fn the_default_ttl_never_applies_to_credentials_outside_the_key() {
    let requests = [
        ("/", ""),
        ("/", "cookie: s=1"),
        ("/", "cookie: s=1"),
        ("/", "authorization: a"),
        ("/", ""),
    ];
    assert_eq!(loads(|b| b.ttl(secs(60)), "", &requests).await, [1, 2, 3, 4, 1]);

    let requests = [
        ("/", "cookie: s=1"),
        ("/", "cookie: s=1"),
        ("/", "cookie: s=2"),
        ("/", "cookie: s=1; other=x"),
    ];
    assert_eq!(loads(|b| b.ttl(secs(60)).key_cookie("s"), "", &requests).await, [1, 1, 2, 3]);

    let requests = [
        ("/", "authorization: a"),
        ("/", "authorization: a"),
        ("/", "authorization: b"),
        ("/", ""),
    ];
    assert_eq!(
        loads(|b| b.ttl(secs(60)).key_header("authorization"), "", &requests).await,
        [1, 1, 2, 3]
    );
}

#[tokio::test(start_paused = true)]
async fn a_signed_in_waiter_does_not_take_an_anonymous_flight() {
    for mode in MODES {
        let site = Site::with(
            mode,
            |b| b.ttl(secs(60)),
            |call| async move {
                sleep(secs(1)).await;
                respond(200, "", call.header("cookie"))
            },
        )
        .await;
        for first in ["", "a=1"] {
            let target = format!("/{}", first.len());
            let cookies: Vec<_> =
                [first].into_iter().chain(["a=2", "", "a=3", ""].repeat(3)).collect();
            let line = |cookie: &str| {
                if cookie.is_empty() { String::new() } else { format!("cookie: {cookie}") }
            };
            let herd = cookies
                .iter()
                .enumerate()
                .map(|(node, cookie)| site.send(node, &target, &line(cookie)));
            let replies = futures::future::join_all(herd).await;
            assert_eq!(replies.iter().map(Reply::text).collect::<Vec<_>>(), cookies);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn query_parameters_can_be_dropped_and_sorted() {
    let requests = [("/?a=1&b=2", ""), ("/?b=2&utm_source=x&a=1", ""), ("/?a=2&b=1", "")];
    assert_eq!(
        loads(|b| b.sort_query().drop_query_parameter("utm_*"), FRESH, &requests).await,
        [1, 1, 2]
    );
}

#[tokio::test(start_paused = true)]
async fn a_key_function_can_add_rename_and_decline() {
    let configure = |builder: Builder<Http>| {
        builder.key(|request, key| match request.uri.path() {
            "/live" => key.bypass(),
            "/index.html" => key.set_target("/"),
            _ => request.headers.get_all("part").iter().for_each(|part| key.push(part)),
        })
    };
    let requests = [
        ("/", ""),
        ("/index.html", ""),
        ("/", "part: ab"),
        ("/", "part: a\npart: b"),
        ("/", "part: ab"),
        ("/live", ""),
        ("/live", ""),
    ];
    assert_eq!(loads(configure, FRESH, &requests).await, [1, 1, 2, 3, 2, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn browsers_share_one_encoding_that_all_of_them_can_read() {
    let site = Site::new(Mode::OwnerLoads, |call| async move {
        respond(
            200,
            "cache-control: max-age=60\nvary: Accept-Encoding",
            call.header("accept-encoding"),
        )
    })
    .await;
    for (node, (sent, seen)) in [
        ("gzip, deflate, br, zstd", "br, gzip"),
        ("gzip, deflate, br", "br, gzip"),
        ("gzip", "gzip"),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(site.send(node, "/", &format!("accept-encoding: {sent}")).await.text(), seen);
    }
    assert_eq!(site.loads(), 2);
}

#[tokio::test(start_paused = true)]
async fn variants_are_limited() {
    let site = Site::on(
        Fleet::new(1).await,
        Mode::Lease,
        |b| b.max_variants(4),
        |call| async move {
            respond(200, "cache-control: max-age=60\nvary: a\nvary: b", call.header("b"))
        },
    );
    for n in 0..10 {
        assert_eq!(site.send(0, "/", &format!("b: {n}")).await.text(), n.to_string());
    }
    assert_eq!(site.caches[0].stats().main.items, 4);
}

#[tokio::test(start_paused = true)]
async fn what_is_past_a_limit_or_not_ours_to_judge_passes_untouched() {
    let site = Site::new(Mode::OwnerLoads, |_| async { respond(200, FRESH, "") }).await;
    let (long_target, long_header) =
        (format!("/{}", "k".repeat(17 << 10)), format!("x: {}", "h".repeat(65 << 10)));
    for (line, lines, reason) in [
        (long_target.as_str(), "", Bypass::TooLarge),
        ("/", &long_header, Bypass::TooLarge),
        ("/", "if-match: \"1\"\naccept-encoding: zstd", Bypass::Request),
        ("/", "upgrade: websocket", Bypass::Request),
        ("TRACE /", "", Bypass::Method),
    ] {
        assert_eq!(
            site.send(0, line, lines).await.cache(),
            format!("fwd=bypass; detail={}", reason.as_str())
        );
        assert_eq!(
            site.calls().pop().unwrap().headers,
            request::<()>(line, lines).headers().clone()
        );
    }
    assert!(site.caches.iter().all(|cache| cache.stats().main.items == 0));
}
