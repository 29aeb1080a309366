//! Resolving `Location` and `Content-Location` (RFC 3986, section 5).

use std::{borrow::Cow, fmt::Write};

use http::Uri;

/// The path and query that `reference` names, if it is on the same origin as the request.
/// A server does not know its own scheme, and may ignore its host: `None` matches any.
pub(crate) fn resolve(
    scheme: Option<&str>,
    host: Option<&str>,
    target: &str,
    reference: &str,
) -> Option<String> {
    let reference = reference.split('#').next()?;
    let has_scheme = reference.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    let path = target.split('?').next()?;
    let joined = if has_scheme || reference.starts_with("//") {
        let prefix =
            if has_scheme { String::new() } else { format!("{}:", scheme.unwrap_or("http")) };
        let uri: Uri = format!("{prefix}{reference}").parse().ok()?;
        let port = default_port(uri.scheme_str()?)?;
        let plain = |host: &str| host.strip_suffix(port).unwrap_or(host).to_ascii_lowercase();
        let same_scheme = scheme.is_none_or(|scheme| uri.scheme_str() == Some(scheme));
        if !same_scheme
            || host
                .is_some_and(|host| Some(plain(host)) != uri.authority().map(|a| plain(a.as_str())))
        {
            return None;
        }
        uri.query().map_or_else(|| uri.path().into(), |query| format!("{}?{query}", uri.path()))
    } else if reference.is_empty() {
        return Some(target.into());
    } else if reference.starts_with('/') {
        reference.into()
    } else if reference.starts_with('?') {
        format!("{path}{reference}")
    } else {
        format!("{}/{reference}", path.rsplit_once('/').map_or("", |(directory, _)| directory))
    };
    let (path, query) = joined.split_at(joined.find('?').unwrap_or(joined.len()));
    Some(remove_dot_segments(path) + query)
}

/// The port that a URL of this scheme may leave out, with its colon.
pub(crate) fn default_port(scheme: &str) -> Option<&'static str> {
    match scheme {
        "http" => Some(":80"),
        "https" => Some(":443"),
        _ => None,
    }
}

/// A target in the spelling that RFC 3986, section 6.2.2, calls normal. A character that a URL may
/// not hold is escaped, as a browser does.
pub(crate) fn normalise(target: &str) -> Cow<'_, str> {
    let is_plain = |byte: &u8| *byte != b'%' && !must_be_escaped(*byte);
    let bytes = target.as_bytes();
    if bytes.iter().all(is_plain) && !bytes.windows(2).any(|pair| pair == b"/.") {
        return target.into();
    }
    let (mut normal, mut rest) = (String::with_capacity(target.len()), target.as_bytes());
    while let [first, after @ ..] = rest {
        let digit = |at: usize| char::from(*after.get(at)?).to_digit(16);
        let escaped = digit(0).zip(digit(1)).filter(|_| *first == b'%');
        let byte = escaped.map_or(*first, |(high, low)| (high * 16 + low) as u8);
        let is_unreserved = byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
        if escaped.is_some() && !is_unreserved || must_be_escaped(byte) {
            let _infallible = write!(normal, "%{byte:02X}");
        } else {
            normal.push(byte.into());
        }
        rest = &after[if escaped.is_some() { 2 } else { 0 }..];
    }
    let (path, query) = normal.split_at(normal.find('?').unwrap_or(normal.len()));
    if path.starts_with('/') { remove_dot_segments(path) + query } else { normal }.into()
}

fn must_be_escaped(byte: u8) -> bool {
    !byte.is_ascii_graphic()
        || matches!(byte, b'"' | b'<' | b'>' | b'\\' | b'^' | b'`' | b'{' | b'|' | b'}')
}

fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}
