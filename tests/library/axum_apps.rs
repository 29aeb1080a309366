//! Every place that axum lets a layer go, on three nodes over real sockets.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::{
    Extension, Router,
    body::Body,
    extract::{Path, Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use cluster_cache::{Builder, ClusterCacheLayer, http::Http};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio_util::task::AbortOnDropHandle;
use tower::ServiceBuilder;
use tower_http::compression::CompressionLayer;

use crate::support::{site::*, *};

type Cache = ClusterCacheLayer<Http>;

/// A node's state: its index, and the nodes on which handlers have run.
#[derive(Clone)]
struct Node(usize, Arc<Mutex<Vec<usize>>>);

impl Node {
    fn ran(&self) {
        self.1.lock().unwrap().push(self.0);
    }
}

async fn product(State(node): State<Node>, Path(id): Path<String>) -> String {
    node.ran();
    format!("product {id}")
}

struct App {
    mode: Mode,
    caches: Vec<Cache>,
    addresses: Vec<SocketAddr>,
    ran: Arc<Mutex<Vec<usize>>>,
    _running: (Fleet, Vec<AbortOnDropHandle<()>>),
}

impl App {
    async fn start(
        mode: Mode,
        configure: impl Fn(Builder<Http>) -> Builder<Http>,
        build: impl Fn(Cache, Node) -> Router,
    ) -> Self {
        let fleet = Fleet::on_sockets(3).await;
        let (ran, mut caches, mut addresses, mut servers) =
            (Arc::<Mutex<_>>::default(), vec![], vec![], vec![]);
        for (index, cluster) in fleet.nodes.iter().enumerate() {
            let cache =
                configure(ClusterCacheLayer::http(cluster, "app").ttl(secs(60))).build().unwrap();
            let app = build(cache.clone(), Node(index, ran.clone()));
            if mode == Mode::OwnerLoads {
                fleet.keep(cluster.peer_service().loader(&cache, app.clone()));
            }
            let socket = listener().await;
            addresses.push(socket.local_addr().unwrap());
            servers.push(background(async { axum::serve(socket, app).await.unwrap() }));
            caches.push(cache);
        }
        Self { mode, caches, addresses, ran, _running: (fleet, servers) }
    }

    async fn send(&self, node: usize, line: &str, lines: &str) -> Reply {
        let mut request = request::<Body>(line, lines);
        *request.uri_mut() =
            format!("http://{}{}", self.addresses[node % 3], request.uri()).parse().unwrap();
        Reply::read(
            Client::builder(TokioExecutor::new()).build_http().request(request).await.unwrap(),
        )
        .await
    }

    fn take_runs(&self) -> Vec<usize> {
        std::mem::take(&mut self.ran.lock().unwrap())
    }

    /// Reads on all nodes, starting with a non-owner, and checks where the one load ran.
    async fn assert_one_load(&self, target: &str, lines: &str, body: &str) {
        let owner = index_of(&self.caches[0].locate(&url(target)).await.unwrap().owner);
        for node in [owner + 1, owner + 2, owner, owner + 1] {
            assert_eq!(self.send(node, target, lines).await.text(), body);
        }
        let expected = if self.mode == Mode::OwnerLoads { owner } else { (owner + 1) % 3 };
        assert_eq!(self.take_runs(), [expected], "{:?}", self.mode);
    }
}

async fn check(build: impl Fn(Cache, Node) -> Router) {
    for mode in MODES {
        let app = App::start(mode, |builder| builder, &build).await;
        for id in 0..6 {
            app.assert_one_load(&format!("/products/{id}"), "", &format!("product {id}")).await;
        }
    }
}

fn products() -> Router<Node> {
    Router::new().route("/products/{id}", get(product))
}

#[tokio::test]
async fn on_the_router() {
    check(|cache, node| products().layer(cache).with_state(node)).await;
}

#[tokio::test]
async fn as_a_route_layer() {
    check(|cache, node| products().route_layer(cache).with_state(node)).await;
}

#[tokio::test]
async fn on_one_method_router() {
    check(|cache, node| {
        Router::new().route("/products/{id}", get(product).layer(cache)).with_state(node)
    })
    .await;
}

#[tokio::test]
async fn twice_on_one_route() {
    check(|cache, node| products().route_layer(cache.clone()).layer(cache).with_state(node)).await;
}

#[tokio::test]
async fn around_the_whole_router() {
    for mode in MODES {
        let (fleet, ran) = (Fleet::on_sockets(3).await, Arc::<Mutex<_>>::default());
        let (mut caches, mut addresses, mut servers) = (vec![], vec![], vec![]);
        for (index, cluster) in fleet.nodes.iter().enumerate() {
            let cache = ClusterCacheLayer::http(cluster, "app").ttl(secs(60)).build().unwrap();
            let stack = ServiceBuilder::new()
                .map_response(IntoResponse::into_response)
                .layer(cache.clone())
                .service(products().with_state::<()>(Node(index, ran.clone())));
            if mode == Mode::OwnerLoads {
                fleet.keep(cluster.peer_service().loader(&cache, stack.clone()));
            }
            let (socket, stack) =
                (listener().await, axum::ServiceExt::<Request>::into_make_service(stack));
            addresses.push(socket.local_addr().unwrap());
            servers.push(background(async { axum::serve(socket, stack).await.unwrap() }));
            caches.push(cache);
        }
        let app = App { mode, caches, addresses, ran, _running: (fleet, servers) };
        app.assert_one_load("/products/1", "", "product 1").await;
    }
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn two_nests_with_the_same_inner_path_never_collide() {
    for mode in MODES {
        let app = App::start(
            mode,
            |builder| builder,
            |cache, node| {
                let nest = |name: &'static str| {
                    let handler =
                        async move |State(node): State<Node>, Extension(shop): Extension<u8>| {
                            node.ran();
                            format!("{name} of shop {shop}")
                        };
                    Router::new()
                        .route("/", get(handler))
                        .route("/list", get(handler))
                        .layer(cache.clone())
                };
                Router::new()
                    .nest("/hats", nest("hats"))
                    .nest("/shoes", nest("shoes"))
                    .layer(Extension(7_u8))
                    .with_state(node)
            },
        )
        .await;
        for (target, body) in [
            ("/hats/list", "hats of shop 7"),
            ("/shoes/list", "shoes of shop 7"),
            ("/hats", "hats of shop 7"),
            ("/shoes", "shoes of shop 7"),
        ] {
            app.assert_one_load(target, "", body).await;
        }
    }
}

#[tokio::test]
async fn compression_outside_never_gets_into_the_cache() {
    for mode in MODES {
        let app = App::start(
            mode,
            |b| b,
            |cache, node| products().layer(cache).layer(CompressionLayer::new()).with_state(node),
        )
        .await;
        let (id, target) = ("x".repeat(100), format!("/products/{}", "x".repeat(100)));
        let owner = index_of(&app.caches[0].locate(&url(&target)).await.unwrap().owner);
        for node in [owner + 1, owner + 2, owner] {
            let zipped = app.send(node, &target, "accept-encoding: gzip").await;
            assert_eq!(
                (zipped.header("content-encoding").as_str(), &zipped.body.unwrap()[..2]),
                ("gzip", &[0x1f, 0x8b][..])
            );
            assert_eq!(app.send(node, &target, "").await.text(), format!("product {id}"));
        }
        assert_eq!(
            app.take_runs(),
            [if mode == Mode::OwnerLoads { owner } else { (owner + 1) % 3 }]
        );
    }
}

#[derive(Clone)]
struct User(String);

async fn sign_in(mut request: Request, next: Next) -> Response {
    let token = request.headers().get("authorization").and_then(|token| token.to_str().ok());
    let Some(user) =
        token.and_then(|token| token.strip_prefix("Bearer ")).map(|name| User(name.into()))
    else {
        return StatusCode::UNAUTHORIZED.into_response();
    };
    request.extensions_mut().insert(user.clone());
    ([("set-cookie", format!("seen={}", user.0))], next.run(request).await).into_response()
}

#[tokio::test]
async fn authentication_outside_guards_hits_and_feeds_the_key() {
    for mode in MODES {
        let by_user = |builder: Builder<Http>| {
            builder
                .key(|request, key| key.push_identity(&request.extensions.get::<User>().unwrap().0))
        };
        let app = App::start(mode, by_user, |cache, node| {
            let inbox = async |State(node): State<Node>, Extension(User(name)): Extension<User>| {
                node.ran();
                name
            };
            Router::new()
                .route("/inbox", get(inbox))
                .layer(cache)
                .layer(middleware::from_fn(sign_in))
                .with_state(node)
        })
        .await;
        for user in (0..12).map(|n| format!("user{n}")) {
            let owned =
                || app.caches.iter().map(|cache| cache.stats().main.items).collect::<Vec<_>>();
            let before = owned();
            for node in 0..3 {
                let reply =
                    app.send(node, "/inbox", &format!("authorization: Bearer {user}")).await;
                assert_eq!(
                    (reply.text(), reply.header("set-cookie")),
                    (user.as_str(), format!("seen={user}"))
                );
                assert_eq!(app.send(node, "/inbox", "").await.status, 401);
            }
            let owner = (0..3).find(|&node| owned()[node] > before[node]).unwrap();
            assert_eq!(app.take_runs(), [if mode == Mode::OwnerLoads { owner } else { 0 }]);
        }
    }
}

#[tokio::test]
async fn a_request_that_gets_another_key_on_the_owner_is_leased() {
    let by_node = |builder: Builder<Http>| {
        builder.key(|request, key| key.push(request.extensions.get::<usize>().unwrap().to_string()))
    };
    let app = App::start(Mode::OwnerLoads, by_node, |cache, node| {
        products().layer(cache).layer(Extension(node.0)).with_state(node)
    })
    .await;
    for id in 0..12 {
        assert_eq!(
            app.send(0, &format!("/products/{id}"), "").await.text(),
            format!("product {id}")
        );
    }
    assert_eq!(app.take_runs(), [0; 12]);
    assert!(app.caches[1].stats().leases + app.caches[2].stats().leases > 0);
}

#[tokio::test]
async fn a_handler_for_head_alone_never_answers_get() {
    for mode in MODES {
        let head = async || ([("content-length", "9")], ());
        let app = App::start(
            mode,
            |b| b,
            |cache, node| {
                Router::new()
                    .route("/products/{id}", get(product).head(head))
                    .layer(cache)
                    .with_state(node)
            },
        )
        .await;
        for node in 0..3 {
            assert_eq!(app.send(node, "HEAD /products/1", "").await.header("content-length"), "9");
        }
        app.assert_one_load("/products/1", "", "product 1").await;
    }
}

#[tokio::test]
async fn the_peer_service_can_be_mounted_in_the_app() {
    let sockets = [listener().await, listener().await];
    let member = |n: usize| {
        (format!("n{n}"), format!("http://{}/internal", sockets[n].local_addr().unwrap()))
    };
    let (members, mut nodes, mut servers) = ([member(0), member(1)], vec![], vec![]);
    for (n, socket) in sockets.into_iter().enumerate() {
        let node = cluster_cache::Cluster::builder(format!("n{n}"))
            .peers(members.clone())
            .secret(SECRET)
            .build()
            .unwrap();
        let app = Router::new().route_service("/internal/_cluster-cache/link", node.peer_service());
        servers.push(background(async { axum::serve(socket, app).await.unwrap() }));
        nodes.push(node);
    }
    eventually("both were up", async || {
        nodes.iter().all(|node| node.members().iter().all(|m| m.up))
    })
    .await;
}
