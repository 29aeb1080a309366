//! Three nodes that call a paid API with reqwest, and pay once.

mod common;

use std::time::Duration;

use axum::{Router, routing::get};
use cluster_cache::{BoxError, ClusterCacheLayer};
use futures::future::try_join_all;
use reqwest_middleware::ClientBuilder;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The API is slow, and sends no cache headers.
    let (calls, socket) = (common::Calls::default(), TcpListener::bind("127.0.0.1:0").await?);
    let (url, counter) = (format!("http://{}/rates?base=EUR", socket.local_addr()?), calls.clone());
    let rates = async move || {
        counter.add();
        tokio::time::sleep(Duration::from_millis(200)).await;
        "1 EUR = 1.09 USD"
    };
    tokio::spawn(async { axum::serve(socket, Router::new().route("/rates", get(rates))).await });

    let (client, mut nodes) = (reqwest::Client::builder().no_proxy().build()?, Vec::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let cache = ClusterCacheLayer::http_client(&cluster, "rates")
            .force_ttl(Duration::from_secs(300))
            .shared_credential()
            .build()?;
        nodes.push(ClientBuilder::new(client.clone()).with(cache).build());
        tokio::spawn(cluster.peer_service().serve(peer_socket));
    }

    let herd = nodes.iter().cycle().take(300).map(async |client| {
        let response = client.get(&url).bearer_auth("the fleet's key").send().await?;
        Ok::<_, BoxError>(response.text().await?)
    });
    let answers = try_join_all(herd).await?;
    println!(
        "{} requests from 3 nodes, calls of the API: {}, answer: {}",
        answers.len(),
        calls.count(),
        answers[0]
    );
    Ok(())
}
