//! The cache as one of reqwest-middleware's.

use std::task::{Context, Poll};

use futures::future::BoxFuture;
use http::{Extensions, Request, Response};
use reqwest::Body;
use reqwest_middleware::{Error, Middleware, Next, Result};
use tower_service::Service;

use super::{
    deadline::Deadline,
    sent::{Sent, is_load},
    through,
};
use crate::{
    ClusterCacheLayer,
    group::{Remote, caller_bound},
    http::policy::{Http, Methods},
};

/// The middleware after this one runs only for a load, once for the whole cluster.
///
/// It is borrowed from the caller, so a load ends if its caller gives up, and the next waiter runs
/// it again. For the same reason a stale entry is refreshed by one caller that waits for the
/// result, while the others get the stale one.
#[async_trait::async_trait]
impl<M: Methods<Body>> Middleware for ClusterCacheLayer<Http<M>> {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<reqwest::Response> {
        let (remote, worker) = caller_bound(Deadline::of(&request).0);
        let caller_bound = Some(remote.caller_bound.clone());
        let reply = through(&self.group, Rest(remote), request, caller_bound);
        worker.beside(reply, |request| send(request, extensions, next)).await
    }
}

async fn send(
    request: Request<Body>,
    extensions: &mut Extensions,
    next: Next<'_>,
) -> Result<Response<Body>> {
    let (request, mut sent) = Sent::prepare(request)?;
    let mut response = next.clone().run(request, extensions).await?;
    if let Some(again) = sent.again(&response) {
        response = next.run(again, extensions).await?;
    }
    Ok(sent.finish(response))
}

/// The rest of the middleware, as a service.
#[derive(Clone)]
struct Rest(Remote<Request<Body>, Result<Response<Body>>>);

impl Service<Request<Body>> for Rest {
    type Response = Response<Body>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Response<Body>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let caller = self.0.clone();
        Box::pin(async move {
            if is_load(&request) {
                return caller.call(request).await;
            }
            // A write whose caller has left may have been applied. Nobody sees this response, but
            // it has the cache remove the URL.
            caller.try_call(request).await.unwrap_or_else(|| Ok(Response::default()))
        })
    }
}
