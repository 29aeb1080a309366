//! tonic's generated client and server, on three nodes over real sockets.

use catalog::{Lookup, catalog_client::CatalogClient};
use cluster_cache::ClusterCacheLayer;
use futures::{StreamExt, channel::mpsc, future::join_all};
use http_body::Frame;
use tonic::{
    Code, Request,
    codec::CompressionEncoding::Gzip,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};
use tower::Layer;

use crate::support::{shop::*, site::*, *};

fn channel_to(address: &str) -> Channel {
    Endpoint::try_from(format!("http://{address}")).unwrap().connect_lazy()
}

fn lookup(name: &str, lines: &str) -> Request<Lookup> {
    let metadata = tonic::metadata::MetadataMap::from_headers(headers(lines));
    Request::from_parts(metadata, Default::default(), Lookup { name: name.into() })
}

impl Shops {
    fn client(&self, node: usize) -> CatalogClient<Channel> {
        CatalogClient::new(channel_to(&self.addresses[node % 3]))
    }

    /// The edition that each request gets, sent in turn to one node after the other.
    async fn editions(&self, requests: &[(&str, &str)]) -> Vec<u64> {
        let mut editions = Vec::new();
        for (node, (name, lines)) in requests.iter().enumerate() {
            editions.push(
                self.client(node).get_product(lookup(name, lines)).await.unwrap().get_ref().edition,
            );
        }
        editions
    }

    async fn until_misses(&self, misses: u64) {
        let waiting = || self.caches.iter().map(|cache| cache.stats()).collect::<Vec<_>>();
        let all_there = async || {
            let stats = waiting();
            stats.iter().map(|s| s.misses).sum::<u64>() == misses
                && stats.iter().map(|s| s.peer_requests).sum::<u64>() == 2
        };
        eventually("every call was waiting", all_there).await;
    }
}

#[tokio::test]
async fn a_herd_runs_the_handler_once_and_binary_metadata_survives() {
    for mode in MODES {
        let shops = Shops::start(mode, |builder| builder).await;
        for name in ["a", "b", "c", "d", "e", "f", "g", "h"] {
            shops.editions(&[(name, "")]).await;
            for reply in
                join_all((0..9).map(async |node| {
                    shops.client(node).get_product(lookup(name, "")).await.unwrap()
                }))
                .await
            {
                assert_eq!(reply.get_ref().name, name);
                assert_eq!(
                    reply.metadata().get_bin("stamp-bin").unwrap().to_bytes().unwrap(),
                    &b"\0\xff"[..]
                );
            }
        }
        let ran = shops.shop.ran();
        assert_eq!((ran.len(), ran.iter().any(|&node| node != 0)), (8, mode == Mode::OwnerLoads));
    }
}

#[tokio::test]
async fn the_key_has_the_named_metadata_and_other_credentials_bypass() {
    let shops = Shops::start(Mode::OwnerLoads, |builder| builder.key_metadata("language")).await;
    let requests = [
        "",
        "trace: 1",
        "language: en",
        "language: en",
        "authorization: a",
        "authorization: a",
        "cookie: c",
    ];
    assert_eq!(shops.editions(&requests.map(|lines| ("a", lines))).await, [1, 1, 2, 2, 3, 4, 5]);

    let shops =
        Shops::start(Mode::OwnerLoads, |builder| builder.key_metadata("authorization")).await;
    let requests = ["authorization: a", "authorization: a", "authorization: b"];
    assert_eq!(shops.editions(&requests.map(|lines| ("a", lines))).await, [1, 1, 2]);
}

#[tokio::test]
async fn one_call_is_removed_by_its_typed_request_in_every_encoding() {
    let shops = Shops::start(Mode::Lease, |builder| builder.key_metadata("language")).await;
    let zipped = async || {
        let mut client = shops.client(1).send_compressed(Gzip).accept_compressed(Gzip);
        client.get_product(lookup("a", "")).await.unwrap().get_ref().edition
    };
    let requests = [("a", ""), ("a", "language: en"), ("b", "")];
    assert_eq!(
        (zipped().await, zipped().await, shops.editions(&requests).await),
        (1, 1, vec![2, 3, 4])
    );
    shops.caches[2].remove(GET_PRODUCT, &Lookup { name: "a".into() }).await.unwrap();
    assert_eq!((zipped().await, shops.editions(&requests).await), (5, vec![6, 7, 4]));
    shops.caches[0].remove_method(GET_PRODUCT).await.unwrap();
    assert_eq!(shops.editions(&requests[2..]).await, [8]);
    assert!(shops.caches[0].remove_method("/shop.Catalog/Typo").await.is_err());
}

