//! Keeping requests from a source that is failing, or that has asked for a pause.
//!
//! A key's owner makes its loads, so what the owner remembers here holds for the whole fleet.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::atomic::{AtomicI64, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    entry::{Outage, Pause},
    removals::{ByHash, Hashes},
    time::Tick,
};

const MAX_RESTRICTIONS: usize = 65_536;
const MAX_PER_KEY: usize = 64;
/// How much of a paused key is kept. A longer prefix ends the pauses of all keys that share this much.
const KEY_START: usize = 256;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// Clients with credentials that must fail within one interval before everyone backs off. One
/// client's bad cookie must not keep an entry from being renewed.
const CLIENTS_TO_AGREE: usize = 3;

/// Who makes a request, and for which variant of its key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub(crate) client: u64,
    pub(crate) is_anonymous: bool,
    pub(crate) variant: u64,
}

/// Why a read must not call the source now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BackOff {
    /// Only if a stale entry can be served instead.
    IfStale,
    /// The source has asked for a pause. A read with no stale entry gets this outage.
    Always(Outage),
}

impl BackOff {
    pub(crate) fn is_pause(&self) -> bool {
        matches!(self, Self::Always(_))
    }
}

#[derive(Clone, Copy, Debug)]
struct Restriction {
    until: Tick,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// A load of this variant failed: for one client, or for anyone.
    Failed { variant: u64, client: Option<u64> },
    /// The source said when to come back.
    Asked(Outage),
}

impl Restriction {
    fn for_caller(&self, caller: Caller, now: Tick) -> Option<BackOff> {
        match self.kind {
            _ if self.until <= now => None,
            Kind::Failed { variant, client } => {
                let applies =
                    variant == caller.variant && client.is_none_or(|c| c == caller.client);
                applies.then_some(BackOff::IfStale)
            }
            Kind::Asked(outage) => {
                let are_anonymous = outage.is_anonymous && caller.is_anonymous;
                let is_meant = outage.client == caller.client
                    || are_anonymous && outage.pause == Pause::Anonymous;
                let left = self.until.since(now).as_millis().div_ceil(1000);
                let outage = Outage { retry_after: left.try_into().unwrap_or(u32::MAX), ..outage };
                is_meant
                    .then_some(BackOff::Always(outage))
                    .or(are_anonymous.then_some(BackOff::IfStale))
            }
        }
    }

    fn takes_the_place_of(&self, other: &Self) -> bool {
        match (self.kind, other.kind) {
            (Kind::Asked(new), Kind::Asked(old)) => {
                new.pause == old.pause && self.until >= other.until
            }
            (new, old) => new == old,
        }
    }
}

#[derive(Debug)]
pub(crate) struct BackOffs {
    interval: Duration,
    max_retry_after: Duration,
    /// When the last restriction ends, so that reads take no lock while all is well.
    all_end: AtomicI64,
    table: Mutex<Table>,
}

#[derive(Debug, Default)]
struct Table {
    /// By the key's hash.
    keys: ByHash<Restrictions>,
    /// The paused keys, by the hashes of the tags that follow from them. A URL is removed by those.
    tagged: ByHash<HashSet<u64>>,
    /// The same, by how they start.
    by_start: BTreeSet<(Vec<u8>, u64)>,
    /// An upper bound, which each sweep makes exact.
    restrictions: usize,
    swept: Option<Tick>,
}

#[derive(Debug, Default)]
struct Restrictions {
    /// Those that may be for more than one client.
    general: Vec<Restriction>,
    /// Each client's own pause. One URL, such as `/me`, may have any number.
    paused: HashMap<u64, Restriction>,
}

impl Restrictions {
    fn len(&self) -> usize {
        self.general.len() + self.paused.len()
    }

    /// False if it took the place of another that was still in force.
    fn add(&mut self, restriction: Restriction, now: Tick) -> bool {
        if let Kind::Asked(outage) = restriction.kind {
            self.paused.insert(outage.client, restriction);
            if !outage.is_anonymous {
                return true;
            }
        }
        self.general.retain(|old| now < old.until && !restriction.takes_the_place_of(old));
        let has_room = self.general.len() < MAX_PER_KEY;
        if !has_room {
            self.general.remove(0);
        }
        self.general.push(restriction);
        has_room
    }
}

