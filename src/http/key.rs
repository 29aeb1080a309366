//! Keys: the host, a line feed, the path and query, and then any further parts.
//!
//! No host or URL can hold a line feed, so the pieces cannot be confused, and a URL prefix is a
//! key prefix. `targets.rs` says how a removal finds every key that was made from a URL.

use std::{fmt, sync::Arc};

use http::{HeaderMap, HeaderName, HeaderValue, Uri, header, request::Parts};

use super::{
    cookies::CookieRules,
    rules::request::{Credentials, cookies, crumbs, name_and_value},
    url::UrlRules,
};
use crate::{
    exchange::{Arrival, CredentialRules, KeyBytes, put_digest, put_header, put_part},
    limits,
    reason::Reason,
};

pub(super) type KeyFn = dyn Fn(&Parts, &mut Key) + Send + Sync;

/// What a [key function](crate::Builder::key) makes of a request. The key always starts with the
/// URL, so that removing a URL removes every entry made from it.
#[derive(Default)]
pub struct Key {
    parts: KeyBytes,
    target: Option<String>,
    identified: bool,
    bypass: bool,
}

impl Key {
    /// Adds a part. Requests share an entry only if all their parts are equal.
    pub fn push(&mut self, part: impl AsRef<[u8]>) {
        put_part(&mut self.parts, b'p', part.as_ref());
    }

    /// Adds the part that says who is asking, and so declares that the key covers the request's
    /// credentials: the default TTL then applies to it. Only a digest of `user` is kept.
    pub fn push_identity(&mut self, user: impl AsRef<[u8]>) {
        put_digest(&mut self.parts, b'i', user.as_ref());
        self.identified = true;
    }

    /// Keys the request as if it had this path and query. The request itself is not changed.
    pub fn set_target(&mut self, path_and_query: impl Into<String>) {
        self.target = Some(path_and_query.into());
    }

    /// Sends the request past the cache.
    pub fn bypass(&mut self) {
        self.bypass = true;
    }

    pub(super) fn into_target(self) -> Option<String> {
        self.target
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("bypass", &self.bypass).finish_non_exhaustive()
    }
}

#[derive(Clone, Default)]
pub(super) struct KeyRules {
    pub(super) url: UrlRules,
    pub(super) shared_credential: bool,
    pub(super) headers: Vec<HeaderName>,
    pub(super) cookies: CookieRules,
    pub(super) credentials: CredentialRules,
    pub(super) function: Option<Arc<KeyFn>>,
}

/// The URL as the client sent it. axum's `nest` strips a prefix from the request's own.
#[inline]
pub(super) fn original_uri(request: &Parts) -> &Uri {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(uri)) = request.extensions.get() {
        return uri;
    }
    &request.uri
}

#[inline]
pub(super) fn target_of(uri: &Uri) -> &str {
    uri.path_and_query().map_or("/", |target| target.as_str())
}

impl KeyRules {
    #[inline]
    pub(super) fn uri<'a>(&self, request: &'a Parts) -> &'a Uri {
        // A proxy may hand its client a request that still has the server's extensions.
        if self.url.outgoing { &request.uri } else { original_uri(request) }
    }

    /// The host that the request names. `None` if it names two, since the service may read either.
    #[inline]
    pub(super) fn host<'a>(&self, request: &'a Parts) -> Option<&'a [u8]> {
        let authority = self
            .uri(request)
            .authority()
            .map(|authority| authority.as_str().rsplit('@').next().unwrap_or_default().as_bytes());
        let mut lines =
            request.headers.get_all(header::HOST).into_iter().map(|line| line.as_bytes());
        match (authority, lines.next(), lines.next()) {
            (Some(authority), _, None) if self.url.outgoing => Some(authority),
            (Some(authority), Some(host), None) => {
                host.eq_ignore_ascii_case(authority).then_some(host)
            }
            (authority, host, None) => Some(authority.or(host).unwrap_or_default()),
            _ => None,
        }
    }

    /// Writes the request's key, and takes the credentials that it covers out of `credentials`.
    #[inline]
    pub(super) fn write(
        &self,
        request: &Parts,
        key: &mut KeyBytes,
        credentials: &mut Credentials,
    ) -> Result<(), Reason> {
        let uri = self.uri(request);
        let host = self.host(request).ok_or(Reason::Request)?;
        match self.customise(request) {
            None => self.url.write(key, uri.scheme_str(), host, target_of(uri)),
            Some(custom) if custom.bypass => return Err(Reason::Key),
            Some(custom) => {
                let target = custom.target.as_deref().unwrap_or(target_of(uri));
                if target.contains('\n') {
                    return Err(Reason::Key);
                }
                self.url.write(key, uri.scheme_str(), host, target);
                key.extend_from_slice(&custom.parts);
                if custom.identified {
                    *credentials = Credentials::default();
                    return self.write_named(request, key);
                }
            }
        }
        if self.url.outgoing || credentials.any() || !self.credentials.named.is_empty() {
            *credentials = self.uncovered(&request.headers);
        }
        for (name, _) in self.hidden(request) {
            credentials.add(name);
        }
        self.write_named(request, key)
    }

    #[inline]
    pub(super) fn customise(&self, request: &Parts) -> Option<Key> {
        let function = self.function.as_ref()?;
        let mut custom = Key::default();
        function(request, &mut custom);
        Some(custom)
    }

    #[inline]
    fn write_named(&self, request: &Parts, key: &mut KeyBytes) -> Result<(), Reason> {
        let (uri, headers) = (self.uri(request), &request.headers);
        if self.url.outgoing {
            put_header(key, headers, &header::HOST);
            let user = uri.authority().and_then(|authority| authority.as_str().rsplit_once('@'));
            user.into_iter().for_each(|(user, _)| put_digest(key, b'u', user.as_bytes()));
        } else if !std::ptr::eq(uri, &request.uri) && !is_nested(uri, &request.uri) {
            // A layer rewrote the URL, perhaps by something that the original does not show.
            put_part(key, b'r', target_of(&request.uri).as_bytes());
        }
        self.headers.iter().for_each(|name| put_header(key, headers, name));
        for name in &self.cookies.keyed {
            for (name, value) in cookies(headers).filter(|cookie| cookie.0 == name.as_bytes()) {
                put_part(key, b'c', name);
                put_digest(key, b'v', value);
            }
        }
        if key.len() <= limits::KEY { Ok(()) } else { Err(Reason::TooLarge) }
    }

    fn uncovered(&self, headers: &HeaderMap) -> Credentials {
        let mut found = Credentials::default();
        for (name, value) in headers.iter().filter(|(name, _)| !self.headers.contains(name)) {
            let counts = match name.as_str() {
                "cookie" => !cookies(headers).all(|(name, _)| self.cookies.is_keyed(name)),
                _ => !self.shared_credential && self.credentials.counts(name, value),
            };
            if counts {
                found.add(name);
            }
        }
        found
    }

    /// What the companion saw. A client's request may have been made from a server's, but its
    /// response does not go out that way.
    #[inline]
    pub(super) fn arrival<'a>(&self, request: &'a Parts) -> Option<&'a Arrival> {
        request.extensions.get().filter(|_| !self.url.outgoing)
    }

    /// The credentials that a layer took away before the cache, so that no key has them.
    #[inline]
    pub(super) fn hidden<'a>(
        &'a self,
        request: &'a Parts,
    ) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
        let is_hidden = |cookie: (&[u8], &[u8])| {
            self.cookies.matters(cookie.0) && !cookies(&request.headers).any(|kept| kept == cookie)
        };
        let missing =
            self.arrival(request).into_iter().flat_map(|a| a.missing_from(&request.headers));
        missing.filter(move |(name, value)| match name.as_str() {
            "cookie" => crumbs(value).map(name_and_value).any(is_hidden),
            _ => self.credentials.counts(name, value),
        })
    }
}

