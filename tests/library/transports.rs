//! One suite, over every transport and over a ring that mixes them.

use std::sync::Mutex;

use futures::future::join_all;
use http_body_util::BodyExt;

use crate::support::{site::*, values::Shelf, *};

async fn loads_once_and_invalidates(schemes: &[&str]) {
    for mode in MODES {
        let fleet = Fleet::with(schemes, |_, builder| builder).await;
        let site = Site::on(
            fleet,
            mode,
            |b| b,
            |call| async move { respond(200, FRESH, call.number.to_string()) },
        );
        for n in 0..12 {
            let (target, before) = (format!("/{n}"), site.loads());
            let owner = site.owner(&target).await;
            site.get(owner + 1, &target).await;
            assert!(
                site.herd(9, &target)
                    .await
                    .iter()
                    .all(|reply| reply.text() == (before + 1).to_string())
            );
            assert_eq!(
                site.calls()[before].node,
                if mode == Mode::Lease { (owner + 1) % 3 } else { owner }
            );
            site.caches[n % 3].remove(url(&target)).await.unwrap();
            assert_eq!(site.everywhere(&target).await, vec![(before + 2).to_string(); 3]);
        }
    }
}

async fn streams(schemes: &[&str]) {
    for mode in MODES {
        let (feed, body) = channel();
        let (fleet, body) =
            (Fleet::with(schemes, |_, builder| builder).await, Mutex::new(Some(body)));
        let site = Site::on(
            fleet,
            mode,
            |b| b,
            move |_| std::future::ready(respond(200, FRESH, body.lock().unwrap().take().unwrap())),
        );
        let owner = site.owner("/a").await;
        let mut bodies = Vec::new();
        for node in owner + 1..owner + 4 {
            bodies.push(site.open(node, "/a", "").await.into_body());
        }
        feed.send(data("first")).await.unwrap();
        for body in &mut bodies {
            assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "first");
        }
        feed.send(data(vec![7; 6 << 20])).await.unwrap();
        drop(feed);
        for rest in join_all(bodies.into_iter().map(BodyExt::collect)).await {
            assert!(rest.unwrap().to_bytes() == vec![7; 6 << 20]);
        }
    }
}

async fn carries_large_values(schemes: &[&str]) {
    let shelf = Shelf::with(Fleet::with(schemes, |_, builder| builder).await, |builder| builder);
    let value = "v".repeat(5 << 20);
    shelf.caches[(shelf.owner("k") + 1) % 3].set("k", value.clone()).await.unwrap();
    assert!(shelf.everywhere("k").await.iter().all(|read| *read == value));
}

async fn refuses_strangers(schemes: &[&str]) {
    let fleet = Fleet::with(schemes, |_, builder| builder).await;
    let members = fleet.members.iter().cloned().chain([("n9", "memory://n9").into()]);
    let builder = cluster_cache::Cluster::builder("n9")
        .peers(members)
        .transport("memory", fleet.network.from(9));
    let stranger = builder.secret("wrong").build().unwrap();
    stranger.ready().await;
    for member in &stranger.members()[..3] {
        assert!(
            member.error.as_ref().unwrap().ends_with("the cluster secret is missing or wrong"),
            "{member:?}"
        );
    }
}

macro_rules! suite {
    ($name:ident, $schemes:expr, [$($test:ident),*]) => {
        mod $name {
            $(#[tokio::test]
            async fn $test() {
                super::$test(&$schemes).await;
            })*
        }
    };
    ($name:ident, $schemes:expr) => {
        suite!($name, $schemes, [loads_once_and_invalidates, streams, carries_large_values, refuses_strangers]);
    };
}

suite!(in_process, ["memory"; 3]);
suite!(http, ["http"; 3]);
#[cfg(feature = "grpc")]
suite!(grpc, ["grpc"; 3]);
#[cfg(feature = "grpc")]
suite!(mixed, ["http", "grpc", "memory"]);

#[tokio::test]
async fn the_peer_client_can_be_replaced() {
    use hyper_util::{client::legacy::Client, rt::TokioExecutor};
    use tower::ServiceExt;

    let dials = Counter::default();
    let fleet = Fleet::with(&["http"; 2], |_, builder| {
        let (client, dials) = (Client::builder(TokioExecutor::new()).build_http(), dials.clone());
        builder.transport(
            "http",
            client.map_request(move |request: ::http::Request<_>| {
                assert!(request.extensions().get::<cluster_cache::Member>().is_some());
                dials.next();
                request
            }),
        )
    });
    let shelf = Shelf::with(fleet.await, |builder| builder);
    assert_eq!(
        (shelf.everywhere("quick").await, dials.get()),
        (vec!["quick#1".to_owned(); 2], 4),
        "a challenge and a link each way"
    );
}

#[cfg(feature = "grpc")]
#[tokio::test]
async fn the_peer_service_joins_the_users_tonic_server() {
    use tonic::transport::{Server, server::TcpIncoming};

    let sockets = [listener().await, listener().await];
    let members =
        [0, 1].map(|n| (format!("n{n}"), format!("grpc://{}", sockets[n].local_addr().unwrap())));
    let (shop, mut nodes, mut servers) = (shop::Shop::new(), Vec::new(), Vec::new());
    for (n, socket) in sockets.into_iter().enumerate() {
        let node = cluster_cache::Cluster::builder(format!("n{n}"))
            .peers(members.clone())
            .secret(SECRET)
            .build()
            .unwrap();
        let cache = cluster_cache::ClusterCacheLayer::grpc(&node, "g")
            .method(shop::GET_PRODUCT, secs(60))
            .build()
            .unwrap();
        let server =
            Server::builder().layer(cache).add_service(shop.on(n)).add_service(node.peer_service());
        servers.push(background(
            server.serve_with_incoming(TcpIncoming::from(socket).with_nodelay(Some(true))),
        ));
        nodes.push(node);
    }
    eventually("both were up", async || {
        nodes.iter().all(|node| node.members().iter().all(|m| m.up))
    })
    .await;
    for (_, url) in members {
        let mut client =
            catalog::catalog_client::CatalogClient::connect(url.replace("grpc", "http"))
                .await
                .unwrap();
        assert_eq!(
            client.get_product(catalog::Lookup::default()).await.unwrap().get_ref().edition,
            1
        );
    }
}

#[cfg(all(feature = "grpc", feature = "tls"))]
#[tokio::test]
async fn grpc_runs_over_tls() {
    let authority = certificates::Authority::new();
    let (certificate, key) = authority.issue("127.0.0.1");
    let tls = cluster_cache::peer::Tls::mutual(
        certificate.as_bytes(),
        key.as_bytes(),
        authority.pem().as_bytes(),
    )
    .unwrap();
    let shelf = Shelf::with(
        Fleet::with(&["grpcs", "https"], |_, builder| builder.tls(tls.clone())).await,
        |b| b,
    );
    assert_eq!(shelf.everywhere("quick").await, ["quick#1"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_member_without_the_group_sends_the_read_on_to_the_backend() {
    let fleet = Fleet::new(3).await;
    let ran = values::Ran::default();
    let caches = [0, 1].map(|node| values::scripted(&fleet.nodes[node], &ran, |builder| builder));
    let keys = || (0..60).map(|n| format!("k{n}"));
    let (first, second) = tokio::join!(caches[0].get_many(keys()), caches[1].get_many(keys()));
    assert_eq!((first == second, ran.lock().unwrap().len()), (true, 60));
}
