//! What a group holds on this node: its entries, its flights, and the memory for both.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::Either;
use tokio::{sync::RwLock, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{
    fetch::disk::OnDisk,
    flight::table::{Claim, Flights},
    policy::{Fit, Rules},
    settings::Settings,
    source::back_off::BackOffs,
    source::flight_limit::FlightLimit,
    source::predictor::PrivateKinds,
    source::private_keys::PrivateKeys,
};
use crate::{
    body::{Budget, Charge, Charged},
    entry::{Effect, Item, Tags, Target},
    reason::Reason,
    removals::{Bringing, Cause, HashedKey, Removals, Validity},
    stats::{Limit, LimitCounts},
    store::{Entry, EvictionCause, Listener, Storage, Variants},
    time::{Clock, Standing, Tick},
};

/// How far an entry's head or body may pass the entry limit, which is about what users give.
const FRAMING: usize = 1024;

pub(crate) struct Local<P: Rules> {
    pub(super) store: Arc<Storage<P::Head>>,
    pub(super) flights: Arc<Flights<P::Head>>,
    pub(super) flight_limit: FlightLimit,
    pub(super) budget: Arc<Budget>,
    pub(super) private_keys: PrivateKeys,
    pub(super) private_kinds: PrivateKinds,
    pub(super) back_offs: BackOffs,
    pub(super) on_disk: Option<OnDisk>,
    /// Written by a soft removal, and read by any other. See [`Storage::expire`].
    expiring: RwLock<()>,
    settings: Settings,
    clock: Clock,
    limits: Arc<LimitCounts>,
    sweeper: OnceLock<AbortOnDropHandle<()>>,
}

/// What the store has for one request.
pub(crate) struct Found<P: Rules> {
    /// Every entry under the key.
    all: Variants<P::Head>,
    /// The request's variant, if the key varies as those entries do.
    pub(super) variant: P::Variant,
    /// The one that suits the request, however stale.
    pub(super) entry: Option<(Arc<Entry<P::Head>>, Standing)>,
}

impl<P: Rules> Found<P> {
    /// Whether the key holds the same entries now.
    pub(crate) fn is_still(&self, now: &Variants<P::Head>) -> bool {
        self.all.len() == now.len() && self.all.iter().zip(now).all(|(a, b)| Arc::ptr_eq(a, b))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

/// Which part of the store a result goes into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Owned,
    /// Owned, and the disk has it already.
    FromDisk,
    Hot,
}

impl<P: Rules> Local<P> {
    pub(crate) fn new(
        settings: &Settings,
        clock: Clock,
        limits: Arc<LimitCounts>,
        listener: Listener<P::Head>,
        on_disk: Option<OnDisk>,
    ) -> Self {
        let budget = Budget::new(settings.memory, settings.max_entry);
        let removals = Removals::new(settings.max_removals());
        Self {
            store: Storage::new(settings.sizing(), settings.store.clone(), listener).into(),
            flights: Flights::new(removals, budget.charge(0), settings.soft_timeout),
            flight_limit: FlightLimit::new(settings.max_loads),
            budget,
            private_keys: PrivateKeys::default(),
            private_kinds: PrivateKinds::default(),
            back_offs: BackOffs::new(settings.back_off, settings.max_retry_after),
            on_disk,
            expiring: RwLock::default(),
            settings: settings.clone(),
            clock,
            limits,
            sweeper: OnceLock::new(),
        }
    }

    /// The policy runs with no lock held, and works out the request's variant only once.
    pub(crate) fn find(&self, policy: &P, key: &[u8], query: &P::Query, now: Tick) -> Found<P> {
        let all = self.store.variants(key);
        let variant = policy.variant_for(query, all.first().map(|entry| &entry.item.head));
        let suits = |entry: &&Arc<Entry<P::Head>>| {
            now < entry.item.life.end() && policy.fit(query, &variant, &entry.item.head) == Fit::Yes
        };
        let entry =
            all.iter().find(suits).map(|e| (e.clone(), policy.standing(query, &e.item, now)));
        Found { all, variant, entry }
    }

    pub(crate) fn hash(&self, key: Bytes) -> HashedKey {
        self.flights.hashing().key(key)
    }

    pub(crate) fn claim(&self, key: Bytes, bringing: Bringing) -> Claim<P::Head> {
        let key = self.hash(key);
        self.flights.lock().claim(key, bringing, None)
    }

    /// Memory for a body that is about to fill.
    pub(crate) fn reserve(&self, bytes: usize, has_waiters: bool) -> Option<Charge> {
        let stored = || self.store.stats().iter().map(|part| part.bytes as usize).sum();
        let beside_store = || self.budget.reserve_beside(bytes, stored());
        self.budget.reserve(bytes).or_else(|| has_waiters.then(beside_store)?)
    }

    pub(crate) fn has_room_for(&self, part: Part) -> bool {
        self.store.capacity(part == Part::Hot) > 0
    }

    /// Stores a result unless it has been overtaken. If it is one to keep, the shared store may
    /// have it too. Its tags must include those of its key.
    pub(crate) fn keep(
        &self,
        policy: &P,
        claim: &Claim<P::Head>,
        item: Item<P::Head>,
        body: Charged,
        part: Part,
    ) -> Result<(), Reason> {
        let (head, head_size) =
            policy.for_store(&item.head, body.content()).ok_or(Reason::Status)?;
        let fits = body.content().data.len().max(head_size) <= self.settings.max_entry + FRAMING;
        if !fits {
            self.limits.add(Limit::EntrySize);
        }
        let (now, tags) = (self.clock.now(), item.tags.clone());
        let key = &claim.key().bytes;
        let mut entry = Entry::new(key, Item { head, ..item }, body);
        entry.is_bulk = policy.is_bulk(key);
        // An entry that cannot be kept still takes the place of the one before it.
        let is_kept = fits && now < entry.item.life.end();
        let weight = if is_kept { entry.weight(head_size) } else { usize::MAX };
        // The body itself is among the held bytes until it is stored.
        let room = self.budget.store_room(entry.body_len());
        let replaces = |new: &P::Head, old: &P::Head| policy.replaces(new, old);
        self.start_sweeping();
        let on_disk = self.on_disk.as_ref().filter(|_| part == Part::Owned).map(|on_disk| {
            (
                on_disk,
                on_disk.disk_write(
                    policy,
                    &entry.item,
                    is_kept.then(|| entry.content()).as_ref(),
                    now,
                ),
            )
        });
        let insert = || {
            on_disk
                .into_iter()
                .for_each(|(to, disk_write)| to.disk.write(&to.group, key, disk_write));
            self.store.insert(entry, weight, part == Part::Hot, room, now, replaces)
        };
        let stored = claim.if_current(&tags, insert).map(drop);
        if stored == Err(Validity::Unknown) {
            self.limits.add(Limit::Removals);
        }
        stored.map_err(|_| Reason::Overtaken)?;
        if fits { Ok(()) } else { Err(Reason::TooLarge) }
    }

    /// The service has given something that is not stored, so the entry that suits `query` is out
    /// of date. Says whether the flight was still current: what an overtaken one would find in the
    /// entry's place is newer than its own result.
    pub(crate) fn drop_entry(&self, policy: &P, claim: &Claim<P::Head>, query: &P::Query) -> bool {
        let found = self.find(policy, &claim.key().bytes, query, self.clock.now());
        let discard = || {
            self.on_disk.iter().for_each(|on| on.disk.discard(&on.group, &claim.key().bytes));
            found
                .entry
                .iter()
                .for_each(|(entry, _)| self.store.discard(entry, EvictionCause::Removed))
        };
        claim.if_current(&Tags::default(), discard).is_ok()
    }

    pub(crate) fn remember_private(&self, claim: &Claim<P::Head>, credentials: u8) {
        let until = self.clock.now().plus(self.settings.uncacheable_for);
        let remember = || self.private_keys.add(claim.key().hash, credentials, until);
        let _overtaken = claim.if_current(&Tags::default(), remember);
    }

    /// Applies an invalidation, whatever its source.
    pub(crate) async fn invalidate(&self, targets: &[Target], effect: Effect) {
        let _removing = self.flights.begin_removal(targets, Cause::Removal);
        self.remove_from_disk(targets, effect).await;
        self.invalidate_memory(targets, effect).await;
    }

    pub(crate) async fn empty_memory(&self) {
        let _removing = self.flights.begin_removal(&[Target::All], Cause::Removal);
        self.invalidate_memory(&[Target::All], Effect::Remove).await;
    }

    async fn remove_from_disk(&self, targets: &[Target], effect: Effect) {
        if let Some(OnDisk { disk, group, .. }) = &self.on_disk {
            disk.remove(group, targets, effect).await;
        }
    }

    async fn invalidate_memory(&self, targets: &[Target], effect: Effect) {
        let _turn = match effect {
            Effect::Remove => Either::Left(self.expiring.read().await),
            Effect::Expire => Either::Right(self.expiring.write().await),
        };
        for target in targets {
            match effect {
                Effect::Remove => self.store.remove(target).await,
                Effect::Expire => self.store.expire(target, self.clock.now()).await,
            }
            match target {
                Target::Key(key) => {
                    let key = self.flights.hashing().of(&key[..]);
                    self.private_keys.remove_all(key);
                    if effect == Effect::Remove {
                        self.back_offs.remove(key);
                    }
                }
                Target::All if effect == Effect::Remove => {
                    self.private_keys.clear();
                    self.back_offs.clear();
                }
                Target::All => self.private_keys.clear(),
                Target::Tag(tag) if effect == Effect::Remove => {
                    self.back_offs.remove_tagged(|| self.flights.hashing().of(&tag[..]));
                }
                Target::Tag(_) | Target::Prefix(_) => {}
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Invalidates the claim's key and stores `value` there, so that a reader finds the old value
    /// or the new one. If a removal has overtaken the claim, the two were concurrent, and the
    /// removal wins.
    pub(crate) async fn replace(
        &self,
        policy: &P,
        claim: &Claim<P::Head>,
        value: impl FnOnce() -> Option<Item<P::Head>>,
    ) {
        let key = [Target::Key(claim.key().bytes.clone())];
        let _removing = self.flights.begin_removal(&key, Cause::Set);
        self.private_keys.remove_all(claim.key().hash);
        self.remove_from_disk(&key, Effect::Remove).await;
        if !value().is_some_and(|item| {
            self.keep(policy, claim, item, Charged::default(), Part::Owned).is_ok()
        }) {
            let _turn = self.expiring.read().await;
            self.store.remove(&key[0]).await;
        }
    }

    /// Started by the first entry, so that a group can be built outside a runtime.
    fn start_sweeping(&self) {
        let Some(interval) = self.settings.sweep_interval else { return };
        self.sweeper.get_or_init(|| {
            let (store, clock) = (Arc::downgrade(&self.store), self.clock);
            AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    sleep(interval).await;
                    let Some(store) = store.upgrade() else { return };
                    store.sweep(clock.now()).await;
                }
            }))
        });
    }
}
