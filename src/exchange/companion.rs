//! The outermost layer, which sees what the layers around a cache do.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures::future::{JoinAll, join_all};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Request, Response, header};
use parking_lot::Mutex;
use pin_project_lite::pin_project;
use tokio::sync::oneshot;
use tower::{Layer, Service};

use super::{DoNotCache, credentials::is_everyday};
use crate::{group::Approver, reason::Reason};

/// Lets the HTTP and gRPC caches inside it see the request as it arrived, and the response as it
/// leaves. Add it last, so that it is outside every other layer. One serves any number of caches.
///
/// - A credential counts even if a layer removes it on the way in.
/// - A response that gains `Set-Cookie`, `private`, `no-store` or [`DoNotCache`] on the way out is
///   neither stored nor given to other requests.
///
/// A response that never gets here is not shared either. So a load ends with its first caller, and
/// the next waiter runs it again; and a stale entry is refreshed by a request that waits for the
/// result, while the others get the stale one. A 5xx is never shared, since a session layer sets no
/// cookie on one.
///
/// ```
/// use axum::{Router, routing::get};
/// use cluster_cache::{Cluster, ClusterCacheLayer, CompanionLayer};
/// use tower_sessions::{MemoryStore, SessionManagerLayer};
///
/// # let cluster = Cluster::builder("n1").build()?;
/// # let cache = ClusterCacheLayer::http(&cluster, "pages").build()?;
/// let app: Router = Router::new()
///     .route("/", get(async || "home"))
///     .layer(cache)
///     .layer(SessionManagerLayer::new(MemoryStore::default()))
///     .layer(CompanionLayer::new());
/// # Ok::<_, cluster_cache::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CompanionLayer;

impl CompanionLayer {
    /// Makes the layer. It has no settings.
    pub fn new() -> Self {
        Self
    }
}

impl<S> Layer<S> for CompanionLayer {
    type Service = Companion<S>;

    fn layer(&self, inner: S) -> Companion<S> {
        Companion { inner }
    }
}

/// A service with a [`CompanionLayer`] in front of it.
#[derive(Clone, Debug)]
pub struct Companion<S> {
    inner: S,
}

impl<S: Service<Request<B>, Response = Response<R>>, B, R> Service<Request<B>> for Companion<S> {
    type Response = Response<R>;
    type Error = S::Error;
    type Future = CompanionFuture<S::Future>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let mut arrival = Arrival::of(request.headers(), request.extensions());
        let outer = request.extensions_mut().remove::<Arrival>();
        let outer = outer.filter(|outer| outer.call == arrival.call);
        let is_outermost = outer.is_none();
        arrival.lines.extend(outer.into_iter().flat_map(|outer| outer.lines));
        request.extensions_mut().insert(arrival);
        CompanionFuture { inner: self.inner.call(request), is_outermost, judged: None }
    }
}

/// A result, and the flights that have yet to act on the ruling about it.
type Judged<T> = Box<(Option<T>, JoinAll<oneshot::Receiver<()>>)>;

pin_project! {
    /// The response of a [`Companion`].
    #[must_use = "futures do nothing unless polled"]
    pub struct CompanionFuture<F: Future> {
        #[pin]
        inner: F,
        is_outermost: bool,
        judged: Option<Judged<F::Output>>,
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for CompanionFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let (output, flights) = match this.judged {
            Some(judged) => &mut **judged,
            None => {
                let mut response = ready!(this.inner.poll(cx))?;
                let held = this.is_outermost.then(|| response.extensions_mut().remove::<Held>());
                let Some(Held(held)) = held.flatten() else { return Poll::Ready(Ok(response)) };
                let held = std::mem::take(&mut *held.lock());
                let flights = join_all(held.into_iter().map(|result| result.judge(&mut response)));
                &mut **this.judged.insert(Box::new((Some(Ok(response)), flights)))
            }
        };
        ready!(Pin::new(flights).poll(cx));
        output.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<F: Future> fmt::Debug for CompanionFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CompanionFuture").finish_non_exhaustive()
    }
}

/// On a request under a companion: the headers that it arrived with and that may be credentials.
#[derive(Clone)]
pub(crate) struct Arrival {
    lines: Vec<(HeaderName, HeaderValue)>,
    call: Option<ClientCall>,
}

/// Hashes of the service and the method that a generated gRPC client has marked its call with.
type ClientCall = [u32; 2];

