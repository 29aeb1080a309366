//! Invalidation by unsafe methods (RFC 9111, section 4.4), and by what their responses name.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use http::{HeaderMap, Request, Uri, header, request::Parts};
use tokio::{runtime::Handle, time::timeout};

use super::{
    key::{KeyRules, target_of},
    policy::{Http, Methods},
    remove::path_targets,
    route::Rule,
    rules::reference,
    targets::Named,
};
use crate::{
    entry::Target,
    exchange::{HttpService, RemoveFromCache, Replying, pass},
    group::Group,
    layer::ResponseFuture,
    reason::Reason,
};

/// The response waits until every member that is up has let go of the URL.
pub(super) fn write<M, S, B>(
    group: &Arc<Group<Http<M>>>,
    rule: &Rule,
    inner: &S,
    parts: Parts,
    body: B,
) -> Replying<S, B>
where
    M: Methods<B>,
    S: HttpService<B>,
    B: Send + 'static,
{
    let written = (!rule.leaves_entries_on_write).then(|| Written::of(&rule.keys, &parts));
    let persists = written.is_some();
    let reply = pass(group, inner.clone(), Request::from_parts(parts, body), Reason::Method);
    let (group, limit) = (group.clone(), group.settings.load_timeout);
    let write = async move {
        let response = reply.await?;
        let written = written.filter(|_| matches!(response.status().as_u16(), 200..400));
        let mut targets = written.map_or(Vec::new(), |url| url.targets(&group, response.headers()));
        if let Some(named) = response.extensions().get::<RemoveFromCache>() {
            let paths = named.paths.iter().map(|path| path_targets(&group, path));
            let paths = paths.filter_map(|targets| {
                targets
                    .inspect_err(
                        |error| tracing::warn!(group = group.name(), %error, "cannot remove"),
                    )
                    .ok()
            });
            targets.extend(named.tags().chain(paths.flatten()));
        }
        group.remove_after_write(targets).await;
        Ok(response)
    };
    if !persists {
        return ResponseFuture::miss(write);
    }
    ResponseFuture::miss(persist(Box::pin(write), limit))
}

/// The URL that a request writes to.
struct Written {
    uri: Uri,
    host: String,
    is_outgoing: bool,
    ignores_host: bool,
    /// What the key function calls it.
    alias: Option<String>,
}

impl Written {
    fn of(keys: &KeyRules, request: &Parts) -> Self {
        let uri = keys.uri(request).clone();
        let authority = uri.authority().map_or(&[][..], |authority| authority.as_str().as_bytes());
        let host = String::from_utf8_lossy(keys.host(request).unwrap_or(authority)).into();
        let alias = keys.customise(request).and_then(|key| key.into_target());
        Self {
            uri,
            host,
            is_outgoing: keys.url.outgoing,
            ignores_host: keys.url.ignore_host,
            alias,
        }
    }

    fn targets<M: Send + Sync + 'static>(
        &self,
        group: &Group<Http<M>>,
        response: &HeaderMap,
    ) -> Vec<Target> {
        let (scheme, own) =
            (self.uri.scheme_str().filter(|_| self.is_outgoing), target_of(&self.uri));
        let named = [header::LOCATION, header::CONTENT_LOCATION].map(|name| {
            let host = (!self.ignores_host).then_some(self.host.as_str());
            reference::resolve(scheme, host, own, response.get(name)?.to_str().ok()?)
        });
        let others = [&self.alias].into_iter().chain(&named).flatten().map(String::as_str);
        let plain = self.host.strip_suffix(":80").or(self.host.strip_suffix(":443"));
        let hosts = [&*self.host].into_iter().chain(plain.filter(|_| scheme.is_none()));
        let hosts = &hosts.collect::<Vec<_>>();
        let urls = [own].into_iter().chain(others);
        let urls = urls.map(|target| Named { scheme, hosts, target, is_prefix: false });
        group.policy.targets(urls, group.is_isolated())
    }
}

/// Once it has started, a write goes on when its caller leaves. The service may apply it all the same,
/// and then the old response must go.
async fn persist<T: 'static>(write: BoxFuture<'static, T>, limit: Duration) -> T {
    let mut guard = RunningWrite { write: None, limit };
    let output = guard.write.insert(write).await;
    guard.write = None;
    output
}

struct RunningWrite<T: 'static> {
    write: Option<BoxFuture<'static, T>>,
    limit: Duration,
}

impl<T> Drop for RunningWrite<T> {
    fn drop(&mut self) {
        let unfinished = self.write.take().filter(|_| !std::thread::panicking());
        if let Some((write, runtime)) = unfinished.zip(Handle::try_current().ok()) {
            let limit = self.limit;
            runtime.spawn(async move { drop(timeout(limit, write).await) });
        }
    }
}