impl BackOffs {
    pub(crate) fn new(interval: Duration, max_retry_after: Duration) -> Self {
        Self { interval, max_retry_after, all_end: AtomicI64::new(0), table: Mutex::default() }
    }

    pub(crate) fn find(
        &self,
        key: u64,
        now: Tick,
        caller: impl FnOnce() -> Caller,
    ) -> Option<BackOff> {
        if self.is_idle(now) {
            return None;
        }
        // Identifying the caller takes a digest, so it is done outside the lock, and only if needed.
        self.table.lock().keys.get(&key)?;
        let (caller, table) = (caller(), self.table.lock());
        let Restrictions { general, paused } = table.keys.get(&key)?;
        let restrictions = general.iter().chain(paused.get(&caller.client));
        let found = restrictions.filter_map(|restriction| restriction.for_caller(caller, now));
        found.max_by_key(BackOff::is_pause)
    }

    pub(crate) fn is_idle(&self, now: Tick) -> bool {
        now.offset_from(Tick::ZERO) >= self.all_end.load(SeqCst)
    }

    /// Notes that a load with a stale entry behind it has failed. False if there was no room.
    pub(crate) fn note_failure(&self, key: u64, caller: Caller, now: Tick) -> bool {
        let Caller { client, is_anonymous, variant } = caller;
        let is_anothers = |restriction: &&Restriction| match restriction.kind {
            Kind::Failed { variant: theirs, client: Some(other) } => {
                theirs == variant && other != client && now < restriction.until
            }
            _ => false,
        };
        let count =
            |restrictions: &Restrictions| restrictions.general.iter().filter(is_anothers).count();
        let others = self.table.lock().keys.get(&key).map_or(0, count);
        let client = (!is_anonymous && others + 1 < CLIENTS_TO_AGREE).then_some(client);
        self.add(key, Kind::Failed { variant, client }, self.interval, now, |_| {})
    }

    /// Notes the pause that `outage` asks for, if any. False if there was no room.
    pub(crate) fn note_outage(
        &self,
        key: u64,
        key_bytes: &[u8],
        tags: impl FnOnce() -> Hashes,
        outage: Outage,
        now: Tick,
    ) -> bool {
        let length = Duration::from_secs(outage.retry_after.into()).min(self.max_retry_after);
        if outage.pause == Pause::Nobody || length.is_zero() {
            return true;
        }
        let tags = tags();
        self.add(key, Kind::Asked(outage), length, now, |table| {
            tags.iter().for_each(|&tag| _ = table.tagged.entry(tag).or_default().insert(key));
            table.by_start.insert((start_of(key_bytes).into(), key));
        })
    }

    /// `index` is called if there is room.
    fn add(
        &self,
        key: u64,
        kind: Kind,
        length: Duration,
        now: Tick,
        index: impl FnOnce(&mut Table),
    ) -> bool {
        if length.is_zero() {
            return true;
        }
        let (restriction, table) =
            (Restriction { until: now.plus(length), kind }, &mut *self.table.lock());
        if table.swept.is_none_or(|swept| now.since(swept) >= SWEEP_EVERY) {
            table.sweep(now);
        }
        if table.restrictions >= MAX_RESTRICTIONS {
            return false;
        }
        let restrictions = table.keys.entry(key).or_default();
        let (before, has_room) = (restrictions.len(), restrictions.add(restriction, now));
        table.restrictions = (table.restrictions + restrictions.len()).saturating_sub(before);
        index(table);
        self.all_end.fetch_max(restriction.until.offset_from(Tick::ZERO), SeqCst);
        has_room
    }

    pub(crate) fn remove(&self, key: impl FnOnce() -> u64) {
        if self.all_end.load(SeqCst) > 0 {
            let key = key();
            self.table.lock().keys.remove(&key);
        }
    }

    pub(crate) fn remove_tagged(&self, tag: impl FnOnce() -> u64) {
        if self.all_end.load(SeqCst) > 0 {
            let (tag, table) = (tag(), &mut *self.table.lock());
            table.tagged.remove(&tag).iter().flatten().for_each(|key| drop(table.keys.remove(key)));
        }
    }

