//! The read path: the loop that carries out what [`decide`] says.
//!
//! 1. The policy has made a key, and [`Group::hit`] found no fresh entry for it.
//! 2. The read looks in memory, and then at the open flights, and takes the next [`Step`].
//! 3. If it leads a flight, `lead.rs` fetches the result and commits it. If it waits for one,
//!    `waiting.rs` says whether the result is for it.
//! 4. After a [`RetryReason`] it goes round again, in the state that [`Read::after`] gives.

pub(super) mod decide;
#[cfg(test)]
mod interleavings;
mod lead;
mod waiting;

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use smallvec::SmallVec;
use tokio::time::timeout;

use self::{
    decide::{Coalescing, CoalescingScope, Known, Open, Owner, Read, Step},
    lead::{Course, lead},
    waiting::{in_background, take_result, wait_for},
};
use super::{
    Group,
    flight::{
        Ending, Purpose, Upstream, Waiter,
        fallback::StaleFallback,
        table::{Claim, CoalescingKeys},
    },
    leader::Leader,
    memory::{Found, Placement},
    outcome::{Outcome, RetryReason, Unanswered},
    policy::Rules,
    requester::{Asker, Requester},
    source::{
        batch::Batchable,
        context::{LoadContext, LoadKind},
        flight_limit::FlightPermit,
        gate::Applicant,
        load::{Load, Stale},
    },
    stale,
};
use crate::{
    cluster::{self, Session},
    entry::{Answer, Share},
    error::Failure,
    peer::message::Want,
    reason::Reason,
    removals::{Bringing, HashedKey, Sequence},
    stats::{Count, Limit},
    store::{Entry, Variants},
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
            self.store.read(key, |entry| Some((answer(entry)?, entry.is_hot())))?;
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
        let load = self.gate.current_load();
        // A batch may hold the very key that it reads, or wait for another batch that does.
        let is_in_batch = load.as_ref().is_some_and(|load| load.kind == LoadKind::Batch);
        let read = if is_in_batch { read.alone_from_the_start() } else { read };
        let mut reading = Reading {
            group: self,
            key: self.flights.hashing().key(key),
            query,
            requester,
            deadline: self.clock.now().plus(self.settings.max_waiting()),
            began: None,
            last_head: None,
            permit: None,
            is_counted: !read.is_counted(),
            must_refresh: false,
        };
        match load {
            Some(load) => Box::pin(self.gate.nested(&load, reading.run_and_refresh(read))).await,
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
    /// The flight permit that it queued for.
    permit: Option<FlightPermit>,
    is_counted: bool,
    /// It found an entry that is due for a refresh, and its load cannot run in the background.
    must_refresh: bool,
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
        if !self.must_refresh {
            return outcome;
        }
        // Everyone else gets the stale entry at once. This caller only gets it if the refresh fails.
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

    /// The entries in memory that the read may use.
    fn variants(&self, read: &Read) -> Variants<P::Head> {
        if read.is_uncached() {
            Variants::new()
        } else {
            self.group.store.variants(&self.key.bytes)
        }
    }

    /// `None` if the read must decide again.
    async fn step(&mut self, read: &Read) -> Option<Outcome<P, L::Error>> {
        let (group, now) = (self.group, self.group.clock.now());
        let found = Found::among(self.variants(read), &group.policy, &self.query, now);
        let (owner, session) = self.owner(read);
        let step = match self.decide(read, &found, owner, now)? {
            Taken::Waiter(waiter) => {
                drop(found);
                return Some(self.wait(read, waiter).await);
            }
            Taken::Claim(claim, upstream, coalescing) => {
                let stale = self.stale_after_claim(read, &claim, coalescing, found)?;
                // A copy must be of what the owner has, or members would give different answers.
                let placement = match (owner, upstream) {
                    (Owner::Me, _) => Some(Placement::OWNED),
                    (_, Upstream::Ask(_)) if read.keeps_copy() => Some(Placement::Hot),
                    _ => None,
                };
                let course = Course {
                    read: read.clone(),
                    upstream,
                    coalescing,
                    owner: session,
                    placement,
                    stale,
                };
                return Some(self.lead(read, claim, course).await);
            }
            Taken::Other(step) => step,
        };
        match (&step, &found.entry) {
            (Step::Answer, Some((entry, standing))) => {
                return Some(Ok(self.answer(entry, *standing)));
            }
            (Step::ServeStale, Some((entry, _))) => {
                self.use_entry(entry);
                return Some(Ok(stale::answer(group, entry, stale::Cause::BackOff)));
            }
            _ => drop(found),
        }
        self.count(Count::Miss);
        self.query.leave_batch();
        match step {
            Step::AwaitOwner => {
                let lost = read.lost_owners().unwrap_or_default();
                Box::pin(group.node().members.find_owner(&self.key.bytes, lost)).await;
                None
            }
            Step::Queue => {
                let queue = timeout(group.settings.load_timeout, group.gate.flights().queue());
                self.permit = Box::pin(queue).await.ok().flatten();
                self.permit.is_none().then(|| self.refuse(Failure::TooManyLoads))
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

    /// Decides under the flights' lock, and joins or starts a flight before releasing it. `None` if
    /// another read took the last flight permit meanwhile.
    fn decide(
        &mut self,
        read: &Read,
        found: &Found<P>,
        owner: Owner,
        now: Tick,
    ) -> Option<Taken<P::Head>> {
        let (group, query) = (&**self.group, &*self.query);
        let (credentials, load) = (group.policy.credentials(query), LoadContext::current());
        let (keys, looked_in) = self.coalescing_keys(read, found);
        let stale = found.entry.as_ref().map(|(entry, _)| &**entry);
        let known = Known {
            entry: found.entry.as_ref().map(|(_, standing)| *standing),
            is_usable_on_error: stale.is_some_and(|entry| stale::is_usable(group, query, entry)),
            back_off: group.gate.back_off(&Applicant { group, key: &self.key, query, stale }, now),
            is_private: group.predictor.is_private(self.key.hash, credentials, now),
            is_closed: group.node().is_closed(),
            owner,
            flights: &[],
            has_permit: false,
            is_nested: load.is_some(),
            is_overdue: now >= self.deadline,
        };
        let (permit, limit) = (self.permit.take(), group.gate.flights());

        let flights = group.flights.lock();
        let began = *self.began.get_or_insert(flights.position());
        let candidates = flights.open(&self.key, &keys[..looked_in], began);
        let open = candidates.iter().map(|flight| Open {
            upstream: flight.purpose().upstream,
            want: flight.purpose().want,
            has_same_credentials: flight.purpose().credentials == credentials,
            is_full: flight.waiters() >= group.settings.max_waiters,
            is_waiting_for_read: load
                .as_ref()
                .is_some_and(|load| load.kind == LoadKind::Shared(flight.id())),
        });
        let open: SmallVec<[_; 2]> = open.collect();
        let has_permit = permit.is_some() || limit.has_free(read.is_released());
        let taken = match read.next_step(&Known { flights: &open, has_permit, ..known }) {
            Step::Wait(index) => candidates.get(index).map(|f| Taken::Waiter(f.join(began))),
            Step::Lead { upstream, coalescing, takes_permit } => {
                let permit =
                    permit.or_else(|| takes_permit.then(|| limit.take(read.is_released()))?);
                let (key, purpose) =
                    (self.key.clone(), Purpose { upstream, want: read.want(), credentials });
                let claim = match coalescing {
                    _ if takes_permit && permit.is_none() => return None,
                    Coalescing::Shared => flights.start(key, purpose, keys, permit),
                    Coalescing::AloneHere | Coalescing::Alone => {
                        flights.claim(key, Bringing::Load, permit)
                    }
                };
                return Some(Taken::Claim(claim, upstream, coalescing));
            }
            step => Some(Taken::Other(step)),
        };
        drop(flights);
        taken
    }

    /// The keys that a flight of this read would be filed under, and how many of them the read looks
    /// under. The later ones are for reads that know less about how the key varies than this one.
    fn coalescing_keys(&self, read: &Read, found: &Found<P>) -> (CoalescingKeys, usize) {
        let (group, policy, query) = (self.group, &self.group.policy, &*self.query);
        let learnt = self.last_head.as_ref().map(|head| policy.variant_for(query, Some(head)));
        let known = group.coalescing_key(&self.key, learnt.as_ref().unwrap_or(&found.variant));
        let narrow =
            || group.hash((known, read.scope(), read.is_uncached(), policy.credentials(query)));
        let mut keys = match read.scope() {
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
        self.group.store.count_use(entry);
        self.count(if entry.is_hot() { Count::HotHit } else { Count::MainHit });
    }

    /// Gives the stale entry once a flight has outlasted the soft timeout, if this read may have it.
    fn soft_timeout(
        &self,
        read: &Read,
        fallback: Option<&Arc<StaleFallback<P::Head>>>,
        is_asker: bool,
    ) -> Option<BoxFuture<'static, Option<Answer<P::Head>>>> {
        let fallback = fallback.filter(|_| read.want() == Want::Read)?.clone();
        Some(Box::pin(stale::after_soft_timeout(
            self.group.clone(),
            self.query.clone(),
            fallback,
            is_asker,
        )))
    }

    async fn wait(&mut self, read: &Read, waiter: Waiter<P::Head>) -> Outcome<P, L::Error> {
        self.count(Count::Miss);
        self.query.leave_batch();
        let interest = read.is_urgent().then(|| waiter.flight().interest()).flatten();
        let soft_timeout = self.soft_timeout(read, waiter.flight().fallback(), false);
        let ending = match wait_for(waiter.ending(), interest, self.asker(), soft_timeout).await {
            Ok(ending) => ending,
            Err(stale) => return Ok(stale),
        };
        let outcome = take_result(self.group, &self.query, &waiter, ending);
        if let (Ending::Shared(shared), Err(Unanswered::Retry(RetryReason::OtherVariant))) =
            (ending, &outcome)
        {
            self.last_head = Some(shared.item.head.clone());
        }
        let is_last = waiter.is_last();
        drop(waiter);
        if !is_last && outcome.as_ref().is_err_and(|why| why.outage().is_some()) {
            // The next probe should come from the back of the queue, since the waiters at its front
            // may all be one client's.
            tokio::task::yield_now().await;
        }
        self.refresh_if_due(read, outcome)
    }

    /// Memory's entry for the request, now that no removal can pass unnoticed. `None` if memory has
    /// changed so much since the read looked that it must decide again.
    fn stale_after_claim(
        &self,
        read: &Read,
        claim: &Claim<P::Head>,
        coalescing: Coalescing,
        found: Found<P>,
    ) -> Option<Stale<P>> {
        // A flight stores its result before it ends, so a read finds one or the other. And an entry
        // that was removed before this flight started must not be revalidated or served stale.
        let (group, variants) = (self.group, self.variants(read));
        if found.is_still(&variants) {
            return Some(found.entry.map(|(entry, _)| entry));
        }
        let now = Found::among(variants, &group.policy, &self.query, group.clock.now());
        let is_usable = now.entry.as_ref().is_some_and(|(_, standing)| read.accepts(*standing));
        if is_usable
            || coalescing == Coalescing::Shared && found.is_empty() && now.variant != found.variant
        {
            claim.end(Ending::Retry(RetryReason::Missed));
            return None;
        }
        Some(now.entry.map(|(entry, _)| entry))
    }

    async fn lead(
        &mut self,
        read: &Read,
        claim: Claim<P::Head>,
        course: Course<P>,
    ) -> Outcome<P, L::Error> {
        let group = self.group;
        course.stale.iter().for_each(|entry| group.store.count_use(entry));
        if course.upstream == Upstream::Direct && !std::mem::replace(&mut self.is_counted, true) {
            group.counters.bypass(Reason::Uncacheable);
        }
        self.count(Count::Miss);
        let interest = claim.flight().filter(|_| read.is_urgent()).and_then(|f| f.interest());
        let (asker, fallback) =
            (self.asker(), claim.fallback().filter(|_| !self.requester.needs_caller()));
        let soft_timeout = self.soft_timeout(read, fallback, asker.is_some());
        let leader = Leader { group: group.clone(), claim, query: self.query.clone() };
        let mut flight = Box::pin(lead(leader, course, self.requester.take()));
        let outcome;
        (outcome, self.requester) = match wait_for(&mut flight, interest, asker, soft_timeout).await
        {
            Ok(ended) => ended,
            Err(stale) => {
                // A load that nobody else waits for had no time limit but its caller's.
                let flight = timeout(group.settings.max_load(), flight);
                in_background(group.clone(), async {
                    flight.await.map_or(Err(Unanswered::Absent), |ended| ended.0)
                });
                return Ok(stale);
            }
        };
        self.refresh_if_due(read, outcome)
    }

    /// An entry that came from a tier or a peer may be due for a refresh, like one from memory.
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
            self.must_refresh = true;
        } else if let caller @ Requester::Caller(_) = self.requester.take() {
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
