//! Sorting calls into those that are cached and those that pass.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, Request, Response, header, request::Parts};
use tokio::time::timeout;
use tonic::{Status, body::Body};

use super::{
    load::GrpcLoad,
    policy::{Grpc, Head, Query, call_tag, method_target},
    protocol::{self, PUSHBACK, TIMEOUT},
};
use crate::{
    body::{Content, Payload},
    codec::headers_fit,
    entry::{Answer, Share},
    error::{BoxError, Failure},
    exchange::{
        Arrival, Bypassing, HttpService, KeyBytes, RemoveFromCache, Replay, Reply, Replying,
        RequestBody, ResponseBody, add_status, hold, pass, put_digest, put_header,
    },
    group::{Approval, Group, Read, Requester},
    layer::{ResponseFuture, Serve},
    limits,
    peer::message::Want,
    reason::Reason,
};

/// How long a request may take to end. One that stays open is a stream, and its sender may be
/// waiting for a reply before it sends more.
const REQUEST_WAIT: Duration = Duration::from_millis(250);

/// The headers that decide how messages are encoded.
const ENCODINGS: [HeaderName; 3] = [
    header::CONTENT_TYPE,
    HeaderName::from_static("grpc-encoding"),
    HeaderName::from_static("grpc-accept-encoding"),
];

impl<S, B> Serve<Request<B>, S> for Grpc
where
    S: HttpService<Body>,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<ResponseBody<S::Body>>;
    type Error = S::Error;
    type Bypass = Bypassing<S, Request<Body>>;

    fn serve(group: &Arc<Group<Self>>, inner: &S, request: Request<B>) -> Replying<S, Body> {
        let (parts, body) = request.into_parts();
        match group.policy.ttl_of(&parts) {
            Ok(ttl) if Replay::find(&parts.extensions).is_none_or(|f| f.is_for(group)) => {
                ResponseFuture::miss(call(
                    group.clone(),
                    inner.clone(),
                    parts,
                    Payload::stream(body, None),
                    ttl,
                ))
            }
            Err(Reason::Method) => {
                let request = Request::from_parts(parts, Body::new(body));
                let reply = pass(group, inner.clone(), request, Reason::Method);
                ResponseFuture::miss(write::<S>(group.clone(), reply))
            }
            other => {
                let request = Request::from_parts(parts, Body::new(body));
                pass(group, inner.clone(), request, other.err().unwrap_or(Reason::Method))
            }
        }
    }
}

