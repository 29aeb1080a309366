//! Invalidation by unsafe methods (RFC 9111, section 4.4).

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::future::BoxFuture;
use http::{HeaderMap, Request, Uri, header, request::Parts};
use tokio::{runtime::Handle, time::timeout};

use super::{
    key::{KeyRules, target_of},
    policy::{Http, Methods},
    rules::reference,
};
use crate::{
    entry::Target,
    exchange::{HttpService, Replying, pass},
    group::Group,
    layer::ResponseFuture,
    stats::Bypass,
};

/// The response waits until every member that is up has let go of the URL.
pub(super) fn write<M, S, B>(
    group: &Arc<Group<Http<M>>>,
    inner: &S,
    parts: Parts,
    body: B,
) -> Replying<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Send + 'static,
{
    let written = Written::of(&group.policy.keys, &parts);
    let reply = pass(group, inner.clone(), Request::from_parts(parts, body), Bypass::Method);
    let (group, limit) = (group.clone(), group.settings.load_timeout);
    let write = async move {
        let response = reply.await?;
        if matches!(response.status().as_u16(), 200..400) {
            let targets = written.targets(&group.policy.keys, response.headers());
            if let Err(error) = group.remove_everywhere(targets).await {
                tracing::debug!(group = group.name(), %error, "a write did not reach every member");
            }
        }
        Ok(response)
    };
    ResponseFuture::miss(Persistent { write: Some(Box::pin(write)), started: false, limit })
}

/// The URL that a request writes to.
struct Written {
    uri: Uri,
    host: String,
    /// What the key function calls it.
    alias: Option<String>,
}

impl Written {
    fn of(keys: &KeyRules, request: &Parts) -> Self {
        let uri = keys.uri(request).clone();
        let authority = uri.authority().map_or(&[][..], |authority| authority.as_str().as_bytes());
        let host = String::from_utf8_lossy(keys.host(request).unwrap_or(authority)).into();
        Self { uri, host, alias: keys.customise(request).and_then(|key| key.into_target()) }
    }

    /// Keys keep a URL's spelling, so its normal spelling is removed too.
    fn targets(&self, keys: &KeyRules, response: &HeaderMap) -> Vec<Target> {
        let (scheme, own) = (self.uri.scheme_str().filter(|_| keys.outgoing), target_of(&self.uri));
        let named = [header::LOCATION, header::CONTENT_LOCATION].map(|name| {
            let host = (!keys.ignore_host).then_some(self.host.as_str());
            reference::resolve(scheme, host, own, response.get(name)?.to_str().ok()?)
        });
        let urls = [Some(own.to_owned()), self.alias.clone()].into_iter().chain(named).flatten();
        let mut urls: Vec<_> = urls.flat_map(|url| [reference::normalise(&url), url]).collect();
        urls.sort_unstable();
        urls.dedup();
        let plain = self.host.strip_suffix(":80").or(self.host.strip_suffix(":443"));
        let hosts = [self.host.as_str()].into_iter().chain(plain.filter(|_| scheme.is_none()));
        let each = |host: &str| {
            urls.iter()
                .flat_map(|url| keys.targets(scheme, host.as_bytes(), url))
                .collect::<Vec<_>>()
        };
        hosts.flat_map(each).filter(|target| target.check().is_ok()).collect()
    }
}

/// A write that goes on when its caller leaves. The service may apply it all the same, and then
/// the old response must go.
struct Persistent<T: 'static> {
    write: Option<BoxFuture<'static, T>>,
    started: bool,
    limit: Duration,
}

impl<T> Future for Persistent<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.started = true;
        let Some(write) = &mut self.write else { return Poll::Pending };
        let output = ready!(write.as_mut().poll(cx));
        self.write = None;
        Poll::Ready(output)
    }
}

impl<T> Drop for Persistent<T> {
    fn drop(&mut self) {
        let unfinished = self.write.take().filter(|_| self.started && !std::thread::panicking());
        if let Some((write, runtime)) = unfinished.zip(Handle::try_current().ok()) {
            let limit = self.limit;
            runtime.spawn(async move { drop(timeout(limit, write).await) });
        }
    }
}