    pub(crate) fn remove_prefix(&self, prefix: &[u8]) {
        let (prefix, table) = (start_of(prefix), &mut *self.table.lock());
        let paused = table.by_start.range((prefix.to_vec(), 0)..);
        let paused: Vec<_> =
            paused.take_while(|(start, _)| start.starts_with(prefix)).cloned().collect();
        for pause in paused {
            table.keys.remove(&pause.1);
            table.by_start.remove(&pause);
        }
    }

    pub(crate) fn clear(&self) {
        *self.table.lock() = Table::default();
    }
}

fn start_of(key: &[u8]) -> &[u8] {
    &key[..key.len().min(KEY_START)]
}

impl Table {
    fn sweep(&mut self, now: Tick) {
        self.keys.retain(|_, restrictions| {
            restrictions.general.retain(|restriction| now < restriction.until);
            restrictions.paused.retain(|_, restriction| now < restriction.until);
            restrictions.len() > 0
        });
        self.tagged.retain(|_, keys| {
            keys.retain(|key| self.keys.contains_key(key));
            !keys.is_empty()
        });
        self.by_start.retain(|(_, key)| self.keys.contains_key(key));
        self.keys.shrink_to(self.keys.len() * 2);
        (self.restrictions, self.swept) =
            (self.keys.values().map(Restrictions::len).sum(), Some(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Tick {
        Tick::ZERO.plus(Duration::from_millis(millis))
    }

    fn user(client: u64) -> Caller {
        Caller { client, is_anonymous: false, variant: 0 }
    }

    fn visitor(client: u64) -> Caller {
        Caller { is_anonymous: true, ..user(client) }
    }

    fn back_offs() -> BackOffs {
        BackOffs::new(Duration::from_secs(1), Duration::from_secs(60))
    }

    #[test]
    fn one_client_with_credentials_backs_off_alone_and_three_speak_for_all() {
        let back_offs = back_offs();
        let is_held = |caller, millis| back_offs.find(7, at(millis), || caller).is_some();
        for client in [1, 1, 1, 2] {
            back_offs.note_failure(7, user(client), at(0));
        }
        assert!(is_held(user(1), 1) && !is_held(user(9), 1) && !is_held(visitor(8), 1));
        back_offs.note_failure(7, user(3), at(500));
        assert!(is_held(user(9), 1499) && !is_held(user(9), 1500));
        assert!(!is_held(Caller { variant: 1, ..user(9) }, 600));
    }

    #[test]
    fn a_pause_is_capped_and_only_for_those_whom_it_meant() {
        let asked = |is_anonymous, pause| Outage {
            retry_after: 3600,
            pause,
            ..Outage::new(429, 1, is_anonymous)
        };
        let always = |outage| Some(BackOff::Always(Outage { retry_after: 10, ..outage }));
        let [own, address, all] = [
            asked(false, Pause::Client),
            asked(true, Pause::Client),
            asked(true, Pause::Anonymous),
        ];
        for (outage, caller, expected) in [
            (own, user(1), always(own)),
            (own, user(2), None),
            (own, visitor(2), None),
            (address, visitor(1), always(address)),
            (address, visitor(2), Some(BackOff::IfStale)),
            (all, visitor(2), always(all)),
            (all, user(2), None),
            (asked(true, Pause::Nobody), visitor(1), None),
        ] {
            let back_offs = back_offs();
            back_offs.note_outage(7, b"key", Hashes::new, outage, at(0));
            assert_eq!(back_offs.find(7, at(50_500), || caller), expected, "{outage:?} {caller:?}");
            assert_eq!(back_offs.find(7, at(60_000), || caller), None);
        }
    }

    #[test]
    fn the_table_is_bounded_and_makes_room_as_rules_end() {
        let back_offs = back_offs();
        let hash = |key: u64| key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let noted = (0..70_000).filter(|&key| back_offs.note_failure(hash(key), visitor(0), at(0)));
        assert_eq!(noted.count(), MAX_RESTRICTIONS);
        assert!(back_offs.note_failure(1, visitor(0), at(1000)));
        assert_eq!(back_offs.table.lock().keys.len(), 1);
    }
}
