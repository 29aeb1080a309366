//! Which loads an invalidation has overtaken.
//!
//! Invalidations are numbered as they finish. A load remembers only the position at which it
//! started, and [`Removals`] keeps what was removed since the oldest running one. So a write costs
//! the same however many loads run, and only one that matches a load costs its result.
//!
//! Keys and tags are known by their hashes, which are made before any lock is taken. A collision
//! costs one result that could have been stored.

use std::{
    collections::{BTreeMap, HashMap, btree_map, hash_map},
    hash::{BuildHasher, BuildHasherDefault, Hash, Hasher},
    ops::Bound,
    sync::Arc,
};

use bytes::Bytes;
use smallvec::SmallVec;

use crate::{
    entry::{Tags, Target},
    key_scheme::{HOSTED, PathDigest, Scheme, Wildcard, marks},
    random,
};

/// What a remembered tag takes, with its table's spare room.
const TAG_BYTES: usize = 32;
/// What a remembered prefix or wildcard takes beyond its own bytes.
const PREFIX_BYTES: usize = 96;

/// A map whose keys are hashes already.
pub(crate) type ByHash<V> = HashMap<u64, V, BuildHasherDefault<Unchanged>>;

#[derive(Default)]
pub(crate) struct Unchanged(u64);

impl Hasher for Unchanged {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub(crate) type Hashes = SmallVec<[u64; 4]>;

type Covered = SmallVec<[Scheme; 4]>;
/// A scope, and the schemes that are spared in it.
type HashedWildcard = (u32, Covered);

/// A mark's hash is its scope and then its scheme, so that a wildcard can be checked against it.
fn join(scope: u32, scheme: Scheme) -> u64 {
    u64::from(scope) << 32 | u64::from(u32::from_be_bytes(scheme))
}

fn split(hash: u64) -> (u32, Scheme) {
    ((hash >> 32) as u32, (hash as u32).to_be_bytes())
}

/// Makes the hashes for one [`Removals`].
#[derive(Debug)]
pub(crate) struct Hashing(foldhash::quality::SeedableRandomState);

impl Hashing {
    pub(crate) fn new() -> Self {
        Self(random::digest_hasher())
    }

    pub(crate) fn of(&self, value: impl Hash) -> u64 {
        self.0.hash_one(value)
    }

    pub(crate) fn key(&self, bytes: Bytes) -> HashedKey {
        HashedKey { hash: self.of(&bytes[..]), bytes }
    }

    /// The hashes of an entry's tags, and of its [marks](crate::key_scheme).
    pub(crate) fn tags(&self, key: &[u8], tags: &Tags) -> Hashes {
        let mut hashes: Hashes = tags.iter().map(|tag| self.of(tag)).collect();
        for (path, scheme) in marks(key, tags) {
            hashes.push(join(self.scope(Some(path)), scheme));
            hashes.extend((scheme == HOSTED).then(|| join(self.scope(None), scheme)));
        }
        hashes
    }

    /// What a wildcard is for: one path, or all.
    fn scope(&self, path: Option<&PathDigest>) -> u32 {
        self.of(path) as u32
    }

    fn wildcard(&self, wildcard: Wildcard<'_>) -> HashedWildcard {
        match wildcard {
            Wildcard::Path { path, covered } => (self.scope(Some(path)), covered.into()),
            Wildcard::AnyHosted => (self.scope(None), Covered::new()),
        }
    }

