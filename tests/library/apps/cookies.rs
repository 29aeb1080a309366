//! Cookies that mean nothing.

use super::*;

#[tokio::test(start_paused = true)]
async fn an_ignored_cookie_reaches_no_shared_load_and_makes_no_variant() {
    let rules: [fn(Builder<Http>) -> Builder<Http>; 2] =
        [|b| b.ignore_cookie("_ga*").ignore_cookie("fbp"), |b| b.only_cookies(["sid", "th*"])];
    for (rules, mode) in rules.into_iter().flat_map(|rules| MODES.map(|mode| (rules, mode))) {
        let site = Site::with(
            mode,
            |b| rules(b.ttl(secs(60))),
            async |call| {
                let lines = if call.target == "/themed" {
                    "cache-control: max-age=60\nvary: cookie"
                } else {
                    ""
                };
                respond(200, lines, call.header("cookie"))
            },
        )
        .await;
        for n in 0..6 {
            let cookies = format!("cookie: _ga_{n}=1; fbp={n}");
            assert_eq!(site.send(n, "/", &cookies).await.text(), "");
            let themed = site.send(n, "/themed", &format!("{cookies}; theme={}", n % 2)).await;
            assert_eq!(themed.text(), format!("theme={}", n % 2));
        }
        assert_eq!(site.loads(), 3);
        assert_eq!(site.send(0, "/", "cookie: _ga=1; sid=7").await.text(), "sid=7");
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_will_not_be_shared_keeps_its_cookies_and_is_not_shared() {
    let site = Site::with(
        Mode::Lease,
        |b| b.ignore_cookie("_ga"),
        async |call| {
            let lines = if call.number == 1 { "cache-control: private" } else { FRESH };
            respond(200, lines, call.header("cookie"))
        },
    )
    .await;
    let owner = site.owner("/a").await;
    assert_eq!(site.send(owner, "/a", "cookie: _ga=1").await.text(), "");
    assert_eq!(site.send(owner, "/a", "cookie: _ga=2").await.text(), "_ga=2");
    // That response could have been stored, so the next request is an ordinary one again.
    assert_eq!(site.send(owner, "/a", "cookie: _ga=3").await.cache(), "fwd=uri-miss; stored");
    assert_eq!(site.get(owner, "/a").await.text(), "");
    for line in ["POST /a", "OPTIONS /a"] {
        assert_eq!(site.send(owner, line, "cookie: _ga=3").await.text(), "_ga=3");
    }
}
