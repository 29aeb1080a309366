//! The service that the layer makes, as a Tower service.

use std::convert::Infallible;

use axum::body::Body;
use cluster_cache::{Cluster, ClusterCacheLayer};
use futures::FutureExt;
use http::Request;
use tower::{Layer, Service, service_fn, util::BoxCloneSyncService};

use crate::support::site::*;

fn answering(
    text: &'static str,
) -> BoxCloneSyncService<Request<Body>, http::Response<Body>, Infallible> {
    BoxCloneSyncService::new(service_fn(move |_| async move { Ok(respond(200, FRESH, text)) }))
}

#[tokio::test]
async fn slices_and_cache_post_go_together_in_either_order_and_the_service_can_be_swapped() {
    let cluster = Cluster::builder("n").build().unwrap();
    let builder = |name| ClusterCacheLayer::http(&cluster, name);
    for cache in [
        builder("a").slices().cache_post(100, |_| true),
        builder("b").cache_post(100, |_| true).slices(),
    ] {
        let (mut service, mut texts) = (cache.build().unwrap().layer(answering("1")), Vec::new());
        for line in ["POST /a", "POST /a", "POST /b"] {
            let response = service.call(request::<Body>(line, "")).await.unwrap();
            texts.push(Reply::read(response).await.text().to_owned());
            *service.get_mut() = answering("2");
        }
        assert_eq!(texts, ["1", "1", "2"]);
        let response = service.into_inner().call(request("POST /a", "")).await.unwrap();
        assert_eq!(Reply::read(response).await.text(), "2");
    }
}

#[tokio::test]
#[should_panic(expected = "polled after completion")]
async fn a_hit_that_is_polled_after_its_end_says_so() {
    let cluster = Cluster::builder("n").build().unwrap();
    let cache = ClusterCacheLayer::http(&cluster, "g").build().unwrap();
    let mut service = cache.layer(answering("1"));
    Reply::read(service.call(request::<Body>("/", "")).await.unwrap()).await;
    let mut hit = std::pin::pin!(service.call(request::<Body>("/", "")));
    assert!(hit.as_mut().now_or_never().is_some());
    hit.now_or_never();
}
