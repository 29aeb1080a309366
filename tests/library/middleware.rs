//! The layer above and below Tower's own middleware.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    task::{Context, Poll},
};

use axum::body::Body;
use cluster_cache::{
    BoxError, ClusterCacheLayer,
    http::{Http, RequestBody},
};
use futures::future::{BoxFuture, join_all};
use http::{Request, Response};
use tokio::time::{Instant, sleep};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, retry, util::BoxCloneService};

use crate::support::{site::*, *};

type Stack = BoxCloneService<Request<RequestBody>, Response<Body>, BoxError>;

/// Takes a second. It panics if it is called before that very instance was polled ready.
#[derive(Default)]
struct Strict {
    calls: Counter,
    ready: bool,
}

impl Clone for Strict {
    fn clone(&self) -> Self {
        Self { calls: self.calls.clone(), ready: false }
    }
}

impl Service<Request<RequestBody>> for Strict {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.ready = true;
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        assert!(std::mem::take(&mut self.ready), "called without poll_ready");
        self.calls.next();
        Box::pin(async move {
            sleep(secs(1)).await;
            Ok(respond(200, FRESH, request.uri().to_string()))
        })
    }
}

#[derive(Clone)]
struct RetryOnce(bool);

impl<R: Clone, T, E> retry::Policy<R, T, E> for RetryOnce {
    type Future = Ready<()>;

    fn retry(&mut self, _: &mut R, result: &mut Result<T, E>) -> Option<Ready<()>> {
        (result.is_err() && std::mem::take(&mut self.0)).then(|| ready(()))
    }

    fn clone_request(&mut self, request: &R) -> Option<R> {
        Some(request.clone())
    }
}

fn wrap(kind: &str, inner: Stack) -> Stack {
    let builder = ServiceBuilder::new();
    match kind {
        "buffer" => Stack::new(builder.buffer(2).service(inner)),
        "limit" => Stack::new(builder.concurrency_limit(1).service(inner)),
        "shed" => Stack::new(builder.load_shed().concurrency_limit(100).service(inner)),
        "timeout" => Stack::new(builder.timeout(secs(30)).service(inner)),
        _ => Stack::new(builder.retry(RetryOnce(true)).service(inner)),
    }
}

fn cached(cache: &ClusterCacheLayer<Http>, inner: Stack) -> Stack {
    Stack::new(ServiceExt::<Request<RequestBody>>::map_response(cache.layer(inner), |response| {
        response.map(Body::new)
    }))
}

async fn get(stack: &Stack, line: &str) -> Result<Reply, BoxError> {
    Ok(Reply::read(stack.clone().oneshot(request(line, "")).await?).await)
}

/// With a limit above the layer, every permit is held by a caller that waits for another node.
#[tokio::test(start_paused = true)]
async fn each_key_loads_once_above_and_below_each_middleware() {
    for (kind, above) in ["buffer", "limit", "shed", "timeout", "retry"]
        .into_iter()
        .flat_map(|k| [(k, true), (k, false)])
    {
        let (fleet, handler) = (Fleet::new(3).await, Strict::default());
        let stacks: Vec<_> = fleet
            .nodes
            .iter()
            .map(|node| {
                let (cache, inner) = (
                    ClusterCacheLayer::http(node, "g").build().unwrap(),
                    Stack::new(handler.clone()),
                );
                let stack = if above {
                    wrap(kind, cached(&cache, inner))
                } else {
                    cached(&cache, wrap(kind, inner))
                };
                fleet.keep(node.peer_service().loader(&cache, stack.clone()));
                stack
            })
            .collect();
        let targets: Vec<_> = (0..60).map(|n| format!("/{}", n % 10)).collect();
        let start = Instant::now();
        let replies = join_all(
            targets.iter().zip(stacks.iter().cycle()).map(|(target, stack)| get(stack, target)),
        )
        .await;
        for (target, reply) in targets.iter().zip(replies) {
            assert_eq!(reply.unwrap().text(), target);
        }
        assert_eq!(handler.calls.get(), 10, "{kind}, above: {above}");
        assert!(start.elapsed() < secs(20));
        assert_eq!(get(&stacks[0], "OPTIONS /").await.unwrap().status, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_does_not_wait_for_a_saturated_service() {
    let fleet = Fleet::new(1).await;
    let cache = ClusterCacheLayer::http(&fleet.nodes[0], "g").build().unwrap();
    let stack = cached(&cache, wrap("limit", Stack::new(Strict::default())));
    get(&stack, "/warm").await.unwrap();
    let _busy = ["/a", "/b"].map(|target| background(stack.clone().oneshot(request(target, ""))));
    sleep(millis(10)).await;
    let start = Instant::now();
    assert_eq!((get(&stack, "/warm").await.unwrap().text(), start.elapsed()), ("/warm", secs(0)));
}

#[tokio::test(start_paused = true)]
async fn an_error_keeps_its_type_for_the_caller_whose_request_ran() {
    #[derive(Debug, PartialEq)]
    struct Oops;
    let fleet = Fleet::new(1).await;
    let cache = ClusterCacheLayer::http(&fleet.nodes[0], "g").build().unwrap();
    let service = cache.layer(tower::service_fn(async |_: Request<Body>| {
        sleep(secs(1)).await;
        Err::<Response<Body>, _>(Oops)
    }));
    let (first, second) = tokio::join!(
        service.serve(request::<Body>("/", "")),
        service.serve(request::<Body>("/", ""))
    );
    assert_eq!((first.unwrap_err(), second.unwrap().status().as_u16()), (Oops, 502));
}

#[tokio::test]
async fn a_hit_is_ready_at_once_and_does_not_clone_the_service() {
    struct Counted(Counter);
    impl Clone for Counted {
        fn clone(&self) -> Self {
            self.0.next();
            Self(self.0.clone())
        }
    }
    let (fleet, clones) = (Fleet::new(1).await, Counter::default());
    let counted = Counted(clones.clone());
    let inner = tower::service_fn(move |_: Request<Body>| {
        let _held = &counted;
        ready(Ok::<_, Infallible>(respond(200, FRESH, "")))
    });
    let mut service = ClusterCacheLayer::http(&fleet.nodes[0], "g").build().unwrap().layer(inner);
    service.call(request::<Body>("/", "")).await.unwrap();
    let before = clones.get();
    // With no runtime on that thread, a spawn would panic.
    let hit = std::thread::spawn(move || {
        futures::FutureExt::now_or_never(service.call(request::<Body>("/", "")))
    });
    assert!(hit.join().unwrap().is_some());
    assert_eq!(clones.get(), before);
}
