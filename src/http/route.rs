//! The rules by which requests are cached. A group has one, or in the proxy one for each route.
//!
//! An entry is stamped with the rule that it was stored under, and only answers requests under the
//! same one. So a rule can change with no purge, and members need not change it at the same moment.

use std::{borrow::Cow, fmt, sync::Arc};

use http::HeaderName;

use super::{
    cookies::fits,
    key::KeyRules,
    rules::{freshness::Options, reference::normalise},
    url::UrlRules,
};
use crate::exchange::Predicates;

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
    pub(super) hosts: Vec<String>,
    pub(super) paths: Vec<String>,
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
    /// The ways in which this process has made keys from URLs: the current ones first.
    pub(super) url_rules: Vec<UrlRules>,
}

/// One rule of a group, and the requests that it is for.
#[derive(Clone)]
pub struct Route(pub(super) Arc<Rule>);

impl Route {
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
