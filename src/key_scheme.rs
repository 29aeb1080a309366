//! Removing a URL whose entries were stored under other key settings.
//!
//! A removal names the keys that its issuer can make from the URL. It cannot make the key of an entry
//! whose query was changed by settings that it does not have, nor any key with a host if it was given
//! a path alone. So such entries are *marked* with their scheme, a digest of those settings, and the
//! removal carries a [`Wildcard`]: "also whatever has this path and a scheme that I have not covered".
//!
//! Marks and wildcards travel as tags, which earlier releases keep and pass on. `docs/formats.md`
//! describes them, and `redis/store.lua` does for Redis what [`KnownSchemes`] does here.

use std::{borrow::Cow, collections::BTreeSet};

use bytes::Bytes;

use crate::{
    entry::{Tags, Target},
    limits,
};

/// Stands for one way of making a key from a URL.
pub(crate) type Scheme = [u8; 4];
/// A digest of a path.
pub(crate) type PathDigest = [u8; 15];

/// The scheme of every key that has a host. It needs no tag: the key shows it.
pub(crate) const HOSTED: Scheme = [0; 4];

const PATH: &[u8] = b"\n/";
const MARK: &[u8] = b"\nK";
const WILDCARD: &[u8] = b"\nk";
const ANY_HOSTED: &[u8] = b"\nH";

/// The tag that every HTTP entry has.
pub(crate) fn path_tag(path: &PathDigest) -> Bytes {
    [PATH, path].concat().into()
}

pub(crate) fn mark_tag(path: &PathDigest, scheme: Scheme) -> Bytes {
    [MARK, path, &scheme].concat().into()
}

/// An entry's schemes, each with its path.
pub(crate) fn marks<'a>(
    key: &[u8],
    tags: &'a Tags,
) -> impl Iterator<Item = (&'a PathDigest, Scheme)> + use<'a> {
    let is_hosted = !key.starts_with(b"\n");
    tags.iter().filter_map(move |tag| {
        let (kind, rest) = tag.split_at_checked(2)?;
        match (kind, rest.split_first_chunk()?) {
            (PATH, (path, [])) if is_hosted => Some((path, HOSTED)),
            (MARK, (path, scheme)) => Some((path, scheme.try_into().ok()?)),
            _ => None,
        }
    })
}

/// The part of a removal that is for the schemes that its issuer does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wildcard<'a> {
    /// The entries with this path and a scheme that is not `covered`.
    Path { path: &'a PathDigest, covered: &'a [Scheme] },
    /// Every entry whose key has a host. It goes with a prefix that has none.
    AnyHosted,
}

impl<'a> Wildcard<'a> {
    pub(crate) fn parse(tag: &'a [u8]) -> Option<Self> {
        if tag == ANY_HOSTED {
            return Some(Self::AnyHosted);
        }
        let (path, covered) = tag.strip_prefix(WILDCARD)?.split_first_chunk()?;
        let (covered, []) = covered.as_chunks() else { return None };
        Some(Self::Path { path, covered })
    }

    pub(crate) fn target(self) -> Target {
        let Self::Path { path, covered } = self else { return Target::Tag(ANY_HOSTED.into()) };
        // A scheme that is left out only makes the removal wider.
        let covered = &covered[..covered.len().min(limits::TAG / 8)];
        Target::Tag([WILDCARD, path, covered.as_flattened()].concat().into())
    }

    pub(crate) fn matches(self, key: &[u8], tags: &Tags) -> bool {
        marks(key, tags).any(|(marked, scheme)| match self {
            Self::Path { path, covered } => marked == path && !covered.contains(&scheme),
            Self::AnyHosted => scheme == HOSTED,
        })
    }
}

/// The schemes of the entries that a store has been given. With them a wildcard becomes ordinary
/// targets, and as a rule none at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KnownSchemes(BTreeSet<Scheme>);

impl KnownSchemes {
    pub(crate) fn has_all_of(&self, key: &[u8], tags: &Tags) -> bool {
        marks(key, tags).all(|(_, scheme)| self.0.contains(&scheme))
    }

