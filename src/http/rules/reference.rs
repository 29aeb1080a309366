//! Resolving `Location` and `Content-Location` (RFC 3986, section 5).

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

/// A target with the escapes that RFC 3986, section 6.2.2, calls normal.
pub(crate) fn normalise(target: &str) -> String {
    let mut pieces = target.split('%');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |normal, piece| {
        let escape = piece.split_at_checked(2).filter(|(hex, _)| !hex.starts_with('+'));
        match escape.and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest))) {
            Some((byte, rest)) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                format!("{normal}{}{rest}", char::from(byte))
            }
            Some((byte, rest)) => format!("{normal}%{byte:02X}{rest}"),
            None => format!("{normal}%{piece}"),
        }
    })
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
