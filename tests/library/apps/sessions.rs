//! tower-sessions, axum-login and tower-http around the cache, under the companion layer.

use std::{collections::HashSet, convert::Infallible};

use axum::{
    Extension,
    body::Body,
    extract::{Path, Request},
    middleware::{self, Next},
    response::Response,
    routing::{get, post},
};
use axum_login::{AuthManagerLayerBuilder, AuthSession, AuthUser, AuthnBackend};
use cluster_cache::CompanionLayer;
use futures::{StreamExt, future::join_all};
use http::header;
use tokio::time::{Instant, sleep, timeout};
use tower_http::{
    compression::CompressionLayer, sensitive_headers::SetSensitiveRequestHeadersLayer,
    set_header::SetResponseHeaderLayer,
};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use super::*;

#[derive(Clone, Debug)]
struct User(String);

impl AuthUser for User {
    type Id = String;

    fn id(&self) -> String {
        self.0.clone()
    }

    fn session_auth_hash(&self) -> &[u8] {
        b"never changes"
    }
}

#[derive(Clone)]
struct Users;

impl AuthnBackend for Users {
    type User = User;
    type Credentials = String;
    type Error = Infallible;

    async fn authenticate(&self, name: String) -> Result<Option<User>, Infallible> {
        Ok(Some(User(name)))
    }

    async fn get_user(&self, id: &String) -> Result<Option<User>, Infallible> {
        Ok(Some(User(id.clone())))
    }
}

/// A page with the session's CSRF token, which it makes if there is none.
async fn form(session: Session, Extension(tokens): Extension<Counter>) -> String {
    sleep(millis(100)).await;
    let token = session.get("token").await.unwrap().unwrap_or_else(|| tokens.next());
    session.insert("token", token).await.unwrap();
    token.to_string()
}

/// The same, as a body that is still arriving when its head leaves.
async fn streamed_form(session: Session, tokens: Extension<Counter>) -> Body {
    let pieces = futures::stream::iter([form(session, tokens).await]).then(async |piece| {
        sleep(millis(100)).await;
        Ok::<_, Infallible>(piece)
    });
    Body::from_stream(pieces)
}

fn with_sessions(routes: Router, cache: Cache, store: &MemoryStore) -> Router {
    let sessions = SessionManagerLayer::new(store.clone());
    routes.layer(cache).layer(sessions).layer(CompanionLayer::new())
}

