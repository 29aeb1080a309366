//! A tonic server with an interceptor outside the cache.

use catalog::{Lookup, catalog_client::CatalogClient};
use cluster_cache::{
    CompanionLayer,
    http::{CacheOptions, RemoveFromCache},
};
use tonic::{
    Request, Status,
    service::InterceptorLayer,
    transport::{Server, server::TcpIncoming},
};
use tower::util::MapResponseLayer;

use super::*;
use crate::support::shop::*;

/// Refuses a call that does not say how it is to be treated, as a loader's replay would not.
fn check(mut request: Request<()>) -> Result<Request<()>, Status> {
    request.metadata_mut().remove("authorization");
    request.metadata_mut().remove("x-checked").ok_or(Status::unauthenticated("who?"))?;
    Ok(request)
}

#[tokio::test]
async fn no_caller_gets_anothers_reply_and_every_checked_call_succeeds() {
    let (fleet, shop) = (Fleet::on_sockets(3).await, Shop::new());
    let (mut clients, mut servers) = (Vec::new(), Vec::new());
    for (index, node) in fleet.nodes.iter().enumerate() {
        let cache = ClusterCacheLayer::grpc(node, "shop").method(GET_PRODUCT, secs(60));
        let cache =
            cache.credential_metadata("x-badge").bypass_if(|r| r.headers.contains_key("x-draft"));
        // Only the reply of a method that is not cached can remove anything.
        let name_tag = |mut reply: http::Response<tonic::body::Body>| {
            reply.extensions_mut().insert(RemoveFromCache::new().tag("products"));
            reply
        };
        let server = Server::builder()
            .layer(CompanionLayer::new())
            .layer(InterceptorLayer::new(check))
            .layer(cache.build().unwrap())
            .layer(CacheOptions::new().tag("products"))
            .layer(MapResponseLayer::new(name_tag))
            .add_service(shop.on(index));
        let socket = listener().await;
        let url = format!("http://{}", socket.local_addr().unwrap());
        servers.push(background(server.serve_with_incoming(TcpIncoming::from(socket))));
        clients.push(CatalogClient::connect(url).await.unwrap());
    }
    let lookup = |lines: &str| {
        let metadata =
            tonic::metadata::MetadataMap::from_headers(headers(&format!("x-checked: 1\n{lines}")));
        Request::from_parts(metadata, Default::default(), Lookup { name: "inbox".into() })
    };
    let edition = async |node: usize, lines: &str| {
        clients[node % 3].clone().get_product(lookup(lines)).await.unwrap().get_ref().edition
    };
    for node in 0..12 {
        assert_eq!(edition(node, "traceparent: 1").await, 1);
    }
    for (n, name) in ["x-access-token", "authorization", "x-badge", "x-draft"].iter().enumerate() {
        assert_eq!(edition(n, &format!("{name}: {n}")).await, n as u64 + 2, "{name}");
    }
    clients[0].clone().get_stock(lookup("")).await.unwrap();
    assert_eq!([edition(1, "").await, edition(2, "").await], [7, 7]);
}
