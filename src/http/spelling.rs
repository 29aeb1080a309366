//! Finding a URL's entries however it is spelled, and whatever else is in their keys.
//!
//! A key keeps the spelling of its request, since a service may mind it. So an entry whose key is
//! not just a URL in its normal spelling gets tags that lead there from that spelling.

use std::borrow::Cow;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::rules::reference::normalise;
use crate::{
    entry::Target,
    key_scheme::{self, PathDigest},
};

/// How far into a target an odd spelling is placed exactly. One that starts later is removed by
/// every prefix that shares this much with it.
const MAX_DEPARTURE: usize = 256;

/// A collision would only remove too much.
fn digest(text: &[u8]) -> [u8; 15] {
    Sha256::digest(text).first_chunk().copied().unwrap_or_default()
}

fn tag(kind: &[u8], text: &[u8]) -> Bytes {
    [kind, &digest(text)].concat().into()
}

/// The tag of entries whose keys start with `url`, or with another spelling of it.
pub(super) fn url_tag(url: &[u8]) -> Bytes {
    tag(b"\n", url)
}

pub(super) fn path_digest(target: &str) -> PathDigest {
    // The path of `http://host?query` is a slash, as in its key.
    let path = target.split('?').next().filter(|path| !path.is_empty()).unwrap_or("/");
    digest(normalise(path).as_bytes())
}

/// The tag of the entries with this target's path.
pub(super) fn path_tag(target: &str) -> Bytes {
    key_scheme::path_tag(&path_digest(target))
}

/// The tag of entries whose spelling first departs from the normal one at the last byte of `start`.
fn departure_tag(start: &[u8]) -> Bytes {
    tag(b"\n%", start)
}

/// A key's host with its line feed, its target, and whether more follows.
fn split(key: &[u8]) -> (&[u8], Cow<'_, str>, bool) {
    let mut pieces = key.splitn(3, |&byte| byte == b'\n');
    let origin = pieces.next().map_or(0, |host| host.len() + 1).min(key.len());
    let target = String::from_utf8_lossy(pieces.next().unwrap_or_default());
    (&key[..origin], target, pieces.next().is_some())
}

pub(super) fn tags_of_key(key: &[u8]) -> Vec<Bytes> {
    let (origin, target, is_longer) = split(key);
    let (normal, mut tags) = (normalise(&target), vec![path_tag(&target)]);
    if is_longer {
        tags.push(url_tag(&[origin, target.as_bytes()].concat()));
    }
    if normal != target {
        let common = normal.bytes().zip(target.bytes()).take_while(|(a, b)| a == b).count();
        let url = [origin, normal.as_bytes()].concat();
        tags.push(url_tag(&url));
        tags.extend(url.get(..=origin.len() + common.min(MAX_DEPARTURE)).map(departure_tag));
    }
    tags
}

/// What removes every entry of the URL whose plain key is `url`.
pub(super) fn url_targets(url: &[u8]) -> Vec<Target> {
    let (origin, target, _) = split(url);
    let normal = normalise(&target);
    let both = |spelling: &str| {
        let url = Bytes::from([origin, spelling.as_bytes()].concat());
        [Target::Tag(url_tag(&url)), Target::Key(url)]
    };
    if let Cow::Borrowed(only) = normal {
        return both(only).into();
    }
    // An entry of the first release has no tag for its normal spelling. This is the usual other one.
    let mut pieces = normal.split('%');
    let lower = pieces.next().into_iter().map(String::from).chain(pieces.map(|piece| {
        let (digits, rest) = piece.split_at_checked(2).unwrap_or((piece, ""));
        format!("%{}{rest}", digits.to_ascii_lowercase())
    }));
    let lower: String = lower.collect();
    let mut spellings = vec![&*target, &normal, &lower];
    spellings.sort_unstable();
    spellings.dedup();
    spellings.into_iter().flat_map(both).collect()
}

/// What removes every entry whose key, in some spelling, starts with `prefix`.
pub(super) fn prefix_targets(prefix: &[u8]) -> Vec<Target> {
    let (origin, target, _) = split(prefix);
    // The last segment may be unfinished, so a final dot is no dot segment.
    let mut normal = normalise(&format!("{target}-")).into_owned();
    normal.pop();
    let normal = [origin, normal.as_bytes()].concat();
    let ends = (origin.len()..normal.len()).take(MAX_DEPARTURE + 1);
    let mut targets: Vec<_> = ends.map(|end| Target::Tag(departure_tag(&normal[..=end]))).collect();
    targets.extend((normal != prefix).then(|| Target::Prefix(Bytes::copy_from_slice(prefix))));
    targets.push(Target::Prefix(normal.into()));
    targets
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{seeded, unhex};

    /// They name sets in Redis, so they must not change between releases.
    #[test]
    fn tags_are_byte_exact() {
        // printf x | sha256sum
        let digest = "2d711642b726b04401627ca9fbac32";
        assert_eq!(path_tag("%78?y"), unhex(&format!("0a2f{digest}")));
        assert_eq!(url_tag(b"x"), unhex(&format!("0a{digest}")));
        assert_eq!(departure_tag(b"x"), unhex(&format!("0a25{digest}")));
    }

    fn is_removed(key: &str, targets: &[Target]) -> bool {
        let tags = tags_of_key(key.as_bytes()).iter().collect();
        targets.iter().any(|target| target.matches(key.as_bytes(), &tags))
    }

    #[test]
    fn other_urls_stay() {
        for key in ["h\n/a%2fb", "h\n/b%c3%a9", "g\n/a/%c3%a9"] {
            assert!(!is_removed(key, &url_targets(b"h\n/a/b")), "{key}");
            assert!(!is_removed(key, &prefix_targets(b"h\n/a/")), "{key}");
        }
        assert!(!is_removed("h\n/a", &prefix_targets(b"h\n/.")));
    }

    /// The spellings of each piece of a path.
    const PIECES: [&[&str]; 4] = [
        &["a", "%61"],
        &["%C3%A9", "%c3%a9", "é", "%C3%a9"],
        &["%2F", "%2f"],
        &["/~", "/./~", "/x/../%7e", "/%2E/~"],
    ];

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_spelling_removes_any_other(
            pieces in prop::collection::vec((0..4_usize, 0..4_usize, 0..4_usize), 1..6),
            kept in 0..6_usize,
            more in "(\npart)?",
        ) {
            let spell = |piece: usize, way: usize| PIECES[piece][way % PIECES[piece].len()];
            let stored: String = pieces.iter().map(|&(piece, way, _)| spell(piece, way)).collect();
            let given: Vec<_> = pieces.iter().map(|&(piece, _, way)| spell(piece, way)).collect();
            let key = format!("h\n/{stored}{more}");
            let [url, prefix] = [given.len(), kept.min(given.len())].map(|n| format!("h\n/{}", given[..n].concat()));
            prop_assert!(is_removed(&key, &url_targets(url.as_bytes())));
            prop_assert!(is_removed(&key, &prefix_targets(prefix.as_bytes())));
        }
    }
}
