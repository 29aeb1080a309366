//! The shield's cases, for every policy alike.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::body::Body;
use catalog::Lookup;
use cluster_cache::{
    Cluster, ClusterCacheLayer,
    http::CacheOptions,
    value::{Loaded, Text},
};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream};
use http::Request;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::time::sleep;
use tower::{Layer, service_fn};

use crate::support::{shop::GET_PRODUCT, site::*, *};

const TTL: Duration = Duration::from_secs(10);
const WINDOW: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Http,
    Grpc,
    /// Its status comes in trailers, some time after the headers.
    GrpcLate,
    Values,
}

const KINDS: [Kind; 4] = [Kind::Http, Kind::Grpc, Kind::GrpcLate, Kind::Values];

/// What the source answers, and what a caller sees.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Says {
    Value,
    Outage,
    /// An outage, with a request to stay away for 30 seconds. Typed values cannot say this.
    Pause,
    Gone,
    /// The request is wrong. For typed values that is not found.
    Invalid,
}

#[derive(Clone)]
struct Source(Arc<Mutex<Says>>, Counter);

impl Source {
    async fn call(self) -> Says {
        self.1.next();
        sleep(millis(10)).await;
        *self.0.lock().unwrap()
    }
}

/// One node's cache. A removal is of the one key, or of a prefix of it.
struct Node {
    read: Box<dyn Fn() -> BoxFuture<'static, Says>>,
    remove: Box<dyn Fn(bool) -> BoxFuture<'static, ()>>,
}

fn http(cluster: &Cluster, source: Source) -> Node {
    let cache =
        ClusterCacheLayer::http(cluster, "g").ttl(TTL).stale_if_error(WINDOW).build().unwrap();
    let service = cache.layer(service_fn(move |_: Request<Body>| {
        source.clone().call().map(|says| {
            Ok::<_, Infallible>(match says {
                Says::Value => respond(200, "", ""),
                Says::Outage => respond(503, "", ""),
                Says::Pause => respond(503, "retry-after: 30", ""),
                Says::Gone => respond(404, "", ""),
                Says::Invalid => respond(400, "", ""),
            })
        })
    }));
    let read = move || {
        let seen = service.serve(request::<Body>("/item", "")).map(|it| {
            match it.unwrap().status().as_u16() {
                200 => Says::Value,
                404 => Says::Gone,
                400 => Says::Invalid,
                _ => Says::Outage,
            }
        });
        seen.boxed()
    };
    let remove = move |by_prefix| {
        let cache = cache.clone();
        async move {
            if by_prefix {
                cache.remove_prefix(url("/it")).await
            } else {
                cache.remove(url("/item")).await
            }
            .unwrap();
        }
        .boxed()
    };
    Node { read: Box::new(read), remove: Box::new(remove) }
}

fn grpc(cluster: &Cluster, source: Source, is_late: bool) -> Node {
    const EMPTY_MESSAGE: &[u8] = b"\0\0\0\0\0";
    let cache = ClusterCacheLayer::grpc(cluster, "g").method(GET_PRODUCT, TTL).build().unwrap();
    let service = cache.layer(service_fn(move |_: Request<tonic::body::Body>| {
        source.clone().call().map(move |says| {
            let status = match says {
                Says::Value => "grpc-status: 0",
                Says::Outage => "grpc-status: 14",
                Says::Pause => "grpc-status: 14\ngrpc-retry-pushback-ms: 30000",
                Says::Gone => "grpc-status: 5",
                Says::Invalid => "grpc-status: 3",
            };
            let trailers = sleep(millis(20)).map(|()| Ok(Frame::trailers(headers(status))));
            let message = stream::iter((says == Says::Value).then(|| data(EMPTY_MESSAGE)));
            let mut response = match says == Says::Value || is_late {
                true => respond(
                    200,
                    "",
                    Body::new(StreamBody::new(message.chain(stream::once(trailers)))),
                ),
                false => respond(200, status, ()),
            };
            response.extensions_mut().insert(CacheOptions::new().stale_if_error(WINDOW));
            Ok::<_, Infallible>(response)
        })
    }));
    let read = move || {
        let call = request::<()>(&format!("POST {GET_PRODUCT}"), "content-type: application/grpc");
        let reply = service.serve(call.map(|()| Body::from(EMPTY_MESSAGE)));
        async {
            let reply = Reply::read(reply.await.unwrap()).await;
            match reply.trailers.unwrap_or(reply.headers)["grpc-status"].as_bytes() {
                b"0" => Says::Value,
                b"5" => Says::Gone,
                b"3" => Says::Invalid,
                _ => Says::Outage,
            }
        }
        .boxed()
    };
    let remove = move |by_prefix| {
        let cache = cache.clone();
        async move {
            if by_prefix {
                cache.remove_method(GET_PRODUCT).await
            } else {
                cache.remove(GET_PRODUCT, &Lookup::default()).await
            }
            .unwrap();
        }
        .boxed()
    };
    Node { read: Box::new(read), remove: Box::new(remove) }
}

