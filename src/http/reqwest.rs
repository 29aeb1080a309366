//! reqwest has request and response types of its own, which convert to and from `http`'s.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use reqwest::{Body, ResponseBuilderExt};
use tower_service::Service;

use super::policy::{Http, Methods};
use crate::{
    exchange::ResponseBody,
    group::Group,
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
        let url = request.url().clone();
        let request = match Request::<Body>::try_from(request) {
            Ok(request) => request,
            Err(error) => return ResponseFuture::ready(Err(error.without_url().into())),
        };
        let mut reply = Box::pin(Self::serve(group, &Converting(inner.clone()), request));
        let finish = move |response: Response<ResponseBody<Body>>| {
            let (mut parts, body) = response.into_parts();
            // A response that was not shared keeps its own URL, which follows redirects.
            let mut extensions = with_url(url.clone());
            extensions.extend(std::mem::take(&mut parts.extensions));
            parts.extensions = extensions;
            reqwest::Response::from(Response::from_parts(parts, Body::wrap(body)))
        };
        ResponseFuture::miss(async move { reply.as_mut().await.map(finish) })
    }
}

/// reqwest keeps a response's URL in a private extension.
fn with_url(url: reqwest::Url) -> http::Extensions {
    let mut builder = Response::builder().url(url);
    builder.extensions_mut().map(std::mem::take).unwrap_or_default()
}

/// A reqwest service as a service of `http` messages.
#[derive(Clone)]
struct Converting<S>(S);

impl<S> Service<Request<Body>> for Converting<S>
where
    S: Service<reqwest::Request, Response = reqwest::Response>,
    S::Error: From<reqwest::Error> + Send + 'static,
    S::Future: Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let call = reqwest::Request::try_from(request).map(|request| self.0.call(request));
        async move {
            let response = call.map_err(reqwest::Error::without_url)?.await?;
            let url = with_url(response.url().clone());
            let mut response = Response::from(response);
            response.extensions_mut().extend(url);
            Ok(response)
        }
        .boxed()
    }
}
