//! Conditional requests (RFC 9110, section 13, and RFC 9111, section 4.3).

use http::{HeaderMap, header};

use super::{date, fields::single};

/// The entity tags of a list. A tag may hold commas and backslashes, so this is no plain list.
fn entity_tags(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let separates = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    line.split(separates).map(<[u8]>::trim_ascii)
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether the client already has this response.
pub(crate) fn is_not_modified(request: &HeaderMap, response: &HeaderMap, now: i64) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let ours = single(response, header::ETAG).map(|tag| opaque(tag.as_bytes().trim_ascii()));
        let lines = request.get_all(header::IF_NONE_MATCH).into_iter();
        let mut theirs = lines.flat_map(|line| entity_tags(line.as_bytes()));
        return theirs.any(|tag| tag == b"*" || !tag.is_empty() && Some(opaque(tag)) == ours);
    }
    let has_own_date = response.contains_key(header::LAST_MODIFIED);
    let modified = date::header(
        response,
        if has_own_date { header::LAST_MODIFIED } else { header::DATE },
        now,
    );
    let since = date::header(request, header::IF_MODIFIED_SINCE, now);
    modified.zip(since).is_some_and(|(modified, since)| modified <= since)
}

/// Whether `If-Range`, if there is one, names this very response. Only a strong validator does.
pub(crate) fn allows_range(request: &HeaderMap, response: &HeaderMap, now: i64) -> bool {
    if !request.contains_key(header::IF_RANGE) {
        return true;
    }
    let Some(validator) = single(request, header::IF_RANGE) else { return false };
    if validator.as_bytes().starts_with(b"\"") {
        return single(response, header::ETAG) == Some(validator);
    }
    let dated = |name| date::header(response, name, now);
    let strong =
        dated(header::LAST_MODIFIED).filter(|&modified| Some(modified) < dated(header::DATE));
    strong.is_some() && strong == date::parse(validator.as_bytes(), now)
}

/// Whether a 304 is about the stored response (RFC 9111, section 4.3.4). The comparison is weak,
/// because servers weaken a tag when they compress.
pub(crate) fn confirms(not_modified: &HeaderMap, stored: &HeaderMap) -> bool {
    let tags = not_modified.get(header::ETAG).zip(stored.get(header::ETAG));
    tags.is_none_or(|(new, old)| opaque(new.as_bytes()) == opaque(old.as_bytes()))
}

pub(crate) fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(header::ETAG) || response.contains_key(header::LAST_MODIFIED)
}

/// Makes a request ask for the whole response, unless `stored` is still good.
pub(crate) fn ask_for_whole(request: &mut HeaderMap, stored: Option<&HeaderMap>) {
    for name in [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE]
    {
        request.remove(name);
    }
    let pairs =
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
    for (validator, condition) in pairs {
        request.extend(stored.and_then(|s| s.get(validator)).map(|v| (condition, v.clone())));
    }
}
