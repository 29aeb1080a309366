//! A typed cache over a slow query, on three nodes.

mod common;

use std::{io, time::Duration};

use cluster_cache::{
    BoxError, ClusterCacheLayer,
    value::{Json, Loaded},
};
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

#[derive(Debug, Deserialize, Serialize)]
struct User {
    name: String,
}

async fn query(id: u64) -> io::Result<Loaded<User>> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    Ok(Loaded::new(User { name: format!("user {id}") }).tag("users"))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (queries, mut nodes) = (common::Calls::default(), Vec::new());
    for (cluster, peer_socket) in common::three_nodes().await? {
        let queries = queries.clone();
        let users = ClusterCacheLayer::values(&cluster, "users", Json)
            .ttl(Duration::from_secs(60))
            .build()?;
        nodes.push(users.load_with(move |id| {
            queries.add();
            query(id)
        }));
        tokio::spawn(cluster.peer_service().serve(peer_socket));
    }

    let herd = try_join_all(nodes.iter().cycle().take(300).map(|users| users.get(&7))).await?;
    println!(
        "{} reads on 3 nodes, loads: {}, owner: {}",
        herd.len(),
        queries.count(),
        nodes[0].owner(&7)
    );

    nodes[1].set(&7, User { name: "Ada".into() }).await?;
    println!(
        "after a set on n2, n3 reads {:?}, loads: {}",
        nodes[2].get(&7).await?,
        queries.count()
    );

    nodes[2].remove(&7).await?;
    println!(
        "after a removal on n3, n1 reads {:?}, loads: {}",
        nodes[0].get(&7).await?,
        queries.count()
    );
    Ok(())
}
