//! Answering the other nodes of a Go pool.

use std::{
    convert::Infallible,
    fmt,
    sync::Arc,
    task::{Context, Poll},
    time::SystemTime,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use http::{Method, Request, StatusCode};
use http_body::Body;
use tower_service::Service;

use super::{
    Dialect, Pool,
    dialect::{GetRequest, SetRequest},
};
use crate::{
    BoxError,
    kv::{self, Refusal, Reply, read_body, reply, unescape},
    limits,
    peer::LinkBody,
    value::{
        Cache, Key,
        encoded::{Encoded, Problem, Reach},
    },
};

/// Answers a Go pool's requests, as the owner of whatever it is asked for. It must see whole
/// paths, base path included. It has no authentication, as the pool has none.
#[derive(Clone)]
#[must_use]
pub struct PoolService {
    pool: Arc<Pool>,
    groups: Arc<Vec<(String, Arc<dyn Encoded>)>>,
}

impl PoolService {
    pub(super) fn new(pool: Pool) -> Self {
        Self { pool: pool.into(), groups: Arc::default() }
    }

    /// Serves a group under its name. [`Dialect::Ubgo`] has no names, and uses the first.
    pub fn group<K, V, E>(mut self, cache: &Cache<K, V, E>) -> Self
    where
        K: Key + Send + 'static,
        V: Send + Sync + 'static,
        E: fmt::Display + Send + 'static,
    {
        Arc::make_mut(&mut self.groups).push((cache.name().into(), Arc::new(cache.clone())));
        self
    }

    async fn answer(self, request: Request<LinkBody>) -> Result<Reply, Refusal> {
        let no_group = || Refusal(StatusCode::NOT_FOUND, "no such group".into());
        let malformed = || Refusal(StatusCode::BAD_REQUEST, "bad request".into());
        let dialect = self.pool.dialect;
        let path = request.uri().path().strip_prefix(&self.pool.base_path).ok_or_else(no_group)?;
        if dialect == Dialect::Ubgo {
            let (_, cache) =
                self.groups.first().filter(|_| path.is_empty()).ok_or_else(no_group)?;
            return kv::answer(&**cache, request, Reach::Here).await;
        }
        // golang/groupcache sends a space as `+`, and a plus as `%2B`. Its own receiver keeps the
        // `+`, and so loads the wrong key.
        let [group, key] = <[_; 2]>::from(path.split_once('/').ok_or_else(malformed)?)
            .map(|part| unescape(part, dialect == Dialect::Golang));
        let (_, cache) =
            self.groups.iter().find(|(name, _)| *name == group).ok_or_else(no_group)?;
        let (head, body) = request.into_parts();
        let body = read_body(body, cache.max_value() + 2 * limits::HEADERS).await?;
        let value = match (head.method, dialect) {
            (Method::GET, _) => {
                let context = if dialect == Dialect::Modernprogram {
                    GetRequest::context(body)
                } else {
                    Some(Bytes::new())
                };
                let value = cache
                    .read(key, context.ok_or_else(malformed)?, Reach::Here)
                    .await
                    .map_err(|p| refusal(dialect, p))?;
                return Ok(reply(
                    StatusCode::OK,
                    "application/x-protobuf",
                    dialect.encode_value(value, SystemTime::now()),
                ));
            }
            (Method::DELETE, Dialect::Mailgun | Dialect::Modernprogram) => None,
            (Method::PUT, Dialect::Mailgun | Dialect::Modernprogram) => {
                Some(SetRequest::read(body, SystemTime::now()).ok_or_else(malformed)?)
            }
            _ => {
                return Err(Refusal(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "the dialect has no such method".into(),
                ));
            }
        };
        cache.write(key, value, Reach::Here).await?;
        Ok(reply(StatusCode::OK, "text/plain", Bytes::new()))
    }
}

fn refusal(dialect: Dialect, problem: Problem) -> Refusal {
    let Refusal(status, why) = problem.into();
    match (dialect, status) {
        (Dialect::Golang, _) => Refusal(StatusCode::INTERNAL_SERVER_ERROR, why),
        (_, StatusCode::INTERNAL_SERVER_ERROR) => Refusal(StatusCode::SERVICE_UNAVAILABLE, why),
        _ => Refusal(status, why),
    }
}

impl<B: Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for PoolService {
    type Response = Reply;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Reply, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let answer = self.clone().answer(request.map(LinkBody::new));
        Box::pin(async { Ok(answer.await.unwrap_or_else(Refusal::into_reply)) })
    }
}

impl fmt::Debug for PoolService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolService").field("pool", &self.pool).finish_non_exhaustive()
    }
}
