//! Kinds of request whose results are never shared, such as those for one folder with a session.
//!
//! Such a request needs no flight and no owner, even for a key that is new. The policy says what a
//! kind is. After a mistake the service is called for something that its owner may have had, so a kind
//! must be busy, and never shared for a long time, and any surprise ends it.

use std::time::Duration;

use parking_lot::Mutex;

use crate::group::{Group, fetch::service::running, policy::Rules};
use crate::time::Tick;

const KINDS: usize = 1024;
const UNDER_WAY: usize = 1024;
/// The new keys in a row whose results must be private.
const STREAK: u32 = 64;
/// The last of its results must be this recent, which it is not while the service hangs.
const RECENT: Duration = Duration::from_secs(1);
/// How long a shared result is remembered for its kind: for its life, within these bounds.
const WARY_FOR: [Duration; 2] = [Duration::from_secs(600), Duration::from_secs(24 * 3600)];

/// What one result says about its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Observation {
    Private,
    /// For a key that was known to be private, which says nothing about others.
    PrivateAgain,
    /// It may be stored until then.
    Shared(Tick),
    /// The next requests must take the usual way, which knows what to do about failures.
    Doubt,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
struct Kind {
    id: u64,
    streak: u32,
    last_private: Tick,
    wary_until: Tick,
}

#[derive(Debug, Default)]
struct Tables {
    kinds: Vec<Kind>,
    /// The hashes of keys that went straight to the service and have no result yet. A second request
    /// for one takes the usual way, so that a herd is still coalesced.
    under_way: Vec<u64>,
}

#[derive(Debug, Default)]
pub(crate) struct PrivateKinds(Mutex<Tables>);

/// A request on its way straight to the service.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prediction {
    key: u64,
}

impl PrivateKinds {
    fn is_private(&self, id: u64, now: Tick) -> bool {
        let tables = self.0.lock();
        tables.kinds.get(id as usize % KINDS).is_some_and(|kind| {
            kind.id == id && kind.streak >= STREAK && now.since(kind.last_private) <= RECENT
        })
    }

    /// Says whether the key was not under way already.
    fn start(&self, key: u64) -> bool {
        let mut tables = self.0.lock();
        tables.under_way.resize(UNDER_WAY, 0);
        std::mem::replace(&mut tables.under_way[key as usize % UNDER_WAY], key) != key
    }

    fn learn(&self, id: u64, observation: Observation, key: Option<u64>, now: Tick) {
        let Tables { kinds, under_way } = &mut *self.0.lock();
        if let Some(slot) = key
            .and_then(|key| under_way.get_mut(key as usize % UNDER_WAY))
            .filter(|slot| Some(**slot) == key)
        {
            *slot = 0;
        }
        let new = Kind { id, streak: 0, last_private: now, wary_until: Tick::ZERO };
        kinds.resize(KINDS, new);
        let kind = &mut kinds[id as usize % KINDS];
        if kind.id != id
            && now >= kind.wary_until
            && (observation == Observation::Private || kind.streak == 0)
        {
            *kind = new;
        }
        match observation {
            _ if kind.id != id => {}
            Observation::Private | Observation::PrivateAgain if now >= kind.wary_until => {
                kind.streak =
                    kind.streak.saturating_add((observation == Observation::Private).into());
                kind.last_private = now;
            }
            Observation::Shared(end) => {
                let until = end.clamp(now.plus(WARY_FOR[0]), now.plus(WARY_FOR[1]));
                *kind = Kind { wary_until: until.max(kind.wary_until), ..new };
            }
            Observation::Doubt => kind.streak = 0,
            Observation::Private | Observation::PrivateAgain | Observation::Nothing => {}
        }
    }
}

impl<P: Rules> Group<P> {
    pub(crate) fn kind_of(&self, traits: impl std::hash::Hash) -> u64 {
        self.local.flights.hashing().of(traits)
    }

    pub(crate) fn is_known_private(&self, key: &[u8], credentials: u8, now: Tick) -> bool {
        self.local.private_keys.contains(self.local.flights.hashing().of(key), credentials, now)
    }

    /// `None` unless the request's kind is private, and a read would have nothing to add.
    pub(crate) fn predict_private(
        &self,
        kind: u64,
        key: &[u8],
        is_known_private: bool,
        now: Tick,
    ) -> Option<Prediction> {
        let (local, settings) = (&self.local, &self.settings);
        let is_plain = local.private_kinds.is_private(kind, now)
            && settings.concurrent_loads.is_none()
            && !settings.uncacheable_for.is_zero()
            && local.back_offs.is_idle(now)
            && running().is_none()
            && local.store.variants(key).is_empty()
            && local.on_disk.as_ref().is_none_or(|on| on.disk.count(&on.group, key) == 0);
        let key = is_plain.then(|| local.flights.hashing().of(key))?;
        (local.private_kinds.start(key) || is_known_private).then_some(Prediction { key })
    }

    pub(crate) fn learn(
        &self,
        kind: u64,
        observation: Observation,
        request: Option<Prediction>,
        now: Tick,
    ) {
        self.local.private_kinds.learn(kind, observation, request.map(|request| request.key), now);
    }
}
