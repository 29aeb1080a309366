//! Predicting that a request's result will be private, so that it need not wait for another's.
//!
//! A *key* is predicted to be private after one private result. A *kind* of request, such as those
//! for one folder with a session, is after a long streak of them: its requests then need no flight and
//! no owner, even for a key that is new. The policy says what a kind is.
//!
//! A wrong prediction only costs a call of the service, so the tables are of a fixed size and hold
//! hashes. A kind must still be busy and long unshared, and any surprise ends its streak.

use std::time::Duration;

use parking_lot::Mutex;

use super::{context::LoadContext, gate::Permit};
use crate::{
    entry::Target,
    group::{Group, policy::Rules},
    removals::Hashing,
    time::Tick,
};

const KEYS: usize = 4096;
const KINDS: usize = 1024;
const UNDER_WAY: usize = 1024;
/// The new keys in a row whose results must be private.
const STREAK: u32 = 64;
/// The last of a kind's results must be this recent, which it is not while the service hangs.
const RECENT: Duration = Duration::from_secs(1);
/// How long a shared result counts against its kind: for its life, within these bounds.
const SHARED_FOR: [Duration; 2] = [Duration::from_secs(600), Duration::from_secs(24 * 3600)];

/// What one result says about its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Observation {
    Private,
    /// For a key that was known to be private, which says nothing about other keys.
    PrivateAgain,
    /// It may be stored until then.
    Shared(Tick),
    /// It failed, so the next requests must take the read path, which shields the source.
    Failed,
    Nothing,
}

/// A request that goes to the service with no flight, because its kind is private.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prediction {
    key: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Predictor(Mutex<Tables>);

/// Each is empty until it is first needed.
#[derive(Debug, Default)]
struct Tables {
    /// A key's hash, mixed with the kind of credentials, and until when it counts as private.
    keys: Vec<Option<(u64, Tick)>>,
    kinds: Vec<Kind>,
    /// The keys of the predictions that have no result yet. A second request for one takes the read
    /// path, so that a herd is still coalesced.
    under_way: Vec<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Kind {
    id: u64,
    streak: u32,
    last_private: Tick,
    shared_until: Tick,
}

fn locate(key: u64, credentials: u8) -> (usize, u64) {
    let hash = key ^ u64::from(credentials);
    (hash as usize % KEYS, hash)
}

impl Tables {
    fn forget(&mut self, key: u64, credentials: u8) {
        let (index, hash) = locate(key, credentials);
        self.keys.get_mut(index).and_then(|slot| slot.take_if(|(held, _)| *held == hash));
    }
}

impl Predictor {
    /// Whether the last result for the key with this hash, and this kind of credentials, was private.
    pub(crate) fn is_private(&self, key: u64, credentials: u8, now: Tick) -> bool {
        let (index, hash) = locate(key, credentials);
        let slot = self.0.lock().keys.get(index).copied().flatten();
        slot.is_some_and(|(held, until)| held == hash && now < until)
    }

    pub(crate) fn note_private(&self, key: u64, credentials: u8, until: Tick) {
        let ((index, hash), keys) = (locate(key, credentials), &mut self.0.lock().keys);
        keys.resize(KEYS, None);
        keys[index] = Some((hash, until));
    }

    pub(crate) fn note_shared(&self, key: u64, credentials: u8) {
        self.0.lock().forget(key, credentials);
    }

    /// After a removal, the next result for a key may be another.
    pub(crate) fn forget(&self, targets: &[Target], hashing: &Hashing) {
        for target in targets {
            match target {
                Target::Key(key) => {
                    let (key, mut tables) = (hashing.of(&key[..]), self.0.lock());
                    (0..=3).for_each(|credentials| tables.forget(key, credentials));
                }
                Target::All => self.0.lock().keys.clear(),
                Target::Tag(_) | Target::Prefix(_) => {}
            }
        }
    }

    fn is_kind_private(&self, id: u64, now: Tick) -> bool {
        self.0.lock().kinds.get(id as usize % KINDS).is_some_and(|kind| {
            kind.id == id && kind.streak >= STREAK && now.since(kind.last_private) <= RECENT
        })
    }

    /// Returns whether the key was not under way already.
    fn start(&self, key: u64) -> bool {
        let under_way = &mut self.0.lock().under_way;
        under_way.resize(UNDER_WAY, 0);
        std::mem::replace(&mut under_way[key as usize % UNDER_WAY], key) != key
    }

    /// Learns from a result for a request of the kind `id`. A `prediction` is then no longer under way.
    pub(crate) fn observe(
        &self,
        id: u64,
        seen: Observation,
        prediction: Option<Prediction>,
        now: Tick,
    ) {
        let Tables { kinds, under_way, .. } = &mut *self.0.lock();
        if let Some(Prediction { key }) = prediction
            && let Some(slot) = under_way.get_mut(key as usize % UNDER_WAY).filter(|k| **k == key)
        {
            *slot = 0;
        }
        let new = Kind { id, streak: 0, last_private: now, shared_until: Tick::ZERO };
        kinds.resize(KINDS, new);
        let kind = &mut kinds[id as usize % KINDS];
        let may_evict =
            now >= kind.shared_until && (seen == Observation::Private || kind.streak == 0);
        if kind.id != id && may_evict {
            *kind = new;
        }
        match seen {
            _ if kind.id != id => {}
            Observation::Private | Observation::PrivateAgain if now >= kind.shared_until => {
                kind.streak = kind.streak.saturating_add((seen == Observation::Private).into());
                kind.last_private = now;
            }
            Observation::Shared(end) => {
                let until = end.clamp(now.plus(SHARED_FOR[0]), now.plus(SHARED_FOR[1]));
                *kind = Kind { shared_until: until.max(kind.shared_until), ..new };
            }
            Observation::Failed => kind.streak = 0,
            Observation::Private | Observation::PrivateAgain | Observation::Nothing => {}
        }
    }
}

impl Prediction {
    /// `None` unless the request's kind is private, and the read path would have nothing to add.
    pub(crate) fn make<P: Rules>(
        group: &Group<P>,
        kind: u64,
        key: &[u8],
        is_key_private: bool,
        now: Tick,
    ) -> Option<(Self, Permit)> {
        let is_plain = group.predictor.is_kind_private(kind, now)
            && !group.settings.uncacheable_for.is_zero()
            && LoadContext::current().is_none()
            && group.store.variants(key).is_empty()
            && !group.tiers.iter().any(|tier| tier.holds(key));
        let permit = is_plain.then(|| group.gate.admit_if_idle(now))??;
        let key = group.hash(key);
        (group.predictor.start(key) || is_key_private).then_some((Self { key }, permit))
    }
}
