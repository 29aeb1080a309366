//! Naming entries by URL.

use std::{fmt::Display, sync::Arc};

use super::{
    key::{KeyRules, target_of},
    policy::Http,
    route::Rule,
    spelling::path_tag,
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
        let targets = self.group.policy.targets_of(&url.to_string(), KeyRules::targets);
        self.invalidate_if_valid(targets)
    }

    /// Removes a path such as `/items` on every member, whatever the host and the query.
    pub fn remove_path(
        &self,
        path: impl Display,
    ) -> impl Future<Output = Result<(), WriteError>> + Send {
        self.invalidate_if_valid(path_targets(&self.group, &path.to_string()))
    }

    /// Removes every URL that starts with `prefix`, on every member. It looks at each entry, so
    /// prefer tags for frequent removals.
    pub fn remove_prefix(
        &self,
        prefix: impl Display,
    ) -> impl Future<Output = Result<(), WriteError>> + Send {
        let targets = self.group.policy.targets_of(&prefix.to_string(), KeyRules::prefix);
        self.invalidate_if_valid(targets)
    }

    /// Where a plain GET of `url` is cached: one with no further parts in its key.
    pub async fn locate(&self, url: &str) -> Result<Location, WriteError> {
        let (uri, _) = self.group.policy.strictest_rule().keys.parse_url(url)?;
        let host = uri.host().unwrap_or_default().as_bytes();
        let keys = &self.group.policy.rule_where(|rule| rule.matches(host, uri.path())).keys;
        let (_, hosts) = keys.parse_url(url)?;
        let host = hosts.first().map_or(&[][..], String::as_bytes);
        let key = keys.url(uri.scheme_str(), host, target_of(&uri));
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
    /// A URL needs its host if any route has that in its keys.
    fn strictest_rule(&self) -> Arc<Rule> {
        self.rule_where(|rule| !rule.keys.ignore_host)
    }

    fn targets_of(
        &self,
        url: &str,
        make: fn(&KeyRules, Option<&str>, &[u8], &str) -> Vec<Target>,
    ) -> Result<Vec<Target>, WriteError> {
        self.strictest_rule().keys.parse_url(url)?;
        Ok(self.targets(false, |keys| {
            let Ok((uri, hosts)) = keys.parse_url(url) else { return Vec::new() };
            let each =
                |host: &String| make(keys, uri.scheme_str(), host.as_bytes(), target_of(&uri));
            hosts.iter().flat_map(each).collect()
        }))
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