impl Grpc {
    fn ttl_of(&self, request: &Parts) -> Result<Duration, Reason> {
        let kind =
            request.headers.get(header::CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
        let is_grpc = kind == b"application/grpc" || kind.starts_with(b"application/grpc+");
        let listed = self
            .methods
            .get(request.uri.path())
            .filter(|_| is_grpc && request.method == Method::POST);
        let ttl = listed.ok_or(Reason::Method)?;
        let is_uncovered =
            |(name, value)| self.credentials.counts(name, value) && !self.metadata.contains(name);
        let mut hidden = Arrival::of_call(&request.extensions)
            .into_iter()
            .flat_map(|a| a.missing_from(&request.headers));
        if self.predicates.decline(request) {
            return Err(Reason::Declined);
        } else if request.headers.iter().any(is_uncovered)
            || hidden.any(|(name, value)| self.credentials.counts(name, value))
        {
            return Err(Reason::Credentials);
        }
        if headers_fit(&request.headers, limits::HEADERS) {
            Ok(*ttl)
        } else {
            Err(Reason::TooLarge)
        }
    }

    fn key(&self, method: &str, metadata: &HeaderMap, body: &[u8]) -> Bytes {
        let mut key = KeyBytes::from_slice(method.as_bytes());
        put_digest(&mut key, b'b', body);
        ENCODINGS
            .iter()
            .chain(&self.metadata)
            .for_each(|name| put_header(&mut key, metadata, name));
        Bytes::copy_from_slice(&key)
    }
}

/// A call of a method that is not cached may name what it has changed.
async fn write<S: HttpService<Body>>(
    group: Arc<Group<Grpc>>,
    reply: Replying<S, Body>,
) -> Reply<S, Body> {
    let reply = reply.await?;
    if let Some(named) = reply.extensions().get::<RemoveFromCache>() {
        let methods = named.paths.iter().map(|method| method_target(method));
        let targets = named.tags().chain(methods).collect();
        group.remove_after_write(targets).await;
    }
    Ok(reply)
}

async fn call<S: HttpService<Body>>(
    group: Arc<Group<Grpc>>,
    service: S,
    mut parts: Parts,
    mut body: Payload,
    ttl: Duration,
) -> Reply<S, Body> {
    let (started, limit) = (group.clock.now(), group.policy.max_request);
    let _still_open = timeout(REQUEST_WAIT, body.gather(limit.saturating_mul(2).max(4096))).await;
    let unary = match &body {
        Payload::Whole(Content { data, trailers: None }) => {
            protocol::only_message(data).map(|m| (data, m))
        }
        _ => None,
    };
    let Some((data, (message, compressed))) =
        unary.filter(|(_, (message, _))| message.len() <= limit)
    else {
        return pass(
            &group,
            service,
            Request::from_parts(parts, Body::new(body)),
            Reason::TooLarge,
        )
        .await;
    };
    let key = group.policy.key(parts.uri.path(), &parts.headers, data);

    let replay = parts.extensions.remove::<Replay>();
    let hit =
        || group.hit(&key, |e| e.item.life.is_fresh(&group.clock).then(|| e.answer(Share::Store)));
    if let Some(answer) = replay.is_none().then(hit).flatten() {
        return Ok(reply(answer));
    }

    let deadline = protocol::timeout(&parts.headers).unwrap_or(Duration::MAX);
    let mut query =
        Query { uri: parts.uri.clone(), metadata: parts.headers.clone(), body: data.clone() };
    query.metadata.remove(TIMEOUT);
    let tag = call_tag(parts.uri.path(), (!compressed).then_some(message));
    let (approval, approver) = Arrival::of_call(&parts.extensions).map(|_| Approval::new()).unzip();
    let request = Request::from_parts(parts, Body::new(RequestBody::from(data.clone())));
    let load = GrpcLoad { service, request, tag, ttl, clock: group.clock, approval };
    if let Some(replay) = replay {
        replay.offer::<Grpc, _>(&key, load);
        return Ok(Replay::receipt());
    }
    let read = group.read(key, Arc::new(query), Requester::Caller(load), Read::new(Want::Read));
    let left = deadline.saturating_sub(group.clock.now().since(started));
    let status = match timeout(left, read).await {
        Ok(Ok(answer)) => {
            let mut reply = reply(answer);
            hold(approver, &mut reply);
            return Ok(reply);
        }
        Ok(Err(unanswered)) => match (unanswered.outage(), unanswered.into_failure()) {
            (Some(outage), _) => {
                let mut status =
                    Status::new(i32::from(outage.status).into(), "the service is failing");
                if outage.retry_after > 0 {
                    let millis = u64::from(outage.retry_after) * 1000;
                    status.metadata_mut().insert(PUSHBACK, millis.into());
                }
                status
            }
            (_, (_, Some(error))) => return Err(error),
            (_, (fault, None)) => status_of(&fault.failure),
        },
        Err(_) => Status::deadline_exceeded("the deadline passed while waiting for the load"),
    };
    Ok(status.into_http())
}

fn reply<B>(answer: Answer<Head>) -> Response<ResponseBody<B>> {
    let Head { status, metadata, extensions, .. } = answer.item.head;
    let mut response = Response::new(ResponseBody::cached(answer.body));
    (*response.status_mut(), *response.headers_mut()) = (status, Arc::unwrap_or_clone(metadata));
    *response.extensions_mut() = extensions.map(Arc::unwrap_or_clone).unwrap_or_default();
    *response.version_mut() = http::Version::HTTP_2;
    add_status(response.headers_mut(), answer.provenance.status(answer.share));
    response
}

fn status_of(failure: &Failure) -> Status {
    let make = match failure {
        Failure::Load(_) => Status::unavailable,
        Failure::Panic => Status::internal,
        Failure::Timeout => Status::deadline_exceeded,
        Failure::TooManyLoads | Failure::TooManyWaiters | Failure::Busy => {
            Status::resource_exhausted
        }
    };
    make(failure.to_string())
}
