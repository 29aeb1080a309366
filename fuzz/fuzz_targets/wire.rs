//! Feeds a node whatever a broken peer might send. libFuzzer aborts on a panic in any task.

#![no_main]

use std::{convert::Infallible, future::ready, time::Duration};

use bytes::Bytes;
use cluster_cache::{Cluster, ClusterCacheLayer, Ring, http::RequestBody, value::Text};
use futures::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use tower::{Layer, ServiceExt, service_fn};

/// Each piece of the input becomes a frame, with its first byte for a stream number, so that most
/// inputs get past the length. A piece that starts with 0xfe goes as it is.
fn frames(input: &[u8]) -> Vec<Bytes> {
    let frame = |piece: &[u8]| match piece {
        [] | [0xfe, ..] => Bytes::copy_from_slice(piece.get(1..).unwrap_or_default()),
        [stream, rest @ ..] => {
            let length = (8 + rest.len() as u32).to_be_bytes();
            [&length[..], &u64::from(*stream).to_be_bytes(), rest].concat().into()
        }
    };
    input.split(|&byte| byte == 0xfd).map(frame).collect()
}

async fn run(input: &[u8]) {
    let node =
        Cluster::builder("n").ring(Ring::with_points(1)).insecure_without_secret().build().unwrap();
    let values = ClusterCacheLayer::values(&node, "v", Text).build().unwrap();
    let values = values.load_with(|key: u8| ready(Ok::<_, Infallible>(key.to_string())));
    let pages = ClusterCacheLayer::http(&node, "h").ttl(Duration::from_secs(9)).build().unwrap();
    let page = service_fn(|_: Request<RequestBody>| {
        ready(Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("page")))))
    });
    let service = node.peer_service().loader(&pages, pages.layer(page));

    let paced = stream::iter(frames(input)).then(async |frame| {
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok::<_, Infallible>(Frame::data(frame))
    });
    let mut hello = Request::post("/");
    for (name, value) in [("wire", "1"), ("cluster", "default"), ("member", "m"), ("run", "1")] {
        hello = hello.header(format!("cluster-cache-{name}"), value);
    }
    let link = service.clone().oneshot(hello.body(StreamBody::new(paced)).unwrap()).await.unwrap();
    assert_eq!(link.status(), 200);
    link.collect().await.unwrap();

    // Whatever it was told, the node still works.
    values.clear().await.unwrap();
    assert_eq!(*values.get(&1).await.unwrap(), "1");
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(run(input));
});
