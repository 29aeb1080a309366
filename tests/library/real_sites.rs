//! What real sites and clients do: tidy URLs, sign requests, spell URLs their own way.

use crate::support::site::*;

#[tokio::test(start_paused = true)]
async fn a_redirect_about_what_the_key_leaves_out_is_not_shared() {
    for mode in MODES {
        let site = Site::with(
            mode,
            |b| b.drop_query_parameter("utm_*").sort_query(),
            async |call| match &*call.target {
                "/sale?utm_x=1" => respond(301, &format!("{FRESH}\nlocation: /sale"), ""),
                "/list?a&b" => respond(301, &format!("{FRESH}\nlocation: /list?b&a"), ""),
                "/old" => respond(301, &format!("{FRESH}\nlocation: /new"), ""),
                _ => respond(200, FRESH, "page"),
            },
        )
        .await;
        for (redirected, tidy) in [("/sale?utm_x=1", "/sale"), ("/list?a&b", "/list?b&a")] {
            assert_eq!(site.get(0, redirected).await.status, 301);
            assert_eq!(site.everywhere(tidy).await, ["page"; 3]);
        }
        site.everywhere("/old").await;
        assert_eq!(site.loads(), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_signed_request_arrives_as_it_was_signed() {
    for mode in MODES {
        let site = Site::new(mode, async |call| {
            match call.header("authorization")
                == format!("Signed {} {}", call.method, call.header("range"))
            {
                true => respond(206, "content-range: bytes 0-3/90", "data"),
                false => respond(403, "", ""),
            }
        })
        .await;
        for (node, method) in (0..6).zip(["GET", "HEAD"].into_iter().cycle()) {
            let lines = format!("range: bytes=0-3\nauthorization: Signed {method} bytes=0-3");
            assert_eq!(site.send(node, &format!("{method} /a"), &lines).await.status, 206);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_spelling_removes_a_url_that_reached_the_service_as_it_was_spelled() {
    let site = Site::new(Mode::Lease, async |call| {
        respond(200, FRESH, format!("{} {}", call.target, call.number))
    })
    .await;
    for stored in ["/caf%C3%A9", "/caf%c3%a9", "/x/../%63af%C3%a9"] {
        for given in ["/caf%C3%A9", "/caf%c3%a9", "/café"] {
            for way in ["url", "prefix", "path"] {
                let before = site.everywhere(stored).await;
                let cache = &site.caches[1];
                match way {
                    "url" => cache.remove(url(given)).await,
                    "prefix" => cache.remove_prefix(url(given)).await,
                    _ => cache.remove_path(given).await,
                }
                .unwrap();
                let after = site.everywhere(stored).await;
                assert!(
                    after.iter().all(|body| *body != before[0] && body.starts_with(stored)),
                    "{way} {given} {stored}"
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn thousands_of_tags_are_stored_and_the_last_one_purges() {
    let tags: String = (0..9000).map(|n| format!("product_{n} ")).collect();
    let site = Site::new(Mode::Lease, move |call| {
        std::future::ready(respond(
            200,
            &format!("{FRESH}\nsurrogate-key: {tags}"),
            call.number.to_string(),
        ))
    })
    .await;
    assert_eq!(site.everywhere("/").await, ["1"; 3]);
    site.caches[0].remove_tag("product_8999").await.unwrap();
    assert_eq!(site.everywhere("/").await, ["2"; 3]);
}

#[tokio::test(start_paused = true)]
async fn an_offer_to_upgrade_is_declined_and_a_websocket_passes() {
    let site =
        Site::new(Mode::Lease, async |call| respond(200, FRESH, call.header("upgrade"))).await;
    for (protocol, seen) in [("TLS/1.2", ""), ("h2c", ""), ("websocket", "websocket")] {
        assert_eq!(
            site.send(0, "/", &format!("connection: upgrade\nupgrade: {protocol}")).await.text(),
            seen
        );
    }
    assert_eq!(site.loads(), 2);
}
