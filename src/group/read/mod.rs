//! The read path: the loop that carries out what [`decide`](super::decide) says.
//!
//! 1. The policy has made a key, and [`Group::hit`] found no fresh entry for it.
//! 2. The read looks in the store, and then at the open flights, and takes the next [`Step`].
//! 3. If it leads a flight, `lead.rs` gets the result and `result.rs` shares and stores it. If it
//!    waits for one, [`judge`] says whether the result is for it.
//! 4. After a [`RetryReason`] it goes round again, in the state that [`Read::after`] gives.

pub(super) mod decide;
#[cfg(test)]
mod interleavings;
pub(super) mod waiting;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use smallvec::SmallVec;
use tokio::time::timeout;

use crate::group::{
    Group,
    commit::Unfinished,
    fetch::Leader,
    fetch::service::running,
    flight::fallback::StaleFallback,
    flight::table::{Claim, CoalescingKeys},
    flight::{Ending, Purpose, Waiter},
    local::{Found, Part},
    outcome::{Asker, Outcome, Requester, Unanswered},
    policy::{Fit, Load, Rules},
    read::decide::{
        Coalescing, CoalescingScope, Known, Offer, Open, Owner, Read, RetryReason, Step, Upstream,
        judge,
    },
    read::waiting::{in_background, wait_for},
    source::flight_limit::FlightPermit,
};
use crate::{
    cluster::{self, Session},
    entry::{Answer, Provenance, Share},
    error::Failure,
    peer::message::Want,
    reason::Reason,
    removals::{Bringing, HashedKey, Sequence},
    stats::{Count, Limit},
    store::Entry,
    time::{Standing, Tick},
};

impl<P: Rules> Group<P> {
    /// Offers the local entries for `key` to `answer`, which takes one if it is fresh. It runs
    /// under a lock, so it must be quick.
    #[inline]
    pub(crate) fn hit<R>(
        &self,
        key: &[u8],
        mut answer: impl FnMut(&Entry<P::Head>) -> Option<R>,
    ) -> Option<R> {
        let (answer, is_hot) =
            self.local.store.read(key, |entry| Some((answer(entry)?, entry.is_hot())))?;
        self.counters.hit(is_hot);
        Some(answer)
    }

    /// Reads a key that [`Self::hit`] did not answer.
    pub(crate) async fn read<L: Load<P>>(
        self: &Arc<Self>,
        key: Bytes,
        query: Arc<P::Query>,
        requester: Requester<L>,
        read: Read,
    ) -> Outcome<P, L::Error> {
        self.node().members.settle().await;
        // A batch may hold the very key that it reads, or wait for another batch that does.
        let load = running().filter(|load| load.source_limit == self.source_limit.id());
        let read = if load.as_ref().is_some_and(|load| load.is_batch) {
            read.alone_from_the_start()
        } else {
            read
        };
        let mut reading = Reading {
            group: self,
            key: self.local.hash(key),
            query,
            requester,
            deadline: self.clock.now().plus(self.settings.max_waiting()),
            began: None,
            last_head: None,
            slot: None,
            is_counted: !read.is_counted(),
            owes_refresh: false,
        };
        match load.and_then(|load| load.turn) {
            Some(turn) => {
                Box::pin(self.source_limit.lend(&turn, reading.run_and_refresh(read))).await
            }
            None => reading.run_and_refresh(read).await,
        }
    }
}

/// A read with all that it needs to take its steps.
struct Reading<'a, P: Rules, L> {
    group: &'a Arc<Group<P>>,
    key: HashedKey,
    query: Arc<P::Query>,
    requester: Requester<L>,
    /// From then on it starts no other wait.
    deadline: Tick,
    /// The invalidations that its answer must reflect.
    began: Option<Sequence>,
    /// The last result that it waited for, which shows how the key varies.
    last_head: Option<P::Head>,
    /// The slot that it queued for.
    slot: Option<FlightPermit>,
    is_counted: bool,
    /// It found an entry that is due for a refresh, which cannot run in the background.
    owes_refresh: bool,
}

/// A [`Step`], with the place in a flight that was taken for it.
enum Taken<H> {
    Waiter(Waiter<H>),
    Claim(Claim<H>, Upstream, Coalescing),
    Other(Step),
}

