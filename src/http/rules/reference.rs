//! Resolving `Location` and `Content-Location` (RFC 3986, section 5).

use http::Uri;

/// The path and query that `reference` names, if it is on the same origin as the request.
/// A server does not know its own scheme, so `scheme` may be `None`.
pub(crate) fn resolve(
    scheme: Option<&str>,
    host: &str,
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
        if !same_scheme || plain(uri.authority()?.as_str()) != plain(host) {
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
