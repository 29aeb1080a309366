//! Several sets of rules in one group, and replacing them while it runs. Only the proxy uses this.
//!
//! An entry is stamped with the rule that it was stored under, and only answers requests under the
//! same one. So a rule can change with no purge, and members need not change it at the same moment.

use std::{borrow::Cow, fmt, sync::Arc};

use http::{HeaderName, Request};
use http_body::Body;

use super::{
    cookies::fits,
    key::KeyRules,
    policy::{Http, Methods},
    rules::{freshness::Options, reference::normalise},
    serve::serve,
};
use crate::{
    BoxError, Builder, ClusterCacheLayer, ConfigError, WriteError,
    entry::Target,
    exchange::{HttpService, Predicates, Replying},
};

/// The ways of making keys that removals still cover after their rules have gone. Another member
/// may still have such a rule, and this one may get it back.
const MAX_RETIRED: usize = 16;

/// What decides how a request is cached.
#[derive(Clone, Default)]
pub(super) struct Rule {
    pub(super) keys: KeyRules,
    pub(super) options: Options,
    pub(super) always_vary: Vec<HeaderName>,
    pub(super) predicates: Predicates,
    pub(super) leaves_entries_on_write: bool,
    /// It makes no slices, even in a group that has them.
    pub(super) keeps_whole: bool,
    pub(super) stamp: Stamp,
    /// Patterns, of which one must fit unless there is none.
    hosts: Vec<String>,
    paths: Vec<String>,
}

/// Tells one rule from another, on every member. A group with no routes has zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) digest: u64,
    /// Entries with no stamp are taken to be this rule's. The first release leaves those.
    pub(super) takes_unstamped: bool,
}

impl Stamp {
    #[inline]
    pub(super) fn accepts(self, stored: u64) -> bool {
        stored == self.digest || stored == 0 && self.takes_unstamped
    }
}

impl Rule {
    pub(super) fn matches(&self, host: &[u8], path: &str) -> bool {
        let any =
            |patterns: &[String], text: &[u8]| patterns.iter().any(|p| fits(p.as_bytes(), text));
        (self.hosts.is_empty() || any(&self.hosts, &host_name(host)))
            && (self.paths.is_empty() || any(&self.paths, plain_path(path).as_bytes()))
    }

    /// The tag of a route's entries. The default rule's have none.
    pub(super) fn tag(&self) -> Option<bytes::Bytes> {
        let is_route = !(self.hosts.is_empty() && self.paths.is_empty());
        is_route.then(|| [&b"\nR"[..], &self.stamp.digest.to_be_bytes()].concat().into())
    }
}

/// In lower case, and with no port or final dot.
fn host_name(host: &[u8]) -> Cow<'_, [u8]> {
    let port = host.iter().rposition(|&byte| byte == b':').filter(|_| !host.ends_with(b"]"));
    let name = &host[..port.unwrap_or(host.len())];
    let name = name.strip_suffix(b".").unwrap_or(name);
    if name.iter().any(u8::is_ascii_uppercase) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

/// The path as most servers read it, so that `//admin` and `/x/../admin` take the route of `/admin`.
fn plain_path(path: &str) -> Cow<'_, str> {
    if !path.contains("//") {
        return normalise(path);
    }
    let mut merged: Vec<_> = path.chars().collect();
    merged.dedup_by(|a, b| (*a, *b) == ('/', '/'));
    normalise(&String::from_iter(merged)).into_owned().into()
}

/// A group's rules at one moment.
#[derive(Default)]
pub(super) struct Routes {
    /// In order. The last is for requests that no other matches.
    pub(super) current: Vec<Arc<Rule>>,
    /// One rule for each way in which a URL may have become a key: the current ones first.
    pub(super) forms: Vec<Arc<Rule>>,
    /// How many of those this process has had. Another member, or an earlier run, may have the rest.
    pub(super) own_forms: usize,
}

/// One rule of a group, and the requests that it is for.
#[derive(Clone)]
pub struct Route(pub(super) Arc<Rule>);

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

    /// Has large responses stream through.
    #[must_use]
    pub fn without_slices(mut self) -> Self {
        Arc::make_mut(&mut self.0).keeps_whole = true;
        self
    }

    /// What stands for the rule on every member.
    pub fn digest(&self) -> u64 {
        self.0.stamp.digest
    }

    /// Whether it is for a request with this `Host` and path.
    pub fn matches(&self, host: &[u8], path: &str) -> bool {
        self.0.matches(host, path)
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Route").field(&self.digest()).finish()
    }
}

#[doc(hidden)]
impl<M: Send + Sync + 'static> ClusterCacheLayer<Http<M>> {
    /// The last route is for requests that no other matches.
    pub fn set_routes(&self, routes: impl IntoIterator<Item = Route>) {
        let current: Vec<_> = routes.into_iter().map(|route| route.0).collect();
        let (old, mut forms) = (self.group.policy.routes.load_full(), Vec::<Arc<Rule>>::new());
        let add = |forms: &mut Vec<Arc<Rule>>, rule: &Arc<Rule>| {
            if !forms.iter().any(|known| known.keys.spells_urls_as(&rule.keys)) {
                forms.push(rule.clone());
            }
        };
        current
            .iter()
            .chain(old.forms.iter().take(old.own_forms))
            .for_each(|rule| add(&mut forms, rule));
        forms.truncate(current.len() + MAX_RETIRED);
        let own_forms = forms.len();
        for ignore_host in [true, false] {
            let keys = KeyRules { ignore_host, ..KeyRules::default() };
            add(&mut forms, &Arc::new(Rule { keys, ..Rule::default() }));
        }
        self.group.policy.routes.store(Arc::new(Routes { current, forms, own_forms }));
    }

    /// A request that an owner sends through its loader has its [`Route`] as an extension.
    #[inline]
    pub fn serve_route<S, B>(&self, route: &Route, inner: &S, request: Request<B>) -> Replying<S, B>
    where
        M: Methods<B>,
        S: HttpService<B>,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        serve(&self.group, &route.0, inner, request)
    }

    /// Removes a route's entries on every member. For the last route, that is every entry.
    pub async fn remove_route(&self, route: &Route) -> Result<(), WriteError> {
        self.invalidate(vec![route.0.tag().map_or(Target::All, Target::Tag)]).await
    }
}
