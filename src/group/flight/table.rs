//! A group's flights, and their right to store what they bring.
//!
//! One lock guards the open flights and the removals that may overtake them. Everything done under
//! it is a look-up by a hash that was made beforehand.

use std::{sync::Arc, time::Duration};

use parking_lot::MutexGuard;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::{Ended, Ending, Flight, Purpose, fallback::StaleFallback};
use crate::{
    body::Charge,
    entry::{Tags, Target},
    error::Failure,
    group::source::{context::LoadKind, flight_limit::FlightPermit},
    removals::{
        Bringing, ByHash, Cause, HashedKey, Hashes, Hashing, Removal, Removals, Sequence, Validity,
        Watch,
    },
    signal::wait_until,
    sync::{Mutex, RwLock},
};

/// The hashes under which reads look for a flight, the most specific first. Each is made from the key,
/// the variant and the state of the read.
pub(crate) type CoalescingKeys = SmallVec<[u64; 3]>;
pub(crate) type Candidates<H> = SmallVec<[Arc<Flight<H>>; 2]>;

pub(crate) struct Flights<H> {
    hashing: Hashing,
    table: Mutex<Table<H>>,
    /// Read-locked from the check that a result is current until it is in the store.
    storing: RwLock<()>,
    drained: Notify,
    soft_timeout: Option<Duration>,
}

struct Table<H> {
    removals: Removals,
    removals_charge: Charge,
    /// By coalescing key. Each has one flight for each [`Purpose`] at most, and a flight may be under several.
    open: ByHash<SmallVec<[Arc<Flight<H>>; 1]>>,
    shared: usize,
}

impl<H> Table<H> {
    fn takes(&self, flight: &Flight<H>, began: Sequence) -> bool {
        let tags = flight.ended().map_or(&[][..], |ended| &ended.tags);
        // A read may have any result whose load started after it began, whatever came later.
        !flight.is_closed()
            && (began <= flight.watch().start
                || self.removals.check(flight.watch(), tags) == Validity::Current)
    }

    /// Returns whether the flight is now under that key. Unless it `insists`, it yields to an open one.
    fn file(&mut self, coalescing_key: u64, flight: &Arc<Flight<H>>, insists: bool) -> bool {
        let is_like = |other: &Arc<Flight<H>>| other.purpose().is_like(&flight.purpose());
        let rival =
            self.open.get(&coalescing_key).and_then(|flights| flights.iter().find(|f| is_like(f)));
        if !insists && rival.is_some_and(|rival| self.takes(rival, self.removals.position())) {
            return false;
        }
        let flights = self.open.entry(coalescing_key).or_default();
        flights.retain(|other| !is_like(other));
        flights.push(flight.clone());
        true
    }

    fn unfile(&mut self, coalescing_key: u64, flight: &Arc<Flight<H>>) {
        if let Some(flights) = self.open.get_mut(&coalescing_key) {
            flights.retain(|other| !Arc::ptr_eq(other, flight));
            if flights.is_empty() {
                self.open.remove(&coalescing_key);
            }
        }
    }
}

impl<H> Flights<H> {
    pub(crate) fn new(
        removals: Removals,
        removals_charge: Charge,
        soft_timeout: Option<Duration>,
    ) -> Arc<Self> {
        let table = Table { removals, removals_charge, open: ByHash::default(), shared: 0 };
        Arc::new(Self {
            hashing: Hashing::new(),
            table: Mutex::new(table),
            storing: RwLock::default(),
            drained: Notify::new(),
            soft_timeout,
        })
    }

    pub(crate) fn hashing(&self) -> &Hashing {
        &self.hashing
    }

    pub(crate) fn lock(self: &Arc<Self>) -> Locked<'_, H> {
        Locked { flights: self, table: self.table.lock() }
    }

    fn fallback(&self, watch: &Watch) -> Option<Arc<StaleFallback<H>>> {
        self.soft_timeout.map(|timeout| StaleFallback::new(timeout, watch.clone()))
    }

    /// Whether a flight's stale entry, which has these tags, is still fit for any read.
    pub(crate) fn is_fallback_current(&self, fallback: &StaleFallback<H>, tags: &Tags) -> bool {
        let tags = self.hashing.tags(&fallback.watch().key.bytes, tags);
        // In this order: the removals are only kept for as long as the flight runs.
        self.table.lock().removals.check(fallback.watch(), &tags) == Validity::Current
            && fallback.is_offered()
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.table.lock().removals.is_watching()
    }

    /// Overtakes every matching flight, from now until the guard is dropped. When this returns, no
    /// such flight is still putting its result in the store.
    pub(crate) fn begin_removal(&self, targets: &[Target], cause: Cause) -> Removing<'_, H> {
        let removal = self.hashing.removal(targets, cause);
        self.table.lock().removals.begin(removal.clone());
        drop(self.storing.write());
        Removing { flights: self, removal }
    }

    /// Resolves once no flight that others can join is running.
    pub(crate) async fn drained(&self) {
        wait_until(&self.drained, || (self.table.lock().shared == 0).then_some(())).await;
    }
}

/// The flights, while none can start or end.
pub(crate) struct Locked<'a, H> {
    flights: &'a Arc<Flights<H>>,
    table: MutexGuard<'a, Table<H>>,
}

