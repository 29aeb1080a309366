//! Credentials wherever they are, and the ways to say "do not cache this".

use axum::{Extension, extract::Request, middleware::map_request, routing::get};
use cluster_cache::{CompanionLayer, http::DoNotCache};
use futures::future::join_all;
use http::HeaderName;
use tokio::time::sleep;
use tower_http::sensitive_headers::SetSensitiveRequestHeadersLayer;

use super::*;

#[derive(Clone)]
struct Caller(String);

#[tokio::test(start_paused = true)]
async fn nobody_gets_anothers_inbox() {
    for (name, how) in [
        ("x-access-token", "by its name"),
        ("x-badge", "marked"),
        ("x-badge", "named"),
        ("authorization", "removed"),
        ("cookie", "removed"),
        ("x-badge", "named and removed"),
    ] {
        let check = move |mut request: Request| async move {
            let caller = request.headers().get(name).map_or("nobody", |v| v.to_str().unwrap());
            let caller = Caller(caller.into());
            request.extensions_mut().insert(caller);
            if how.contains("removed") {
                request.headers_mut().remove(name);
            }
            request
        };
        let inbox = async |Extension(Caller(caller))| {
            sleep(millis(100)).await;
            caller
        };
        let build = |cache, _| {
            let app =
                Router::new().route("/inbox", get(inbox)).layer(cache).layer(map_request(check));
            match how {
                "marked" => {
                    app.layer(SetSensitiveRequestHeadersLayer::new([HeaderName::from_static(name)]))
                }
                _ if how.contains("removed") => app.layer(CompanionLayer::new()),
                _ => app,
            }
        };
        // A key cannot cover a header that never reaches it.
        let configure = |builder: Builder<Http>| match how {
            "removed" => builder.key_header(name),
            _ if how.contains("named") => builder.credential_header(name),
            _ => builder,
        };
        let apps = Apps::with(configure, build).await;
        for _ in 0..2 {
            let reads = (0..9).map(|n| apps.send(n, "/inbox", &format!("{name}: user={n}")));
            for (n, reply) in join_all(reads).await.iter().enumerate() {
                assert_eq!(reply.text(), format!("user={n}"), "{name}, {how}");
            }
            assert_eq!(apps.get(0, "/inbox").await.text(), "nobody");
        }
        assert_eq!(apps.not_stored(Reason::Credentials), 18);
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_that_varies_on_a_removed_credential_is_not_stored() {
    let calls = Counter::default();
    let page = async move || {
        respond(200, "cache-control: public, max-age=60\nvary: cookie", calls.next().to_string())
    };
    let remove = async |mut request: Request| {
        request.headers_mut().remove("cookie");
        request
    };
    let apps = Apps::new(|cache, _| {
        let app = Router::new().route("/", get(page.clone())).layer(cache);
        app.layer(map_request(remove)).layer(CompanionLayer::new())
    })
    .await;
    assert_eq!(apps.send(0, "/", "cookie: a=1").await.cache(), "fwd=uri-miss; detail=vary");
    assert_eq!(apps.send(1, "/", "cookie: a=2").await.text(), "2");
}

#[tokio::test(start_paused = true)]
async fn everyday_and_cleared_headers_leave_the_ttl_on() {
    let calls = Counter::default();
    let build = |cache, _| {
        Router::new().route("/", numbered(&calls)).layer(cache).layer(CompanionLayer::new())
    };
    let apps = Apps::with(|builder| builder.not_a_credential("x-cdn-secret"), build).await;
    for node in 0..3 {
        let lines = format!("x-cdn-secret: s\nidempotency-key: {node}\nsec-fetch-user: ?1");
        assert_eq!(apps.send(node, "/", &lines).await.text(), "1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_predicate_or_an_extension_keeps_a_response_out() {
    let calls = Counter::default();
    let build = |cache, _| {
        let draft = get(async || (Extension(DoNotCache), respond(200, FRESH, "draft")));
        Router::new().route("/", numbered(&calls)).route("/draft", draft).layer(cache)
    };
    let apps =
        Apps::with(|b| b.bypass_if(|request| request.headers.contains_key("x-preview")), build)
            .await;
    apps.get(0, "/").await;
    let preview = apps.send(0, "/", "x-preview: 1").await;
    assert_eq!((preview.text(), &*preview.cache()), ("2", "fwd=bypass; detail=declined"));
    for node in 0..3 {
        assert_eq!(apps.get(node, "/draft").await.cache(), "fwd=uri-miss; detail=declined");
    }
    assert_eq!((apps.get(1, "/").await.text(), apps.not_stored(Reason::Declined)), ("1", 4));
}

#[tokio::test(start_paused = true)]
async fn every_response_that_is_not_stored_says_why() {
    for (status, lines, sent, reason) in [
        (200, "cache-control: no-store", "", Reason::NoStore),
        (200, "cache-control: private", "", Reason::Private),
        (200, "set-cookie: a=b", "", Reason::SetCookie),
        (200, "cache-control: max-age=60\nvary: *", "", Reason::Vary),
        (200, "cache-control: max-age=\"60", "", Reason::Malformed),
        (200, "content-type: text/event-stream", "", Reason::Stream),
        (200, "", "", Reason::NoLifetime),
        (200, FRESH, "authorization: x", Reason::Credentials),
        (200, "cache-control: max-age=60\ncontent-length: 99999999", "", Reason::TooLarge),
        (302, "", "", Reason::Status),
        (429, FRESH, "", Reason::Status),
        (503, "", "", Reason::Status),
    ] {
        for mode in MODES {
            let site = Site::new(mode, move |_| async move { respond(status, lines, "") }).await;
            let reply = site.send(site.owner("/a").await + 1, "/a", sent).await;
            assert_eq!(reply.cache(), format!("fwd=uri-miss; detail={}", reason.as_str()));
            let counted = site.caches.iter().flat_map(|cache| cache.stats().not_stored);
            assert_eq!(counted.filter(|(_, n)| *n > 0).collect::<Vec<_>>(), [(reason, 1)]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn so_does_one_that_a_removal_overtook() {
    for mode in MODES {
        let site = Site::new(mode, async |_| {
            sleep(secs(1)).await;
            respond(200, FRESH, "old")
        })
        .await;
        let read = background(site.send(site.owner("/a").await + 1, "/a", ""));
        sleep(millis(100)).await;
        site.caches[0].remove_path("/a").await.unwrap();
        assert_eq!(read.await.unwrap().cache(), "fwd=uri-miss; detail=overtaken");
        let counted = site.caches.iter().flat_map(|cache| cache.stats().not_stored);
        assert_eq!(counted.filter(|(_, n)| *n > 0).collect::<Vec<_>>(), [(Reason::Overtaken, 1)]);
    }
}
