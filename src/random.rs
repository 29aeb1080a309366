//! Values that nobody can predict. In tests they follow the thread's seed, so that a simulation
//! replays.

use std::hash::{BuildHasher, RandomState};

use foldhash::{SharedSeed, fast, quality};

pub(crate) fn id() -> u64 {
    if cfg!(test) { fastrand::u64(..) } else { RandomState::new().hash_one(0) }
}

fn shared_seed() -> &'static SharedSeed {
    if cfg!(test) { SharedSeed::global_fixed() } else { SharedSeed::global_random() }
}

/// For a table that compares its keys, where a collision only costs time.
pub(crate) fn table_hasher() -> fast::SeedableRandomState {
    fast::SeedableRandomState::with_seed(id(), shared_seed())
}

/// For hashes that stand in for what was hashed.
pub(crate) fn digest_hasher() -> quality::SeedableRandomState {
    quality::SeedableRandomState::with_seed(id(), shared_seed())
}