impl<H> Locked<'_, H> {
    pub(crate) fn position(&self) -> Sequence {
        self.table.removals.position()
    }

    /// The flights under `keys` that a read which began at `began` could join.
    pub(crate) fn open(&self, key: &HashedKey, keys: &[u64], began: Sequence) -> Candidates<H> {
        let filed =
            keys.iter().filter_map(|coalescing_key| self.table.open.get(coalescing_key)).flatten();
        let open = filed.filter(|f| f.watch().key.bytes == key.bytes && self.table.takes(f, began));
        open.cloned().collect()
    }

    /// A flight that nobody can join.
    pub(crate) fn claim(
        mut self,
        key: HashedKey,
        bringing: Bringing,
        permit: Option<FlightPermit>,
    ) -> Claim<H> {
        let watch = self.table.removals.start(key, bringing);
        let (flights, fallback) = (self.flights.clone(), self.flights.fallback(&watch));
        Claim { flights, watch, flight: None, keys: CoalescingKeys::new(), permit, fallback }
    }

    /// A flight under the first of `keys`, and under those of the others that have none.
    pub(crate) fn start(
        mut self,
        key: HashedKey,
        purpose: Purpose,
        mut keys: CoalescingKeys,
        permit: Option<FlightPermit>,
    ) -> Claim<H> {
        let watch = self.table.removals.start(key, Bringing::Load);
        let (fallback, own_key) = (self.flights.fallback(&watch), keys.first().copied());
        let flight = Flight::new(watch.clone(), purpose, fallback.clone());
        keys.retain(|coalescing_key| {
            self.table.file(*coalescing_key, &flight, Some(*coalescing_key) == own_key)
        });
        self.table.shared += 1;
        Claim { flights: self.flights.clone(), watch, flight: Some(flight), keys, permit, fallback }
    }
}

pub(crate) struct Removing<'a, H> {
    flights: &'a Flights<H>,
    removal: Arc<Removal>,
}

impl<H> Drop for Removing<'_, H> {
    fn drop(&mut self) {
        let table = &mut *self.flights.table.lock();
        table.removals.finish(&self.removal);
        table.removals_charge.set(table.removals.bytes());
    }
}

/// A flight, in the hands of whoever brings its result: the right to store under its key until an
/// invalidation overtakes it. Dropping it frees any waiters that a panic left behind.
pub(crate) struct Claim<H> {
    flights: Arc<Flights<H>>,
    watch: Watch,
    flight: Option<Arc<Flight<H>>>,
    keys: CoalescingKeys,
    permit: Option<FlightPermit>,
    fallback: Option<Arc<StaleFallback<H>>>,
}

impl<H> Claim<H> {
    pub(crate) fn key(&self) -> &HashedKey {
        &self.watch.key
    }

    /// `None` if nobody can join it.
    pub(crate) fn flight(&self) -> Option<&Arc<Flight<H>>> {
        self.flight.as_ref()
    }

    pub(crate) fn load_kind(&self) -> LoadKind {
        self.flight.as_deref().map_or(LoadKind::Alone, |flight| LoadKind::Shared(flight.id()))
    }

    /// `None` unless the group has a soft timeout.
    pub(crate) fn fallback(&self) -> Option<&Arc<StaleFallback<H>>> {
        self.fallback.as_ref()
    }

    pub(crate) fn has_permit(&self) -> bool {
        self.permit.is_some()
    }

    pub(crate) fn waiters(&self) -> usize {
        self.flight.as_deref().map_or(0, Flight::waiters)
    }

    pub(crate) fn close(&self) {
        self.flight.iter().for_each(|flight| flight.close());
    }

    /// Lets reads find the flight under one more key, now that its variant is known.
    pub(crate) fn add_key(&mut self, coalescing_key: u64) {
        if let Some(flight) = self.flight.as_ref().filter(|_| !self.keys.contains(&coalescing_key))
            && self.flights.table.lock().file(coalescing_key, flight, false)
        {
            self.keys.push(coalescing_key);
        }
    }

    pub(crate) fn end(&self, ending: Ending<H>) {
        self.fallback.iter().for_each(|fallback| fallback.withdraw());
        let Some(flight) = self.flight.as_ref().filter(|f| f.ended().is_none()) else { return };
        let tags = match &ending {
            Ending::Shared(shared) => {
                self.flights.hashing.tags(&self.key().bytes, &shared.item.tags)
            }
            Ending::Failed(_) | Ending::Retry(_) => Hashes::new(),
        };
        // Under the lock, so that each waiter's tags are checked either here or when it joins.
        let table = self.flights.table.lock();
        let lost_a_tag = table.removals.check_tags(self.watch.start, &tags) != Validity::Current;
        flight.end(Ended { ending, tags, lost_a_tag });
        drop(table);
        flight.wake_waiters();
    }

    /// Runs `store` if a result with these tags is still current. A removal that begins meanwhile
    /// waits for it, and so finds what it stored.
    pub(crate) fn if_current<R>(
        &self,
        tags: &Tags,
        store: impl FnOnce() -> R,
    ) -> Result<R, Validity> {
        let tags = self.flights.hashing.tags(&self.key().bytes, tags);
        let _storing = self.flights.storing.read();
        let validity = self.flights.table.lock().removals.check(&self.watch, &tags);
        if validity == Validity::Current { Ok(store()) } else { Err(validity) }
    }
}

impl<H> Drop for Claim<H> {
    fn drop(&mut self) {
        self.end(Ending::Failed(Failure::Panic.into()));
        let table = &mut *self.flights.table.lock();
        table.removals.end(&self.watch);
        table.removals_charge.set(table.removals.bytes());
        if let Some(flight) = &self.flight {
            self.keys.iter().for_each(|&coalescing_key| table.unfile(coalescing_key, flight));
            table.shared -= 1;
            if table.shared == 0 {
                self.flights.drained.notify_waiters();
            }
        }
    }
}
