//! The key-value endpoint.

use axum::body::Body;
use bytes::Bytes;
use cluster_cache::{
    Cluster, ClusterCacheLayer,
    kv::Endpoint,
    value::{Cache, Raw},
};
use tower::ServiceExt;

use crate::support::{site::*, values::Shelf, *};

fn store(node: &Cluster) -> Cache<Bytes, Bytes> {
    ClusterCacheLayer::values(node, "kv", Raw)
        .max_entry_size(1000)
        .build()
        .unwrap()
        .without_loader()
}

async fn send(endpoint: &Endpoint, line: &str, token: &str, body: &[u8]) -> Reply {
    let request = request::<()>(line, &format!("authorization: Bearer {token}"))
        .map(|()| Body::from(body.to_vec()));
    Reply::read(endpoint.clone().oneshot(request).await.unwrap()).await
}

#[tokio::test(start_paused = true)]
async fn any_node_gets_sets_and_deletes_any_bytes() {
    let fleet = Fleet::new(3).await;
    let caches: Vec<_> = fleet.nodes.iter().map(store).collect();
    let endpoints: Vec<_> = caches.iter().map(Endpoint::new).collect();
    let send = async |node: usize, line: &str, body: &[u8]| {
        send(&endpoints[node], line, SECRET, body).await
    };
    assert_eq!(send(0, "/_cache?key=a+b%2B%FF", b"").await.status, 404);
    assert_eq!(send(1, "PUT /_cache?key=a+b%2B%FF", b"\0\xff").await.status, 204);
    assert_eq!(*caches[2].get(&b"a b+\xff"[..]).await.unwrap(), &b"\0\xff"[..]);
    for node in 0..3 {
        assert_eq!(
            send(node, "/_cache?x=1&key=a%20b%2b%ff", b"").await.body.unwrap(),
            &b"\0\xff"[..]
        );
    }
    assert_eq!(send(2, "DELETE /_cache?key=a+b%2B%FF", b"").await.status, 204);
    assert_eq!(send(0, "/_cache?key=a+b%2B%FF", b"").await.status, 404);

    let long = format!("/_cache?key={}", "k".repeat(17 << 10));
    for (line, status) in [
        ("/_cache", 400),
        ("PUT /_cache?key=", 400),
        (&long, 400),
        ("POST /_cache?key=k", 405),
        ("PUT /_cache?key=k", 413),
    ] {
        assert_eq!(send(0, line, &[0; 2000]).await.status, status);
    }
    fleet.crash(2).await;
    let partial = send(0, "DELETE /_cache?key=k", b"").await;
    assert_eq!((partial.status, partial.text()), (500, "not acknowledged by n2\n"));
}

#[tokio::test(start_paused = true)]
async fn it_reads_through_a_loader() {
    let shelf = Shelf::new(2).await;
    let endpoint = Endpoint::new(&shelf.caches[0]);
    for (key, status, text) in [
        ("k", 200, "k#1"),
        ("missing", 404, "not found\n"),
        ("error", 500, "the load failed: no luck\n"),
    ] {
        let reply = send(&endpoint, &format!("/?key={key}"), SECRET, b"").await;
        assert_eq!((reply.status, reply.text()), (status, text));
    }
}

#[tokio::test]
async fn it_is_closed_by_default() {
    let (open, guarded) = (
        Cluster::builder("n").build().unwrap(),
        Cluster::builder("n").secret(SECRET).build().unwrap(),
    );
    let (no_secret, with_secret) = (Endpoint::new(&store(&open)), Endpoint::new(&store(&guarded)));
    let with_token = with_secret.clone().token("own").unwrap();
    for (endpoint, token, status) in [
        (&no_secret, "", 401),
        (&no_secret, SECRET, 401),
        (&with_secret, "wrong", 401),
        (&with_token, SECRET, 401),
        (&with_token, "own", 204),
        (&no_secret.clone().insecure_without_token(), "", 204),
    ] {
        assert_eq!(send(endpoint, "PUT /?key=k", token, b"v").await.status, status);
    }
}
