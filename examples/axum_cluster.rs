//! Three axum nodes over a slow handler, and a herd of requests for one page.

mod common;

use std::time::{Duration, Instant};

use axum::{Router, body::Body, extract::Path, routing::get};
use cluster_cache::{BoxError, ClusterCacheLayer};
use futures::future::try_join_all;
use http::Request;
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::TcpListener;

const HERD: usize = 150;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (calls, mut addresses) = (common::Calls::default(), Vec::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let (calls, node) = (calls.clone(), cluster.id().to_owned());
        let product = async move |Path(id): Path<u32>| {
            calls.add();
            tokio::time::sleep(Duration::from_millis(300)).await;
            format!("product {id}, made on {node}")
        };

        let cache =
            ClusterCacheLayer::http(&cluster, "products").ttl(Duration::from_secs(60)).build()?;
        let app = Router::new().route("/products/{id}", get(product)).layer(cache);
        tokio::spawn(cluster.peer_service().serve(peer_socket));

        let socket = TcpListener::bind("127.0.0.1:0").await?;
        addresses.push(socket.local_addr()?);
        tokio::spawn(async { axum::serve(socket, app).await });
    }

    let client = Client::builder(TokioExecutor::new()).build_http();
    let fetch = async |address| {
        let start = Instant::now();
        // The host is part of the key, so all three nodes are asked under one name.
        let request =
            Request::get(format!("http://{address}/products/7")).header("host", "shop.example");
        let body = client.request(request.body(Body::empty())?).await?.collect().await?.to_bytes();
        Ok::<_, BoxError>((start.elapsed(), body))
    };
    for cache in ["cold", "warm"] {
        let before = calls.count();
        let mut replies = try_join_all(addresses.iter().cycle().take(HERD).map(fetch)).await?;
        replies.sort();
        let ((median, page), (slowest, _)) = (&replies[HERD / 2], &replies[HERD - 1]);
        let alike = replies.iter().filter(|(_, body)| body == page).count();
        println!("{cache}: {HERD} requests to 3 nodes, handler calls: {}", calls.count() - before);
        println!("  {alike} got the same page: {}", String::from_utf8_lossy(page));
        println!("  latency: median {median:.1?}, slowest {slowest:.1?}");
    }
    Ok(())
}
