//! The part of a key that is made from the URL.

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::rules::reference::default_port;
use crate::{exchange::KeyBytes, key_scheme::Scheme};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct UrlRules {
    /// The service is a client: URLs are absolute, and a query may hold a credential.
    pub(super) outgoing: bool,
    pub(super) ignore_host: bool,
    pub(super) sort_query: bool,
    pub(super) dropped_parameters: Vec<String>,
}

impl UrlRules {
    #[inline]
    pub(super) fn write(
        &self,
        key: &mut KeyBytes,
        scheme: Option<&str>,
        host: &[u8],
        target: &str,
    ) {
        self.write_origin(key, scheme, host);
        if target.starts_with('?') {
            key.push(b'/');
        }
        let Some((path, query)) = self.changes_query().then(|| target.split_once('?')).flatten()
        else {
            return key.extend_from_slice(target.as_bytes());
        };
        key.extend_from_slice(path.as_bytes());
        let mut kept: SmallVec<[&str; 8]> = query.split('&').filter(|p| !self.drops(p)).collect();
        if self.sort_query {
            // Stable, because the order of a repeated parameter's values has a meaning.
            kept.sort_by_key(|parameter| parameter_name(parameter));
        }
        let start = key.len() + 1;
        for (index, parameter) in kept.iter().enumerate() {
            key.push(if index == 0 { b'?' } else { b'&' });
            key.extend_from_slice(parameter.as_bytes());
        }
        if self.outgoing && !kept.is_empty() {
            let digest = format!("{:x}", Sha256::digest(&key[start..]));
            key.truncate(start);
            key.extend_from_slice(digest.as_bytes());
        }
    }

    #[inline]
    fn write_origin(&self, key: &mut KeyBytes, scheme: Option<&str>, mut host: &[u8]) {
        if let Some(scheme) = scheme.filter(|_| self.outgoing) {
            key.extend_from_slice(scheme.as_bytes());
            key.push(b':');
            host =
                default_port(scheme).and_then(|p| host.strip_suffix(p.as_bytes())).unwrap_or(host);
        }
        if !self.ignore_host {
            key.extend_from_slice(host);
        }
        key.make_ascii_lowercase();
        key.push(b'\n');
    }

    #[inline]
    fn changes_query(&self) -> bool {
        self.outgoing || self.sort_query || !self.dropped_parameters.is_empty()
    }

    pub(super) fn drops_some_of(&self, target: &str) -> bool {
        target.split_once('?').is_some_and(|(_, query)| query.split('&').any(|p| self.drops(p)))
    }

    fn drops(&self, parameter: &str) -> bool {
        let name = parameter_name(parameter);
        // Some servers also split at a semicolon, which would smuggle a parameter past the key.
        !parameter.contains(';')
            && self.dropped_parameters.iter().any(|pattern| match pattern.strip_suffix('*') {
                Some(prefix) => name.starts_with(prefix),
                None => name == pattern,
            })
    }

    /// The key of a request with no further parts.
    pub(super) fn key(&self, scheme: Option<&str>, host: &[u8], target: &str) -> KeyBytes {
        let mut key = KeyBytes::new();
        self.write(&mut key, scheme, host, target);
        key
    }

    /// What the keys of the URLs that start like this one start with.
    pub(super) fn prefix(&self, scheme: Option<&str>, host: &[u8], target: &str) -> KeyBytes {
        let mut key = KeyBytes::new();
        self.write_origin(&mut key, scheme, host);
        key.extend(target.starts_with('?').then_some(b'/'));
        // A query that is reordered or digested has no prefixes, so the whole path goes.
        let end = target.find('?').filter(|_| self.changes_query()).unwrap_or(target.len());
        key.extend_from_slice(&target.as_bytes()[..end]);
        key
    }

    /// Stands for what these rules do to a query. `None` if they leave it as it is.
    pub(super) fn scheme(&self) -> Option<Scheme> {
        if !self.sort_query && self.dropped_parameters.is_empty() {
            return None;
        }
        let mut dropped: Vec<_> = self.dropped_parameters.iter().collect();
        dropped.sort_unstable();
        let start = Sha256::new_with_prefix([u8::from(self.sort_query)]);
        let digest = dropped.iter().fold(start, |sum, it| sum.chain_update(it).chain_update("\n"));
        let [a, b, c, d, ..] = <[u8; 32]>::from(digest.finalize());
        // The bit that is set keeps it apart from `HOSTED`.
        Some([a | 0x80, b, c, d])
    }
}

fn parameter_name(parameter: &str) -> &str {
    parameter.split('=').next().unwrap_or_default()
}

/// They are stored in Redis and on disks, so they must not change between releases.
#[test]
fn schemes_are_byte_exact() {
    let dropped_parameters = vec!["utm_*".into(), "ref".into()];
    let rules = UrlRules { sort_query: true, dropped_parameters, ..UrlRules::default() };
    // printf '\1ref\nutm_*\n' | sha256sum
    assert_eq!(rules.scheme(), Some(0xa9c0_1f99_u32.to_be_bytes()));
    assert_eq!(UrlRules { ignore_host: true, ..UrlRules::default() }.scheme(), None);
}
