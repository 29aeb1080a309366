//! Naming entries by URL.

use std::fmt::Display;

use http::Uri;

use super::{
    key::target_of,
    policy::Http,
    rules::reference::{default_port, normalise},
    spelling::path_tag,
    targets::Named,
};
use crate::{ClusterCacheLayer, WriteError, entry::Target, group::Group, limits};

/// Where a URL is cached. See [`ClusterCacheLayer::locate`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The id of the member that owns the URL.
    pub owner: String,
    /// Whether this node holds a fresh response, owned or as a hot copy.
    pub cached_here: bool,
    /// Whether the owner holds a fresh response.
    pub cached_at_owner: bool,
}

impl<M: Send + Sync + 'static> ClusterCacheLayer<Http<M>> {
    /// Removes a URL, with all its variants, keys and spellings, on every member.
    ///
    /// The URL is absolute, with the host that clients use. A path alone will do if the cache
    /// [ignores the host](crate::Builder::ignore_host).
    pub fn remove(&self, url: impl Display) -> impl Future<Output = Result<(), WriteError>> + Send {
        let targets = self.group.policy.targets_of(&url.to_string(), false);
        self.invalidate_if_valid(targets)
    }

    /// Removes a path such as `/items` on every member, whatever the host and the query.
    pub fn remove_path(
        &self,
        path: impl Display,
    ) -> impl Future<Output = Result<(), WriteError>> + Send {
        self.invalidate_if_valid(path_targets(&self.group, &path.to_string()))
    }

    /// Removes every URL that starts with `prefix`, on every member.
    pub fn remove_prefix(
        &self,
        prefix: impl Display,
    ) -> impl Future<Output = Result<(), WriteError>> + Send {
        let targets = self.group.policy.targets_of(&prefix.to_string(), true);
        self.invalidate_if_valid(targets)
    }

    /// Where a plain GET of `url` is cached: one with no further parts in its key.
    pub async fn locate(&self, url: &str) -> Result<Location, WriteError> {
        let (uri, hosts) = self.group.policy.parse_url(url)?;
        let name = uri.host().unwrap_or_default().as_bytes();
        let rule = self.group.policy.rule_where(|rule| rule.matches(name, uri.path()));
        let host = hosts.first().map_or(&[][..], String::as_bytes);
        let key = rule.keys.url.key(uri.scheme_str(), host, target_of(&uri));
        WriteError::check_size("URL", key.len(), limits::KEY)?;
        let (group, cached_here) = (&self.group, self.group.holds(&key));
        Ok(match group.node().members.find_owner(&key, &[]).await {
            Some(owner) => {
                let cached_at_owner = group.is_held_by(&owner, key.to_vec().into()).await;
                Location { owner: owner.hello.member.clone(), cached_here, cached_at_owner }
            }
            None => Location {
                owner: group.node().id().into(),
                cached_here,
                cached_at_owner: cached_here,
            },
        })
    }
}

impl<M> Http<M> {
    /// A URL that a user gave, with each spelling of its host that clients may have used.
    fn parse_url(&self, url: &str) -> Result<(Uri, Vec<String>), WriteError> {
        let invalid = |why: &str| WriteError::Invalid(format!("the URL {why}"));
        // People paste a URL as their browser shows it, with letters that it would escape.
        let escaped = || {
            let path =
                url.find("://").map_or(Some(0), |at| Some(at + 3 + url[at + 3..].find('/')?));
            let (origin, target) = url.split_at(path.unwrap_or(url.len()));
            format!("{origin}{}", normalise(target)).parse::<Uri>()
        };
        let uri: Uri = url.parse().or_else(|_| escaped()).map_err(|error| {
            invalid(&format!("is not valid ({error}): write it as http://host/path"))
        })?;
        // A URL needs its host if any route has that in its keys.
        let rules = &self.rule_where(|rule| !rule.keys.url.ignore_host).keys.url;
        let hosts = match (uri.authority(), uri.scheme_str().and_then(default_port)) {
            (None, _) if rules.ignore_host && !rules.outgoing && url.starts_with('/') => Vec::new(),
            (Some(authority), Some(port)) => {
                let host = authority.as_str().rsplit('@').next().unwrap_or_default();
                match host.strip_suffix(port) {
                    _ if rules.outgoing => vec![host.into()],
                    Some(plain) => vec![host.into(), plain.into()],
                    None if authority.port().is_none() => {
                        vec![host.into(), format!("{host}{port}")]
                    }
                    None => vec![host.into()],
                }
            }
            _ => {
                return Err(invalid(
                    "must start with http:// or https:// and the host that clients use",
                ));
            }
        };
        Ok((uri, hosts))
    }

    fn targets_of(&self, url: &str, is_prefix: bool) -> Result<Vec<Target>, WriteError> {
        let (uri, hosts) = self.parse_url(url)?;
        let hosts = &hosts.iter().map(String::as_str).collect::<Vec<_>>();
        let named = Named { scheme: uri.scheme_str(), hosts, target: target_of(&uri), is_prefix };
        Ok(self.targets([named], false))
    }
}

pub(super) fn path_targets<M: Send + Sync + 'static>(
    group: &Group<Http<M>>,
    path: &str,
) -> Result<Vec<Target>, WriteError> {
    if !path.starts_with('/') || path.contains(['?', '#', '\n']) {
        let why = "the path must start with a slash, and have no host or query: write it as /items";
        return Err(WriteError::Invalid(why.into()));
    }
    // Such a member cannot tell which of its entries have the path.
    let is_blind = group.node().members.has_member_of_first_release();
    Ok(vec![if is_blind { Target::All } else { Target::Tag(path_tag(path)) }])
}
