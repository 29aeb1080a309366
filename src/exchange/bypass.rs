//! Going past the cache, and saying so in `Cache-Status` (RFC 9211).

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use http::{HeaderMap, HeaderValue, Request, Response, header::CACHE_STATUS, request::Parts};
use pin_project_lite::pin_project;
use tower::{Service, util::Oneshot};

use super::{DoNotCache, HttpService, Replay, Replying, ResponseBody};
use crate::{
    entry::{Provenance, Share},
    group::{Exemption, Group, Rules},
    layer::ResponseFuture,
    reason::Reason,
};

macro_rules! status {
    ($parameters:literal) => {
        const { HeaderValue::from_static(concat!("cluster-cache; ", $parameters)) }
    };
}

type Predicate = dyn Fn(&Parts) -> bool + Send + Sync;

/// The user's reasons to send a request past the cache.
#[derive(Clone, Default)]
pub(crate) struct Predicates(pub(crate) Vec<Arc<Predicate>>);

impl Predicates {
    #[inline]
    pub(crate) fn decline(&self, request: &Parts) -> bool {
        self.0.iter().any(|declines| declines(request))
    }
}

impl fmt::Debug for Predicates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Predicates").field(&self.0.len()).finish()
    }
}

impl Provenance {
    /// The cluster counts as one cache, so an entry found at its owner is a hit.
    pub(crate) fn status(self, share: Share) -> HeaderValue {
        let detail = match (share, self.reason) {
            (Share::Fallback, _) => "stale-if-error",
            (_, Some(reason)) => reason.as_str(),
            (Share::Store, None) if self.peer => "peer",
            (Share::Store, None) => "",
            // A member of the first release gives no reason.
            (_, None) => Reason::Uncacheable.as_str(),
        };
        match (self.loaded, self.peer, self.coalesced) {
            (false, _, false) if share == Share::Fallback => {
                return status!("hit; detail=stale-if-error");
            }
            (false, false, false) => return status!("hit"),
            (false, true, false) => return status!("hit; detail=peer"),
            _ => {}
        }
        match (self.stale || self.coalesced, share, self.reason) {
            (false, Share::Store, None) if self.peer => {
                return status!("fwd=uri-miss; stored; detail=peer");
            }
            (false, Share::Store, None) => return status!("fwd=uri-miss; stored"),
            (false, Share::Caller | Share::Uncacheable, Some(reason)) => {
                return reason.miss_status();
            }
            _ => {}
        }
        let reason = if self.stale { "stale" } else { "uri-miss" };
        let outcome = match (self.coalesced, share) {
            (true, _) => "; collapsed",
            (false, Share::Store) if self.reason.is_none() => "; stored",
            (false, _) => "",
        };
        let label = if detail.is_empty() { "" } else { "; detail=" };
        let text = format!("cluster-cache; fwd={reason}{outcome}{label}{detail}");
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
        reason: Option<Reason>,
    }
}

/// Sends a request past the cache.
#[inline]
pub(crate) fn pass<P: Rules, S: HttpService<B>, B>(
    group: &Arc<Group<P>>,
    service: S,
    request: Request<B>,
    reason: Reason,
) -> Replying<S, B> {
    let exemption = match Replay::find(request.extensions()).map(|replay| replay.is_for(group)) {
        // The member that asked could cache it, so that member loads it.
        Some(true) => return ResponseFuture::ready(Ok(Replay::receipt())),
        Some(false) => Exemption::OtherGroup,
        None if reason == Reason::Method => Exemption::Write,
        None => Exemption::Bypass(reason),
    };
    // Another group's load is not this one's to count, or to name in `Cache-Status`.
    let reason = (exemption != Exemption::OtherGroup).then_some(reason);
    reason.inspect(|&reason| group.counters.bypass(reason));
    let call = group.gate.exempt(exemption).call(service, request);
    ResponseFuture::bypass(Bypassing { call, reason })
}

impl<S: Service<R, Response = Response<B>>, R, B> Future for Bypassing<S, R> {
    type Output = Result<Response<ResponseBody<B>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let mut response = ready!(this.call.poll(cx))?;
        if let Some(reason) = this.reason {
            add_status(response.headers_mut(), reason.bypass_status());
            if matches!(reason, Reason::Key | Reason::Declined | Reason::Credentials) {
                // It holds for a cache further out too.
                response.extensions_mut().insert(DoNotCache);
            }
        }
        Poll::Ready(Ok(response.map(ResponseBody::inner)))
    }
}

impl<S: Service<R>, R> fmt::Debug for Bypassing<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bypassing").field("reason", &self.reason).finish_non_exhaustive()
    }
}