    pub(crate) fn removal(&self, targets: &[Target], cause: Cause) -> Arc<Removal> {
        let (mut keys, mut tags, mut prefixes) = (Hashes::new(), Hashes::new(), Vec::new());
        for target in targets {
            match target {
                Target::Key(key) => keys.push(self.of(&key[..])),
                Target::Tag(tag) => tags.push(self.of(&tag[..])),
                Target::Prefix(prefix) => prefixes.push(prefix.clone()),
                Target::All => prefixes.push(Bytes::new()),
            }
        }
        keys.sort_unstable();
        tags.sort_unstable();
        let wildcards = targets.iter().filter_map(Target::wildcard).map(|it| self.wildcard(it));
        Arc::new(Removal { keys, tags, wildcards: wildcards.collect(), prefixes, cause })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct HashedKey {
    pub(crate) bytes: Bytes,
    pub(crate) hash: u64,
}

/// Why entries are invalidated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Removal,
    /// This node is storing a new value under the key.
    Set,
}

/// One invalidation's targets.
#[derive(Debug)]
pub(crate) struct Removal {
    keys: Hashes,
    tags: Hashes,
    wildcards: Vec<HashedWildcard>,
    prefixes: Vec<Bytes>,
    cause: Cause,
}

impl Removal {
    fn has_tag(&self, tag: u64) -> bool {
        let (scope, scheme) = split(tag);
        self.tags.binary_search(&tag).is_ok()
            || self.wildcards.iter().any(|(it, covered)| *it == scope && !covered.contains(&scheme))
    }
}

/// A place in the order in which invalidations finished.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(u64);

/// Where a result comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bringing {
    Load,
    /// A `set`. This node orders those itself, so they do not overtake each other.
    Set,
}

/// A result that is on its way, from [`Removals::start`] until [`Removals::end`].
#[derive(Clone, Debug)]
pub(crate) struct Watch {
    pub(crate) key: HashedKey,
    pub(crate) start: Sequence,
    bringing: Bringing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Validity {
    Current,
    /// So much was removed meanwhile that some is forgotten, and it may have matched.
    Unknown,
    Overtaken,
}

impl Validity {
    fn of(is_overtaken: bool, is_in_doubt: bool) -> Self {
        match (is_overtaken, is_in_doubt) {
            (true, _) => Self::Overtaken,
            (false, true) => Self::Unknown,
            (false, false) => Self::Current,
        }
    }
}

/// Removals of a key are kept with the key, for as long as something watches it.
#[derive(Debug, Default)]
struct WatchedKey {
    watches: usize,
    removed: Sequence,
    set: Sequence,
}

/// When each tag and prefix was last removed, over some span of positions.
#[derive(Debug, Default)]
struct Span {
    tags: ByHash<Sequence>,
    wildcards: BTreeMap<HashedWildcard, Sequence>,
    prefixes: BTreeMap<Bytes, Sequence>,
    last: Last,
    bytes: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Last {
    tag: Sequence,
    prefix: Sequence,
}

impl Span {
    fn add(&mut self, removal: &Removal, at: Sequence) {
        for &tag in &removal.tags {
            self.bytes += self.tags.insert(tag, at).map_or(TAG_BYTES, |_| 0);
            self.last.tag = at;
        }
        for wildcard in &removal.wildcards {
            let size = wildcard.1.as_flattened().len() + PREFIX_BYTES;
            self.bytes += self.wildcards.insert(wildcard.clone(), at).map_or(size, |_| 0);
        }
        for prefix in &removal.prefixes {
            let size = prefix.len() + PREFIX_BYTES;
            self.bytes += self.prefixes.insert(prefix.clone(), at).map_or(size, |_| 0);
            self.last.prefix = at;
        }
    }

    fn ends_by(&self, position: Sequence) -> bool {
        self.last.tag.max(self.last.prefix) <= position
    }

    fn has_tag(&self, tags: &[u64], after: Sequence) -> bool {
        let has = |tag: &u64| {
            let (scope, scheme) = split(*tag);
            let from_scope = self.wildcards.range((scope, Covered::new())..);
            self.tags.get(tag).is_some_and(|&at| at > after)
                || from_scope
                    .take_while(|((it, _), _)| *it == scope)
                    .any(|((_, covered), &at)| at > after && !covered.contains(&scheme))
        };
        self.last.tag > after && tags.iter().any(has)
    }

    /// Every prefix of a key sorts before it, so each step takes the nearest one below what is
    /// left of the key, and then keeps only the part that the two have in common.
    fn has_prefix(&self, mut key: &[u8], after: Sequence) -> bool {
        while self.last.prefix > after
            && let Some((nearest, &at)) =
                self.prefixes.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()
        {
            let common = nearest.iter().zip(key).take_while(|(a, b)| a == b).count();
            match (common == nearest.len(), common) {
                (true, _) if at > after => return true,
                (true, 0) => break,
                (true, _) => key = &key[..common - 1],
                (false, _) => key = &key[..common],
            }
        }
        false
    }
}

#[derive(Debug)]
pub(crate) struct Removals {
    max_bytes: usize,
    position: Sequence,
    /// How many watches started at each position.
    starts: BTreeMap<Sequence, usize>,
    keys: ByHash<WatchedKey>,
    /// Those whose entries are still being removed. They overtake even a load that starts now,
    /// since it could pick up one of those entries.
    unfinished: Vec<Arc<Removal>>,
    /// The older span, then the newer. The older one is dropped whole, which takes no search.
    spans: [Span; 2],
    forgotten: Last,
}

impl Removals {
    pub(crate) fn new(max_bytes: usize) -> Self {
        let (position, starts, keys, unfinished, spans, forgotten) = Default::default();
        Self { max_bytes, position, starts, keys, unfinished, spans, forgotten }
    }

