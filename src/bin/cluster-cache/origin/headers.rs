//! What one hop adds to a message's headers, and what it takes away.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri, Version, header};
use smallvec::SmallVec;

use crate::refusal::Refusal;

pub(crate) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// The headers that `Connection` names.
pub(crate) fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
    let names = headers
        .get_all(header::CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    names.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect()
}

/// Drops the hop-by-hop headers of a message that came in `version`, and adds this hop to `Via`.
pub(super) fn next_hop(headers: &mut HeaderMap, version: Version, upgrade: bool) {
    let is_for_this_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "proxy-authenticate"
                | "proxy-authorization"
                | "te"
                | "transfer-encoding"
                | "upgrade"
        )
    };
    let protocol = upgrade.then(|| headers.get(header::UPGRADE).cloned()).flatten();
    let mut names: SmallVec<[_; 4]> = headers.keys().filter(is_for_this_hop).cloned().collect();
    if names.contains(&header::TRANSFER_ENCODING) {
        names.push(header::CONTENT_LENGTH);
    }
    if names.contains(&header::CONNECTION)
        && headers.get_all(header::CONNECTION).iter().any(|line| line != "keep-alive")
    {
        names.extend(connection_options(headers));
    }
    for name in names {
        headers.remove(name);
    }
    if let Some(protocol) = protocol {
        headers.insert(header::UPGRADE, protocol);
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    }
    let via = match version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 cluster-cache") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 cluster-cache") },
        _ => const { HeaderValue::from_static("1.1 cluster-cache") },
    };
    headers.append(header::VIA, via);
}

/// Many servers read only the first line of `X-Forwarded-For`.
pub(super) fn join_forwarded_for(headers: &mut HeaderMap) {
    let lines = headers.get_all(FORWARDED_FOR);
    if lines.iter().nth(1).is_some() {
        let hops: Vec<_> = lines.iter().map(HeaderValue::as_bytes).collect();
        if let Ok(line) = HeaderValue::try_from(hops.join(&b", "[..])) {
            headers.insert(FORWARDED_FOR, line);
        }
    }
}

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

/// hyper only undoes `chunked`, and the header that names the rest is not sent on.
pub(super) fn is_transfer_compressed(headers: &HeaderMap) -> bool {
    let mut lines =
        headers.get_all(header::TRANSFER_ENCODING).iter().filter_map(|line| line.to_str().ok());
    lines.any(|line| {
        ["gzip", "deflate", "compress"].iter().any(|coding| line.to_lowercase().contains(coding))
    })
}

/// How long the origin's `Keep-Alive` lets its connection stay idle, less a margin for the way there.
pub(super) fn idle_time(response: &HeaderMap) -> Option<Duration> {
    let mut options =
        response.get(KEEP_ALIVE)?.to_str().ok()?.split(',').filter_map(|o| o.split_once('='));
    let (_, seconds) = options.find(|(name, _)| name.trim().eq_ignore_ascii_case("timeout"))?;
    let time = Duration::from_secs(seconds.trim().parse().ok()?);
    Some(time - (time / 2).min(Duration::from_secs(1)))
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

    #[test]
    fn the_idle_time_ends_before_the_origins() {
        let millis = |text| {
            let headers = HeaderMap::from_iter([(
                "keep-alive".parse().unwrap(),
                HeaderValue::from_static(text),
            )]);
            idle_time(&headers).map(|time| time.as_millis())
        };
        let read =
            ["timeout=5", "max=9, Timeout = 1", "timeout=0", "timeout=-1", "max=9"].map(millis);
        assert_eq!(read, [Some(4000), Some(500), Some(0), None, None]);
    }
}
