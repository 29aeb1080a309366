//! Each Go dialect against its format. `tests/go_pool.rs` has the real Go node.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::Body,
    extract::Request,
    middleware::{self, Next},
};
use cluster_cache::{
    Cluster, ClusterCacheLayer, Failure, WriteError,
    go::{Dialect, Pool},
    value::{Cache, Error, Loaded, Text, WithContext},
};
use tokio_util::task::AbortOnDropHandle;

use crate::support::{process::fetch, *};

const ALL: [Dialect; 4] =
    [Dialect::Golang, Dialect::Mailgun, Dialect::Modernprogram, Dialect::Ubgo];

/// Two Rust nodes that speak a dialect, and the requests that passed between them.
struct Pair {
    caches: Vec<Cache<WithContext<String>, String, String>>,
    loads: Counter,
    seen: Arc<Mutex<Vec<String>>>,
    far_port: u16,
    _servers: Vec<AbortOnDropHandle<()>>,
}

impl Pair {
    /// The second node owns every key.
    async fn start(pool: Pool) -> Self {
        let sockets = [listener().await, listener().await];
        let members = [0, 1]
            .map(|n| (format!("n{n}"), format!("http://{}", sockets[n].local_addr().unwrap())));
        let far_port = sockets[1].local_addr().unwrap().port();
        let (loads, seen, mut caches, mut servers) =
            (Counter::default(), Arc::<Mutex<Vec<_>>>::default(), vec![], vec![]);
        for (n, socket) in sockets.into_iter().enumerate() {
            let node = Cluster::builder(format!("n{n}"))
                .insecure_go_pool(&pool)
                .picker(|_, _| Some(1))
                .peers(members.clone());
            let (node, loads, seen) = (node.build().unwrap(), loads.clone(), seen.clone());
            let cache = ClusterCacheLayer::values(&node, "my group", Text)
                .build()
                .unwrap()
                .load_with(move |request: WithContext<String>| {
                    loads.next();
                    std::future::ready(match request.key.as_str() {
                        "missing" => Ok(Loaded::not_found()),
                        "error" => Err("no luck".to_owned()),
                        key => Ok(Loaded::new(format!("{key}{}", request.context.escape_ascii()))
                            .ttl(secs(60))),
                    })
                });
            let note = middleware::from_fn(move |request: Request<Body>, next: Next| {
                let line = format!("{} {}", request.method(), request.uri());
                seen.lock()
                    .unwrap()
                    .extend((!line.contains("ping") && !line.ends_with('=')).then_some(line));
                next.run(request)
            });
            let app = Router::new().fallback_service(pool.service().group(&cache)).layer(note);
            servers.push(background(async { axum::serve(socket, app).await.unwrap() }));
            caches.push(cache);
        }
        Self { caches, loads, seen, far_port, _servers: servers }
    }

    async fn get(&self, node: usize, key: &str) -> Result<String, Error<String>> {
        self.caches[node]
            .get(&WithContext::new(key.to_owned(), ""))
            .await
            .map(|value| value.to_string())
    }

    fn take_seen(&self) -> Vec<String> {
        std::mem::take(&mut self.seen.lock().unwrap())
    }
}

#[tokio::test]
async fn paths_escaping_and_hot_copies() {
    for dialect in ALL {
        let pair = Pair::start(Pool::new(dialect)).await;
        for node in [0, 0, 1] {
            assert_eq!(pair.get(node, "a/b c+é").await.unwrap(), "a/b c+é");
        }
        let expected = match dialect {
            Dialect::Ubgo => vec!["GET /_cache?key=a%2Fb%20c%2B%C3%A9"; 2],
            _ => vec!["GET /_groupcache/my%20group/a%2Fb%20c%2B%C3%A9"],
        };
        assert_eq!(
            (pair.take_seen(), pair.loads.get()),
            (expected.into_iter().map(Into::into).collect(), 1)
        );
    }
    let pair = Pair::start(Pool::new(Dialect::Mailgun).base_path("/other/")).await;
    pair.get(0, "k").await.unwrap();
    assert_eq!(pair.take_seen(), ["GET /other/my%20group/k"]);
}

#[tokio::test]
async fn statuses() {
    for (dialect, statuses) in
        ALL.into_iter().zip([[500, 500, 405], [404, 503, 200], [404, 503, 200], [404, 500, 204]])
    {
        let pair = Pair::start(Pool::new(dialect)).await;
        let base =
            if dialect == Dialect::Ubgo { "/_cache?key=" } else { "/_groupcache/my%20group/" };
        for (line, status) in
            [format!("{base}missing"), format!("{base}error"), format!("DELETE {base}k")]
                .iter()
                .zip(statuses)
        {
            assert_eq!(fetch(pair.far_port, line, "").await.status, status, "{dialect:?} {line}");
        }
        assert_eq!(fetch(pair.far_port, "/_groupcache/unknown/k", "").await.status, 404);

        let before = pair.loads.get();
        assert!(
            matches!(pair.get(0, "error").await, Err(Error::Failed(Failure::Load(why))) if why.contains("no luck"))
        );
        assert_eq!(
            pair.get(0, "missing").await == Err(Error::NotFound),
            dialect != Dialect::Golang
        );
        assert_eq!(pair.loads.get(), before + 2);
    }
}

#[tokio::test]
async fn writes_reach_the_pool_where_the_dialect_has_them() {
    let unreached = Err(WriteError::Unreached(vec!["n1".into()]));
    for dialect in ALL {
        let pair = Pair::start(Pool::new(dialect)).await;
        pair.get(0, "k").await.unwrap();
        assert_eq!(pair.caches[0].clear().await, unreached);
        if dialect == Dialect::Golang {
            assert_eq!(
                (pair.caches[0].remove("k").await, pair.loads.get()),
                (unreached.clone(), 1)
            );
            continue;
        }
        for (writer, value) in [(0, "far"), (1, "near")] {
            pair.caches[writer].set("k", value.to_owned()).await.unwrap();
            assert_eq!(
                (pair.get(0, "k").await, pair.get(1, "k").await),
                (Ok(value.into()), Ok(value.into()))
            );
        }
        pair.caches[0].remove("k").await.unwrap();
        assert_eq!((pair.get(1, "k").await, pair.loads.get()), (Ok("k".into()), 2));
    }
}

#[tokio::test]
async fn modernprogram_carries_context() {
    let pair = Pair::start(Pool::new(Dialect::Modernprogram)).await;
    assert_eq!(
        *pair.caches[0].get(&WithContext::new("k".to_owned(), "a\0b")).await.unwrap(),
        "ka\\x00b"
    );
}

/// A separate program gave these strings, from each library's description of its ring.
#[test]
fn each_ring_places_keys_as_its_library_does() {
    for (dialect, expected) in ALL.into_iter().zip([
        "cbcaccaccbacbccbcbaabcbccacaaccc",
        "bcbacccbbbaaaabbabcbcbcbabbcbbbc",
        "bcbacccbbbaaaabbabcbcbcbabbcbbbc",
        "ccaaaaaabaababbccccacbcbcacaaaaa",
    ]) {
        let mut ring = Pool::new(dialect).ring();
        ring.extend(["a", "b", "c"]);
        let owners: String = (0..32).map(|n| ring.owner(format!("{n} key")).unwrap()).collect();
        assert_eq!(owners, expected, "{dialect:?}");
    }
}
