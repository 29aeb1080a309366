//! Going past the cache, and saying so in `Cache-Status` (RFC 9211).

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use http::{HeaderMap, HeaderValue, Request, Response, header::CACHE_STATUS};
use pin_project_lite::pin_project;
use tower::{Service, ServiceExt, util::Oneshot};

use super::{Forwarded, HttpService, Replying, ResponseBody};
use crate::{
    entry::{Provenance, Share},
    group::{Group, Rules},
    layer::ResponseFuture,
    stats::Bypass,
};

macro_rules! status {
    ($parameters:literal) => {
        const { HeaderValue::from_static(concat!("cluster-cache; ", $parameters)) }
    };
}

impl Bypass {
    #[inline]
    fn status(self) -> HeaderValue {
        match self {
            Self::Method => status!("fwd=bypass; detail=method"),
            Self::Request => status!("fwd=bypass; detail=request"),
            Self::Credentials => status!("fwd=bypass; detail=credentials"),
            Self::Key => status!("fwd=bypass; detail=key"),
            Self::TooLarge => status!("fwd=bypass; detail=too-large"),
            Self::Uncacheable => status!("fwd=bypass; detail=uncacheable"),
        }
    }
}

impl Provenance {
    /// The cluster counts as one cache, so an entry found at its owner is a hit.
    pub(crate) fn status(self, share: Share) -> HeaderValue {
        let detail = match (share, self.peer) {
            (Share::Fallback, _) => "; detail=stale-if-error",
            (_, true) => "; detail=peer",
            _ => "",
        };
        match (self.loaded, self.peer, self.coalesced) {
            (false, false, false) => return status!("hit"),
            (false, true, false) => return status!("hit; detail=peer"),
            _ => {}
        }
        let reason = if self.stale { "stale" } else { "uri-miss" };
        let outcome = match (self.coalesced, share) {
            (true, _) => "; collapsed",
            (false, Share::Store) => "; stored",
            (false, _) => "",
        };
        let text = format!("cluster-cache; fwd={reason}{outcome}{detail}");
        HeaderValue::try_from(text).unwrap_or(status!("fwd=miss"))
    }
}

/// Adds this cache's member to the list. A map with no room left goes without.
#[inline]
pub(crate) fn add_status(headers: &mut HeaderMap, status: HeaderValue) {
    let _full = headers.try_append(CACHE_STATUS, status);
}

pin_project! {
    /// A request that goes straight to the inner service.
    pub struct Bypassing<S: Service<R>, R> {
        #[pin]
        call: Oneshot<S, R>,
        reason: Option<Bypass>,
    }
}

/// Sends a request past the cache.
#[inline]
pub(crate) fn pass<P: Rules, S: HttpService<B>, B>(
    group: &Arc<Group<P>>,
    service: S,
    request: Request<B>,
    reason: Bypass,
) -> Replying<S, B> {
    match Forwarded::find(request.extensions()).map(|forwarded| forwarded.is_for(group)) {
        // The member that asked could cache it, so that member loads it.
        Some(true) => ResponseFuture::ready(Ok(Forwarded::receipt())),
        Some(false) => ResponseFuture::bypass(Bypassing::new(service, request, None)),
        None => {
            group.counters.bypass(reason);
            ResponseFuture::bypass(Bypassing::new(service, request, Some(reason)))
        }
    }
}

impl<S: Service<R>, R> Bypassing<S, R> {
    /// With no reason, the response gets no `Cache-Status`.
    #[inline]
    pub(crate) fn new(service: S, request: R, reason: Option<Bypass>) -> Self {
        Self { call: service.oneshot(request), reason }
    }
}

impl<S: Service<R, Response = Response<B>>, R, B> Future for Bypassing<S, R> {
    type Output = Result<Response<ResponseBody<B>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let mut response = ready!(this.call.poll(cx))?;
        if let Some(reason) = this.reason {
            add_status(response.headers_mut(), reason.status());
        }
        Poll::Ready(Ok(response.map(ResponseBody::inner)))
    }
}

impl<S: Service<R>, R> fmt::Debug for Bypassing<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bypassing").field("reason", &self.reason).finish_non_exhaustive()
    }
}