    pub(crate) fn position(&self) -> Sequence {
        self.position
    }

    pub(crate) fn bytes(&self) -> usize {
        self.spans[0].bytes + self.spans[1].bytes
    }

    pub(crate) fn is_watching(&self) -> bool {
        !self.starts.is_empty()
    }

    pub(crate) fn start(&mut self, key: HashedKey, bringing: Bringing) -> Watch {
        *self.starts.entry(self.position).or_default() += 1;
        self.keys.entry(key.hash).or_default().watches += 1;
        Watch { key, start: self.position, bringing }
    }

    pub(crate) fn end(&mut self, watch: &Watch) {
        if let hash_map::Entry::Occupied(mut key) = self.keys.entry(watch.key.hash) {
            key.get_mut().watches -= 1;
            if key.get().watches == 0 {
                key.remove();
            }
        }
        if let btree_map::Entry::Occupied(mut count) = self.starts.entry(watch.start) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
                self.drop_unneeded();
            }
        }
    }

    fn drop_unneeded(&mut self) {
        let oldest = self.starts.first_key_value().map_or(self.position, |(&start, _)| start);
        for span in self.spans.iter_mut().filter(|span| span.bytes > 0 && span.ends_by(oldest)) {
            *span = Span::default();
        }
    }

    pub(crate) fn begin(&mut self, removal: Arc<Removal>) {
        self.unfinished.push(removal);
    }

    pub(crate) fn finish(&mut self, removal: &Arc<Removal>) {
        self.unfinished.retain(|other| !Arc::ptr_eq(other, removal));
        self.position.0 += 1;
        if !self.is_watching() {
            return;
        }
        for hash in &removal.keys {
            match (self.keys.get_mut(hash), removal.cause) {
                (Some(key), Cause::Removal) => key.removed = self.position,
                (Some(key), Cause::Set) => key.set = self.position,
                (None, _) => {}
            }
        }
        let [older, newer] = &mut self.spans;
        let is_full = newer.bytes >= self.max_bytes / 2;
        if is_full {
            self.forgotten.tag = self.forgotten.tag.max(older.last.tag);
            self.forgotten.prefix = self.forgotten.prefix.max(older.last.prefix);
        }
        if is_full || older.bytes == 0 {
            *older = std::mem::take(newer);
        }
        newer.add(removal, self.position);
    }

    /// Whether a result with these tags may still be stored, or given to a read that begins now.
    pub(crate) fn check(&self, watch: &Watch, tags: &[u64]) -> Validity {
        self.check_key(watch).max(self.check_tags(watch.start, tags))
    }

    fn check_key(&self, Watch { key, start, bringing }: &Watch) -> Validity {
        let counts = |cause| (cause, *bringing) != (Cause::Set, Bringing::Set);
        let matches = |removal: &Arc<Removal>| {
            counts(removal.cause) && removal.keys.binary_search(&key.hash).is_ok()
                || removal.prefixes.iter().any(|prefix| key.bytes.starts_with(prefix))
        };
        let is_gone =
            |key: &WatchedKey| key.removed > *start || counts(Cause::Set) && key.set > *start;
        let is_overtaken = self.unfinished.iter().any(matches)
            || *start < self.position && self.keys.get(&key.hash).is_none_or(is_gone)
            || self.spans.iter().any(|span| span.has_prefix(&key.bytes, *start));
        Validity::of(is_overtaken, self.forgotten.prefix > *start)
    }

    pub(crate) fn check_tags(&self, start: Sequence, tags: &[u64]) -> Validity {
        let matches = |removal: &Arc<Removal>| tags.iter().any(|&tag| removal.has_tag(tag));
        let is_overtaken = self.unfinished.iter().any(matches)
            || self.spans.iter().any(|span| span.has_tag(tags, start));
        Validity::of(is_overtaken, self.forgotten.tag > start && !tags.is_empty())
    }
}

#[cfg(test)]
mod tests;
