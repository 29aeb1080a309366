//! Lifetimes and tags for one route, or for one response.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use http::{Extensions, Request, Response};
use pin_project_lite::pin_project;
use tower::{Layer, Service};

use crate::entry::Tags;

/// How one route's responses are cached, in place of the group's settings. Clients see none of it.
///
/// It is a layer for a route, and an extension for a handler's response. Where both set something,
/// the one nearer the handler wins, and tags add up.
///
/// ```
/// use std::time::Duration;
///
/// use axum::{Extension, Router, routing::get};
/// use cluster_cache::http::CacheOptions;
///
/// let for_a_second = CacheOptions::new().ttl(Duration::from_secs(1));
/// let routes: Router = Router::new()
///     .route("/prices", get(async || "7").layer(for_a_second))
///     .route("/news", get(async || (Extension(CacheOptions::new().tag("news")), "none")));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CacheOptions {
    pub(crate) ttl: Option<Duration>,
    pub(crate) not_found_ttl: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) is_for_everyone: bool,
    pub(crate) tags: Tags,
}

impl CacheOptions {
    /// Changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The lifetime, whatever `max-age`, `Expires` and `no-cache` tell clients. `no-store` and
    /// `private` still hold, and so do the rules on credentials. Zero stores nothing.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// The same for a 404 or a 410.
    pub fn not_found_ttl(mut self, ttl: Duration) -> Self {
        self.not_found_ttl = Some(ttl);
        self
    }

    /// For this long after its lifetime, the entry still answers while it is refreshed.
    pub fn stale_while_revalidate(mut self, window: Duration) -> Self {
        self.stale_while_revalidate = Some(window);
        self
    }

    /// For this long after its lifetime, the entry is served if a load fails.
    pub fn stale_if_error(mut self, window: Duration) -> Self {
        self.stale_if_error = Some(window);
        self
    }

    /// Declares that an HTTP response is the same whoever asks, so that requests with credentials
    /// share it too. Any check of those credentials must be outside the cache.
    pub fn same_for_everyone(mut self) -> Self {
        self.is_for_everyone = true;
        self
    }

    /// Adds a tag, for `remove_tag` and [`RemoveFromCache`](super::RemoveFromCache).
    pub fn tag(mut self, tag: impl AsRef<[u8]>) -> Self {
        self.tags = self.tags.iter().chain([tag.as_ref()]).collect();
        self
    }

    /// Fills in what it leaves open from options that are further from the handler.
    fn or(self, outer: Option<&Self>) -> Self {
        let Some(outer) = outer else { return self };
        Self {
            ttl: self.ttl.or(outer.ttl),
            not_found_ttl: self.not_found_ttl.or(outer.not_found_ttl),
            stale_while_revalidate: self.stale_while_revalidate.or(outer.stale_while_revalidate),
            stale_if_error: self.stale_if_error.or(outer.stale_if_error),
            is_for_everyone: self.is_for_everyone || outer.is_for_everyone,
            tags: self.tags.iter().chain(outer.tags.iter()).collect(),
        }
    }

    /// The options of a response, given those of the layers that its request had passed.
    pub(crate) fn of(response: &Extensions, outer: Option<&Self>) -> Option<Self> {
        response.get::<Self>().cloned().map(|inner| inner.or(outer)).or_else(|| outer.cloned())
    }
}

impl<S> Layer<S> for CacheOptions {
    type Service = WithOptions<S>;

    fn layer(&self, inner: S) -> WithOptions<S> {
        WithOptions { inner, options: self.clone() }
    }
}

/// A service with [`CacheOptions`] as its layer.
#[derive(Clone, Debug)]
pub struct WithOptions<S> {
    inner: S,
    options: CacheOptions,
}

impl<S: Service<Request<B>, Response = Response<R>>, B, R> Service<Request<B>> for WithOptions<S> {
    type Response = Response<R>;
    type Error = S::Error;
    type Future = OptionsFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    /// A cache may be on either side, so both the request and the response are given the options.
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let options = self.options.clone().or(request.extensions().get());
        request.extensions_mut().insert(options);
        OptionsFuture { inner: self.inner.call(request), options: self.options.clone() }
    }
}

pin_project! {
    /// The response of a [`WithOptions`].
    #[derive(Debug)]
    #[must_use = "futures do nothing unless polled"]
    pub struct OptionsFuture<F> {
        #[pin]
        inner: F,
        options: CacheOptions,
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for OptionsFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let mut response = ready!(this.inner.poll(cx))?;
        if let Some(options) = CacheOptions::of(response.extensions(), Some(this.options)) {
            response.extensions_mut().insert(options);
        }
        Poll::Ready(Ok(response))
    }
}
