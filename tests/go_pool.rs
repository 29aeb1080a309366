//! A pool of one real golang/groupcache node and two of ours.

#![cfg(feature = "go")]

mod support;

use std::{convert::Infallible, process::Command};

use cluster_cache::{
    Cluster, ClusterCacheLayer,
    go::{Dialect, Pool},
    value::Text,
};
use futures::future::join_all;

use self::support::{process::*, *};

#[tokio::test]
#[ignore = "needs Debian's golang-go and golang-github-golang-groupcache-dev"]
async fn reads_from_both_sides_load_each_key_once() {
    let program = format!("{}/go-node", env!("CARGO_TARGET_TMPDIR"));
    let built = Command::new("go")
        .args(["build", "-o", &program, concat!(env!("CARGO_MANIFEST_DIR"), "/go/node.go")])
        .envs([("GO111MODULE", "off"), ("GOPATH", "/usr/share/gocode")])
        .env("GOCACHE", format!("{}/go-cache", env!("CARGO_TARGET_TMPDIR")))
        .status();
    assert!(built.expect("go is missing: scripts/test installs it").success());

    let (go_port, sockets) = (free_port(), [listener().await, listener().await]);
    let ours = sockets.iter().map(|socket| format!("http://{}", socket.local_addr().unwrap()));
    let urls: Vec<_> = [format!("http://127.0.0.1:{go_port}")].into_iter().chain(ours).collect();
    let mut go = Process::listening(Command::new(program).args(&urls), go_port).await;

    let (pool, loads) = (Pool::new(Dialect::Golang), Counter::default());
    let (mut caches, mut servers) = (Vec::new(), Vec::new());
    for (url, socket) in urls[1..].iter().zip(sockets) {
        let node =
            Cluster::builder(url).insecure_go_pool(&pool).peers(urls.iter().map(|url| (url, url)));
        let loads = loads.clone();
        let cache = ClusterCacheLayer::values(&node.build().unwrap(), "things", Text)
            .build()
            .unwrap()
            .load_with(move |key: String| {
                loads.next();
                std::future::ready(Ok::<_, Infallible>(format!("rust:{key}")))
            });
        let app = axum::Router::new().fallback_service(pool.service().group(&cache));
        servers.push(background(async { axum::serve(socket, app).await.unwrap() }));
        caches.push(cache);
    }

    let keys: Vec<_> =
        (0..300).map(|n| format!("{n}{}", ["", "/a", " b", "+c", "%2F", "ключ"][n % 6])).collect();
    for key in &keys {
        let escaped: String = key.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let from_go =
            async { fetch(go_port, &format!("/get?key={escaped}"), "").await.text().to_owned() };
        let (from_go, from_rust) =
            tokio::join!(from_go, join_all(caches.iter().map(|cache| cache.get(key))));
        let loader = if caches[0].owner(key) == urls[0] { "go" } else { "rust" };
        assert_eq!(from_go, format!("{loader}:{key}"));
        assert!(from_rust.into_iter().all(|value| *value.unwrap() == from_go));
    }
    let go_loads: usize = fetch(go_port, "/loads", "").await.text().parse().unwrap();
    println!("{go_loads} loads in Go and {} in Rust for {} keys", loads.get(), keys.len());
    assert!(go_loads > 0 && loads.get() > 0 && go_loads + loads.get() == keys.len());

    go.kill();
    let (before, later) = (loads.get(), || (0..60).map(|n| format!("later {n}")));
    for cache in &caches {
        assert!(cache.get_many(later()).await.iter().all(Result::is_ok));
    }
    assert_eq!(loads.get(), before + 60);
}