#[tokio::test(start_paused = true)]
async fn no_first_visitor_gets_anothers_token() {
    for page in [get(form), get(streamed_form)] {
        let (store, tokens) = (MemoryStore::default(), Counter::default());
        let routes = Router::new().route("/form", page).layer(Extension(tokens));
        let apps = Apps::new(|cache, _| with_sessions(routes.clone(), cache, &store)).await;
        let mut replies = join_all((0..30).map(|node| apps.get(node, "/form"))).await;
        for node in 0..6 {
            replies.push(apps.get(node, "/form").await);
        }
        assert_eq!(replies.iter().map(Reply::text).collect::<HashSet<_>>().len(), 36);
        for (node, reply) in replies.iter().enumerate() {
            assert!(!reply.cache().contains("stored"), "{}", reply.cache());
            assert_eq!(apps.send(node + 1, "/form", &cookie_of(reply)).await.text(), reply.text());
        }
        assert!(replies.iter().any(|reply| reply.cache() == "fwd=uri-miss; detail=set-cookie"));
        assert!(apps.not_stored(Reason::SetCookie) > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_leaves_as_it_was_is_one_load_even_if_a_layer_reads_all_of_it() {
    let buffer = async |request: Request, next: Next| {
        let (head, body) = next.run(request).await.into_parts();
        Response::from_parts(head, Body::from(axum::body::to_bytes(body, 1 << 20).await.unwrap()))
    };
    let calls = Counter::default();
    let apps = Apps::new(|cache, _| {
        let calls = calls.clone();
        let page = async move || {
            let pieces = futures::stream::repeat(calls.next().to_string()).take(3);
            Body::from_stream(pieces.then(async |piece| {
                sleep(millis(100)).await;
                Ok::<_, Infallible>(piece)
            }))
        };
        let routes = Router::new().route("/", get(page)).layer(cache);
        routes.layer(middleware::from_fn(buffer)).layer(CompanionLayer::new())
    })
    .await;
    let replies = join_all((0..30).map(|node| apps.get(node, "/"))).await;
    assert!(replies.iter().all(|reply| reply.text() == "111"));
    assert_eq!((apps.get(0, "/").await.cache(), calls.get()), ("hit".into(), 1));
}

#[tokio::test(start_paused = true)]
async fn a_ban_that_is_added_on_the_way_out_holds() {
    for (value, reason) in [("private, max-age=5", Reason::Private), ("No-Store", Reason::NoStore)]
    {
        let calls = Counter::default();
        let ban = SetResponseHeaderLayer::overriding(
            header::CACHE_CONTROL,
            http::HeaderValue::from_static(value),
        );
        let apps = Apps::new(|cache, _| {
            let routes = Router::new().route("/", numbered(&calls)).layer(cache);
            routes.layer(ban.clone()).layer(CompanionLayer::new())
        })
        .await;
        join_all((0..9).map(|node| apps.get(node, "/"))).await;
        assert_eq!(calls.get(), 9);
        assert!(apps.not_stored(reason) > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_caller_that_leaves_shares_nothing_and_holds_nobody_up() {
    for node in 0..3 {
        let (store, tokens) = (MemoryStore::default(), Counter::default());
        let routes = Router::new().route("/form", get(form)).layer(Extension(tokens));
        let apps = Apps::new(|cache, _| with_sessions(routes.clone(), cache, &store)).await;
        let start = Instant::now();
        let (first, second) = tokio::join!(timeout(millis(50), apps.get(node, "/form")), async {
            sleep(millis(10)).await;
            apps.get(node + 1, "/form").await
        });
        assert!(first.is_err() && start.elapsed() < millis(200));
        assert_eq!(apps.send(0, "/form", &cookie_of(&second)).await.text(), second.text());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_goes_out_through_the_layers_while_others_get_the_stale_page() {
    let (store, calls) = (MemoryStore::default(), Counter::default());
    let page = async move |session: Session| {
        let call = calls.next();
        sleep(secs(1)).await;
        if call > 2 {
            session.insert("token", call).await.unwrap();
        }
        call.to_string()
    };
    let routes = Router::new().route("/", get(page));
    let build = |cache, _| with_sessions(routes.clone(), cache, &store);
    let apps = Apps::with(|builder| builder.stale_while_revalidate(secs(600)), build).await;
    apps.get(0, "/").await;
    for (stale, refreshed) in [("1", "2"), ("2", "3")] {
        sleep(secs(61)).await;
        let (first, second) = tokio::join!(apps.get(0, "/"), async {
            sleep(millis(100)).await;
            timeout(millis(100), apps.get(0, "/")).await.unwrap()
        });
        assert_eq!((first.text(), second.text()), (refreshed, stale));
    }
    for node in 0..3 {
        assert_ne!(apps.get(node, "/").await.text(), "3");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_holds_up_only_its_own_request() {
    for first in 0..3 {
        let calls = Counter::default();
        let page = get(async move || {
            let call = calls.next();
            sleep(secs(if call == 2 { 100_000 } else { 0 })).await;
            call.to_string()
        });
        let build = |cache, _| {
            with_sessions(Router::new().route("/", page.clone()), cache, &MemoryStore::default())
        };
        let apps = Apps::with(|builder| builder.stale_while_revalidate(secs(10)), build).await;
        apps.get(0, "/").await;
        sleep(secs(61)).await;
        let _hung = background(apps.send(first, "/", ""));
        sleep(millis(100)).await;
        for node in 0..3 {
            assert_eq!(timeout(secs(1), apps.get(node, "/")).await.unwrap().text(), "1");
        }
        sleep(secs(10)).await;
        assert!(timeout(secs(1), apps.get(first + 1, "/")).await.is_err());
        assert_eq!(timeout(secs(3), apps.get(first + 2, "/")).await.unwrap().text(), "3");
    }
}

#[tokio::test(start_paused = true)]
async fn one_visitors_cookie_leaves_the_stale_entry_and_a_failure_shares_no_token() {
    let (store, calls) = (MemoryStore::default(), Counter::default());
    let page = get(async move |session: Session| {
        let call = calls.next();
        sleep(millis(100)).await;
        if call > 1 {
            session.insert("token", call).await.unwrap();
        }
        respond(if call > 2 { 500 } else { 200 }, "", call.to_string())
    });
    let build = |cache, _| with_sessions(Router::new().route("/", page.clone()), cache, &store);
    let apps = Apps::with(|builder| builder.stale_if_error(secs(60)), build).await;
    apps.get(0, "/").await;
    sleep(secs(61)).await;
    for text in ["2", "1"] {
        assert_eq!(apps.get(0, "/").await.text(), text);
    }
    sleep(secs(120)).await;
    let replies = join_all((0..15).map(|node| apps.get(node, "/"))).await;
    let tokens: Vec<_> = replies.iter().map(Reply::text).filter(|text| !text.is_empty()).collect();
    assert_eq!(tokens.iter().collect::<HashSet<_>>().len(), tokens.len());
}

/// The caller, by a credential that has been checked and removed.
#[derive(Clone)]
struct Bearer(String);

async fn check_bearer(mut request: Request, next: Next) -> Response {
    if let Some(value) = request.headers_mut().remove(header::AUTHORIZATION) {
        request.extensions_mut().insert(Bearer(value.to_str().unwrap().into()));
    }
    next.run(request).await
}

async fn inbox(auth: AuthSession<Users>, request: Request) -> String {
    sleep(millis(fastrand::u64(..100))).await;
    let bearer = request.extensions().get::<Bearer>().map(|bearer| bearer.0.clone());
    let badge = request.headers().get("x-badge").map(|value| value.to_str().unwrap().into());
    auth.user().await.map(|user| user.0).or(bearer).or(badge).unwrap_or("nobody".into())
}

async fn log_in(auth: AuthSession<Users>, Path(name): Path<String>) {
    auth.login(&User(name)).await.unwrap();
}

/// Visits pages in a random order, on random nodes, and sometimes gives up.
async fn visit(apps: &Apps, name: String) {
    let (mut lines, mut token, kind) = (String::new(), None, fastrand::u8(..4));
    let mut cookie = String::new();
    match kind {
        0 => lines = format!("authorization: {name}"),
        1 => lines = format!("x-badge: {name}"),
        2 => {
            cookie =
                cookie_of(&apps.get(fastrand::usize(..3), &format!("POST /login/{name}")).await)
        }
        _ => {}
    }
    for _ in 0..6 {
        sleep(millis(fastrand::u64(..150))).await;
        let path = ["/form", "/streamed", "/inbox", "/inbox", "/public"][fastrand::usize(..5)];
        let reply = apps.send(fastrand::usize(..3), path, &format!("{lines}\n{cookie}"));
        let patience = if fastrand::u8(..6) == 0 { fastrand::u64(..100) } else { 60_000 };
        let Ok(reply) = timeout(millis(patience), reply).await else { continue };
        if reply.headers.contains_key("set-cookie") {
            cookie = cookie_of(&reply);
        }
        match path {
            "/public" => assert_eq!(reply.text(), "public"),
            "/inbox" => assert_eq!(reply.text(), if kind == 3 { "nobody" } else { &name }),
            // A token that is another's, or whose cookie was lost, is not the session's next time.
            _ => {
                assert_eq!(token.get_or_insert(reply.text().to_owned()), reply.text());
                assert!(!cookie.is_empty(), "{name} got a token and no cookie");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn in_any_order_of_layers_nobody_gets_anothers_page_or_loses_a_cookie() {
    let mut hits = 0;
    for seed in 0..60 {
        fastrand::seed(seed);
        let mut order = ["cache", "login", "bearer", "compression", "sensitive"];
        fastrand::shuffle(&mut order);
        // A header that is marked only inside the cache is one that the user has to name.
        let place = |name| order.iter().position(|layer| *layer == name);
        let is_named = place("sensitive") < place("cache");
        let (store, tokens) = (MemoryStore::default(), Counter::default());
        let build = |cache: Cache, _| {
            let routes = Router::new()
                .route("/form", get(form))
                .route("/streamed", get(streamed_form))
                .route("/inbox", get(inbox))
                .route("/public", get(async || "public"))
                .route("/login/{name}", post(log_in))
                .layer(Extension(tokens.clone()));
            let sessions = SessionManagerLayer::new(store.clone());
            let layered = order.iter().fold(routes, |app, layer| match *layer {
                "cache" => app.layer(cache.clone()),
                "login" => app.layer(AuthManagerLayerBuilder::new(Users, sessions.clone()).build()),
                "bearer" => app.layer(middleware::from_fn(check_bearer)),
                "compression" => app.layer(CompressionLayer::new()),
                _ => app.layer(SetSensitiveRequestHeadersLayer::new(["x-badge".parse().unwrap()])),
            });
            layered.layer(CompanionLayer::new())
        };
        let configure = |builder: Builder<Http>| {
            let builder = builder.ttl(millis(200)).stale_while_revalidate(millis(200));
            if is_named { builder.credential_header("x-badge") } else { builder }
        };
        let apps = Apps::with(configure, build).await;
        println!("seed {seed}, from the inside out: {order:?}");
        join_all((0..16).map(|visitor| visit(&apps, format!("visitor{visitor}")))).await;
        hits += apps.caches.iter().map(|cache| cache.stats().hits).sum::<u64>();
    }
    assert!(hits > 0, "nothing was ever cached");
}
