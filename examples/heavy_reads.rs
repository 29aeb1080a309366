//! Three nodes under many reads and a few writes, with `/metrics` for Prometheus to scrape.
//!
//! It runs for the number of seconds given, or 3.

mod common;

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::Router;
use cluster_cache::{BoxError, ClusterCacheLayer, admin::Admin, value::Text};
use futures::future::try_join_all;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let seconds = std::env::args().nth(1).map_or(Ok(3), |seconds| seconds.parse())?;
    let (loads, mut nodes) = (common::Calls::default(), Vec::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let loads = loads.clone();
        nodes.push(ClusterCacheLayer::values(&cluster, "posts", Text).build()?.load_with(
            move |id: u32| {
                loads.add();
                async move { Ok::<_, Infallible>(format!("post {id}")) }
            },
        ));
        tokio::spawn(cluster.peer_service().serve(peer_socket));

        let socket = TcpListener::bind("127.0.0.1:0").await?;
        println!("{}: http://{}/metrics", cluster.id(), socket.local_addr()?);
        let admin = Router::new().fallback_service(Admin::on_loopback(&cluster));
        tokio::spawn(async { axum::serve(socket, admin).await });
    }

    let (start, popular) = (Instant::now(), || 10_000_f64.powf(fastrand::f64()) as u32);
    let traffic = nodes.iter().map(async |posts| {
        while start.elapsed().as_secs() < seconds {
            posts.get_many(std::iter::repeat_with(popular).take(1000)).await;
            posts.set(&popular(), "edited".to_owned()).await?;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok::<_, BoxError>(posts.stats())
    });
    for stats in try_join_all(traffic).await? {
        println!(
            "{} reads, {} local hits, {} from peers",
            stats.gets, stats.hits, stats.peer_fetches
        );
    }
    println!("loads: {}", loads.count());
    Ok(())
}
