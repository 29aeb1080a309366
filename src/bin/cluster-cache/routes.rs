//! The routes of a running proxy: which rule and which origin each request gets.

use std::{
    collections::HashSet,
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use arc_swap::ArcSwap;
use cluster_cache::{
    Cluster, ClusterCacheLayer,
    http::{Http, RequestBody, Sliced},
    internal::Route,
};
use futures::future::BoxFuture;
use http::{HeaderValue, Request};
use tower::Service;

use crate::{
    Result,
    origin::Origin,
    rule,
    settings::{RouteSettings, Settings},
};

pub(crate) struct Destination {
    pub(crate) route: Route,
    /// `None` if only other routes have one.
    pub(crate) origin: Option<Origin>,
    /// The origin's own name, if that takes the place of the client's.
    pub(crate) host: Option<HeaderValue>,
}

/// In order. The last is for the requests that no other matches.
pub(crate) struct Table(Vec<Destination>);

impl Table {
    /// `is_as_started` says that the top-level rule has not changed since the process began.
    pub(crate) fn new(cluster: &Cluster, settings: &Settings, is_as_started: bool) -> Result<Self> {
        if settings.origins().all(|origin| origin.origin.is_none()) {
            return Err("--origin is required, such as --origin http://127.0.0.1:9000".into());
        }
        let destination = |route: &RouteSettings, takes_unstamped| -> Result<_> {
            let uris = route.origin.origin.as_ref().map(|addresses| &addresses.0[..]);
            let host = uris.and_then(|uris| uris.first()?.authority()?.as_str().parse().ok());
            Ok(Destination {
                route: rule::build(cluster, route, takes_unstamped)?,
                origin: uris
                    .map(|uris| Origin::new(uris, &route.origin, settings.client_timeout))
                    .transpose()?,
                host: host.filter(|_| rule::ignores_host(route)),
            })
        };
        let routes = settings.routes.iter().map(|route| destination(route, false));
        routes
            .chain([destination(&settings.default_route(), is_as_started)])
            .collect::<Result<_>>()
            .map(Self)
    }

    /// With its index.
    #[inline]
    pub(crate) fn find<'a>(
        &self,
        host: impl Fn() -> &'a [u8],
        path: &str,
    ) -> Option<(usize, &Destination)> {
        let last = self.0.len().checked_sub(1)?;
        self.0
            .iter()
            .enumerate()
            .find(|(index, it)| *index == last || it.route.matches(host(), path))
    }

    fn with_rule_of(&self, route: &Route) -> Option<&Destination> {
        self.0.iter().find(|it| it.route.digest() == route.digest())
    }
}

#[derive(Clone)]
pub(crate) struct Routes {
    pub(crate) cache: ClusterCacheLayer<Http<Sliced>>,
    pub(crate) table: Arc<ArcSwap<Table>>,
}

impl Routes {
    pub(crate) fn new(cache: ClusterCacheLayer<Http<Sliced>>, table: Table) -> Self {
        Route::set_all(&cache, table.0.iter().map(|it| it.route.clone()));
        Self { cache, table: Arc::new(ArcSwap::from_pointee(table)) }
    }

    /// A rule that has changed does not match its old entries. One that has only been given
    /// another server would, so those are removed.
    ///
    /// So are those of a rule that comes back, since its server may have changed meanwhile and a
    /// purge may have passed them by. `seen` has the digest of every rule so far.
    pub(crate) async fn replace(&self, mut table: Table, seen: &mut HashSet<u64>) {
        let (old, mut moved) = (self.table.load_full(), Vec::new());
        seen.extend(old.0.iter().map(|it| it.route.digest()));
        for Destination { route, .. } in &table.0 {
            if seen.contains(&route.digest()) && old.with_rule_of(route).is_none() {
                self.empty(route).await;
            }
        }
        for new in &mut table.0 {
            let old = old.with_rule_of(&new.route).and_then(|old| old.origin.as_ref());
            if let Some((old, origin)) = old.zip(new.origin.as_mut()) {
                moved.extend(old.replace(origin).then(|| new.route.clone()));
                *origin = old.clone();
            }
        }
        // First, so that removals cover the new keys before any entry has one.
        Route::set_all(&self.cache, table.0.iter().map(|it| it.route.clone()));
        self.table.store(Arc::new(table));
        for route in moved {
            self.empty(&route).await;
        }
    }

    async fn empty(&self, route: &Route) {
        if let Err(error) = route.remove_entries(&self.cache).await {
            tracing::warn!(%error, "a route's old entries are not yet gone everywhere");
        }
    }
}

/// The loader of the requests that other members send to their owner.
impl Service<Request<RequestBody>> for Routes {
    type Response = ();
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<(), Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let table = self.table.load();
        let destination = request.extensions().get().and_then(|route| table.with_rule_of(route));
        let reply = destination
            .and_then(|it| Some(it.route.serve(&self.cache, it.origin.as_ref()?, request)));
        Box::pin(async {
            futures::future::OptionFuture::from(reply).await;
            Ok(())
        })
    }
}