#[tokio::test]
async fn a_trailers_only_error_is_shared_once_and_not_stored() {
    for (name, code) in [("gated missing", Code::NotFound), ("gated broken", Code::Internal)] {
        let shops = Shops::start(Mode::OwnerLoads, |builder| builder).await;
        let herd =
            join_all((0..9).map(async |node| {
                shops.client(node).get_product(lookup(name, "")).await.unwrap_err()
            }));
        let open = async {
            shops.until_misses(9).await;
            shops.shop.gate.add_permits(9);
        };
        let (statuses, ()) = tokio::join!(herd, open);
        assert!(statuses.iter().all(|status| status.code() == code
            && (code != Code::NotFound || status.details() == b"details")));
        assert_eq!(shops.shop.ran().len(), 1);
        shops.client(0).get_product(lookup(name, "")).await.unwrap_err();
        assert_eq!(shops.shop.ran().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_cannot_be_shared_costs_a_few_probes() {
    let (cluster, calls) = (Fleet::new(1).await, Counter::default());
    let cache = ClusterCacheLayer::grpc(&cluster.nodes[0], "g").method(GET_PRODUCT, secs(60));
    let counted = calls.clone();
    let service = cache.build().unwrap().layer(tower::service_fn(move |_| {
        counted.next();
        async {
            tokio::time::sleep(secs(1)).await;
            Ok::<_, Code>(respond(200, "grpc-status: 14\nset-cookie: a=b", ""))
        }
    }));
    let replies = join_all((0..100).map(|n| {
        let lines = format!("content-type: application/grpc\nx-caller: {n}");
        let call = request::<()>(&format!("POST {GET_PRODUCT}"), &lines);
        service.serve(call.map(|()| axum::body::Body::from(&b"\0\0\0\0\0"[..])))
    }));
    let heads: Vec<_> = replies.await.into_iter().map(|r| r.unwrap().into_parts().0).collect();
    assert!(heads.iter().all(|head| head.headers["grpc-status"] == "14"));
    let cookies = heads.iter().filter(|head| head.headers.contains_key("set-cookie")).count();
    assert_eq!((calls.get(), cookies), (3, 3));
}

#[tokio::test]
async fn a_status_in_the_trailers_decides_and_the_trailers_survive() {
    for (status, loads) in [("0", 1), ("13", 2)] {
        let (fleet, calls) = (Fleet::new(2).await, Counter::default());
        let trailers = headers(&format!("grpc-status: {status}\nsum-bin: AP8"));
        let cache = |node| {
            ClusterCacheLayer::grpc(node, "g").method(GET_PRODUCT, secs(60)).build().unwrap()
        };
        for cache in fleet.nodes.iter().map(cache).collect::<Vec<_>>().iter() {
            let (calls, sent) = (calls.clone(), trailers.clone());
            let service =
                cache.layer(tower::service_fn(move |_: http::Request<tonic::body::Body>| {
                    calls.next();
                    let frames = futures::stream::iter([
                        data(&b"\0\0\0\0\0"[..]),
                        Ok(Frame::trailers(sent.clone())),
                    ]);
                    std::future::ready(Ok::<_, Code>(http::Response::new(
                        http_body_util::StreamBody::new(frames),
                    )))
                }));
            let call =
                request::<()>(&format!("POST {GET_PRODUCT}"), "content-type: application/grpc");
            let reply = service
                .serve(call.map(|()| axum::body::Body::from(&b"\0\0\0\0\0"[..])))
                .await
                .unwrap();
            assert_eq!(Reply::read(reply).await.trailers.as_ref(), Some(&trailers));
        }
        assert_eq!(calls.get(), loads);
    }
}

#[tokio::test]
async fn streams_unlisted_methods_and_large_requests_pass_intact() {
    let listed = |builder: cluster_cache::Builder<_>| {
        builder.method("/shop.Catalog/Watch", secs(60)).method("/shop.Catalog/Chat", secs(60))
    };
    for by_mistake in [false, true] {
        let shops = Shops::start(Mode::OwnerLoads, |b| {
            if by_mistake { listed(b) } else { b }.max_request_size(1000)
        })
        .await;
        for node in 0..2 {
            shops.client(node).get_stock(lookup("a", "")).await.unwrap();
            for large in ["x".repeat(1001), "x".repeat(1 << 20)] {
                assert_eq!(
                    shops
                        .client(node)
                        .get_product(lookup(&large, ""))
                        .await
                        .unwrap()
                        .get_ref()
                        .name,
                    large
                );
            }
            let watched = shops.client(node).watch(lookup("a", "")).await.unwrap().into_inner();
            assert_eq!(watched.map(Result::unwrap).count().await, 2);

            let (say, said) = mpsc::unbounded();
            say.unbounded_send(Lookup { name: "first".into() }).unwrap();
            let mut heard = shops.client(node).chat(said).await.unwrap().into_inner();
            assert_eq!(heard.message().await.unwrap().unwrap().name, "first");
            say.unbounded_send(Lookup { name: "second".into() }).unwrap();
            assert_eq!(heard.message().await.unwrap().unwrap().name, "second");
        }
        assert_eq!(shops.shop.ran().len(), 12);
    }
}

#[tokio::test]
async fn around_a_channel_a_deadline_ends_one_wait_and_not_the_load() {
    let (fleet, shop, socket) = (Fleet::on_sockets(3).await, Shop::new(), listener().await);
    let address = socket.local_addr().unwrap().to_string();
    let _backend = background(
        Server::builder().add_service(shop.on(0)).serve_with_incoming(TcpIncoming::from(socket)),
    );
    let client = |node| {
        let cache =
            ClusterCacheLayer::grpc(node, "shop").method(GET_PRODUCT, secs(60)).build().unwrap();
        CatalogClient::new(cache.layer(channel_to(&address)))
    };
    let clients: Vec<_> = fleet.nodes.iter().map(client).collect();
    let mut hurried = lookup("gated", "");
    hurried.set_timeout(millis(50));
    assert_eq!(
        clients[0].clone().get_product(hurried).await.unwrap_err().code(),
        Code::DeadlineExceeded
    );
    shop.gate.add_permits(9);
    for mut client in clients.clone() {
        assert_eq!(client.get_product(lookup("gated", "")).await.unwrap().get_ref().edition, 1);
    }
}

#[tokio::test]
async fn one_service_of_a_server_can_be_cached() {
    let (fleet, shop, socket) = (Fleet::on_sockets(1).await, Shop::new(), listener().await);
    let cache = ClusterCacheLayer::grpc(&fleet.nodes[0], "shop").method(GET_PRODUCT, secs(60));
    let server = Server::builder().add_service(cache.build().unwrap().layer(shop.on(0)));
    let mut client = CatalogClient::new(channel_to(&socket.local_addr().unwrap().to_string()));
    let _server = background(server.serve_with_incoming(TcpIncoming::from(socket)));
    for _ in 0..2 {
        assert_eq!(client.get_product(lookup("boots", "")).await.unwrap().get_ref().name, "boots");
    }
    assert_eq!(shop.ran().len(), 1);
}

/// The client calls the stack itself, with no socket between the two.
#[tokio::test]
async fn an_in_process_client_does_not_get_anothers_reply() {
    let (cluster, shop) = (cluster_cache::Cluster::builder("n").build().unwrap(), Shop::new());
    let cache =
        ClusterCacheLayer::grpc(&cluster, "g").method(GET_PRODUCT, secs(60)).build().unwrap();
    let log_in = |mut request: Request<()>| {
        request.metadata_mut().remove("authorization");
        Ok(request)
    };
    let stack = tower::ServiceBuilder::new()
        .layer(cluster_cache::CompanionLayer::new())
        .layer(tonic::service::InterceptorLayer::new(log_in))
        .layer(cache)
        .service(shop.on(0));
    let (mut client, mut editions) = (CatalogClient::new(stack), Vec::new());
    for lines in ["authorization: alice", "authorization: bob", "", ""] {
        editions.push(client.get_product(lookup("a", lines)).await.unwrap().get_ref().edition);
    }
    assert_eq!(editions, [1, 2, 3, 3]);
}
