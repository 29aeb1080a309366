//! Giving a group routes, and replacing them while it runs. Only the proxy does this.

use std::sync::Arc;

use http::Request;
use http_body::Body;

use super::{
    policy::{Http, Methods},
    route::{Route, Routes, Rule, Stamp},
    rules::reference::normalise,
    serve::serve,
};
use crate::{
    BoxError, Builder, ClusterCacheLayer, ConfigError, WriteError,
    entry::Target,
    exchange::{HttpService, Replying},
};

/// The ways of making keys that removals still name after their rules have gone. Members of earlier
/// releases may have such a rule, and they do not understand wildcards.
const MAX_RETIRED: usize = 16;

impl Route {
    /// The rule that `builder` has been given. `digest` must stand for it and for the patterns.
    pub fn new(
        builder: Builder<Http>,
        hosts: &[String],
        paths: &[String],
        digest: u64,
        takes_unstamped: bool,
    ) -> Result<Self, ConfigError> {
        Ok(Self(Arc::new(Rule {
            hosts: hosts.iter().map(|host| host.to_ascii_lowercase()).collect(),
            paths: paths.iter().map(|path| normalise(path).into_owned()).collect(),
            stamp: Stamp { digest, takes_unstamped },
            ..Arc::unwrap_or_clone(builder.into_policy()?.rule)
        })))
    }

    /// Replaces the cache's routes. The last is for requests that no other matches.
    pub fn set_all<M: Send + Sync + 'static>(
        cache: &ClusterCacheLayer<Http<M>>,
        routes: impl IntoIterator<Item = Self>,
    ) {
        let current: Vec<_> = routes.into_iter().map(|route| route.0).collect();
        let (old, mut url_rules) = (cache.group.policy.routes.load_full(), Vec::new());
        for rules in current.iter().map(|rule| &rule.keys.url).chain(&old.url_rules) {
            if !url_rules.contains(rules) {
                url_rules.push(rules.clone());
            }
        }
        url_rules.truncate(current.len() + MAX_RETIRED);
        cache.group.policy.routes.store(Arc::new(Routes { current, url_rules }));
    }

    /// A request that an owner sends through its loader has its `Route` as an extension.
    #[inline]
    pub fn serve<M, S, B>(
        &self,
        cache: &ClusterCacheLayer<Http<M>>,
        inner: &S,
        request: Request<B>,
    ) -> Replying<S, B>
    where
        M: Methods<B>,
        S: HttpService<B>,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        serve(&cache.group, &self.0, inner, request)
    }

    /// Removes the route's entries on every member. For the last route, that is every entry.
    pub async fn remove_entries<M: Send + Sync + 'static>(
        &self,
        cache: &ClusterCacheLayer<Http<M>>,
    ) -> Result<(), WriteError> {
        cache.invalidate(vec![self.0.tag().map_or(Target::All, Target::Tag)]).await
    }
}
