//! reqwest has request and response types of its own, which convert to and from `http`'s.

mod deadline;
#[cfg(feature = "reqwest-middleware")]
mod middleware;
mod sent;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::BoxFuture;
use http::{Extensions, Request, Response};
use reqwest::{Body, ResponseBuilderExt, Url};
use tower::{Service, ServiceExt};

use self::{deadline::Deadline, sent::Sent};
use super::policy::{Http, Methods};
use crate::{
    exchange::HttpService,
    group::{CallerBound, Group},
    layer::{ResponseFuture, Serve},
};

type Reply<E> = Result<reqwest::Response, E>;

impl<M, S> Serve<reqwest::Request, S> for Http<M>
where
    M: Methods<Body>,
    S: Service<reqwest::Request, Response = reqwest::Response> + Clone + Send + 'static,
    S::Error: From<reqwest::Error> + Send + 'static,
    S::Future: Send,
{
    type Response = reqwest::Response;
    type Error = S::Error;
    type Bypass = std::future::Ready<Reply<S::Error>>;

    fn serve(
        group: &Arc<Group<Self>>,
        inner: &S,
        request: reqwest::Request,
    ) -> ResponseFuture<Self::Bypass> {
        ResponseFuture::miss(through(group, Converting(inner.clone()), request, None))
    }
}

/// Sends `request` through the cache to `inner`. Its timeout bounds this caller's wait alone.
fn through<M, S>(
    group: &Arc<Group<Http<M>>>,
    inner: S,
    request: reqwest::Request,
    caller_bound: Option<CallerBound>,
) -> BoxFuture<'static, Reply<S::Error>>
where
    M: Methods<Body>,
    S: HttpService<Body, Body = Body, Error: From<reqwest::Error>>,
{
    let (mut url, deadline) = (request.url().clone(), Deadline::of(&request));
    // As in the URL of a response that reqwest has made.
    url.set_fragment(None);
    let reply = Request::<Body>::try_from(request).map(|mut request| {
        if let Some(caller_bound) = caller_bound {
            request.extensions_mut().insert(caller_bound);
        }
        Box::pin(Http::serve(group, &inner, request))
    });
    Box::pin(async move {
        let reply = reply.map_err(reqwest::Error::without_url)?;
        let (mut parts, body) = deadline.bound(reply, &url).await??.into_parts();
        // A response that followed a redirect has a URL of its own.
        let own = std::mem::replace(&mut parts.extensions, with_url(url));
        parts.extensions.extend(own);
        Ok(Response::from_parts(parts, deadline.bound_body(body)).into())
    })
}

/// reqwest keeps a response's URL in a private extension.
fn with_url(url: Url) -> Extensions {
    let mut builder = Response::builder().url(url);
    builder.extensions_mut().map(std::mem::take).unwrap_or_default()
}

/// A reqwest service as a service of `http` messages.
#[derive(Clone)]
struct Converting<S>(S);

impl<S> Service<Request<Body>> for Converting<S>
where
    S: Service<reqwest::Request, Response = reqwest::Response> + Clone + Send + 'static,
    S::Error: From<reqwest::Error> + Send + 'static,
    S::Future: Send,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    /// The call waits for its own clone to be ready.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let mut client = self.0.clone();
        Box::pin(async move {
            let (request, mut sent) = Sent::prepare(request)?;
            let mut response = client.ready().await?.call(request).await?;
            if let Some(again) = sent.again(&response) {
                response = client.oneshot(again).await?;
            }
            Ok(sent.finish(response))
        })
    }
}
