//! What removes a URL or a prefix, whatever the key settings that its entries were stored under.
//!
//! Another member, or an earlier run of this one, may have other settings. So a removal names the
//! key under each that this node can think of, and adds a [wildcard](crate::key_scheme) for the rest.

use std::borrow::Cow;

use bytes::Bytes;

use super::{
    rules::reference::normalise,
    spelling::{path_digest, prefix_targets, url_targets},
    url::UrlRules,
};
use crate::{
    entry::Target,
    key_scheme::{HOSTED, Wildcard, mark_tag},
};

/// What a removal names.
#[derive(Clone, Copy, Debug)]
pub(super) struct Named<'a> {
    pub(super) scheme: Option<&'a str>,
    /// Each spelling of the host. There is none if a user gave a path alone.
    pub(super) hosts: &'a [&'a str],
    pub(super) target: &'a str,
    pub(super) is_prefix: bool,
}

impl Named<'_> {
    /// The targets for entries that were stored under one of `rules`.
    pub(super) fn under(self, rules: &[UrlRules]) -> Vec<Target> {
        let mut targets = Vec::new();
        for rules in rules {
            for host in if rules.ignore_host { &[""] } else { self.hosts } {
                let (scheme, host) = (self.scheme, host.as_bytes());
                if self.is_prefix {
                    targets.extend(prefix_targets(&rules.prefix(scheme, host, self.target)));
                    continue;
                }
                targets.extend(url_targets(&rules.key(scheme, host, self.target)));
                // A query that is filtered or digested can only be respelled beforehand.
                if let Cow::Owned(normal) = normalise(self.target) {
                    targets.extend(url_targets(&rules.key(scheme, host, &normal)));
                }
            }
        }
        targets
    }

    /// The targets for entries that were stored under any rules at all. This node has `own`.
    pub(super) fn under_any(self, own: &[UrlRules]) -> Vec<Target> {
        let has_query = self.target.contains('?');
        let outgoing = own.iter().any(|rules| rules.outgoing);
        let plain = UrlRules { outgoing, ..UrlRules::default() };
        let mut known = vec![plain.clone()];
        if has_query {
            known.extend_from_slice(own);
            // Under these rules a prefix takes its whole path, which others must not lose in vain.
            known.extend((!self.is_prefix).then_some(UrlRules { sort_query: true, ..plain }));
        }
        let both = known.iter().flat_map(|rules| {
            [true, false].map(|ignore_host| UrlRules { ignore_host, ..rules.clone() })
        });
        let mut targets = self.under(&both.collect::<Vec<_>>());

        let has_host = !self.hosts.is_empty();
        // No setting changes a target that has no query, so `known` then covers these too.
        let sorted = UrlRules { sort_query: true, ..UrlRules::default() };
        let unchanged = own.iter().chain([&sorted]).filter(|_| !has_query);
        let covered = known.iter().chain(unchanged).filter_map(UrlRules::scheme);
        let covered = covered.chain(has_host.then_some(HOSTED));
        let mut covered: Vec<_> = covered.collect();
        covered.sort_unstable();
        covered.dedup();
        if has_query || !has_host && !self.is_prefix {
            let path = &path_digest(self.target);
            targets.push(Wildcard::Path { path, covered: &covered }.target());
        } else if !has_host {
            targets.push(Wildcard::AnyHosted.target());
        }
        targets
    }
}

/// The mark of an entry whose key `rules` made. It has none if every removal names that key.
pub(super) fn mark(rules: &UrlRules, key: &[u8]) -> Option<Bytes> {
    let scheme = rules.scheme()?;
    let target = String::from_utf8_lossy(key.split(|&byte| byte == b'\n').nth(1)?);
    (target.contains('?') || !rules.dropped_parameters.is_empty())
        .then(|| mark_tag(&path_digest(&target), scheme))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{http::spelling::tags_of_key, testing::seeded};

    fn rules() -> impl Strategy<Value = UrlRules> {
        (any::<[bool; 2]>(), prop::collection::vec("[ab]", 0..2)).prop_map(
            |([ignore_host, sort_query], dropped_parameters)| UrlRules {
                outgoing: false,
                ignore_host,
                sort_query,
                dropped_parameters,
            },
        )
    }

    fn is_removed(stored: &UrlRules, target: &str, targets: &[Target]) -> bool {
        let key = stored.key(None, b"h", target);
        let tags = tags_of_key(&key).into_iter().chain(mark(stored, &key)).collect();
        targets.iter().any(|target| target.matches(&key, &tags))
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_removal_under_any_rules_matches_an_entry_under_any_other(
            (stored, issuer) in (rules(), rules()),
            target in "(/p)?(\\?[abc]=[12](&[abc]=[12]){0,2})?",
            prefix in prop::option::of(1..16_usize),
            is_path: bool,
        ) {
            let target = if target.is_empty() { "/".into() } else { target };
            let named = Named {
                scheme: None,
                hosts: if is_path && issuer.ignore_host { &[] } else { &["h"] },
                target: &target[..prefix.unwrap_or(usize::MAX).min(target.len())],
                is_prefix: prefix.is_some(),
            };
            prop_assert!(is_removed(&stored, &target, &named.under_any(&[issuer])));
        }

        #[test]
        fn other_queries_stay_where_the_rules_are_the_same(rules in rules(), is_path: bool) {
            let hosts: &[&str] = if is_path && rules.ignore_host { &[] } else { &["h"] };
            let named = Named { scheme: None, hosts, target: "/p?c=1&a=1", is_prefix: false };
            let targets = named.under_any(std::slice::from_ref(&rules));
            prop_assert!(!is_removed(&rules, "/p?c=2&a=1", &targets));
            prop_assert!(!is_removed(&rules, "/p", &targets));
            let targets = Named { target: "/p", ..named }.under_any(std::slice::from_ref(&rules));
            prop_assert!(!is_removed(&rules, "/p?c=2", &targets));
        }
    }
}