    pub(crate) fn add(&mut self, key: &[u8], tags: &Tags) {
        self.0.extend(marks(key, tags).map(|(_, scheme)| scheme));
    }

    /// `targets`, and what their wildcards mean for this store.
    pub(crate) fn expand<'a>(&self, targets: &'a [Target]) -> Cow<'a, [Target]> {
        let mut all = Cow::Borrowed(targets);
        for wildcard in targets.iter().filter_map(Target::wildcard) {
            for &scheme in &self.0 {
                let target = match wildcard {
                    Wildcard::Path { covered, .. } if covered.contains(&scheme) => continue,
                    Wildcard::Path { path, .. } if scheme == HOSTED => Target::Tag(path_tag(path)),
                    Wildcard::Path { path, .. } => Target::Tag(mark_tag(path, scheme)),
                    Wildcard::AnyHosted if scheme == HOSTED => Target::All,
                    Wildcard::AnyHosted => continue,
                };
                all.to_mut().push(target);
            }
        }
        all
    }

    /// The entries that `targets` match are gone. Returns whether a scheme went with them.
    pub(crate) fn note_removed(&mut self, targets: &[Target]) -> bool {
        if targets.contains(&Target::All) {
            return !std::mem::take(&mut self.0).is_empty();
        }
        targets.iter().any(|target| target.wildcard() == Some(Wildcard::AnyHosted))
            && self.0.remove(&HOSTED)
    }
}

#[cfg(feature = "disk")]
impl KnownSchemes {
    pub(crate) fn encode(&self) -> Bytes {
        self.0.iter().flatten().copied().collect()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Self {
        Self(bytes.as_chunks().0.iter().copied().collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{seeded, unhex};

    /// They are stored in Redis and on disks, so they must not change between releases.
    #[test]
    fn marks_and_wildcards_are_byte_exact() {
        let (path, hex) = (&[7; 15], "07".repeat(15));
        assert_eq!(mark_tag(path, [1, 2, 3, 4]), unhex(&format!("0a4b {hex} 01020304")));
        let wildcard = Wildcard::Path { path, covered: &[HOSTED, [1, 2, 3, 4]] };
        let tag = unhex(&format!("0a6b {hex} 00000000 01020304"));
        assert_eq!((wildcard.target().bytes(), Wildcard::parse(&tag)), (&tag[..], Some(wildcard)));
        assert_eq!(Wildcard::AnyHosted.target().bytes(), unhex("0a48"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_store_removes_what_a_wildcard_matches(
            entries in prop::collection::vec(("h?\n", 0..2_u8, prop::option::of(1..4_u8)), 1..8),
            covered in prop::collection::vec(0..4_u8, 0..4),
            is_prefix: bool,
        ) {
            let entries: Vec<(_, Tags)> = entries.iter().map(|(key, path, scheme)| {
                let mark = scheme.map(|scheme| mark_tag(&[*path; 15], [scheme; 4]));
                (key.as_bytes(), mark.into_iter().chain([path_tag(&[*path; 15])]).collect())
            }).collect();
            let mut known = KnownSchemes::default();
            entries.iter().for_each(|(key, tags)| known.add(key, tags));
            let covered: Vec<_> = covered.iter().map(|&scheme| [scheme; 4]).collect();
            let wildcard =
                if is_prefix { Wildcard::AnyHosted } else { Wildcard::Path { path: &[0; 15], covered: &covered } };
            let targets = [wildcard.target()];
            let expanded = &known.expand(&targets)[1..];
            let is_exact = !is_prefix && covered.contains(&HOSTED);
            for (key, tags) in &entries {
                let is_removed = expanded.iter().any(|target| target.matches(key, tags));
                prop_assert!(is_removed || !wildcard.matches(key, tags));
                prop_assert!(!is_exact || is_removed == wildcard.matches(key, tags));
            }
        }
    }
}
