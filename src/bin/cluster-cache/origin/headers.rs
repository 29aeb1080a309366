//! The headers that a proxy rewrites.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri, header};

use crate::refusal::Refusal;

pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// RFC 9110, section 7.6.2.
pub(super) fn count_hop(headers: &mut HeaderMap) -> Result<(), Refusal> {
    let hops =
        headers.get(header::MAX_FORWARDS).and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok());
    if let Some(hops) = hops {
        let left = hops.checked_sub(1).ok_or((StatusCode::OK, "this proxy is the last hop"))?;
        headers.insert(header::MAX_FORWARDS, left.into());
    }
    Ok(())
}

/// Takes the origin's own address out of the URLs that a response names, since clients cannot use
/// it. What is left holds for any host, so it can be stored. `is_https` is what the origin was told
/// of the client's connection.
pub(super) fn hide_address(response: &mut HeaderMap, origin: &Uri, is_https: bool) {
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        if let Some(url) = response.get_mut(name)
            && let Some(rest) = without_address(url.as_bytes(), origin, is_https)
        {
            *url = rest;
        }
    }
}

fn without_address(url: &[u8], origin: &Uri, is_https: bool) -> Option<HeaderValue> {
    let start = url.windows(2).position(|pair| pair == b"//")? + 2;
    let end = url[start..]
        .iter()
        .position(|byte| b"/?#".contains(byte))
        .map_or(url.len(), |at| start + at);
    let scheme = if start == 2 { format!("{}:", origin.scheme_str()?) } else { String::new() };
    let named: Uri = [scheme.as_bytes(), &url[..end]].concat().try_into().ok()?;
    let port = |uri: &Uri| {
        uri.port_u16()
            .filter(|&port| port != if uri.scheme_str() == Some("https") { 443 } else { 80 })
    };
    // Any other scheme is a redirect to that scheme, which a path alone would turn into a loop.
    let is_own = (named.scheme() == origin.scheme()
        || is_https && named.scheme_str() == Some("https"))
        && named.host()?.eq_ignore_ascii_case(origin.host()?)
        && port(&named) == port(origin);
    let lead: &[u8] = match &url[end..] {
        // A browser would take what follows two slashes for a host.
        [b'/', b'/' | b'\\' | b'\t', ..] => b"/.",
        [b'/', ..] => b"",
        _ => b"/",
    };
    is_own.then(|| [lead, &url[end..]].concat().try_into().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_origins_own_address_is_hidden() {
        let hide = |url: &str, is_https| {
            let rest =
                without_address(url.as_bytes(), &"http://app:9000".parse().unwrap(), is_https);
            rest.map_or(url.to_owned(), |rest| rest.to_str().unwrap().into())
        };
        for (url, expected) in [
            ("http://APP:9000/a?b#c", "/a?b#c"),
            ("http://app:9000", "/"),
            ("//app:9000?a", "/?a"),
            ("http://app:9000//other.test/", "/.//other.test/"),
            ("https://app:9000/a", "/a"),
        ] {
            assert_eq!(hide(url, true), expected);
        }
        for url in [
            "https://app:9000/",
            "http://app/",
            "http://app:90001/",
            "http://app:9000@b/",
            "/a?to=http://app:9000/",
            "//",
        ] {
            assert_eq!(hide(url, false), url);
        }
    }
}