/// Whether `inner` is `original` with a prefix of its path taken off.
fn is_nested(original: &Uri, inner: &Uri) -> bool {
    original.query() == inner.query()
        && (inner.path() == "/" || original.path().ends_with(inner.path()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{headers, seeded, unhex};

    fn key(rules: &KeyRules, uri: &str, lines: &str) -> Result<Vec<u8>, Reason> {
        let (mut request, ()) = http::Request::get(uri).body(()).unwrap().into_parts();
        request.headers = headers(lines);
        let mut key = KeyBytes::new();
        rules.write(&request, &mut key, &mut Credentials::default()).map(|()| key.to_vec())
    }

    /// Keys name entries in Redis and decide owners, so they must not change between releases.
    #[test]
    fn keys_are_byte_exact() {
        // printf x | sha256sum
        let digest = "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881";
        let rules = KeyRules { headers: vec!["h".parse().unwrap()], ..KeyRules::default() };
        assert_eq!(key(&rules, "/a?b", "host: Shop.test").unwrap(), b"shop.test\n/a?b");
        let parts = unhex(&format!("0a68 00000001 68 0a76 00000020 {digest}"));
        assert_eq!(key(&rules, "/", "h: x").unwrap(), [&b"\n/"[..], &parts].concat());
        let outgoing = KeyRules {
            url: UrlRules { outgoing: true, ..UrlRules::default() },
            ..KeyRules::default()
        };
        let expected = format!("https:api.test\n/a?{digest}");
        assert_eq!(key(&outgoing, "https://api.test:443/a?x", "").unwrap(), expected.as_bytes());
    }

    #[test]
    fn a_request_that_names_two_hosts_has_no_key() {
        let rules = KeyRules::default();
        assert_eq!(key(&rules, "http://a.test/", "host: A.test"), key(&rules, "/", "host: a.test"));
        assert_eq!(key(&rules, "http://a.test/", "host: b.test"), Err(Reason::Request));
        assert_eq!(key(&rules, "/", "host: a.test\nhost: b.test"), Err(Reason::Request));
    }

    #[test]
    fn query_options() {
        let dropped_parameters = vec!["utm_*".into(), "ref".into()];
        let rules = KeyRules {
            url: UrlRules { sort_query: true, dropped_parameters, ..UrlRules::default() },
            ..KeyRules::default()
        };
        let target = |uri| String::from_utf8(key(&rules, uri, "").unwrap()).unwrap();
        assert_eq!(target("/p?b=2&utm_x=1&a=9&refs=0&a=1&ref"), "\n/p?a=9&a=1&b=2&refs=0");
        assert_eq!(target("/p?ref=1"), "\n/p");
        assert_eq!(target("/p?ref=1;admin=1"), "\n/p?ref=1;admin=1");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_two_requests_spell_one_key(requests in prop::collection::hash_set(("[a/]{0,2}", "/[a/]{0,2}", prop::option::of("[a/]{0,1}")), 2..30)) {
            let rules = KeyRules { headers: vec!["h".parse().unwrap()], ..KeyRules::default() };
            let keys: std::collections::HashSet<_> = requests.iter().map(|(host, path, header)| {
                let header = header.as_ref().map(|value| format!("h: {value}")).unwrap_or_default();
                key(&rules, path, &format!("host: {host}\n{header}")).unwrap()
            }).collect();
            prop_assert_eq!(keys.len(), requests.len());
        }
    }
}