fn values(cluster: &Cluster, source: Source) -> Node {
    let layer = ClusterCacheLayer::values(cluster, "g", Text).ttl(TTL).stale_if_error(WINDOW);
    let cache = layer.build().unwrap().load_with(move |_: String| {
        source.clone().call().map(|says| match says {
            Says::Value => Ok(Loaded::new(String::new())),
            Says::Gone | Says::Invalid => Ok(Loaded::not_found()),
            Says::Outage | Says::Pause => Err("it is down"),
        })
    });
    let reader = cache.clone();
    let read = move || {
        let cache = reader.clone();
        async move {
            match cache.get("item").await {
                Ok(_) => Says::Value,
                Err(cluster_cache::value::Error::NotFound) => Says::Gone,
                Err(_) => Says::Outage,
            }
        }
        .boxed()
    };
    let remove = move |by_prefix| {
        let cache = cache.clone();
        async move {
            if by_prefix { cache.remove_prefix("it").await } else { cache.remove("item").await }
                .unwrap()
        }
        .boxed()
    };
    Node { read: Box::new(read), remove: Box::new(remove) }
}

/// Three nodes whose one entry has expired.
struct Rig {
    _fleet: Fleet,
    source: Source,
    nodes: Vec<Node>,
}

impl Rig {
    async fn new(kind: Kind) -> Self {
        let (fleet, source) =
            (Fleet::new(3).await, Source(Arc::new(Mutex::new(Says::Value)), Counter::default()));
        let node = |cluster| match kind {
            Kind::Http => http(cluster, source.clone()),
            Kind::Grpc | Kind::GrpcLate => grpc(cluster, source.clone(), kind == Kind::GrpcLate),
            Kind::Values => values(cluster, source.clone()),
        };
        let rig = Self { nodes: fleet.nodes.iter().map(node).collect(), _fleet: fleet, source };
        assert_eq!(rig.ask(Says::Value).await, ([Says::Value; 3], 1), "{kind:?}");
        sleep(TTL + secs(1)).await;
        rig
    }

    /// What each node gives in turn while the source `says` this, and the calls that it takes.
    async fn ask(&self, says: Says) -> ([Says; 3], usize) {
        *self.source.0.lock().unwrap() = says;
        let (before, mut seen) = (self.source.1.get(), Vec::new());
        for node in &self.nodes {
            seen.push((node.read)().await);
        }
        (seen.try_into().unwrap(), self.source.1.get() - before)
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_gets_the_stale_entry_and_one_call_a_second() {
    for kind in KINDS {
        let rig = Rig::new(kind).await;
        for _ in 0..2 {
            assert_eq!(rig.ask(Says::Outage).await, ([Says::Value; 3], 1), "{kind:?}");
            sleep(secs(1)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_is_passed_on_and_one_that_says_gone_drops_the_stale_entry() {
    for kind in KINDS {
        let invalid = if kind == Kind::Values { Says::Gone } else { Says::Invalid };
        assert_eq!(Rig::new(kind).await.ask(Says::Invalid).await.0, [invalid; 3], "{kind:?}");
        let rig = Rig::new(kind).await;
        assert_eq!(rig.ask(Says::Gone).await.0, [Says::Gone; 3], "{kind:?}");
        assert!(!rig.ask(Says::Outage).await.0.contains(&Says::Value), "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_is_kept_until_a_removal_ends_it() {
    for kind in KINDS.into_iter().filter(|kind| *kind != Kind::Values) {
        for by_prefix in [false, true] {
            let rig = Rig::new(kind).await;
            assert_eq!(rig.ask(Says::Pause).await, ([Says::Value; 3], 1), "{kind:?}");
            sleep(secs(5)).await;
            assert_eq!(rig.ask(Says::Value).await, ([Says::Value; 3], 0), "{kind:?}");
            (rig.nodes[0].remove)(by_prefix).await;
            assert_eq!(rig.ask(Says::Value).await, ([Says::Value; 3], 1), "{kind:?} {by_prefix}");
        }
    }
}
