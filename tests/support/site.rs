//! An HTTP cache on each node of a fleet, over one scripted handler.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::body::Body;
use bytes::Bytes;
use cluster_cache::{
    BoxError, Builder, ClusterCacheLayer, Limit,
    http::{Http, RequestBody},
};
use futures::future::join_all;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc;
use tower::{Layer, ServiceExt, util::BoxCloneSyncService};

use super::{Fleet, index_of, reached};

pub const HOST: &str = "shop.test";
pub const FRESH: &str = "cache-control: max-age=60";

/// Who runs a load that another member asks the owner for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    OwnerLoads,
    Lease,
}

pub const MODES: [Mode; 2] = [Mode::OwnerLoads, Mode::Lease];

/// One call of the handler.
#[derive(Clone, Debug)]
pub struct Call {
    /// From 1, across the fleet.
    pub number: usize,
    pub node: usize,
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
}

impl Call {
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }
}

fn joined(headers: &HeaderMap, name: &str) -> String {
    let lines: Vec<_> =
        headers.get_all(name).iter().map(|v| String::from_utf8_lossy(v.as_bytes())).collect();
    lines.join(", ")
}

/// Headers from lines of `name: value`.
pub fn headers(lines: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in lines.lines().filter_map(|line| line.split_once(':')) {
        let value = HeaderValue::from_bytes(value.trim().as_bytes()).unwrap();
        headers.append(name.trim().parse::<HeaderName>().unwrap(), value);
    }
    headers
}

pub fn respond(status: u16, lines: &str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::builder().status(status).body(body.into()).unwrap();
    *response.headers_mut() = headers(lines);
    response
}

/// `line` is a target, or a method and a target.
pub fn request<B: Default>(line: &str, lines: &str) -> Request<B> {
    let (method, target) = line.split_once(' ').unwrap_or(("GET", line));
    let mut request = Request::builder().method(method).uri(target).body(B::default()).unwrap();
    *request.headers_mut() = headers(lines);
    if request.uri().authority().is_none() {
        request.headers_mut().entry("host").or_insert(HeaderValue::from_static(HOST));
    }
    request
}

pub type Feed = mpsc::Sender<Result<Frame<Bytes>, BoxError>>;

/// A body that the test writes.
pub fn channel() -> (Feed, Body) {
    let (feed, mut frames) = mpsc::channel(1);
    (feed, Body::new(StreamBody::new(futures::stream::poll_fn(move |cx| frames.poll_recv(cx)))))
}

pub fn data(data: impl Into<Bytes>) -> Result<Frame<Bytes>, BoxError> {
    Ok(Frame::data(data.into()))
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// `None` if it ended in an error.
    pub body: Option<Bytes>,
    pub trailers: Option<HeaderMap>,
}

impl Reply {
    pub async fn read(response: Response<impl http_body::Body>) -> Self {
        let (head, body) = response.into_parts();
        let body = body.collect().await.ok();
        let trailers = body.as_ref().and_then(|body| body.trailers().cloned());
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.map(|b| b.to_bytes()),
            trailers,
        }
    }

    pub fn text(&self) -> &str {
        str::from_utf8(self.body.as_ref().expect("the body ended in an error")).unwrap()
    }

    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }

    /// This cache's `Cache-Status`, without its name.
    pub fn cache(&self) -> String {
        self.header("cache-status").rsplit("cluster-cache; ").next().unwrap().into()
    }
}

type Stack = BoxCloneSyncService<Request<RequestBody>, Response<Body>, Infallible>;

pub struct Site {
    pub fleet: Fleet,
    pub caches: Vec<ClusterCacheLayer<Http>>,
    stacks: Vec<Stack>,
    calls: Arc<Mutex<Vec<Call>>>,
}

impl Site {
    pub async fn new<F>(mode: Mode, handler: impl Fn(Call) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::with(mode, |builder| builder, handler).await
    }

    pub async fn with<F>(
        mode: Mode,
        configure: impl Fn(Builder<Http>) -> Builder<Http>,
        handler: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::on(Fleet::new(3).await, mode, configure, handler)
    }

    pub fn on<F>(
        fleet: Fleet,
        mode: Mode,
        configure: impl Fn(Builder<Http>) -> Builder<Http>,
        handler: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let (handler, calls) = (Arc::new(handler), Arc::new(Mutex::new(Vec::new())));
        let (mut caches, mut stacks) = (Vec::new(), Vec::new());
        for (node, cluster) in fleet.nodes.iter().enumerate() {
            let (handler, calls) = (handler.clone(), calls.clone());
            let inner = tower::service_fn(move |request: Request<RequestBody>| {
                let (head, mut calls) = (request.into_parts().0, calls.lock().unwrap());
                let (number, target) = (calls.len() + 1, head.uri.to_string());
                let call =
                    Call { number, node, method: head.method, target, headers: head.headers };
                calls.push(call.clone());
                let response = handler(call);
                async { Ok::<_, Infallible>(response.await) }
            });
            let cache = configure(ClusterCacheLayer::http(cluster, "site")).build().unwrap();
            let stack = Stack::new(ServiceExt::<Request<RequestBody>>::map_response(
                cache.layer(inner),
                |r| r.map(Body::new),
            ));
            if mode == Mode::OwnerLoads {
                fleet.keep(cluster.peer_service().loader(&cache, stack.clone()));
            }
            caches.push(cache);
            stacks.push(stack);
        }
        Self { fleet, caches, stacks, calls }
    }

    /// The response's head. The future borrows nothing, so it can be spawned.
    pub fn open(
        &self,
        node: usize,
        line: &str,
        lines: &str,
    ) -> impl Future<Output = Response<Body>> + use<> {
        let call = self.stacks[node % self.stacks.len()].clone().oneshot(request(line, lines));
        async { call.await.unwrap() }
    }

    pub fn send(
        &self,
        node: usize,
        line: &str,
        lines: &str,
    ) -> impl Future<Output = Reply> + use<> {
        let response = self.open(node, line, lines);
        async { Reply::read(response.await).await }
    }

    pub async fn get(&self, node: usize, line: &str) -> Reply {
        self.send(node, line, "").await
    }

    /// Requests at once, to each node in turn.
    pub fn herd(&self, size: usize, line: &str) -> impl Future<Output = Vec<Reply>> + use<> {
        join_all((0..size).map(|node| self.send(node, line, "")))
    }

    /// The body that each node gives, one after the other.
    pub async fn everywhere(&self, line: &str) -> Vec<String> {
        let mut bodies = Vec::new();
        for node in 0..self.stacks.len() {
            bodies.push(self.get(node, line).await.text().into());
        }
        bodies
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    pub fn loads(&self) -> usize {
        self.calls.lock().unwrap().len()
    }

    /// Across the fleet.
    pub fn limits_reached(&self, limit: Limit) -> u64 {
        self.caches.iter().map(|cache| reached(&cache.stats(), limit)).sum()
    }

    pub async fn owner(&self, target: &str) -> usize {
        index_of(&self.caches[0].locate(&url(target)).await.unwrap().owner)
    }
}

pub fn url(target: &str) -> String {
    format!("http://{HOST}{target}")
}