fn client_call(_extensions: &Extensions) -> Option<ClientCall> {
    #[cfg(feature = "grpc")]
    return _extensions
        .get::<tonic::GrpcMethod<'static>>()
        .map(|it| [it.service(), it.method()].map(|name| crc32fast::hash(name.as_bytes())));
    #[cfg(not(feature = "grpc"))]
    None
}

impl Arrival {
    #[inline]
    fn of(headers: &HeaderMap, extensions: &Extensions) -> Self {
        let lines = headers.iter().filter(|(n, v)| v.is_sensitive() || !is_everyday(n.as_str()));
        let lines = lines.map(|(name, value)| (name.clone(), value.clone())).collect();
        Self { lines, call: client_call(extensions) }
    }

    /// What the companion saw of a gRPC call. A client's call that was made from a server's request
    /// inherits that one's, but its reply does not go out through that companion.
    #[cfg(feature = "grpc")]
    pub(crate) fn of_call(extensions: &Extensions) -> Option<&Self> {
        extensions.get::<Self>().filter(|arrival| arrival.call == client_call(extensions))
    }

    /// The lines that a layer has removed, changed or unmarked since.
    #[inline]
    pub(crate) fn missing_from<'a>(
        &'a self,
        headers: &'a HeaderMap,
    ) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        self.lines.iter().map(|(name, value)| (name, value)).filter(|(name, value)| {
            let is_same =
                |now: &HeaderValue| now == value && now.is_sensitive() >= value.is_sensitive();
            !headers.get_all(*name).iter().any(is_same)
        })
    }
}

/// On a response: the results that wait for the companion, one for each cache that it has left.
#[derive(Clone, Default)]
struct Held(Arc<Mutex<Vec<HeldResult>>>);

struct HeldResult {
    approver: Approver,
    /// What the cache has seen and allowed, as a setting may make it.
    bans: Vec<(Reason, Vec<u8>)>,
    status: Option<HeaderValue>,
}

/// Has the companion rule on `response`, if its flight is waiting for that.
pub(crate) fn hold<B>(approver: Option<Approver>, response: &mut Response<B>) {
    if let Some(approver) = approver.filter(Approver::is_awaited) {
        let status = response.headers().get_all(header::CACHE_STATUS).iter().next_back().cloned();
        let result = HeldResult { approver, bans: bans(response.headers()), status };
        response.extensions_mut().get_or_insert_default::<Held>().0.lock().push(result);
    }
}

/// The parts of a response's head that speak against sharing it.
fn bans(headers: &HeaderMap) -> Vec<(Reason, Vec<u8>)> {
    let cookies = headers.get_all(header::SET_COOKIE).into_iter();
    let mut bans: Vec<_> =
        cookies.map(|line| (Reason::SetCookie, line.as_bytes().into())).collect();
    for name in [header::CACHE_CONTROL, header::CDN_CACHE_CONTROL] {
        let lines = headers.get_all(&name).into_iter();
        for directive in lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')) {
            let directive = directive.trim_ascii().to_ascii_lowercase();
            let reason = match &directive[..] {
                b"no-store" => Reason::NoStore,
                other if other.starts_with(b"private") => Reason::Private,
                _ => continue,
            };
            bans.push((reason, [name.as_ref(), &directive[..]].concat()));
        }
    }
    bans
}

impl HeldResult {
    fn judge<B>(self, response: &mut Response<B>) -> oneshot::Receiver<()> {
        let gained = bans(response.headers()).into_iter().find(|ban| !self.bans.contains(ban));
        let declined = response.extensions().get::<DoNotCache>().map(|_| Reason::Declined);
        let Some(reason) = gained.map(|(reason, _)| reason).or(declined) else {
            return self.approver.rule(Ok(()));
        };
        if let header::Entry::Occupied(mut lines) =
            response.headers_mut().entry(header::CACHE_STATUS)
            && let Some(line) = lines.iter_mut().find(|line| Some(&**line) == self.status.as_ref())
            && let Some((start, _)) = line.to_str().ok().and_then(|text| {
                text.split_once("; stored").or(text.split_once("; detail=uncacheable"))
            })
            && let Ok(corrected) = format!("{start}; detail={}", reason.as_str()).try_into()
        {
            *line = corrected;
        }
        self.approver.rule(Err(reason))
    }
}
