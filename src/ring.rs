//! Who owns a key.

use std::{fmt, sync::Arc};

use smallvec::SmallVec;

/// Places members and keys on a [`Ring`]. Every member of a cluster must use the same one.
pub trait Placement: Send + Sync + 'static {
    /// The position of a member's point number `index`.
    fn point(&self, member: &str, index: u32) -> u64;

    /// The position of a key. Its owner has the first point at or after it.
    fn key(&self, key: &[u8]) -> u64;
}

/// CRC32 followed by an integer finaliser. CRC32 alone is linear, so similar ids clump.
struct MixedCrc32;

impl Placement for MixedCrc32 {
    fn point(&self, member: &str, index: u32) -> u64 {
        mix(u64::from(crc32fast::hash(member.as_bytes())) << 32 | u64::from(index))
    }

    fn key(&self, key: &[u8]) -> u64 {
        mix(crc32fast::hash(key).into())
    }
}

/// The SplitMix64 step, which is a bijection.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// A consistent-hash ring. Removing a member moves only that member's keys.
///
/// ```
/// let mut ring: cluster_cache::Ring = ["n1", "n2", "n3"].into_iter().collect();
/// let next = ring.successors("user:7").nth(1).unwrap().to_owned();
/// let owner = ring.owner("user:7").unwrap().to_owned();
///
/// ring.remove(&owner);
/// assert_eq!(ring.owner("user:7"), Some(next.as_str()));
/// ```
#[derive(Clone)]
pub struct Ring {
    placement: Arc<dyn Placement>,
    points_each: u32,
    /// Sorted, so that colliding points resolve alike whatever order members were added in.
    members: Vec<String>,
    /// Position and index into `members`, sorted.
    points: Vec<(u64, usize)>,
}

impl Ring {
    /// An empty CRC32 ring with 2,048 points a member, which keeps the busiest of 50 members
    /// within a tenth of the mean.
    pub fn new() -> Self {
        Self::with_points(2048)
    }

    /// An empty CRC32 ring with this many points (virtual nodes) a member, from 1 to 65,536.
    pub fn with_points(points: u32) -> Self {
        Self::with_placement(points, MixedCrc32)
    }

    /// An empty ring with your own hash functions.
    pub fn with_placement(points: u32, placement: impl Placement) -> Self {
        Self {
            placement: Arc::new(placement),
            points_each: points.clamp(1, 1 << 16),
            members: Vec::new(),
            points: Vec::new(),
        }
    }

    /// Adds a member. Adding it again changes nothing.
    pub fn add(&mut self, member: impl Into<String>) {
        self.extend([member]);
    }

    /// Removes a member, and says whether it was there.
    pub fn remove(&mut self, member: &str) -> bool {
        let before = self.members.len();
        self.members.retain(|other| other != member);
        self.place();
        self.members.len() < before
    }

    /// The members, in order of id.
    pub fn members(&self) -> impl ExactSizeIterator<Item = &str> {
        self.members.iter().map(String::as_str)
    }

    /// The member that owns `key`. An empty ring has none.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<&str> {
        self.successors(key).next()
    }

    /// Every member once: the owner of `key`, then who would own it without that one, and so on.
    pub fn successors<K: AsRef<[u8]>>(&self, key: K) -> impl Iterator<Item = &str> + use<'_, K> {
        self.order(key.as_ref()).map(|index| self.members[index].as_str())
    }

    /// [`Self::successors`], as indexes into [`Self::members`].
    pub(crate) fn order(&self, key: &[u8]) -> impl Iterator<Item = usize> + use<'_> {
        let position = self.placement.key(key);
        let (before, after) = self.points.split_at(self.points.partition_point(|p| p.0 < position));
        let mut seen = SmallVec::<[usize; 4]>::new();
        let first_sight = move |member: &usize| {
            let new = !seen.contains(member);
            seen.extend(new.then_some(*member));
            new
        };
        after.iter().chain(before).map(|p| p.1).filter(first_sight).take(self.members.len())
    }

    /// Each member's fraction of the ring, in the order of [`Self::members`].
    pub(crate) fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.members.len()];
        for pair in self.points.windows(2) {
            shares[pair[1].1] += (pair[1].0 - pair[0].0) as f64;
        }
        // A placement may use fewer than 64 bits, so the wrapping arc counts as an average one.
        let average = shares.iter().sum::<f64>() / self.points.len() as f64;
        if let Some(&(_, first)) = self.points.first() {
            shares[first] += average.max(1.0);
        }
        let total: f64 = shares.iter().sum();
        shares.into_iter().map(|share| share / total).collect()
    }

    /// A ring with the same placement and these members.
    pub(crate) fn with_members(&self, members: impl IntoIterator<Item = String>) -> Self {
        let mut ring = Self {
            placement: self.placement.clone(),
            points_each: self.points_each,
            members: Vec::new(),
            points: Vec::new(),
        };
        ring.extend(members);
        ring
    }

    fn place(&mut self) {
        self.points.clear();
        for (index, member) in self.members.iter().enumerate() {
            let points = (0..self.points_each).map(|i| (self.placement.point(member, i), index));
            self.points.extend(points);
        }
        self.points.sort_unstable();
    }
}

impl Default for Ring {
    fn default() -> Self {
        Self::new()
    }
}

impl<M: Into<String>> Extend<M> for Ring {
    fn extend<I: IntoIterator<Item = M>>(&mut self, members: I) {
        self.members.extend(members.into_iter().map(Into::into));
        self.members.sort_unstable();
        self.members.dedup();
        self.place();
    }
}

impl<M: Into<String>> FromIterator<M> for Ring {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Self {
        Self::new().with_members(members.into_iter().map(Into::into))
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("members", &self.members)
            .field("points", &self.points_each)
            .finish_non_exhaustive()
    }
}
