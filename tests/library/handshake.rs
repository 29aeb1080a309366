//! The challenge between members, and the token that the first release sends.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::body::Body;
use cluster_cache::{Cluster, ClusterBuilder};
use http::{HeaderMap, Request, Response};
use tower::{ServiceExt, service_fn};

use crate::support::{site::*, *};

/// The headers that a node sends to a stranger at a member's address, and what it says of that member.
async fn dial(
    builder: ClusterBuilder,
    answer: impl Fn(&HeaderMap) -> Response<Body> + Clone + Send + Sync + 'static,
) -> (Vec<HeaderMap>, String) {
    let sent = Arc::new(Mutex::new(Vec::new()));
    let log = sent.clone();
    let stranger = service_fn(move |request: Request<_>| {
        log.lock().unwrap().push(request.headers().clone());
        std::future::ready(Ok::<_, Infallible>(answer(request.headers())))
    });
    let members = [("n0", "memory://n0"), ("n9", "memory://n9")];
    let node = builder.secret(SECRET).peers(members).transport("memory", stranger).build().unwrap();
    node.ready().await;
    let sent = sent.lock().unwrap().clone();
    (sent, node.members().into_iter().find_map(|member| member.error).unwrap())
}

async fn knock(node: &Cluster, headers: &HeaderMap) -> Response<impl http_body::Body + use<>> {
    let mut request = request::<Body>("POST /_cluster-cache/link", "");
    *request.headers_mut() = headers.clone();
    node.peer_service().oneshot(request).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_stranger_at_a_members_address_gets_nothing_to_replay_and_no_link() {
    let hello = "cluster-cache-wire: 1\ncluster-cache-cluster: default\ncluster-cache-member: n0\ncluster-cache-run: 1";
    let (sent, complaint) =
        dial(Cluster::builder("n9"), move |headers| match headers.get("cluster-cache-proof") {
            Some(proof) => respond(
                200,
                &format!("{hello}\ncluster-cache-proof: {}", proof.to_str().unwrap()),
                "",
            ),
            None => respond(401, "cluster-cache-challenge: 1.2.3", ""),
        })
        .await;
    assert!(sent.len() >= 2 && complaint.contains("did not prove"), "{complaint}");
    let member = Cluster::builder("n0").secret(SECRET).build().unwrap();
    for headers in &sent {
        assert_eq!(knock(&member, headers).await.status(), 401);
    }
}

#[tokio::test(start_paused = true)]
async fn the_old_form_is_used_with_the_first_release_unless_a_challenge_is_required() {
    let first_release =
        |_: &HeaderMap| respond(401, "", "the cluster secret is missing or wrong\n");
    let has_token = |headers: &&HeaderMap| headers.contains_key("cluster-cache-token");
    let (sent, complaint) = dial(Cluster::builder("n9").require_challenge(), first_release).await;
    assert!(
        sent.iter().find(has_token).is_none() && complaint.contains("challenge"),
        "{complaint}"
    );

    let (sent, _) = dial(Cluster::builder("n9"), first_release).await;
    let member = || Cluster::builder("n0").secret(SECRET);
    for (builder, status) in [(member(), 200), (member().require_challenge(), 401)] {
        assert_eq!(
            knock(&builder.build().unwrap(), sent.iter().find(has_token).unwrap()).await.status(),
            status
        );
    }
}
