//! Under the lease, each request passes through one node's layers, once.

use std::net::SocketAddr;

use axum::{
    Extension,
    extract::{ConnectInfo, Request},
    middleware::map_request,
    routing::get,
};
use cluster_cache::{CompanionLayer, Replay};
use futures::future::join_all;
use tokio::time::{Instant, sleep};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use super::*;

const NO_STORE: [(&str, &str); 1] = [("cache-control", "no-store")];

#[tokio::test(start_paused = true)]
async fn handlers_run_where_the_request_arrived_and_outer_layers_once() {
    let (store, audited) = (MemoryStore::default(), Counter::default());
    let apps = Apps::new(|cache, node| {
        let callback = async |session: Session| {
            session.insert("user", "ann").await.unwrap();
            NO_STORE
        };
        let slow = async |ConnectInfo(from): ConnectInfo<SocketAddr>| {
            sleep(millis(100)).await;
            from.ip().to_string()
        };
        let audited = audited.clone();
        let audit = move |mut request: Request| {
            audited.next();
            request.extensions_mut().insert(ConnectInfo(SocketAddr::from(([127, 0, 0, 1], 1))));
            async { request }
        };
        Router::new()
            .route("/callback", get(callback))
            .route("/healthz", get(async move || (NO_STORE, node.to_string())))
            .route("/slow/{n}", get(slow))
            .layer(cache)
            .layer(SessionManagerLayer::new(store.clone()))
            .layer(GlobalConcurrencyLimitLayer::new(30))
            .layer(map_request(audit))
    })
    .await;
    for n in 0..30 {
        let reply = apps.get(n, &format!("/callback?code={n}")).await;
        assert!(reply.headers.contains_key("set-cookie"));
        assert_eq!(apps.get(n, "/healthz").await.text(), (n % 3).to_string());
    }
    let start = Instant::now();
    let replies = join_all((0..90).map(|n| apps.send(n, &format!("/slow/{n}"), ""))).await;
    assert!(replies.iter().all(|reply| reply.text() == "127.0.0.1"));
    assert!(start.elapsed() < millis(200));
    assert_eq!(audited.get(), 150);
}

#[tokio::test(start_paused = true)]
async fn a_loaders_replay_can_be_recognised_and_a_companion_rules_it_out() {
    for has_companion in [false, true] {
        let replays = Counter::default();
        let apps = Apps::new(|cache, _| {
            let note = async |Extension(replays): Extension<Counter>, request: Request| {
                request.extensions().get::<Replay>().map(|_| replays.next());
                request
            };
            let app = Router::new().route("/{n}", get(async || "page")).layer(cache);
            let app = app.layer(map_request(note)).layer(Extension(replays.clone()));
            if has_companion { app.layer(CompanionLayer::new()) } else { app }
        })
        .await;
        for (n, node) in apps.fleet.nodes.iter().enumerate() {
            apps.fleet.keep(node.peer_service().loader(&apps.caches[n], apps.routers[n].clone()));
        }
        join_all((0..20).map(|n| apps.send(0, &format!("/{n}"), ""))).await;
        let asked = apps.caches[0].stats().flights - apps.caches[0].stats().main.items;
        assert!(asked > 0);
        assert_eq!(replays.get() as u64, if has_companion { 0 } else { asked });
    }
}