impl<P: Rules, L: Load<P>> Reading<'_, P, L> {
    async fn run_and_refresh(&mut self, read: Read) -> Outcome<P, L::Error> {
        let outcome = self.run(read).await;
        if !self.owes_refresh {
            return outcome;
        }
        // The stale entry is only this caller's fallback: everyone else gets it at once.
        let (group, query, patience) = (self.group, self.query.clone(), self.requester.patience());
        let refreshed = Box::pin(timeout(patience, self.run(Read::new(Want::Refresh)))).await;
        let is_good = |answer: &Answer<_>| {
            answer.share != Share::Error && group.policy.outage(&query, &answer.item.head).is_none()
        };
        refreshed.ok().and_then(Result::ok).filter(is_good).map_or(outcome, Ok)
    }

    async fn run(&mut self, mut read: Read) -> Outcome<P, L::Error> {
        let Group { policy, counters, .. } = &**self.group;
        loop {
            let reason = match self.step(&read).await {
                None => continue,
                Some(Err(Unanswered::Retry(reason))) if self.can_go_on() => reason,
                Some(outcome) => return outcome,
            };
            let counted = read.is_counted();
            read = read.after(reason, || policy.client(&self.query)).inspect_err(|last| {
                if counted && matches!(last, RetryReason::Outage(_)) {
                    counters.limits.add(Limit::Probes);
                }
            })?;
            read.limit_reached(reason).inspect(|&limit| counters.limits.add(limit));
        }
    }

    fn can_go_on(&self) -> bool {
        !matches!(self.requester, Requester::Spent)
    }

    fn asker(&self) -> Option<Arc<Asker>> {
        if let Requester::Peer(asker) = &self.requester { Some(asker.clone()) } else { None }
    }

    /// `None` if the read must decide again.
    async fn step(&mut self, read: &Read) -> Option<Outcome<P, L::Error>> {
        let (group, now) = (self.group, self.group.clock.now());
        let found = group.local.find(&group.policy, &self.key.bytes, &self.query, now);
        let (owner, session) = self.owner(read);
        let step = match self.decide(read, &found, owner, now)? {
            Taken::Waiter(waiter) => {
                drop(found);
                self.count(Count::Miss);
                group.leave_batch(&self.query);
                let interest = read.is_urgent().then(|| waiter.flight().interest()).flatten();
                let fallback = self.fallback(read, waiter.flight().fallback().cloned(), false);
                if let Err(stale) =
                    wait_for(waiter.ending(), interest, self.asker(), fallback).await
                {
                    return Some(Ok(stale));
                }
                let outcome = self.wait(&waiter).await;
                let is_last = waiter.is_last();
                drop(waiter);
                if !is_last && outcome.as_ref().is_err_and(|why| why.outage().is_some()) {
                    // The next probe comes from the back: those at the front may be one client's.
                    tokio::task::yield_now().await;
                }
                return Some(self.refresh_if_due(read, outcome));
            }
            Taken::Claim(claim, upstream, coalescing) => {
                let interest = claim.flight().filter(|_| read.is_urgent());
                let (interest, asker) = (interest.and_then(|f| f.interest()), self.asker());
                let fallback = claim.fallback().filter(|_| !self.requester.needs_caller()).cloned();
                let fallback = self.fallback(read, fallback, asker.is_some());
                let leader = self.lead(read, claim, upstream, coalescing, found, owner)?;
                let requester = std::mem::replace(&mut self.requester, Requester::Spent);
                let mut run =
                    Box::pin(leader.run(read.clone(), upstream, coalescing, session, requester));
                let outcome;
                (outcome, self.requester) = match wait_for(&mut run, interest, asker, fallback)
                    .await
                {
                    Ok(ended) => ended,
                    Err(stale) => {
                        // Its caller was the only bound on a load that nobody else waits for.
                        let run = timeout(group.settings.max_load(), run);
                        let run =
                            async { run.await.map_or(Err(Unanswered::Absent), |ended| ended.0) };
                        in_background(group.clone(), run);
                        return Some(Ok(stale));
                    }
                };
                return Some(self.refresh_if_due(read, outcome));
            }
            Taken::Other(step) => step,
        };
        match (&step, &found.entry) {
            (Step::Answer, Some((entry, standing))) => {
                return Some(Ok(self.answer(entry, *standing)));
            }
            (Step::ServeStale, Some((entry, _))) => {
                group.counters.limits.add(Limit::BackOff);
                self.use_entry(entry);
                return Some(Ok(entry.answer(Share::Fallback)));
            }
            _ => drop(found),
        }
        self.count(Count::Miss);
        group.leave_batch(&self.query);
        match step {
            Step::AwaitOwner => {
                let lost = read.lost_owners().unwrap_or_default();
                Box::pin(group.node().members.find_owner(&self.key.bytes, lost)).await;
                None
            }
            Step::Queue => {
                let queue = timeout(group.settings.load_timeout, group.local.flight_limit.queue());
                self.slot = Box::pin(queue).await.ok().flatten();
                self.slot.is_none().then(|| self.refuse(Failure::TooManyLoads))
            }
            Step::Refuse(failure) => Some(self.refuse(failure)),
            Step::HoldOff(outage) => {
                group.counters.limits.add(Limit::BackOff);
                self.requester = Requester::Spent;
                Some(Err(RetryReason::Outage(outage).into()))
            }
            Step::Skip | Step::Answer | Step::ServeStale | Step::Wait(_) | Step::Lead { .. } => {
                Some(Err(Unanswered::Absent))
            }
        }
    }

    fn owner(&self, read: &Read) -> (Owner, Option<Arc<Session>>) {
        let members = &self.group.node().members;
        match read.lost_owners().map(|lost| members.owner(&self.key.bytes, lost)) {
            None | Some(cluster::Owner::Me) => (Owner::Me, None),
            Some(cluster::Owner::Peer(session)) => {
                (Owner::Member(session.hello.run), Some(session))
            }
            Some(cluster::Owner::Untried(_)) => (Owner::Untried, None),
        }
    }

    /// Decides under the flights' lock, and joins or starts a flight before it lets go. `None` if
    /// another read took the last slot meanwhile.
    fn decide(
        &mut self,
        read: &Read,
        found: &Found<P>,
        owner: Owner,
        now: Tick,
    ) -> Option<Taken<P::Head>> {
        let Group { local, policy, settings, .. } = &**self.group;
        let (credentials, running) = (policy.credentials(&self.query), running());
        let (keys, looked_in) = self.keys(read.coalescing_key(), found);
        // A node that has shut down hears of no removal, so it must not even share a flight.
        let is_private = local.private_keys.contains(self.key.hash, credentials, now)
            || self.group.node().is_closed();
        let caller = || self.group.caller(&self.key, &self.query, &found.variant);
        let back_off = local.back_offs.find(self.key.hash, now, caller);
        let is_usable_on_error = found
            .entry
            .as_ref()
            .is_some_and(|(entry, _)| policy.is_usable_on_error(&self.query, &entry.item, now));
        let slot = self.slot.take();

        let flights = local.flights.lock();
        let began = *self.began.get_or_insert(flights.position());
        let candidates = flights.open(&self.key, &keys[..looked_in], began);
        let open = candidates.iter().map(|flight| Open {
            upstream: flight.purpose().upstream,
            want: flight.purpose().want,
            has_same_credentials: flight.purpose().credentials == credentials,
            is_full: flight.waiters() >= settings.max_waiters,
            is_waiting_for_read: running.as_ref().is_some_and(|load| load.flight == flight.id()),
        });
        let step = read.next_step(&Known {
            entry: found.entry.as_ref().map(|(_, standing)| *standing),
            is_usable_on_error,
            back_off,
            is_private,
            owner,
            flights: &open.collect::<SmallVec<[_; 2]>>(),
            has_slot: slot.is_some() || local.flight_limit.has_free(read.is_released()),
            is_nested: running.is_some(),
            is_overdue: now >= self.deadline,
        });
        let taken = match step {
            Step::Wait(index) => candidates.get(index).map(|f| Taken::Waiter(f.join(began))),
            Step::Lead { upstream, coalescing, takes_slot } => {
                let take = || local.flight_limit.take(read.is_released());
                let slot = slot.or_else(|| takes_slot.then(take).flatten());
                let (key, purpose) =
                    (self.key.clone(), Purpose { upstream, want: read.want(), credentials });
                let claim = match coalescing {
                    _ if takes_slot && slot.is_none() => return None,
                    Coalescing::Shared => flights.start(key, purpose, keys, slot),
                    Coalescing::AloneHere | Coalescing::Alone => {
                        flights.claim(key, Bringing::Load, slot)
                    }
                };
                return Some(Taken::Claim(claim, upstream, coalescing));
            }
            step => Some(Taken::Other(step)),
        };
        drop(flights);
        taken
    }

    /// The lanes that a flight of this read would be in, and how many of them the read looks in.
    /// The later ones are for reads that know less about the key than this one.
    fn keys(&self, coalescing_key: CoalescingScope, found: &Found<P>) -> (CoalescingKeys, usize) {
        let (group, policy, query) = (self.group, &self.group.policy, &*self.query);
        let learnt = self.last_head.as_ref().map(|head| policy.variant_for(query, Some(head)));
        let known = group.coalescing_key(&self.key, learnt.as_ref().unwrap_or(&found.variant));
        let narrow =
            || group.local.flights.hashing().of((known, coalescing_key, policy.credentials(query)));
        let mut keys = match coalescing_key {
            CoalescingScope::Probe(_) | CoalescingScope::Failing(_) => {
                return (CoalescingKeys::from_slice(&[narrow()]), 1);
            }
            CoalescingScope::OwnKind => CoalescingKeys::from_slice(&[narrow(), known]),
            CoalescingScope::Anyone => CoalescingKeys::from_slice(&[known]),
        };
        let looked_in = keys.len();
        if learnt.is_some() || !found.is_empty() {
            keys.push(group.coalescing_key(&self.key, &policy.variant_for(query, None)));
            keys.dedup();
        }
        (keys, looked_in)
    }

    fn answer(&mut self, entry: &Entry<P::Head>, standing: Standing) -> Answer<P::Head> {
        if standing == Standing::Refresh {
            if !self.is_counted {
                self.group.counters.add(Count::StaleHit);
            }
            self.refresh();
        }
        self.use_entry(entry);
        entry.answer(Share::Store)
    }

    fn use_entry(&mut self, entry: &Entry<P::Head>) {
        self.group.local.store.count_use(entry);
        self.count(if entry.is_hot() { Count::HotHit } else { Count::MainHit });
    }

    /// Gives the stale entry once a flight has outlasted the soft timeout, if this read may have it.
    fn fallback(
        &self,
        read: &Read,
        fallback: Option<Arc<StaleFallback<P::Head>>>,
        is_asker: bool,
    ) -> Option<BoxFuture<'static, Option<Answer<P::Head>>>> {
        let fallback = fallback.filter(|_| read.want() == Want::Read)?;
        let (group, query) = (self.group.clone(), self.query.clone());
        Some(Box::pin(async move {
            let (offered, Group { local, policy, .. }) = (fallback.due(is_asker).await, &*group);
            let (now, head) = (group.clock.now(), &offered.item.head);
            let suits = policy.fit(&query, &policy.variant_for(&query, Some(head)), head)
                == Fit::Yes
                && local.flights.is_fallback_current(&fallback, &offered.item.tags);
            // After a soft removal, or for another variant, the store may still have one.
            let stored =
                || Some(local.find(policy, &fallback.watch.key.bytes, &query, now).entry?.0);
            let entry = suits.then_some(offered).or_else(stored);
            let entry =
                entry.filter(|entry| policy.is_usable_on_error(&query, &entry.item, now))?;
            group.counters.limits.add(Limit::SoftTimeout);
            let provenance = Provenance { loaded: true, stale: true, ..Provenance::default() };
            Some(Answer { provenance, ..entry.answer(Share::Fallback) })
        }))
    }

    async fn wait(&mut self, waiter: &Waiter<P::Head>) -> Outcome<P, L::Error> {
        let (group, policy, query) = (self.group, &self.group.policy, &*self.query);
        let shared = match waiter.ending().await {
            Ending::Shared(shared) => shared,
            Ending::Failed(fault) => {
                group.counters.add(Count::Coalesced);
                return Err(fault.clone().into());
            }
            Ending::Retry(reason) => {
                let leaders = waiter.flight().purpose().credentials;
                return Err(reason.for_waiter(leaders, policy.credentials(query)).into());
            }
        };
        let (item, mut now) = (&shared.item, group.clock.now());
        if waiter.is_early() && shared.provenance.loaded {
            // A load may take longer than its result lives. Those who waited for it still share.
            now = now.min(item.life.expires.minus(Duration::from_nanos(1)));
        }
        let verdict = judge(Offer {
            share: shared.share,
            fit: policy.fit(query, &policy.variant_for(query, Some(&item.head)), &item.head),
            standing: policy.standing(query, item, now),
            has_expired: item.life.expires <= now,
            is_usable_on_error: policy.is_usable_on_error(query, item, now),
            is_overtaken: waiter.is_overtaken(),
            outage: shared.outage,
        });
        match verdict {
            Err(RetryReason::OtherVariant) => self.last_head = Some(item.head.clone()),
            // Or the read would find the same flight again, for as long as its body fills.
            Err(RetryReason::Missed) => waiter.flight().close(),
            _ => {}
        }
        verdict?;
        let answer = shared.answer().ok_or(RetryReason::Unbuffered)?;
        group.counters.add(Count::Coalesced);
        Ok(Answer { provenance: Provenance { coalesced: true, ..answer.provenance }, ..answer })
    }

    /// `None` if the store has changed since the read looked, so that it must decide again.
    fn lead(
        &mut self,
        read: &Read,
        claim: Claim<P::Head>,
        upstream: Upstream,
        coalescing: Coalescing,
        found: Found<P>,
        owner: Owner,
    ) -> Option<Leader<P>> {
        let group = self.group;
        // A flight stores its result before it ends, so a read finds one or the other. And an entry
        // that was removed before this flight started must not be revalidated or fallen back on.
        let mut stale = found.entry.as_ref().map(|(entry, _)| entry.clone());
        if !found.is_still(&group.local.store.variants(&self.key.bytes)) {
            let now =
                group.local.find(&group.policy, &self.key.bytes, &self.query, group.clock.now());
            let is_usable = now.entry.as_ref().is_some_and(|(_, standing)| read.accepts(*standing));
            if is_usable
                || coalescing == Coalescing::Shared
                    && found.is_empty()
                    && now.variant != found.variant
            {
                claim.end(Ending::Retry(RetryReason::Missed));
                return None;
            }
            stale = now.entry.map(|(entry, _)| entry);
        }
        stale.iter().for_each(|entry| group.local.store.count_use(entry));
        if upstream == Upstream::Direct && !self.is_counted {
            self.is_counted = true;
            group.counters.bypass(Reason::Uncacheable);
        }
        self.count(Count::Miss);
        // A copy must be of what the owner has, or members would give different answers.
        let part = match (owner, upstream) {
            (Owner::Me, _) => Some(Part::Owned),
            (_, Upstream::Ask(_)) if read.keeps_copy() => Some(Part::Hot),
            _ => None,
        };
        Some(Leader::new(Unfinished::new(group.clone(), claim, self.query.clone(), stale, part)))
    }

    /// An entry that came from another store may be due for a refresh, like one from this node's.
    fn refresh_if_due(
        &mut self,
        read: &Read,
        outcome: Outcome<P, L::Error>,
    ) -> Outcome<P, L::Error> {
        let Group { policy, clock, .. } = &**self.group;
        if let Ok(Answer { item, share: Share::Store, provenance, .. }) = &outcome
            && read.want() == Want::Read
            && !provenance.loaded
            && item.life.refreshes()
            && policy.standing(&self.query, item, clock.now()) == Standing::Refresh
        {
            self.refresh();
        }
        outcome
    }

    /// Starts a background refresh with the caller's request. A peer that is given a stale entry
    /// asks for the refresh itself, and so gets its result.
    fn refresh(&mut self) {
        if self.requester.needs_caller() {
            self.owes_refresh = true;
        } else if let caller @ Requester::Caller(_) =
            std::mem::replace(&mut self.requester, Requester::Spent)
        {
            spawn_refresh(self.group.clone(), self.key.bytes.clone(), self.query.clone(), caller);
        }
    }

    fn refuse(&self, failure: Failure) -> Outcome<P, L::Error> {
        match failure {
            Failure::Timeout => self.group.counters.limits.add(Limit::Waits),
            _ => self.group.counters.add(Count::Refusal),
        }
        Err(failure.into())
    }

    /// A read is one hit, miss or bypass, however many steps it takes.
    fn count(&mut self, count: Count) {
        if !std::mem::replace(&mut self.is_counted, true) {
            self.group.counters.add(count);
        }
    }
}

fn spawn_refresh<P: Rules, L: Load<P>>(
    group: Arc<Group<P>>,
    key: Bytes,
    query: Arc<P::Query>,
    caller: Requester<L>,
) {
    in_background(group.clone(), async move {
        group.read(key, query, caller, Read::new(Want::Refresh)).await
    });
}
